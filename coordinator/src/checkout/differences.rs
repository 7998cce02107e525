//! Finds where the two semantics part, by running a pipeline under each with one mishap at a time.

use std::fmt;

use indexmap::{IndexMap, IndexSet};

use crate::ci_config::{AutoCancel, Job, Plan, Semantics, Start};
use crate::processing::{Attempt, Run, Status, Step};

/// Each mishap costs a run of the whole pipeline. This bounds the jobs in all runs together.
const MAX_SIMULATED_JOBS: usize = 20_000_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Fate {
    Runs,
    /// It can be started by hand.
    Offered,
    Skipped,
}

impl fmt::Display for Fate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Runs => "runs",
            Self::Offered => "can be played",
            Self::Skipped => "is skipped",
        })
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Change {
    pub job: String,
    pub classic: Fate,
    pub unified: Fate,
}

#[derive(Default)]
pub struct Differences {
    /// Each with the occasions on which it shows, such as `build fails`.
    pub changes: IndexMap<Change, IndexSet<String>>,
    /// The pipeline was too large to try every mishap.
    pub incomplete: bool,
}

pub fn differences(variants: &[Plan]) -> Differences {
    let mut found = Differences::default();
    let mut budget = MAX_SIMULATED_JOBS;
    for plan in variants {
        let runs = [Semantics::Classic, Semantics::Unified]
            .map(|it| Run::new(it, AutoCancel::default(), &plan.jobs));
        let compare = |mishap| {
            let [classic, unified] = runs.clone().map(|run| simulate(run, &plan.jobs, mishap));
            let fates = plan.jobs.iter().zip(classic.into_iter().zip(unified));
            let differing = fates.filter(|(_, (classic, unified))| classic != unified);
            let change =
                |(job, (classic, unified))| Change { job: group(job).to_owned(), classic, unified };
            differing.map(change).collect::<IndexSet<_>>()
        };
        let always = compare(None);
        for change in &always {
            let occasion = "no job fails and no optional manual job is played".to_owned();
            found.changes.entry(change.clone()).or_default().insert(occasion);
        }
        for (index, job) in plan.jobs.iter().enumerate() {
            if job.parallel.as_ref().is_some_and(|parallel| parallel.index > 1) {
                continue;
            }
            budget = budget.saturating_sub(4 * plan.jobs.len());
            if budget == 0 {
                return Differences { incomplete: true, ..found };
            }
            for (status, verb) in [(Status::Failed, "fails"), (Status::Canceled, "is canceled")] {
                for change in
                    compare(Some((index, status))).into_iter().filter(|it| !always.contains(it))
                {
                    found
                        .changes
                        .entry(change)
                        .or_default()
                        .insert(format!("{} {verb}", group(job)));
                }
            }
        }
    }
    found
}

/// The name as written, which stands for all the jobs of a `parallel`.
fn group(job: &Job) -> &str {
    job.parallel.as_ref().map_or(&job.name, |parallel| &parallel.group)
}

/// Every job that starts succeeds, but for the mishap. Manual jobs are played if they block.
fn simulate(mut run: Run, jobs: &[Job], mishap: Option<(usize, Status)>) -> Vec<Fate> {
    let mut fates = vec![Fate::Skipped; jobs.len()];
    let report = |run: &mut Run, id: i64, job: &Job, status| {
        run.handle_attempt(
            &job.name,
            Attempt { id, status, allow_failure: job.allow_failure, immediate: false },
        );
    };
    (0..).zip(jobs).for_each(|(id, job)| report(&mut run, id, job, Status::Created));
    while let Some(step) = run.poll_step() {
        let (id, fate) = match step {
            Step::Move { job, to: Status::Skipped } => (job, Fate::Skipped),
            Step::Move { job, to: Status::Manual } => (job, Fate::Offered),
            Step::Move { job, .. } | Step::Schedule { job, .. } => (job, Fate::Runs),
            Step::Cancel { .. } | Step::Retry { .. } | Step::AllowFailure { .. } => continue,
        };
        let index = id as usize;
        let (Some(job), Some(slot)) = (jobs.get(index), fates.get_mut(index)) else { continue };
        *slot = fate;
        let status = match (fate, mishap) {
            (Fate::Skipped, _) => Status::Skipped,
            (_, Some((unlucky, status))) if unlucky == index => status,
            _ if job.start == (Start::Manual { blocking: false }) => Status::Manual,
            _ => Status::Success,
        };
        report(&mut run, id, job, status);
    }
    fates
}
