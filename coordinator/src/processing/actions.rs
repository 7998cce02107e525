//! What people, timers and newer pipelines do to a pipeline: play, retry and cancel.

use super::run::{Job, Run, Step};
use super::{Status, StopReason};
use crate::ci_config::{OnNewCommit, Semantics, Start};

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("Unplayable Job")]
    Unplayable,
    #[error("Job is not retryable")]
    NotRetryable,
}

impl Run {
    /// The job called `name`, unless the attempt `id` has been replaced.
    fn latest(&self, name: &str, id: i64) -> Option<(usize, &Job)> {
        let index = self.index_of(name)?;
        Some((index, &self.jobs[index])).filter(|(_, job)| job.attempt.id == id)
    }

    /// Starts a manual or delayed job. Playing one that has finished retries it.
    pub fn play(&mut self, name: &str, id: i64) -> Result<(), Refusal> {
        let (index, job) = self.latest(name, id).ok_or(Refusal::Unplayable)?;
        match job.attempt.status {
            Status::Manual | Status::Scheduled => {
                self.steps.push_back(Step::Move { job: id, to: job.rules.queued() });
                self.reset_skipped_after(index);
                Ok(())
            }
            _ if job.rules.start == Start::Automatic => Err(Refusal::Unplayable),
            _ => self.retry_job(name, id).map_err(|_| Refusal::Unplayable),
        }
    }

    /// A delayed job's time has come.
    pub fn end_delay(&mut self, name: &str, id: i64) {
        if let Some((_, job)) = self.latest(name, id)
            && job.attempt.status == Status::Scheduled
        {
            self.steps.push_back(Step::Move { job: id, to: job.rules.queued() });
        }
    }

    pub fn retry_job(&mut self, name: &str, id: i64) -> Result<(), Refusal> {
        let latest = self.latest(name, id).filter(|(_, job)| job.attempt.status.is_retryable());
        let (index, _) = latest.ok_or(Refusal::NotRetryable)?;
        self.steps.push_back(Step::Retry { job: id, immediate: true });
        self.reset_skipped_after(index);
        Ok(())
    }

    /// A trigger job is running again because its pipeline is.
    pub fn reopen(&mut self, name: &str) {
        if let Some(index) = self.index_of(name) {
            self.reset_skipped_after(index);
        }
    }

    /// Gives failed and canceled jobs a new attempt, and skipped ones a new decision.
    pub fn retry(&mut self) {
        let steps = self.jobs.iter().filter_map(|Job { attempt, .. }| match attempt.status {
            Status::Failed | Status::Canceled => {
                Some(Step::Retry { job: attempt.id, immediate: false })
            }
            Status::Skipped => Some(Step::Move { job: attempt.id, to: Status::Created }),
            _ => None,
        });
        self.steps.extend(steps);
    }

    pub fn cancel_job(&mut self, id: i64, reason: StopReason) {
        self.steps.push_back(Step::Cancel { job: id, reason });
    }

    /// Cancels every job but the manual ones.
    pub fn cancel(&mut self, reason: StopReason) {
        // A failure that was about to be retried stays a failure.
        self.steps.retain(|step| !matches!(step, Step::Retry { .. }));
        self.cancel_those(reason, |_| true);
    }

    /// A newer commit has a pipeline: applies `workflow:auto_cancel:on_new_commit`.
    pub fn supersede(&mut self) {
        let committed = |job: &Job| {
            !job.rules.interruptible
                && !job.rules.is_trigger
                && matches!(job.attempt.status, Status::Running | Status::Success | Status::Failed)
        };
        match self.auto_cancel.on_new_commit {
            OnNewCommit::Conservative if !self.jobs.iter().any(committed) => {
                self.cancel(StopReason::NewerPipeline);
            }
            OnNewCommit::Interruptible => {
                self.cancel_those(StopReason::NewerPipeline, |job| job.rules.interruptible);
            }
            OnNewCommit::Conservative | OnNewCommit::None => {}
        }
    }

    fn cancel_those(&mut self, reason: StopReason, chosen: fn(&Job) -> bool) {
        let jobs = self.jobs.iter().filter(|job| job.attempt.status.is_cancelable() && chosen(job));
        self.steps.extend(jobs.map(|job| Step::Cancel { job: job.attempt.id, reason }));
    }

    /// Returns the skipped jobs that may depend on a job's result to `created`.
    fn reset_skipped_after(&mut self, index: usize) {
        let waits_for_it = self.order.descendants(index);
        let stage = self.jobs[index].rules.stage;
        for (job, waits) in self.jobs.iter().zip(waits_for_it) {
            // GitLab resets all later stages, even jobs whose `needs` lead elsewhere.
            let later = self.semantics == Semantics::Classic && job.rules.stage > stage;
            if job.attempt.status == Status::Skipped && (waits || later) {
                self.steps.push_back(Step::Move { job: job.attempt.id, to: Status::Created });
            }
        }
    }
}
