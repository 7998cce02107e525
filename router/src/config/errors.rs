//! Mistakes in the settings, and how they are shown without showing a secret.

use std::fmt;
use std::path::PathBuf;

/// Where a value was given.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Origin {
    /// A flag or a variable, by name.
    Outside(&'static str),
    Line(usize),
    /// The file as a whole.
    File,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Mistake {
    pub origin: Origin,
    /// The dotted path of the key, or nothing.
    pub key: String,
    pub message: String,
}

impl Mistake {
    pub fn new(origin: Origin, key: impl Into<String>, message: impl Into<String>) -> Self {
        Mistake { origin, key: key.into(), message: message.into() }
    }
}

/// Everything that is wrong with the settings, one mistake a line.
#[derive(Debug)]
pub(crate) struct ConfigErrors {
    file: Option<PathBuf>,
    mistakes: Vec<Mistake>,
}

impl ConfigErrors {
    pub(super) fn new(file: Option<PathBuf>, mut mistakes: Vec<Mistake>) -> Self {
        mistakes.sort_by_key(|mistake| mistake.origin);
        mistakes.dedup();
        ConfigErrors { file, mistakes }
    }
}

impl fmt::Display for ConfigErrors {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let file = self.file.as_ref().map_or("settings".into(), |path| path.to_string_lossy());
        match self.mistakes.len() {
            1 => write!(f, "the settings have a mistake")?,
            count => write!(f, "the settings have {count} mistakes")?,
        }
        for Mistake { origin, key, message } in &self.mistakes {
            let key = if key.is_empty() { String::new() } else { format!("{key}: ") };
            match origin {
                Origin::Outside(name) => write!(f, "\n{name}: {message}")?,
                Origin::Line(line) => write!(f, "\n{file}:{line}: {key}{message}")?,
                Origin::File => write!(f, "\n{file}: {key}{message}")?,
            }
        }
        Ok(())
    }
}

impl std::error::Error for ConfigErrors {}

/// `text` as a message may quote it. A token pasted in the wrong place must not reach a log.
pub(super) fn quotable(text: &str) -> String {
    let has_token_prefix =
        ["glrt-", "glrtr-", "glpat-", "glcbt-", "GR1348941"].iter().any(|p| text.contains(p));
    let looks_random = text.split(['/', '\\', '.']).any(|part| {
        let has = |class: fn(&u8) -> bool| part.as_bytes().iter().any(class);
        let mixed_case = has(u8::is_ascii_lowercase) && has(u8::is_ascii_uppercase);
        part.len() >= 20 && (mixed_case || has(u8::is_ascii_digit) && !part.contains(['_', '-']))
    });
    if has_token_prefix || looks_random {
        "[hidden]".to_owned()
    } else {
        text.replace(char::is_control, " ")
    }
}

/// The candidate that `word` is most likely a slip for.
pub(super) fn closest<'a>(
    word: &str,
    candidates: impl IntoIterator<Item = &'a str>,
) -> Option<&'a str> {
    let word = word.to_lowercase().replace('-', "_");
    candidates
        .into_iter()
        .map(|candidate| {
            (strsim::jaro_winkler(&word, &candidate.to_lowercase().replace('-', "_")), candidate)
        })
        .filter(|(likeness, _)| *likeness > 0.8)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, candidate)| candidate)
}
