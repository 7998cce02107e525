//! Reads the merged YAML into typed definitions, and checks every keyword on the way.
//!
//! Nothing here depends on the event: rules are parsed, not evaluated.

pub mod artifacts;
pub mod cache;
pub mod conditions;
pub mod field;
pub mod job;
pub mod keywords;
pub mod needs;
pub mod parallel;
mod runner;
pub mod timing;
mod trigger;
mod variables;
pub mod workflow;

use indexmap::IndexSet;

use self::field::{Field, Section};
use self::job::{Definition, Surroundings};
use self::keywords::{DEFAULT, ROOT};
use self::workflow::Workflow;
use super::limits::{MAX_JOBS, MAX_MERGED_BYTES};
use super::problem::{Problem, Result};
use super::scope::Variables;
use super::session::Session;
use super::yaml::{Node, Position};

pub const EDGE_STAGES: [&str; 2] = [".pre", ".post"];
/// The keys of `default` that may also stand at the top level.
const TOP_LEVEL_DEFAULTS: [&str; 5] =
    ["after_script", "before_script", "cache", "image", "services"];

pub struct Configuration {
    pub variables: Variables,
    pub workflow: Workflow,
    pub jobs: Vec<Definition>,
}

/// Faults that need not stop the reading are noted in the session.
pub fn read<'a>(session: &'a Session<'a>, merged: &'a Node) -> Result<Configuration> {
    let root = Field::new(session, "", merged).unchecked_section()?;
    let stages = stages(&root)?;
    let variables = root.read("variables", variables::global).unwrap_or_default();
    let workflow = root.read("workflow", workflow::read).unwrap_or_default();
    let defaults = defaults(&root);
    let surroundings = Surroundings { stages: &stages, workflow: &workflow, defaults: &defaults };
    let defaults_size: usize = defaults.iter().map(|(_, field)| field.node.size()).sum();

    let mut visible = Field::new(session, "jobs", merged).entries()?;
    visible.retain(|(name, _)| is_job_name(name));
    check_size(&visible, defaults_size)?;
    let (mut jobs, mut count) = (Vec::new(), 0);
    for (name, field) in visible.iter().take_while(|_| !session.has_given_up()) {
        let Some(job) = session.check(job::read(name, field, &surroundings)).flatten() else {
            continue;
        };
        count += job.instances.len();
        if count > MAX_JOBS {
            return Err(Problem::new(
                field.key_at,
                format!("too many jobs: the limit is {MAX_JOBS}"),
            )
            .suggest("use smaller matrices, or split off a child pipeline"));
        }
        jobs.push(job);
    }
    Ok(Configuration { variables, workflow, jobs })
}

fn check_size(jobs: &[(&str, Field<'_>)], defaults_size: usize) -> Result<()> {
    if jobs.is_empty() {
        return Err(Problem::new(
            Position::START,
            "jobs config should contain at least one visible job",
        )
        .suggest("add a job with a `script`; a name that starts with a dot is hidden"));
    }
    let mut size = 0;
    for (_, job) in jobs {
        size += job.node.size() + defaults_size;
        if size > MAX_MERGED_BYTES {
            return Err(too_large(job.key_at));
        }
    }
    Ok(())
}

pub fn is_job_name(key: &str) -> bool {
    !key.starts_with('.') && !ROOT.supported.contains(&key)
}

pub fn too_large(at: Position) -> Problem {
    let limit = MAX_MERGED_BYTES >> 20;
    Problem::new(at, format!("the jobs are too large together: the limit is {limit} MB"))
        .suggest("move long scripts to files, or split off a child pipeline")
}

fn stages(root: &Section<'_>) -> Result<IndexSet<String>> {
    let written = match root.get("stages") {
        Some(field) => field.items()?.iter().map(Field::name).collect::<Result<_>>()?,
        None => ["build", "test", "deploy"].map(str::to_owned).to_vec(),
    };
    let [first, last] = EDGE_STAGES.map(str::to_owned);
    let middle = written.into_iter().filter(|stage| !EDGE_STAGES.contains(&stage.as_str()));
    Ok([first].into_iter().chain(middle).chain([last]).collect())
}

fn defaults<'a>(root: &Section<'a>) -> Vec<(&'static str, Field<'a>)> {
    let default = root.read("default", |field| field.section(&DEFAULT));
    let find = |key: &'static str| {
        let top_level = root.get(key).filter(|_| TOP_LEVEL_DEFAULTS.contains(&key));
        let nested = default.as_ref().and_then(|default| default.get(key));
        if let (Some(field), Some(_)) = (&top_level, &nested) {
            let problem = field.key_problem("is defined in top-level and `default:` entry");
            field.session.fail(problem.suggest("keep only the one under `default`"));
        }
        Some((key, nested.or(top_level)?))
    };
    let defaults: Vec<_> = DEFAULT.supported.iter().copied().filter_map(find).collect();
    // A default that every job overrides is checked too.
    job::check_defaults(&defaults);
    defaults
}
