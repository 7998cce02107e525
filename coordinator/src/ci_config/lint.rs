//! GitLab's CI Lint answer, for the `lint` command and the API alike.

use serde::{Serialize, Serializer};
use serde_json::{Value as Json, json};

use super::context::{Context, Files, Root};
use super::error::{Diagnostic, Error};
use super::include::Included;
use super::limits::MAX_TOTAL_BYTES;
use super::plan::{Job, Need, Start, When};
use super::planner::{self, Mode};
use super::session::Session;
use super::yaml::{Node, emit_within};

#[derive(Debug, Clone, Copy, Default)]
pub struct LintOptions {
    /// Evaluate the rules, and list only the jobs that the context's event would create.
    pub dry_run: bool,
    pub include_jobs: bool,
}

#[derive(Debug, Clone, Default, Serialize)]
pub struct LintAnswer {
    pub valid: bool,
    #[serde(serialize_with = "as_strings")]
    pub errors: Vec<Diagnostic>,
    #[serde(serialize_with = "as_strings")]
    pub warnings: Vec<Diagnostic>,
    /// `None` if the files could not be merged, or if the text would be very large.
    pub merged_yaml: Option<String>,
    pub includes: Vec<Included>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub jobs: Option<Vec<LintJob>>,
}

#[derive(Debug, Clone, Serialize)]
pub struct LintJob {
    pub name: String,
    pub stage: String,
    pub before_script: Vec<String>,
    pub script: Vec<String>,
    pub after_script: Vec<String>,
    pub tag_list: Vec<String>,
    pub only: Json,
    pub except: Json,
    pub environment: Option<String>,
    /// In the classic words, as clients expect them.
    pub when: &'static str,
    pub allow_failure: bool,
    pub needs: Option<Vec<Json>>,
}

pub fn lint(
    root: Root<'_>,
    context: &Context,
    files: &dyn Files,
    options: LintOptions,
) -> LintAnswer {
    let session = Session::new(context, files);
    let mut answer = LintAnswer::default();
    let jobs = super::load(&session, root).and_then(|loaded| {
        answer.merged_yaml =
            emit_within(&loaded.merged, MAX_TOTAL_BYTES).map(|text| format!("---\n{text}"));
        answer.includes = loaded.included;
        let mode = if options.dry_run { Mode::Event } else { Mode::AllJobs { rule: None } };
        let plan = planner::plan(&session, &loaded.configuration, mode)?;
        Ok(plan.jobs.into_iter().map(|job| describe(job, &loaded.merged, &session)).collect())
    });
    answer.warnings = session.warnings();
    answer.errors = match &jobs {
        Ok(_) => Vec::new(),
        Err(Error::Invalid { errors, .. }) => errors.clone(),
        Err(error) => {
            vec![Diagnostic { message: error.to_string(), location: None, suggestion: None }]
        }
    };
    answer.valid = answer.errors.is_empty();
    answer.jobs = options.include_jobs.then(|| jobs.unwrap_or_default());
    answer
}

fn describe(job: Job, merged: &Node, session: &Session<'_>) -> LintJob {
    let written = merged.get(job.parallel.as_ref().map_or(&job.name, |parallel| &parallel.group));
    let keyword = |key| written?.get(key).filter(|node| !node.is_null());
    let policy = |key| {
        keyword(key).map(|node| match node.as_list() {
            Some(_) => json!({ "refs": node.to_json() }),
            None => node.to_json(),
        })
    };
    let has_rules =
        keyword("rules").or(merged.get("workflow").and_then(|it| it.get("rules"))).is_some();
    let default_only = (!has_rules).then(|| json!({ "refs": ["branches", "tags"] }));
    let need = |need: Need| json!({ "name": need.job, "artifacts": need.artifacts });
    LintJob {
        only: policy("only").or(default_only).unwrap_or_default(),
        except: policy("except").unwrap_or_default(),
        when: match (job.start, job.when) {
            (Start::Manual { .. }, _) => "manual",
            (Start::Delayed { .. }, _) => "delayed",
            (Start::Automatic, When::OnSuccess) => "on_success",
            (Start::Automatic, When::OnFailure) => "on_failure",
            (Start::Automatic, When::Always) => "always",
        },
        name: job.name,
        stage: job.stage,
        before_script: job.runner.before_script,
        script: job.runner.script,
        after_script: job.runner.after_script,
        tag_list: job.tags.iter().map(|tag| session.masked(tag)).collect(),
        environment: job.environment.map(|environment| session.masked(&environment.name)),
        allow_failure: job.allow_failure,
        needs: job.needs.map(|needs| needs.into_iter().map(need).collect()),
    }
}

fn as_strings<S: Serializer>(diagnostics: &[Diagnostic], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_seq(diagnostics.iter().map(Diagnostic::to_string))
}
