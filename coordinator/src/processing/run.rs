//! One pipeline's jobs, and what has to happen to them next.

use std::collections::{BTreeSet, HashMap, VecDeque};

use super::composite::{Class, Tally};
use super::order::{Order, Outcomes, Place};
use super::rules::{Attempt, Failure, Rules};
use super::{Status, StopReason};
use crate::ci_config::{self, AutoCancel, OnJobFailure, Semantics, Start};

/// Something to do to the attempt with the id `job`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Step {
    Move {
        job: i64,
        to: Status,
    },
    Schedule {
        job: i64,
        delay_seconds: u64,
    },
    Cancel {
        job: i64,
        reason: StopReason,
    },
    /// Replace it with a new `created` attempt.
    Retry {
        job: i64,
        immediate: bool,
    },
    /// Its exit code is one of `allow_failure:exit_codes`.
    AllowFailure {
        job: i64,
    },
}

/// What a failure means beyond the pipeline's own jobs.
#[derive(Debug, Clone, Copy, Default)]
pub struct Fallout {
    pub cancels_pipeline: bool,
}

#[derive(Debug, Clone)]
pub(super) struct Job {
    pub rules: Rules,
    pub attempt: Attempt,
    class: Class,
}

/// The state of one pipeline.
///
/// Tell it the latest attempt of every job with [`Run::handle_attempt`], and each new failure
/// with [`Run::handle_failure`]. Then call [`Run::poll_step`] until there is none, and report the
/// result of each step with `handle_attempt` before asking for the next. A user's action queues
/// steps in the same way. The statuses are final once no step is left.
#[derive(Debug, Clone)]
pub struct Run {
    pub(super) semantics: Semantics,
    pub(super) auto_cancel: AutoCancel,
    pub(super) jobs: Vec<Job>,
    pub(super) order: Order,
    /// These come before any decision, which must not see an action half done.
    pub(super) steps: VecDeque<Step>,
    by_name: HashMap<String, usize>,
    stages: Vec<Tally>,
    all: Tally,
    /// Jobs that changed, or saw a change, since they were last looked at.
    undecided: BTreeSet<usize>,
}

impl Run {
    /// A pipeline whose jobs are all `created`.
    pub fn new(semantics: Semantics, auto_cancel: AutoCancel, plan: &[ci_config::Job]) -> Self {
        let by_name: HashMap<_, _> = plan.iter().map(|job| job.name.clone()).zip(0..).collect();
        let place = |job: &ci_config::Job| Place {
            stage: job.stage_index,
            needs: job.needs.as_ref().map(|needs| {
                needs.iter().filter_map(|need| by_name.get(&need.job).copied()).collect()
            }),
        };
        let stage_count = plan.iter().map(|job| job.stage_index + 1).max().unwrap_or(0);
        let places: Vec<_> = plan.iter().map(place).collect();
        let mut run = Self {
            semantics,
            auto_cancel,
            jobs: Vec::with_capacity(plan.len()),
            order: Order::new(semantics, &places, stage_count),
            steps: VecDeque::new(),
            by_name,
            stages: vec![Tally::default(); stage_count],
            all: Tally::default(),
            undecided: (0..plan.len()).collect(),
        };
        for (index, job) in plan.iter().enumerate() {
            let class = Class::Created;
            run.jobs.push(Job { rules: Rules::of(job), attempt: Attempt::default(), class });
            run.stages[job.stage_index].add(class);
            run.all.add(class);
            run.order.set(index, Outcomes::UNFINISHED, &mut |_| {});
        }
        run
    }

    pub fn job_count(&self) -> usize {
        self.jobs.len()
    }

    pub(super) fn index_of(&self, name: &str) -> Option<usize> {
        self.by_name.get(name).copied()
    }

    /// The latest attempt of a job.
    pub fn attempt(&self, name: &str) -> Option<Attempt> {
        Some(self.jobs[self.index_of(name)?].attempt)
    }

    pub fn handle_attempt(&mut self, name: &str, attempt: Attempt) {
        let Some(index) = self.index_of(name) else { return };
        let job = &mut self.jobs[index];
        let class = job.rules.class(&attempt, self.semantics);
        let old = std::mem::replace(&mut job.class, class);
        job.attempt = attempt;
        self.stages[job.rules.stage].replace(old, class);
        self.all.replace(old, class);
        self.undecided.insert(index);
        self.order.set(index, class.outcome(), &mut |affected| {
            self.undecided.insert(affected);
        });
    }

    /// Applies `allow_failure:exit_codes`, `retry` and `auto_cancel:on_job_failure`. Call it once
    /// for each failure, after every attempt that is known has been reported.
    pub fn handle_failure(&mut self, name: &str, failure: Failure<'_>) -> Fallout {
        let Some(index) = self.index_of(name) else { return Fallout::default() };
        let Job { rules, attempt, .. } = &self.jobs[index];
        let excused =
            failure.exit_code.is_some_and(|code| rules.allowed_exit_codes.contains(&code));
        if excused && !attempt.allow_failure {
            self.steps.push_back(Step::AllowFailure { job: attempt.id });
        }
        if rules.retries(&failure) {
            self.steps.push_back(Step::Retry { job: attempt.id, immediate: true });
        } else if !excused
            && !attempt.allow_failure
            && self.auto_cancel.on_job_failure == OnJobFailure::All
        {
            self.cancel(StopReason::JobFailed);
            return Fallout { cancels_pipeline: true };
        }
        Fallout::default()
    }

    /// The next step of an action or a failure, leaving `created` jobs undecided for now.
    pub fn poll_action(&mut self) -> Option<Step> {
        self.steps.pop_front()
    }

    pub fn poll_step(&mut self) -> Option<Step> {
        if let Some(step) = self.poll_action() {
            return Some(step);
        }
        while let Some(index) = self.undecided.pop_first() {
            let Job { rules, attempt, .. } = &self.jobs[index];
            if attempt.status != Status::Created {
                continue;
            }
            let job = attempt.id;
            match (rules.decide(attempt, self.order.before(index), self.semantics), rules.start) {
                (Some(Status::Scheduled), Start::Delayed { seconds }) => {
                    return Some(Step::Schedule { job, delay_seconds: seconds });
                }
                (Some(to), _) => return Some(Step::Move { job, to }),
                (None, _) => {}
            }
        }
        None
    }

    /// The composite status of all jobs.
    pub fn status(&self) -> Status {
        self.all.status()
    }

    /// The composite status of each stage, in order.
    pub fn stage_statuses(&self) -> impl Iterator<Item = Status> {
        self.stages.iter().map(Tally::status)
    }

    /// Whether a job failed that was allowed to.
    pub fn has_warnings(&self) -> bool {
        self.all.any(Class::Warning)
    }
}
