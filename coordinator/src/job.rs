//! A job's row, and what each change of status does to it. No IO.

use crate::processing::Status;
use crate::time::seconds_between;

#[derive(Clone, Default)]
pub struct Job {
    pub id: i64,
    pub pipeline_id: i64,
    pub project_id: i64,
    pub user_id: Option<i64>,
    pub name: String,
    pub stage: String,
    pub stage_idx: i64,
    /// Triggers another pipeline, and never goes to a runner.
    pub bridge: bool,
    pub tags: Vec<String>,
    pub protected: bool,
    /// Every namespace above the project; their runners may take the job.
    pub group_ids: Vec<i64>,
    /// The `info.features` that a runner must have.
    pub required_features: Vec<String>,
    pub resource_group: Option<String>,
    pub timeout_seconds: i64,
    /// A retried job waits for no click or timer.
    pub immediate: bool,
    pub created_at: i64,

    pub status: Status,
    pub lock_version: i64,
    /// Zero until pipeline processing has seen the latest change.
    pub pass: i64,
    pub allow_failure: bool,
    pub retried: bool,
    pub retry_count: i64,
    /// Earlier attempts that a runner lost before starting them.
    pub runner_retries: i64,
    pub failure_reason: Option<String>,
    pub stop_reason: Option<String>,
    pub exit_code: Option<i64>,
    /// The id of an earlier attempt whose place in the queue this one keeps.
    pub place: Option<i64>,
    /// The runner that declined or lost it.
    pub avoid_runner_id: Option<i64>,
    pub runner_id: Option<i64>,
    pub runner_manager_id: Option<i64>,
    pub runner_timeout_seconds: Option<i64>,
    pub cancels_gracefully: bool,
    /// The runner will say when it accepts, so a log or an upload does not imply it.
    pub accepts_explicitly: bool,
    pub token_digest: Option<String>,
    pub refreshed_token_digest: Option<String>,
    pub scheduled_at: Option<i64>,
    pub queued_at: Option<i64>,
    pub assigned_at: Option<i64>,
    pub started_at: Option<i64>,
    pub finished_at: Option<i64>,
    pub erased_at: Option<i64>,
    /// The last change, or the last sign of life from its runner.
    pub updated_at: i64,
}

impl Job {
    /// The job as it would be in `status`. [`crate::store::jobs::transition`] makes it so.
    pub fn moved_to(&self, status: Status, now: i64) -> Self {
        let mut next = Self { status, updated_at: now, ..self.clone() };
        if status == self.status {
            return next;
        }
        match status {
            Status::Pending => {
                // A job that was handed back has been queueing all along.
                next.queued_at = self.queued_at.or(Some(now));
                next.release_runner();
            }
            Status::WaitingForRunnerAck => next.assigned_at = Some(now),
            Status::Running => {
                next.assigned_at = self.assigned_at.or(Some(now));
                next.started_at = Some(now);
            }
            Status::Created => next.queued_at = None,
            _ => {}
        }
        next.finished_at = (status.is_finished() && status != Status::Skipped).then_some(now);
        next
    }

    fn release_runner(&mut self) {
        self.runner_id = None;
        self.runner_manager_id = None;
        self.runner_timeout_seconds = None;
        self.assigned_at = None;
        self.token_digest = None;
        self.refreshed_token_digest = None;
    }

    pub fn failed(&self, reason: &str, now: i64) -> Self {
        Self { failure_reason: Some(reason.into()), ..self.moved_to(Status::Failed, now) }
    }

    /// `canceling` if its runner will run `after_script` and report back. `None` if it is over, or
    /// already canceling.
    pub fn canceled(&self, stop_reason: &str, now: i64) -> Option<Self> {
        let status = match self.status {
            Status::Running if self.cancels_gracefully => Status::Canceling,
            status if status.is_finished() || status == Status::Canceling => return None,
            _ => Status::Canceled,
        };
        Some(Self { stop_reason: Some(stop_reason.into()), ..self.moved_to(status, now) })
    }

    /// Whether a runner holds it, which is when its token works.
    pub fn is_live(&self) -> bool {
        use Status::{Canceling, Running, WaitingForRunnerAck};
        !self.bridge && matches!(self.status, WaitingForRunnerAck | Running | Canceling)
    }

    /// A job that never waited for its runner's acceptance started the moment it was assigned.
    pub fn was_accepted_since(&self, time: i64) -> bool {
        self.started_at != self.assigned_at && self.started_at.is_some_and(|start| start >= time)
    }

    pub fn effective_timeout_seconds(&self) -> i64 {
        self.timeout_seconds.min(self.runner_timeout_seconds.unwrap_or(i64::MAX))
    }

    /// Seconds until a runner took it.
    pub fn queued_duration(&self, now: i64) -> Option<f64> {
        Some(seconds_between(self.queued_at?, self.assigned_at.or(self.finished_at).unwrap_or(now)))
    }

    /// Seconds from being taken to being accepted.
    pub fn preparation_duration(&self, now: i64) -> Option<f64> {
        let end = self.started_at.or(self.finished_at).unwrap_or(now);
        Some(seconds_between(self.assigned_at?, end))
    }

    /// Seconds of running.
    pub fn duration(&self, now: i64) -> Option<f64> {
        Some(seconds_between(self.started_at?, self.finished_at.unwrap_or(now)))
    }
}
