//! The `workflow` keyword.

use super::conditions::{self, Conditions};
use super::field::{Field, Section};
use super::keywords::{AUTO_CANCEL, WORKFLOW, WORKFLOW_RULE};
use super::timing::{NEEDS_UNIFIED, OPT_IN};
use super::variables;
use crate::ci_config::plan::{AutoCancel, OnJobFailure, OnNewCommit, Semantics};
use crate::ci_config::problem::Result;
use crate::ci_config::scope::Variables;

#[derive(Default)]
pub struct Workflow {
    pub name: Option<String>,
    pub semantics: Semantics,
    pub auto_cancel: AutoCancel,
    pub rules: Option<Vec<WorkflowRule>>,
}

pub struct WorkflowRule {
    pub conditions: Conditions,
    pub included: bool,
    pub variables: Variables,
    pub auto_cancel: AutoCancel,
}

pub fn read(field: &Field<'_>) -> Result<Workflow> {
    let section = field.section(&WORKFLOW)?;
    let choices = [("classic", Semantics::Classic), ("unified", Semantics::Unified)];
    let semantics = section.read("semantics", |field| field.choice(&choices)).unwrap_or_default();
    let auto_cancel = auto_cancel(&section, AutoCancel::default());
    let rule = |item: &Field<'_>| rule(&item.section(&WORKFLOW_RULE)?, semantics, auto_cancel);
    let rules = section.read("rules", |field| field.items()?.iter().map(rule).collect());
    Ok(Workflow { name: section.read("name", Field::name), semantics, auto_cancel, rules })
}

fn rule(rule: &Section<'_>, semantics: Semantics, inherited: AutoCancel) -> Result<WorkflowRule> {
    match (semantics, rule.get("when")) {
        (Semantics::Classic, _) => rule.forbid(&["included"], NEEDS_UNIFIED, OPT_IN),
        (Semantics::Unified, Some(when)) if when.node.as_str() == Some("never") => {
            let problem = when.problem("cannot be `never` under the unified semantics");
            return Err(problem.suggest("use `included: false`"));
        }
        (Semantics::Unified, Some(when)) => {
            let problem = when.key_problem("has no effect under the unified semantics");
            when.session.warn(problem.suggest("use `included: true`"));
        }
        (Semantics::Unified, None) => {}
    }
    Ok(WorkflowRule {
        conditions: conditions::read(rule),
        included: is_included(rule),
        variables: rule.read("variables", variables::local).unwrap_or_default(),
        auto_cancel: auto_cancel(rule, inherited),
    })
}

/// The verdict of a rule that only says yes or no, as those of `workflow` and `include` do.
pub fn is_included(rule: &Section<'_>) -> bool {
    let when = rule.read("when", |field| field.choice(&[("always", true), ("never", false)]));
    rule.read("included", Field::boolean).or(when).unwrap_or(true)
}

fn auto_cancel(parent: &Section<'_>, inherited: AutoCancel) -> AutoCancel {
    let Some(section) = parent.read("auto_cancel", |field| field.section(&AUTO_CANCEL)) else {
        return inherited;
    };
    let on_new_commit = section.read("on_new_commit", |field| {
        field.choice(&[
            ("conservative", OnNewCommit::Conservative),
            ("interruptible", OnNewCommit::Interruptible),
            ("none", OnNewCommit::None),
        ])
    });
    let on_job_failure = section.read("on_job_failure", |field| {
        field.choice(&[("none", OnJobFailure::None), ("all", OnJobFailure::All)])
    });
    AutoCancel {
        on_new_commit: on_new_commit.unwrap_or(inherited.on_new_commit),
        on_job_failure: on_job_failure.unwrap_or(inherited.on_job_failure),
    }
}
