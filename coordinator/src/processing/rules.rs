//! The rules about a single job: how it counts, whether it starts, and what its failure means.

use super::Status;
use super::composite::Class;
use super::order::Outcomes;
use crate::ci_config::{self, Retry, Semantics, Start, TriggerStrategy, When};

/// Failures that another attempt cannot cure.
const NEVER_RETRIED: [&str; 6] = [
    "ci_quota_exceeded",
    "no_matching_runner",
    "missing_dependency_failure",
    "forward_deployment_failure",
    "environment_creation_failure",
    "pipeline_variables_file_missing",
];

/// How often GitLab retries a `scheduler_failure` in a job that has no matching `retry:`.
const SCHEDULER_FAILURE_RETRIES: i64 = 2;

/// The latest attempt of a job.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Attempt {
    pub id: i64,
    pub status: Status,
    pub allow_failure: bool,
    /// A retried job waits for no click or timer.
    pub immediate: bool,
}

#[derive(Debug, Clone, Copy)]
pub struct Failure<'a> {
    pub reason: &'a str,
    pub exit_code: Option<i32>,
    /// Earlier attempts that count against `retry:`.
    pub retries: i64,
}

/// What processing keeps of a job's configuration.
#[derive(Debug, Clone)]
pub(super) struct Rules {
    pub stage: usize,
    pub start: Start,
    pub interruptible: bool,
    pub is_trigger: bool,
    pub allowed_exit_codes: Vec<i32>,
    has_needs: bool,
    has_resource_group: bool,
    when: When,
    retry: Option<Retry>,
}

impl Rules {
    pub(super) fn of(job: &ci_config::Job) -> Self {
        Self {
            stage: job.stage_index,
            start: job.start,
            interruptible: job.interruptible == Some(true),
            is_trigger: job.trigger.is_some(),
            allowed_exit_codes: job.allowed_exit_codes.clone(),
            has_needs: job.needs.is_some(),
            has_resource_group: job.resource_group.is_some(),
            when: job.when,
            retry: job.retry.clone(),
        }
    }

    pub(super) fn class(&self, attempt: &Attempt, semantics: Semantics) -> Class {
        match attempt.status {
            Status::Failed if attempt.allow_failure => Class::Warning,
            Status::Canceled if attempt.allow_failure && semantics == Semantics::Classic => {
                Class::Warning
            }
            Status::Manual if self.start == (Start::Manual { blocking: false }) => Class::Ignored,
            Status::Created => Class::Created,
            Status::WaitingForResource => Class::WaitingForResource,
            Status::Pending | Status::WaitingForRunnerAck => Class::Pending,
            Status::Running => Class::Running,
            Status::Canceling => Class::Canceling,
            Status::Success => Class::Success,
            Status::Failed => Class::Failed,
            Status::Canceled => Class::Canceled,
            Status::Skipped => Class::Skipped,
            Status::Manual => Class::Manual,
            Status::Scheduled => Class::Scheduled,
        }
    }

    /// What a `created` job becomes, or `None` while it has to wait.
    pub(super) fn decide(
        &self,
        attempt: &Attempt,
        before: Outcomes,
        semantics: Semantics,
    ) -> Option<Status> {
        let classic = semantics == Semantics::Classic;
        let failed = before.has(Outcomes::FAILED);
        let go = if classic && self.has_needs && before.has(Outcomes::SKIPPED) {
            // GitLab decides this at once, whatever the other needs have done or will do.
            self.when == When::Always
        } else if before.has(Outcomes::UNFINISHED) {
            return None;
        } else if before.has(Outcomes::CANCELED) && !(classic && failed) {
            // In GitLab's composite status a failure hides a cancellation beside it.
            false
        } else {
            match self.when {
                When::OnSuccess => !failed,
                When::OnFailure => failed,
                When::Always => true,
            }
        };
        Some(match self.start {
            _ if !go => Status::Skipped,
            Start::Manual { .. } if !attempt.immediate => Status::Manual,
            Start::Delayed { .. } if !attempt.immediate => Status::Scheduled,
            _ => self.queued(),
        })
    }

    /// The status of a job that may now run.
    pub(super) fn queued(&self) -> Status {
        if self.has_resource_group { Status::WaitingForResource } else { Status::Pending }
    }

    pub(super) fn retries(&self, failure: &Failure<'_>) -> bool {
        let budget = match &self.retry {
            _ if self.is_trigger || NEVER_RETRIED.contains(&failure.reason) => 0,
            Some(retry) if retry.covers(failure.reason, failure.exit_code) => retry.max.into(),
            _ if failure.reason == "scheduler_failure" => SCHEDULER_FAILURE_RETRIES,
            _ => 0,
        };
        failure.retries < budget
    }
}

impl Class {
    pub(super) fn outcome(self) -> Outcomes {
        match self {
            Self::Success | Self::Warning => Outcomes::SUCCEEDED,
            Self::Skipped | Self::Ignored => Outcomes::SKIPPED,
            Self::Failed => Outcomes::FAILED,
            Self::Canceled => Outcomes::CANCELED,
            _ => Outcomes::UNFINISHED,
        }
    }
}

/// The status of a trigger job whose pipeline has the status `downstream`.
pub fn downstream_outcome(strategy: TriggerStrategy, downstream: Status) -> Status {
    match (strategy, downstream) {
        (TriggerStrategy::Detach, _) => Status::Success,
        (_, Status::Success | Status::Failed | Status::Canceled) => downstream,
        (TriggerStrategy::Depend, Status::Skipped) => Status::Failed,
        (TriggerStrategy::Mirror, Status::Skipped) => Status::Skipped,
        _ => Status::Running,
    }
}
