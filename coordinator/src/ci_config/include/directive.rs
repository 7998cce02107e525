//! One item of `include`, as it is written.

use crate::ci_config::problem::Result;
use crate::ci_config::syntax::conditions::{self, Conditions};
use crate::ci_config::syntax::field::{Field, Section};
use crate::ci_config::syntax::keywords::{INCLUDE, INCLUDE_RULE};
use crate::ci_config::syntax::workflow::is_included;
use crate::ci_config::yaml::{Map, Position};

pub struct Directive {
    pub at: Position,
    pub target: Target,
    pub inputs: Map,
    /// Each with whether it includes the file.
    pub rules: Option<Vec<(Conditions, bool)>>,
}

/// The strings may hold variables.
pub enum Target {
    /// A path or a URL, which shows only once it is expanded.
    Either(String),
    Local(String),
    Project {
        project: String,
        reference: Option<String>,
        files: Vec<String>,
    },
    Remote {
        url: String,
        integrity: Option<String>,
    },
    Template(String),
    Component(String),
    Artifact {
        job: String,
        path: String,
    },
}

/// The key that says which kind of include it is, and the others that belong to that kind.
const KINDS: [(&str, &[&str]); 6] = [
    ("local", &[]),
    ("project", &["file", "ref"]),
    ("remote", &["integrity"]),
    ("template", &[]),
    ("component", &[]),
    ("artifact", &["job"]),
];

impl Directive {
    pub fn read(item: &Field<'_>) -> Result<Self> {
        let at = item.node.at;
        if item.node.has_reference() {
            let problem =
                item.problem("cannot use `!reference`, which is resolved after all includes");
            return Err(problem.suggest("use an anchor, or write the value out"));
        }
        if let Some(location) = item.node.as_str() {
            let target = Target::Either(location.to_owned());
            return Ok(Self { at, target, inputs: Map::new(), rules: None });
        }
        let section = item.section(&INCLUDE).map_err(|_| item.expected("a string or a hash"))?;
        let inputs = section
            .get("inputs")
            .map(|field| field.node.as_map().cloned().ok_or_else(|| field.expected("a hash")));
        let rule = |item: &Field<'_>| {
            let rule = item.section(&INCLUDE_RULE)?;
            Ok((conditions::read(&rule), is_included(&rule)))
        };
        let rules = section.get("rules").map(|field| field.items()?.iter().map(rule).collect());
        let (inputs, rules) = (inputs.transpose()?.unwrap_or_default(), rules.transpose()?);
        Ok(Self { at, target: target(&section)?, inputs, rules })
    }
}

fn target(section: &Section<'_>) -> Result<Target> {
    let mut kinds = KINDS.iter().filter(|(kind, _)| section.has(kind));
    let (Some((kind, _)), None) = (kinds.next(), kinds.next()) else {
        let names = KINDS.map(|(kind, _)| format!("`{kind}`")).join(", ");
        let problem = section.field.problem("config needs to match exactly one accessor");
        return Err(problem.suggest(format!("give each item one of {names}")));
    };
    for (other, keys) in KINDS.iter().filter(|(other, _)| other != kind) {
        section.forbid(keys, &format!("needs `{other}`"), "remove it");
    }
    let location = section.require(kind)?.string()?;
    Ok(match *kind {
        "local" => Target::Local(location),
        "project" => Target::Project {
            project: location,
            reference: section.read("ref", Field::text),
            files: section.require("file")?.string_or_strings()?,
        },
        "remote" => {
            Target::Remote { url: location, integrity: section.read("integrity", Field::string) }
        }
        "template" => Target::Template(location),
        "component" => Target::Component(location),
        _ => Target::Artifact { job: section.require("job")?.string()?, path: location },
    })
}
