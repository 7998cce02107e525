//! What each word from a runner does to its job: the two-phase commit, and the rest of a run. No IO.

use ci_proto::FailureReason;

use crate::job::Job;
use crate::processing::Status;

/// How stale a running job's `updated_at` may get, as a fraction of the silence that fails it.
const REFRESHES_PER_SILENCE: i64 = 30;

/// What a runner may report, and is told that it may. Anything else is an `unknown_failure`.
pub const FAILURE_REASONS: [&str; 20] = [
    "unknown_failure",
    "script_failure",
    "api_failure",
    "stuck_or_timeout_failure",
    "runner_system_failure",
    "missing_dependency_failure",
    "runner_unsupported",
    "job_execution_timeout",
    "stale_schedule",
    "archived_failure",
    "unmet_prerequisites",
    "scheduler_failure",
    "data_integrity_failure",
    "no_matching_runner",
    "trace_size_exceeded",
    "job_router_failure",
    "runner_interrupted",
    "runner_configuration_error",
    "runner_external_dependency_failure",
    "runner_provisioning_timeout",
];

#[derive(Clone, Copy, Debug)]
pub enum Report {
    /// `state=pending` or `status=pending`.
    Preparing,
    /// `state=running` or `status=accepted`.
    Running,
    Declined,
    /// A log chunk or an upload.
    Output,
    Success {
        exit_code: Option<i64>,
    },
    Failed {
        reason: &'static str,
        exit_code: Option<i64>,
    },
    Unknown,
}

impl Report {
    pub fn failed(reason: Option<&str>, exit_code: Option<i64>) -> Self {
        let known = FAILURE_REASONS.into_iter().find(|known| Some(*known) == reason);
        Self::Failed { reason: known.unwrap_or("unknown_failure"), exit_code }
    }
}

pub enum Effect {
    Nothing,
    /// The job has a new status, or is known to be alive.
    Change(Job),
    /// Back in the queue, with an empty log.
    HandBack(Job),
    /// It failed before it started, through no fault of its own: try it again as a new job.
    Lose(Job),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// The runner no longer holds the job.
    Over,
    /// It ended before the runner accepted it.
    TooLateToAccept,
    TooLateToDecline,
    NotAccepted,
    InvalidState,
}

pub fn decide(job: &Job, report: Report, now: i64, silence_ms: i64) -> Result<Effect, Refusal> {
    match job.status {
        Status::WaitingForRunnerAck => while_waiting(job, report, now),
        Status::Running | Status::Canceling => while_running(job, report, now, silence_ms),
        _ if job.started_at.is_none() && matches!(report, Report::Running) => {
            Err(Refusal::TooLateToAccept)
        }
        _ => Err(Refusal::Over),
    }
}

fn while_waiting(job: &Job, report: Report, now: i64) -> Result<Effect, Refusal> {
    let accepted = || job.moved_to(Status::Running, now);
    Ok(match report {
        Report::Preparing => {
            Effect::Change(Job { accepts_explicitly: true, ..job.moved_to(job.status, now) })
        }
        Report::Running => Effect::Change(accepted()),
        Report::Declined => Effect::HandBack(Job {
            avoid_runner_id: job.runner_id,
            ..job.moved_to(Status::Pending, now)
        }),
        // The official runner carries on when its acceptance is lost.
        Report::Output if job.accepts_explicitly => Effect::Nothing,
        Report::Output => Effect::Change(accepted()),
        Report::Success { .. } if job.accepts_explicitly => return Err(Refusal::NotAccepted),
        Report::Success { exit_code } => {
            Effect::Change(Job { exit_code, ..accepted().moved_to(Status::Success, now) })
        }
        Report::Failed { reason, exit_code } => {
            let failed = Job { exit_code, ..job.failed(reason, now) };
            let blameless = FailureReason::new(reason).blames_runner();
            if blameless { Effect::Lose(failed) } else { Effect::Change(failed) }
        }
        Report::Unknown => return Err(Refusal::InvalidState),
    })
}

fn while_running(job: &Job, report: Report, now: i64, silence_ms: i64) -> Result<Effect, Refusal> {
    Ok(match report {
        Report::Running | Report::Output => {
            let is_fresh = now - job.updated_at < silence_ms / REFRESHES_PER_SILENCE;
            if is_fresh { Effect::Nothing } else { Effect::Change(job.moved_to(job.status, now)) }
        }
        Report::Success { exit_code } | Report::Failed { exit_code, .. }
            if job.status == Status::Canceling =>
        {
            Effect::Change(Job { exit_code, ..job.moved_to(Status::Canceled, now) })
        }
        Report::Success { exit_code } => {
            Effect::Change(Job { exit_code, ..job.moved_to(Status::Success, now) })
        }
        Report::Failed { reason, exit_code } => {
            Effect::Change(Job { exit_code, ..job.failed(reason, now) })
        }
        Report::Declined => return Err(Refusal::TooLateToDecline),
        Report::Preparing | Report::Unknown => return Err(Refusal::InvalidState),
    })
}

/// The server has waited long enough for this job.
pub fn give_up(job: &Job, reason: &str, now: i64) -> Effect {
    match job.status {
        Status::WaitingForRunnerAck => Effect::Lose(job.failed(reason, now)),
        Status::Canceling => Effect::Change(job.moved_to(Status::Canceled, now)),
        _ => Effect::Change(job.failed(reason, now)),
    }
}
