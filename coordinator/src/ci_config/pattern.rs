//! Regular expressions written as `/pattern/flags`, in RE2's dialect.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;

use regex::{Regex, RegexBuilder};

use super::limits::MAX_PATTERNS;

/// Nearly every pattern compiles within the first size. A few may use the second.
const USUAL_BYTES: usize = 32 * 1024;
const LARGE_BYTES: usize = 2 * 1024 * 1024;
const MAX_LARGE_PATTERNS: usize = 20;
const MAX_SOURCE_BYTES: usize = 16 * 1024;

/// Compiles each pattern once.
#[derive(Default)]
pub struct Patterns {
    known: RefCell<HashMap<String, Result<Rc<Regex>, String>>>,
    large: Cell<usize>,
}

impl Patterns {
    /// `None` if the text does not have the form `/pattern/flags`.
    pub fn literal(&self, text: &str) -> Option<Result<Rc<Regex>, String>> {
        let (source, flags) = text.strip_prefix('/')?.rsplit_once('/')?;
        if !flags.chars().all(|flag| "ismU".contains(flag)) {
            return None;
        }
        let flags: String = "ismU".chars().filter(|flag| flags.contains(*flag)).collect();
        let flags = if flags.is_empty() { flags } else { format!("(?{flags})") };
        Some(self.compile(&(flags + &source.replace("\\/", "/"))))
    }

    pub fn compile(&self, source: &str) -> Result<Rc<Regex>, String> {
        let mut known = self.known.borrow_mut();
        if let Some(result) = known.get(source) {
            return result.clone();
        }
        if known.len() >= MAX_PATTERNS {
            return Err(format!("too many regular expressions: the limit is {MAX_PATTERNS}"));
        }
        if source.len() > MAX_SOURCE_BYTES {
            return Err(TOO_LARGE.to_owned());
        }
        let result = self.build(&translate(source)).map(Rc::new).map_err(|error| match error {
            regex::Error::Syntax(report) => {
                let cause = report.rsplit_once("error: ").map_or(&*report, |(_, cause)| cause);
                format!("invalid regular expression: {cause}")
            }
            _ => TOO_LARGE.to_owned(),
        });
        known.insert(source.to_owned(), result.clone());
        result
    }

    fn build(&self, source: &str) -> Result<Regex, regex::Error> {
        let within = |bytes| {
            RegexBuilder::new(source).octal(true).size_limit(bytes).dfa_size_limit(bytes).build()
        };
        match within(USUAL_BYTES) {
            Err(regex::Error::CompiledTooBig(_)) if self.large.get() < MAX_LARGE_PATTERNS => {
                self.large.set(self.large.get() + 1);
                within(LARGE_BYTES)
            }
            result => result,
        }
    }
}

const TOO_LARGE: &str = "the regular expression is too large";

/// Rewrites what RE2 and the `regex` crate read differently.
fn translate(source: &str) -> String {
    let mut output = String::with_capacity(source.len());
    let mut in_class = false;
    // In a class: the last item was one character, so a dash may make a range of it.
    let mut may_range = false;
    let mut in_range = false;
    let mut rest = source;
    while let Some(c) = rest.chars().next() {
        let after = rest.get(c.len_utf8()..).unwrap_or_default();
        let (text, consumed, single) = match c {
            '\\' => escape(rest, in_class),
            '[' if !in_class => {
                let open = if after.starts_with('^') { "[^" } else { "[" };
                rest = rest.get(open.len()..).unwrap_or_default();
                output.push_str(open);
                (in_class, may_range, in_range) = (true, rest.starts_with(']'), false);
                if let Some(after) = rest.strip_prefix(']') {
                    output.push_str("\\]");
                    rest = after;
                }
                continue;
            }
            '[' => match after.strip_prefix(':').and_then(|name| name.split_once(":]")) {
                Some((name, _)) => (format!("[:{name}:]"), name.len() + 4, false),
                None => ("\\[".to_owned(), 1, true),
            },
            ']' if in_class => {
                in_class = false;
                ("]".to_owned(), 1, false)
            }
            '-' if in_class && may_range && !after.starts_with(']') => {
                output.push('-');
                (rest, may_range, in_range) = (after, false, true);
                continue;
            }
            '-' | '&' | '~' if in_class => (format!("\\{c}"), 1, true),
            '{' if !in_class && !is_repetition(after) => ("\\{".to_owned(), 1, true),
            c => (c.to_string(), c.len_utf8(), true),
        };
        output.push_str(&text);
        (may_range, in_range) = (single && !in_range, false);
        rest = rest.get(consumed..).unwrap_or_default();
    }
    output
}

/// The replacement for the escape at the start of `text`, its length, and whether it is one character.
fn escape(text: &str, in_class: bool) -> (String, usize, bool) {
    let Some(c) = text.chars().nth(1) else { return (text.to_owned(), 1, true) };
    let length = 1 + c.len_utf8();
    let after = text.get(length..).unwrap_or_default();
    let class = |members: &str| {
        let negation = if c.is_ascii_uppercase() { "^" } else { "" };
        (format!("[{negation}{members}]"), length, false)
    };
    match c {
        'd' | 'D' => class("0-9"),
        'w' | 'W' => class("0-9A-Za-z_"),
        's' | 'S' => class("\\t\\n\\f\\r "),
        'b' | 'B' if !in_class => (format!("(?-u:\\{c})"), length, false),
        '<' | '>' => (c.to_string(), length, true),
        'Q' => {
            let literal = after.split("\\E").next().unwrap_or_default();
            (regex::escape(literal), length + literal.len() + 2, false)
        }
        'p' | 'P' | 'x' if after.starts_with('{') => {
            let end = text.find('}').map_or(text.len(), |brace| brace + 1);
            (text.get(..end).unwrap_or_default().to_owned(), end, c == 'x')
        }
        _ => (format!("\\{c}"), length, true),
    }
}

/// Whether what follows a `{` is `n}`, `n,}` or `n,m}`. RE2 takes any other brace literally.
fn is_repetition(after: &str) -> bool {
    let digit = |c: char| c.is_ascii_digit();
    let rest = after.trim_start_matches(digit);
    let rest = rest.strip_prefix(',').map_or(rest, |rest| rest.trim_start_matches(digit));
    after.starts_with(digit) && rest.starts_with('}')
}
