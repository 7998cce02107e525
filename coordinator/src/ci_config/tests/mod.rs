mod expressions;
mod includes;
mod inputs;
mod jobs;
mod limits;
mod manual;
mod messages;
mod migration;
mod properties;
mod rules;
mod values;
mod yaml;

use super::testing::{Push, plan};
use super::*;

/// The first job of the plan.
#[track_caller]
fn job(yaml: &str) -> Job {
    plan(yaml).jobs.remove(0)
}

#[track_caller]
fn named<'a>(plan: &'a Plan, name: &str) -> &'a Job {
    plan.jobs.iter().find(|job| job.name == name).unwrap()
}

/// As in `A=1 B=2`.
fn listed(variables: &[Variable]) -> String {
    variables.iter().map(|it| format!("{}={}", it.key, it.value)).collect::<Vec<_>>().join(" ")
}

fn needs_of(job: &Job) -> Vec<&str> {
    job.needs.iter().flatten().map(|need| need.job.as_str()).collect()
}

/// Every refusal has a place and a suggestion.
#[track_caller]
fn assert_refused(push: &Push, expected: &str) {
    let outcome = push.compile().map(|plan| plan.jobs.len());
    let Err(error @ Error::Invalid { errors, .. }) = &outcome else {
        panic!("expected `{expected}`, got {outcome:?}");
    };
    assert!(error.to_string().contains(expected), "expected `{expected}` in: {error}");
    assert!(errors.iter().all(|it| it.location.is_some() && it.suggestion.is_some()), "{error}");
}

#[track_caller]
fn refused(yaml: &str, expected: &str) {
    assert_refused(&Push::new(yaml), expected);
}
