//! What one compilation remembers: the files it read, what it found wrong, and the work it did.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;

use ci_proto::daemon::text::{self, TextError};

use super::context::{Context, FileError, Files, Tree};
use super::error::{Diagnostic, Error, Location};
use super::expression::Expression;
use super::limits::{MAX_DIAGNOSTICS, MAX_FILE_BYTES, MAX_STEPS};
use super::pattern::Patterns;
use super::problem::{Problem, Result};
use super::yaml::{self, Node, Position};

/// Sorted.
pub type Paths = Rc<[String]>;

pub struct Session<'a> {
    pub context: &'a Context,
    pub files: &'a dyn Files,
    pub patterns: Patterns,
    sources: RefCell<Vec<Source>>,
    /// Read in place of the files of these names.
    texts: HashMap<String, String>,
    errors: RefCell<Vec<Problem>>,
    warnings: RefCell<Vec<Problem>>,
    steps: Cell<usize>,
    expressions: RefCell<HashMap<String, Rc<Expression>>>,
    trees: RefCell<HashMap<(String, Option<String>), Tree>>,
    paths: RefCell<HashMap<Tree, Paths>>,
    changes: RefCell<HashMap<Option<String>, Option<Paths>>>,
    /// By the address of a list in `paths` or `changes`, which live as long as this does.
    searches: RefCell<HashMap<(*const [String], String), bool>>,
}

struct Source {
    name: String,
    text: Rc<str>,
}

impl<'a> Session<'a> {
    pub fn new(context: &'a Context, files: &'a dyn Files) -> Self {
        Self {
            context,
            files,
            patterns: Patterns::default(),
            sources: RefCell::default(),
            texts: HashMap::new(),
            errors: RefCell::default(),
            warnings: RefCell::default(),
            steps: Cell::new(0),
            expressions: RefCell::default(),
            trees: RefCell::default(),
            paths: RefCell::default(),
            changes: RefCell::default(),
            searches: RefCell::default(),
        }
    }

    pub fn with_texts(self, texts: HashMap<String, String>) -> Self {
        Self { texts, ..self }
    }

    /// Decodes and parses a file, and keeps its text for messages. The first file is number 0.
    ///
    /// Returns the position of its start, and its documents.
    pub fn load(&self, name: &str, bytes: &[u8]) -> Result<(Position, Vec<Node>)> {
        let bytes = self.texts.get(name).map_or(bytes, String::as_bytes);
        let decoded = decode(bytes);
        let text: Rc<str> = match &decoded {
            Ok(text) => text.as_str().into(),
            Err(_) => String::from_utf8_lossy(bytes).into(),
        };
        let file = u32::try_from(self.sources.borrow().len()).unwrap_or(u32::MAX);
        self.sources.borrow_mut().push(Source { name: name.to_owned(), text: text.clone() });
        decoded.map_err(|problem| Problem { at: Position { file, ..problem.at }, ..problem })?;
        Ok((Position { file, line: 1, column: 0 }, yaml::load(&text, file)?))
    }

    /// The name and text of each file that was loaded, in the order of their numbers.
    pub fn sources(&self) -> Vec<(String, String)> {
        let sources = self.sources.borrow();
        sources.iter().map(|source| (source.name.clone(), source.text.to_string())).collect()
    }

    /// Notes an error, so that the caller can go on and find more.
    pub fn check<T>(&self, result: Result<T>) -> Option<T> {
        result.map_err(|problem| note(&self.errors, problem)).ok()
    }

    pub fn fail(&self, problem: Problem) {
        note(&self.errors, problem);
    }

    pub fn warn(&self, problem: Problem) {
        note(&self.warnings, problem);
    }

    pub fn has_failed(&self) -> bool {
        !self.errors.borrow().is_empty()
    }

    /// Whether looking for more errors is pointless.
    pub fn has_given_up(&self) -> bool {
        self.errors.borrow().len() >= MAX_DIAGNOSTICS || self.steps.get() > MAX_STEPS
    }

    pub fn spend(&self, steps: usize, at: Position) -> Result<()> {
        self.steps.set(self.steps.get().saturating_add(steps));
        if self.steps.get() <= MAX_STEPS {
            return Ok(());
        }
        let message = format!("the rules are too costly: the limit is {MAX_STEPS} steps");
        Err(Problem::new(at, message).suggest("use fewer patterns, or split off a child pipeline"))
    }

    pub fn expression(&self, text: &str) -> Result<Rc<Expression>, String> {
        if let Some(known) = self.expressions.borrow().get(text) {
            return Ok(known.clone());
        }
        let expression = Rc::new(Expression::parse(text, &self.patterns)?);
        self.expressions.borrow_mut().insert(text.to_owned(), expression.clone());
        Ok(expression)
    }

    pub fn resolve(&self, project: &str, reference: Option<&str>) -> Result<Tree, FileError> {
        let project = project.trim_matches('/');
        let reference = reference.filter(|reference| !["", "HEAD"].contains(reference));
        let key = (project.to_owned(), reference.map(str::to_owned));
        remembered(&self.trees, key, || self.files.resolve(project, reference))
    }

    pub fn paths(&self, tree: &Tree) -> Result<Paths, FileError> {
        remembered(&self.paths, tree.clone(), || self.files.paths(tree).map(sorted))
    }

    pub fn changed_paths(&self, compare_to: Option<&str>) -> Result<Option<Paths>, FileError> {
        let key = compare_to.map(str::to_owned);
        remembered(&self.changes, key, || Ok(self.files.changed_paths(compare_to)?.map(sorted)))
    }

    /// Whether a pattern matches any of the paths. Many jobs share their rules, so ask only once.
    pub fn remembered_search(
        &self,
        paths: &[String],
        pattern: &str,
        search: &dyn Fn() -> Result<bool>,
    ) -> Result<bool> {
        remembered(&self.searches, (std::ptr::from_ref(paths), pattern.to_owned()), search)
    }

    pub fn warnings(&self) -> Vec<Diagnostic> {
        self.diagnostics(&self.warnings.borrow())
    }

    pub fn failure(&self) -> Error {
        Error::Invalid {
            errors: self.diagnostics(&self.errors.borrow()),
            warnings: self.warnings(),
        }
    }

    /// Hides the values of masked variables, which expansion may have put into a name or message.
    pub fn masked(&self, text: &str) -> String {
        let variables = self.context.predefined.iter().chain(&self.context.overrides);
        let secrets = variables.filter(|variable| variable.masked && !variable.value.is_empty());
        secrets.fold(text.to_owned(), |text, secret| text.replace(&secret.value, "[MASKED]"))
    }

    fn diagnostics(&self, problems: &[Problem]) -> Vec<Diagnostic> {
        let mut problems: Vec<_> = problems.iter().collect();
        problems.sort_by_key(|problem| problem.at);
        let diagnostic = |problem: &Problem| Diagnostic {
            message: printable(&self.masked(&problem.message)),
            location: self.locate(problem.at),
            suggestion: self.advice(problem).map(|text| printable(&self.masked(text))),
        };
        problems.into_iter().map(diagnostic).collect()
    }

    /// Text pasted from a web page may look right and still be wrong, which explains most errors near it.
    fn advice<'p>(&self, problem: &'p Problem) -> Option<&'p str> {
        let text =
            self.sources.borrow().get(problem.at.file as usize).map(|source| source.text.clone());
        let text = text.filter(|text| text.contains('\u{a0}')).unwrap_or_default();
        let mut nearby = text.lines().skip((problem.at.line as usize).saturating_sub(2)).take(3);
        let misleads = |line: &str| {
            line.trim_start_matches([' ', '-']).starts_with('\u{a0}') || line.contains(":\u{a0}")
        };
        if nearby.any(misleads) {
            return Some("replace the no-break space on or next to this line with an ordinary one");
        }
        problem.suggestion.as_deref()
    }

    fn locate(&self, at: Position) -> Option<Location> {
        const CONTEXT_CHARS: usize = 100;
        let sources = self.sources.borrow();
        let source = sources.get(at.file as usize)?;
        let (line, column) = (at.line as usize, at.column as usize);
        let text = source.text.lines().nth(line.checked_sub(1)?).unwrap_or_default();
        let skipped = column.saturating_sub(CONTEXT_CHARS);
        let excerpt: String = text.chars().skip(skipped).take(2 * CONTEXT_CHARS).collect();
        Some(Location {
            file: printable(&self.masked(&source.name)),
            line,
            column: column + 1,
            excerpt: printable(&excerpt),
            excerpt_offset: column - skipped,
        })
    }
}

/// A fault in a shared template is found once for each job that uses it, and reported once.
fn note(problems: &RefCell<Vec<Problem>>, problem: Problem) {
    let mut problems = problems.borrow_mut();
    let same = |known: &Problem| known.at == problem.at && known.suggestion == problem.suggestion;
    if problems.len() < MAX_DIAGNOSTICS && !problems.iter().any(same) {
        problems.push(problem);
    }
}

fn remembered<K: Eq + std::hash::Hash, V: Clone, E>(
    cache: &RefCell<HashMap<K, V>>,
    key: K,
    find: impl FnOnce() -> Result<V, E>,
) -> Result<V, E> {
    if let Some(known) = cache.borrow().get(&key) {
        return Ok(known.clone());
    }
    let found = find()?;
    cache.borrow_mut().insert(key, found.clone());
    Ok(found)
}

fn sorted(mut paths: Vec<String>) -> Paths {
    paths.sort_unstable();
    paths.into()
}

/// Keeps a file's control characters from reaching a terminal.
fn printable(text: &str) -> String {
    let visible = |c: char| match c {
        '\t' => '→',
        '\n' => ' ',
        c if c.is_control() => char::REPLACEMENT_CHARACTER,
        c => c,
    };
    text.chars().map(visible).collect()
}

fn decode(bytes: &[u8]) -> Result<String> {
    let start = Position::START;
    if bytes.len() > MAX_FILE_BYTES {
        let message = format!("the file is too large: the limit is {} MB", MAX_FILE_BYTES >> 20);
        return Err(Problem::new(start, message).suggest("split it, and `include` the parts"));
    }
    text::decode(bytes).map_err(|error| {
        let (line, column) = match error {
            TextError::NotUtf8 { line, .. } => {
                let valid = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
                (line, valid.chars().rev().take_while(|c| *c != '\n').count())
            }
            TextError::Binary { line } => (line, 0),
            TextError::Damaged(_) => (1, 0),
        };
        let at = Position::new(0, line, column);
        Problem::new(at, format!("wrong encoding: {error}"))
            .suggest("convert it with your editor or `iconv`")
    })
}
