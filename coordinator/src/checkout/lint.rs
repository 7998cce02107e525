//! `ci-coordinator lint`.

use std::process::ExitCode;

use anyhow::Result;

use super::{Checkout, CheckoutArgs, counted, print};
use crate::ci_config::{LintAnswer, LintJob, LintOptions, RefKind, lint};

pub const EXAMPLES: &str = "\
Examples:
  ci-coordinator lint
  ci-coordinator lint --ref main --var DEPLOY=true
  ci-coordinator lint --json --project platform/templates=../templates

The exit status is 0 if the configuration is valid, and 1 if it is not.";

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Print GitLab's CI Lint answer, with the jobs
    #[arg(long)]
    json: bool,
    /// Apply the rules, and list the jobs that a push to this branch creates
    #[arg(long = "ref", value_name = "BRANCH")]
    branch: Option<String>,
    /// The same for the push of a tag
    #[arg(long, conflicts_with = "branch")]
    tag: Option<String>,
    #[command(flatten)]
    checkout: CheckoutArgs,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let pushed = args
        .branch
        .map(|name| (RefKind::Branch, name))
        .or(args.tag.map(|name| (RefKind::Tag, name)));
    let options = LintOptions { dry_run: pushed.is_some(), include_jobs: true };
    let checkout = Checkout::open(args.checkout, pushed)?;
    let answer = lint(checkout.root(), &checkout.context, &checkout.files, options);
    if args.json {
        print(&(serde_json::to_string_pretty(&answer)? + "\n"))?;
    } else {
        print(&report(&checkout.name, &answer, options.dry_run))?;
    }
    Ok(if answer.valid { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn report(name: &str, answer: &LintAnswer, list_jobs: bool) -> String {
    let errors = answer.errors.iter().map(|error| format!("error: {error}\n\n"));
    let warnings = answer.warnings.iter().map(|warning| format!("warning: {warning}\n\n"));
    let mut report: String = warnings.chain(errors).collect();
    let jobs = answer.jobs.as_deref().unwrap_or_default();
    if list_jobs && answer.valid {
        report += &table(jobs);
    }
    let verdict = match answer.valid {
        true => format!("valid: {}", counted(jobs.len(), "job")),
        false => format!("invalid: {}", counted(answer.errors.len(), "error")),
    };
    report + &format!("{name} is {verdict}, {}\n", counted(answer.warnings.len(), "warning"))
}

fn table(jobs: &[LintJob]) -> String {
    let width =
        |text: fn(&LintJob) -> &String| jobs.iter().map(|job| text(job).chars().count()).max();
    let stages = width(|job| &job.stage).unwrap_or_default();
    let names = width(|job| &job.name).unwrap_or_default();
    let row = |job: &LintJob| {
        let note = if job.allow_failure { ", may fail" } else { "" };
        let row = format!("{:stages$}  {:names$}  {}{note}", job.stage, job.name, job.when);
        row.replace(char::is_control, " ") + "\n"
    };
    jobs.iter().map(row).collect::<String>() + "\n"
}
