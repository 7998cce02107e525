//! Reads typed values from one table of the settings, recording each mistake instead of stopping at it.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::fmt::Debug;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use ci_proto::daemon::units::format_duration;

use super::document::{Entry, Node, Section, Usage};
use super::errors::{Mistake, Origin, closest, quotable};
use super::values::Value;

/// What one pass over the settings has found so far.
#[derive(Default)]
pub(super) struct Reading {
    /// The folder that relative paths start from.
    pub base: PathBuf,
    /// Whether to leave alone the files and variables that the settings name.
    pub offline: bool,
    pub mistakes: RefCell<Vec<Mistake>>,
    /// The dotted path of every key that was asked for.
    pub known: RefCell<BTreeSet<String>>,
}

impl Reading {
    /// Reports the keys of `section` that nothing asked for.
    pub fn report_unknown(&self, section: &Section, path: &str) {
        for entry in &section.entries {
            let inner = join(path, &entry.key);
            match (entry.usage.get(), &entry.value) {
                (Usage::Unread, _) => {
                    let message = format!("unknown key{}", self.suggest(path, &entry.key));
                    let key = join(path, &quotable(&entry.key));
                    self.mistakes.borrow_mut().push(Mistake::new(entry.origin, key, message));
                }
                (Usage::Entered, Node::Table(section)) => self.report_unknown(section, &inner),
                (Usage::Entered, Node::List(items)) => {
                    sections(items).for_each(|section| self.report_unknown(section, &inner));
                }
                _ => {}
            }
        }
    }

    fn suggest(&self, path: &str, key: &str) -> String {
        let known = self.known.borrow();
        let keys = || known.iter().map(|dotted| dotted.rsplit_once('.').unwrap_or(("", dotted)));
        let homes: Vec<&str> =
            keys().filter(|(_, name)| *name == key).map(|(table, _)| table).collect();
        let siblings = keys().filter(|(table, _)| *table == path).map(|(_, name)| name);
        match (homes.as_slice(), closest(key, siblings)) {
            ([""], _) => "; it belongs at the top of the file, before the first [table]".to_owned(),
            ([table], _) => format!("; it belongs in the table `{table}`"),
            (_, Some(name)) => format!("; did you mean `{name}`?"),
            (_, None) => String::new(),
        }
    }
}

/// One table. A getter gives `None` for a key that is absent or wrong, and a table that is absent reads as empty.
pub(crate) struct Table<'a> {
    pub(super) reading: &'a Reading,
    section: Option<&'a Section>,
    path: String,
}

impl<'a> Table<'a> {
    pub(super) fn root(reading: &'a Reading, section: &'a Section) -> Self {
        Table { reading, section: Some(section), path: String::new() }
    }

    pub fn get<T: Value>(&self, key: &str) -> Option<T> {
        self.report(key, T::read(&self.take(key)?.value))
    }

    pub fn require<T: Value>(&self, key: &str) -> Option<T> {
        if !self.has(key) {
            self.error(key, "is missing");
        }
        self.get(key)
    }

    pub fn within<T: Value + PartialOrd + Debug>(
        &self,
        key: &str,
        range: RangeInclusive<T>,
    ) -> Option<T> {
        let value = self.get(key)?;
        let show = |bound: &T| show_bound(format!("{bound:?}"));
        let problem = if value < *range.start() {
            format!("must be at least {}", show(range.start()))
        } else if value > *range.end() {
            format!("must be at most {}", show(range.end()))
        } else {
            return Some(value);
        };
        self.report(key, Err(problem))
    }

    pub fn parse<T>(&self, key: &str, parse: impl FnOnce(&str) -> Result<T, String>) -> Option<T> {
        self.report(key, parse(&self.get::<String>(key)?))
    }

    pub fn parse_list<T>(
        &self,
        key: &str,
        mut parse: impl FnMut(&str) -> Result<T, String>,
    ) -> Option<Vec<T>> {
        let texts = self.get::<Vec<String>>(key)?;
        let items: Vec<T> = texts.iter().filter_map(|text| self.report(key, parse(text))).collect();
        (items.len() == texts.len()).then_some(items)
    }

    pub fn choice<T: Copy>(&self, key: &str, choices: &[(&str, T)]) -> Option<T> {
        self.parse(key, |text| {
            let chosen = choices.iter().find(|(name, _)| *name == text).map(|(_, value)| *value);
            chosen.ok_or_else(|| {
                let names: Vec<&str> = choices.iter().map(|(name, _)| *name).collect();
                format!(
                    "expected one of \"{}\"{}",
                    names.join("\", \""),
                    did_you_mean(text, &names)
                )
            })
        })
    }

    /// A list of one or more of the `known` names of some kind of thing, such as "runner group".
    pub fn names(&self, key: &str, what: &str, known: &[Arc<str>]) -> Option<Vec<Arc<str>>> {
        let names = self.parse_list(key, |text| {
            known.iter().find(|name| &***name == text).cloned().ok_or_else(|| {
                let names: Vec<&str> = known.iter().map(|name| &**name).collect();
                format!("no {what} is named \"{}\"{}", quotable(text), did_you_mean(text, &names))
            })
        })?;
        self.report(
            key,
            if names.is_empty() {
                Err(format!("must name at least one {what}"))
            } else {
                Ok(names)
            },
        )
    }

    pub fn table(&self, key: &str) -> Table<'a> {
        let path = join(&self.path, key);
        let section = self.take(key).and_then(|entry| match &entry.value {
            Node::Table(section) => {
                entry.usage.set(Usage::Entered);
                Some(section)
            }
            _ => self.report(key, Err(format!("expected one table, headed [{path}]"))),
        });
        Table { reading: self.reading, section, path }
    }

    pub fn tables(&self, key: &str) -> Vec<Table<'a>> {
        let Some(entry) = self.take(key) else { return Vec::new() };
        let path = join(&self.path, key);
        let found: Vec<&Section> = match &entry.value {
            Node::List(items) if sections(items).count() == items.len() => {
                sections(items).collect()
            }
            other => {
                self.error(key, format!("expected a list of tables, each headed [[{path}]]"));
                // With single brackets the keys inside are still worth checking.
                let Node::Table(section) = other else { return Vec::new() };
                vec![section]
            }
        };
        entry.usage.set(Usage::Entered);
        found
            .into_iter()
            .map(|s| Table { reading: self.reading, section: Some(s), path: path.clone() })
            .collect()
    }

    pub fn has(&self, key: &str) -> bool {
        self.entry(key).is_some()
    }

    pub fn is_present(&self) -> bool {
        self.section.is_some()
    }

    /// The line of the table's heading, or 0 if it has none.
    pub fn line(&self) -> usize {
        match self.origin("") {
            Origin::Line(line) => line,
            Origin::Outside(_) | Origin::File => 0,
        }
    }

    /// Records a mistake at the line of `key`, or of the table if it has no such key.
    pub fn error(&self, key: &str, message: impl Into<String>) {
        self.reading.mistakes.borrow_mut().push(Mistake::new(
            self.origin(key),
            join(&self.path, key),
            message,
        ));
    }

    pub(super) fn report<T>(&self, key: &str, result: Result<T, String>) -> Option<T> {
        result.map_err(|message| self.error(key, message)).ok()
    }

    pub(super) fn origin(&self, key: &str) -> Origin {
        self.entry(key)
            .map(|entry| entry.origin)
            .or(self.section.map(|s| s.origin))
            .unwrap_or(Origin::File)
    }

    fn entry(&self, key: &str) -> Option<&'a Entry> {
        self.section?.entry(key)
    }

    fn take(&self, key: &str) -> Option<&'a Entry> {
        self.reading.known.borrow_mut().insert(join(&self.path, key));
        self.entry(key).inspect(|entry| {
            if entry.usage.get() == Usage::Unread {
                entry.usage.set(Usage::Read);
            }
        })
    }
}

fn sections(items: &[Node]) -> impl Iterator<Item = &Section> {
    items
        .iter()
        .filter_map(|item| if let Node::Table(section) = item { Some(section) } else { None })
}

fn join(path: &str, key: &str) -> String {
    if path.is_empty() || key.is_empty() { format!("{path}{key}") } else { format!("{path}.{key}") }
}

fn did_you_mean(text: &str, names: &[&str]) -> String {
    closest(text, names.iter().copied())
        .map(|name| format!("; did you mean \"{name}\"?"))
        .unwrap_or_default()
}

/// A `Duration` prints itself in seconds; an operator would write "86400s" as "1d".
fn show_bound(printed: String) -> String {
    let seconds = printed.strip_suffix('s').and_then(|number| number.parse().ok());
    seconds.map_or(printed, |seconds| format_duration(Duration::from_secs(seconds)))
}
