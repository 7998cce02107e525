//! Changes keys in the text of YAML files, and leaves comments, anchors and layout alone.
//!
//! It goes by indentation and understands the usual styles only. Its caller checks the result.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::ci_config::yaml::{Entry, Map, Node, Position, emit};

/// The text of each file, by its number in positions.
pub type Texts = BTreeMap<u32, String>;

pub struct Editor<'a> {
    /// Each file's text, and where its lines start.
    files: BTreeMap<u32, (&'a str, Vec<usize>)>,
    /// A key is changed once, however many jobs share it.
    edits: BTreeMap<Position, (Range<usize>, String)>,
    appended: Vec<(u32, usize, String)>,
}

/// A key in a file.
struct Site<'a> {
    text: &'a str,
    line_start: usize,
    start: usize,
    column: usize,
}

impl<'a> Editor<'a> {
    pub fn new(texts: &'a Texts) -> Self {
        let starts = |text: &str| {
            [0].into_iter().chain(text.match_indices('\n').map(|(at, _)| at + 1)).collect()
        };
        let files =
            texts.iter().map(|(file, text)| (*file, (text.as_str(), starts(text)))).collect();
        Self { files, edits: BTreeMap::new(), appended: Vec::new() }
    }

    /// Replaces a key and its scalar value with other entries.
    pub fn replace(&mut self, key: Position, entries: &[String]) {
        let Some(site) = self.site(key) else { return };
        let separator = if site.is_in_braces() {
            ", ".to_owned()
        } else {
            format!("\n{}", " ".repeat(site.column))
        };
        self.edits.entry(key).or_insert((site.start..site.scalar_end(), entries.join(&separator)));
    }

    pub fn remove(&mut self, key: Position) {
        let Some(site) = self.site(key) else { return };
        let blank = |range| site.text.get(range).is_some_and(|text: &str| text.trim().is_empty());
        let skipping = |from: usize, characters: &[char]| {
            site.text.len()
                - site.text.get(from..).unwrap_or_default().trim_start_matches(characters).len()
        };
        let range = if site.is_in_braces() {
            site.start..skipping(site.scalar_end(), &[',', ' '])
        } else if blank(site.line_start..site.start) {
            site.line_start..site.block_end()
        } else {
            // After a dash: the next key moves up into its place.
            site.start..skipping(site.block_end(), &[' '])
        };
        self.edits.insert(key, (range, String::new()));
    }

    /// Sets a key in the block of `parent`, in place of any that is written there.
    pub fn set(&mut self, parent: &Entry, key: &str, value: Node) {
        let Some(site) = self.site(parent.key_at) else { return };
        if self.writes(parent, key) {
            parent
                .node
                .as_map()
                .and_then(|map| map.get(key))
                .into_iter()
                .for_each(|old| self.remove(old.key_at));
        }
        let entry = Map::from([(key.into(), Entry { key_at: parent.key_at, node: value })]);
        let margin = " ".repeat(site.child_column());
        let lines = emit(&Node::map(entry, parent.key_at));
        let lines = lines.lines().map(|line| format!("{margin}{line}\n"));
        self.appended.push((parent.key_at.file, site.block_end(), lines.collect()));
    }

    /// Whether the key is written in the block of `parent`, rather than inherited.
    pub fn writes(&self, parent: &Entry, key: &str) -> bool {
        let child = parent.node.as_map().and_then(|map| map.get(key));
        let child = child.filter(|child| child.key_at.file == parent.key_at.file);
        let sites = self.site(parent.key_at).zip(child.and_then(|child| self.site(child.key_at)));
        sites.is_some_and(|(parent, child)| {
            (parent.start..parent.block_end()).contains(&child.start)
        })
    }

    /// Whether the block of `parent` may take keys from elsewhere.
    pub fn inherits(&self, parent: &Entry) -> bool {
        let block =
            self.site(parent.key_at).and_then(|site| site.text.get(site.start..site.block_end()));
        parent.node.get("extends").is_some() || block.is_none_or(|text| text.contains("<<"))
    }

    /// Puts a top-level entry into the first file: after its header and opening comments.
    pub fn insert_at_top(&mut self, entry: &str) {
        let Some((text, _)) = self.files.get(&0) else { return };
        let mut in_header =
            text.lines().any(|line| line.trim_end() == "spec:") && text.contains("\n---");
        let (mut offset, mut at, mut seen_key) = (0, 0, false);
        for line in text.split_inclusive('\n') {
            offset += line.len();
            if line.starts_with("---") {
                (in_header, at) = (in_header && !seen_key, offset);
            } else if line.trim().is_empty() {
                at = offset;
            } else if !line.trim_start().starts_with(['#', '%']) {
                seen_key = true;
                if !in_header {
                    break;
                }
            }
        }
        self.appended.push((0, at, entry.to_owned()));
    }

    pub fn finish(self) -> Texts {
        let edits = self.edits.into_iter().map(|(at, (range, text))| (at.file, range, text));
        let appended = self.appended.into_iter().map(|(file, at, text)| (file, at..at, text));
        let mut edits: Vec<_> = edits.chain(appended).collect();
        edits.sort_by_key(|(file, range, _)| (*file, range.start, range.end));
        let rewrite = |(file, (text, _)): (&u32, &(&str, _))| {
            let (mut output, mut done) = (String::new(), 0);
            for (_, range, replacement) in edits.iter().filter(|edit| edit.0 == *file) {
                // An edit inside something that was removed finds nothing to copy.
                let Some(kept) = text.get(done..range.start) else { continue };
                output.push_str(kept);
                if range.start == text.len() && !output.ends_with('\n') {
                    output.push('\n');
                }
                output.push_str(replacement);
                done = range.end;
            }
            (*file, output + text.get(done..).unwrap_or_default())
        };
        self.files.iter().map(rewrite).collect()
    }

    fn site(&self, at: Position) -> Option<Site<'a>> {
        let (text, lines) = self.files.get(&at.file)?;
        let line_start = *lines.get((at.line as usize).checked_sub(1)?)?;
        let column = at.column as usize;
        let start = line_start + text.get(line_start..)?.char_indices().nth(column)?.0;
        Some(Site { text, line_start, start, column })
    }
}

impl<'a> Site<'a> {
    fn rest_of_line(&self, from: usize) -> &'a str {
        self.text.get(from..).and_then(|rest| rest.lines().next()).unwrap_or_default()
    }

    /// The values that migration touches hold no commas, braces or hashes.
    fn scalar_end(&self) -> usize {
        let entry = self.rest_of_line(self.start).split([',', '}', '#']).next();
        self.start + entry.unwrap_or_default().trim_end().len()
    }

    fn is_in_braces(&self) -> bool {
        let before = self.text.get(self.line_start..self.start).unwrap_or_default();
        let own = self.rest_of_line(self.start).split('#').next().unwrap_or_default();
        before.contains(['{', ',']) || !own.contains(['[', '{']) && own.contains([',', '}'])
    }

    /// The lines below the key that belong to its value, each with where it ends and its indentation.
    fn block(&self) -> impl Iterator<Item = (usize, usize)> + use<'a> {
        let (column, mut end) = (self.column, self.line_start);
        let lines = self.text.get(self.line_start..).unwrap_or_default().split_inclusive('\n');
        let lines = lines.map(move |line| {
            end += line.len();
            (end, line.len() - line.trim_start().len(), line.trim())
        });
        lines
            .skip(1)
            .filter(move |(_, indent, line)| {
                !(line.is_empty() || line.starts_with('#') && *indent <= column)
            })
            .take_while(move |(_, indent, line)| {
                *indent > column || *indent == column && line.starts_with("- ")
            })
            .map(|(end, indent, line)| (end, if line.starts_with('#') { 0 } else { indent }))
    }

    fn block_end(&self) -> usize {
        let own_end = (self.start + self.rest_of_line(self.start).len() + 1).min(self.text.len());
        self.block().last().map_or(own_end, |(end, _)| end)
    }

    fn child_column(&self) -> usize {
        self.block().map(|(_, indent)| indent).find(|indent| *indent > 0).unwrap_or(self.column + 2)
    }
}
