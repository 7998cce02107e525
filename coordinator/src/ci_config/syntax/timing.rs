//! `when`, `start`, `included` and `allow_failure`: where the two semantics are written differently.

use super::field::{Field, Section};
use super::keywords::{ALLOW_FAILURE, START};
use crate::ci_config::plan::{Semantics, Start, When};
use crate::ci_config::problem::Result;

const MAX_DELAY_SECONDS: u64 = 7 * 24 * 3600;
pub const NEEDS_UNIFIED: &str = "is a keyword of the unified semantics";
pub const OPT_IN: &str = "add `semantics: unified` under `workflow`, or use `when`";

/// What a job or a rule says. A rule's word overrides the job's, key by key.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Timing {
    pub included: Option<bool>,
    pub when: Option<When>,
    pub start: Option<Start>,
    pub allow_failure: Option<AllowFailure>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum AllowFailure {
    Always(bool),
    ExitCodes(Vec<i32>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Place {
    Job,
    Rule,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Word {
    Requires(When),
    Manual,
    Delayed,
    Never,
}

const WORDS: [(&str, Word); 6] = [
    ("on_success", Word::Requires(When::OnSuccess)),
    ("on_failure", Word::Requires(When::OnFailure)),
    ("always", Word::Requires(When::Always)),
    ("manual", Word::Manual),
    ("delayed", Word::Delayed),
    ("never", Word::Never),
];

impl Timing {
    /// With a value for every key, so that it means the same under both semantics.
    pub fn settled(&self, semantics: Semantics) -> Self {
        let allow_failure = self.allow_failure.clone().unwrap_or(AllowFailure::Always(false));
        let start = match (self.start.unwrap_or_default(), semantics) {
            (Start::Manual { .. }, Semantics::Classic) => {
                Start::Manual { blocking: allow_failure != AllowFailure::Always(true) }
            }
            (start, _) => start,
        };
        Self {
            included: Some(self.included != Some(false)),
            when: Some(self.when.unwrap_or_default()),
            start: Some(start),
            allow_failure: Some(allow_failure),
        }
    }

    pub fn over(&self, base: &Self) -> Self {
        Self {
            included: self.included.or(base.included),
            when: self.when.or(base.when),
            start: self.start.or(base.start),
            allow_failure: self.allow_failure.clone().or_else(|| base.allow_failure.clone()),
        }
    }
}

pub fn read(section: &Section<'_>, semantics: Semantics, place: Place) -> Timing {
    let timing = match semantics {
        Semantics::Classic => {
            section.field.session.check(classic(section, place)).unwrap_or_default()
        }
        Semantics::Unified => unified(section),
    };
    let written = section.read("allow_failure", |field| match place {
        Place::Job if field.node.as_map().is_some() => {
            exit_codes(&field.section(&ALLOW_FAILURE)?.require("exit_codes")?)
                .map(AllowFailure::ExitCodes)
        }
        _ => field.boolean().map(AllowFailure::Always),
    });
    Timing { allow_failure: written.or(timing.allow_failure), ..timing }
}

pub fn exit_codes(field: &Field<'_>) -> Result<Vec<i32>> {
    // Windows reports codes up to 2^32, which reach us wrapped into 32 bits with a sign.
    let code =
        |item: &Field<'_>| item.integer(i32::MIN.into(), u32::MAX.into()).map(|code| code as i32);
    field.one_or_more()?.iter().map(code).collect()
}

fn classic(section: &Section<'_>, place: Place) -> Result<Timing> {
    section.forbid(&["start", "included"], NEEDS_UNIFIED, OPT_IN);
    let field = section.get("when");
    let word = field.as_ref().map(|field| field.choice(&WORDS)).transpose()?;
    if word != Some(Word::Delayed) {
        section.forbid(&["start_in"], "must be blank", "add `when: delayed`, or remove `start_in`");
    }
    let (Some(field), Some(word)) = (field, word) else { return Ok(Timing::default()) };
    let (when, start) = match word {
        Word::Requires(when) => (when, Start::Automatic),
        // Whether it blocks follows from `allow_failure`, once the rules have been applied.
        Word::Manual => (When::OnSuccess, Start::Manual { blocking: true }),
        Word::Delayed => (When::OnSuccess, delay(&section.require("start_in")?)?),
        Word::Never if place == Place::Rule => {
            return Ok(Timing { included: Some(false), ..Timing::default() });
        }
        Word::Never => {
            let advice = "`never` stands only in a rule: write `rules: [{when: never}]`";
            return Err(field.problem("unknown value: never").suggest(advice));
        }
    };
    let optional = word == Word::Manual && place == Place::Job;
    let allow_failure = optional.then_some(AllowFailure::Always(true));
    Ok(Timing { included: None, when: Some(when), start: Some(start), allow_failure })
}

fn unified(section: &Section<'_>) -> Timing {
    const DELAYED: &str = "start: {mode: delayed, in: 30 minutes}";
    let complaint = "is not a keyword of the unified semantics";
    section.forbid(&["start_in"], complaint, &format!("use `{DELAYED}`"));
    let when = section.read("when", |field| {
        let replacement = match field.choice(&WORDS)? {
            Word::Requires(when) => return Ok(when),
            Word::Manual => "start: manual",
            Word::Delayed => DELAYED,
            Word::Never => "included: false",
        };
        Err(field
            .problem(format!("cannot be `{}` under the unified semantics", field.str()?))
            .suggest(format!("use `{replacement}`")))
    });
    let (included, start) =
        (section.read("included", Field::boolean), section.read("start", start));
    Timing { included, when, start, allow_failure: None }
}

fn start(field: &Field<'_>) -> Result<Start> {
    const MODES: [(&str, Option<Start>); 3] = [
        ("automatic", Some(Start::Automatic)),
        ("manual", Some(Start::Manual { blocking: false })),
        ("delayed", None),
    ];
    if field.node.as_map().is_none() {
        return field.choice(&MODES)?.ok_or_else(|| {
            field.problem("needs a delay").suggest("write `start: {mode: delayed, in: 30 minutes}`")
        });
    }
    let section = field.section(&START)?;
    let start = match section.require("mode")?.choice(&MODES)? {
        Some(Start::Manual { .. }) => {
            Start::Manual { blocking: section.read("blocking", Field::boolean).unwrap_or(false) }
        }
        Some(start) => start,
        None => delay(&section.require("in")?)?,
    };
    if !matches!(start, Start::Manual { .. }) {
        section.forbid(&["blocking"], "needs `mode: manual`", "remove it, or change the mode");
    }
    if !matches!(start, Start::Delayed { .. }) {
        section.forbid(&["in"], "needs `mode: delayed`", "remove it, or change the mode");
    }
    Ok(start)
}

fn delay(field: &Field<'_>) -> Result<Start> {
    match field.seconds()? {
        seconds @ ..=MAX_DELAY_SECONDS => Ok(Start::Delayed { seconds }),
        _ => Err(field.problem("should not exceed the limit of 1 week").suggest("use a schedule")),
    }
}
