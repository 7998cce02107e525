//! What the dispatcher did, for the audit log, the metrics and the workload recorder.

use std::sync::Arc;
use std::time::Duration;

use super::job::FinalStatus;
use super::server::Mode;
use super::work::Trouble;
use crate::model::{Runner, Ticket};

#[derive(Clone, Debug)]
pub(crate) enum Event {
    Claimed {
        ticket: Arc<Ticket>,
    },
    Admitted {
        ticket: Arc<Ticket>,
    },
    Rejected {
        ticket: Arc<Ticket>,
        reason: String,
    },
    RuleFailed {
        rule: String,
    },
    Offered {
        ticket: Arc<Ticket>,
        runner: Runner,
        waited: Duration,
        attempt: u32,
    },
    Accepted {
        ticket: Arc<Ticket>,
        runner: Runner,
        preparation: Duration,
    },
    OfferLost {
        ticket: Arc<Ticket>,
        runner: Runner,
        cause: OfferLoss,
    },
    /// The router itself fails the job.
    Failed {
        ticket: Arc<Ticket>,
        cause: Failure,
    },
    /// An accepted job gave up its slot.
    Ran {
        ticket: Arc<Ticket>,
        runner: Runner,
        duration: Duration,
    },
    /// The router is done with the job. There is no status if it went back to the server.
    Closed {
        ticket: Arc<Ticket>,
        status: Option<FinalStatus>,
    },
    /// The server no longer takes something that the router had acknowledged.
    Undeliverable {
        ticket: Arc<Ticket>,
        log_bytes: u64,
        result: bool,
    },
    UpstreamTrouble {
        upstream: Arc<str>,
        trouble: Trouble,
    },
    UpstreamDown {
        upstream: Arc<str>,
    },
    UpstreamUp {
        upstream: Arc<str>,
    },
    ModeDetected {
        upstream: Arc<str>,
        mode: Mode,
        against_setting: bool,
    },
    UnreadablePayload {
        upstream: Arc<str>,
    },
    TokenRotated {
        upstream: Arc<str>,
    },
    FeaturesNarrowed {
        runner: Runner,
        missing: Vec<String>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum OfferLoss {
    /// The runner was silent for a whole lease.
    Expired,
    Declined,
    /// The offer never left the router, so it does not count against the job.
    Undelivered,
}

/// Why the router fails a job.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Failure {
    Rejected,
    OffersExhausted,
    HeldTooLong,
    RunnerSilent,
}

impl OfferLoss {
    pub fn as_str(self) -> &'static str {
        match self {
            OfferLoss::Expired => "expired",
            OfferLoss::Declined => "declined",
            OfferLoss::Undelivered => "undelivered",
        }
    }
}

impl Failure {
    pub fn as_str(self) -> &'static str {
        match self {
            Failure::Rejected => "rejected",
            Failure::OffersExhausted => "offers_exhausted",
            Failure::HeldTooLong => "held_too_long",
            Failure::RunnerSilent => "runner_silent",
        }
    }

    /// The `failure_reason` that the server is told.
    pub fn reason(self) -> &'static str {
        match self {
            // Not `scheduler_failure`, which GitLab would retry only to have it rejected again.
            Failure::Rejected => "job_router_failure",
            Failure::HeldTooLong => "scheduler_failure",
            Failure::OffersExhausted | Failure::RunnerSilent => "runner_system_failure",
        }
    }
}
