//! One log line for each decision.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::dispatch::{Event, TroubleKind};

/// A failing server fails every call; the metrics count them all.
const TROUBLE_EVERY: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Audit {
    troubled_at: HashMap<(Arc<str>, &'static str), Instant>,
}

macro_rules! job_line {
    ($level:ident, $ticket:expr, $($rest:tt)*) => {
        tracing::$level!(
            target: "audit",
            job_id = $ticket.facts.id,
            upstream = &*$ticket.facts.upstream,
            project = &*$ticket.facts.project,
            $($rest)*
        )
    };
}

impl Audit {
    pub fn log(&mut self, event: &Event) {
        match event {
            Event::Claimed { ticket } => job_line!(debug, ticket, "claimed"),
            Event::Admitted { ticket } => {
                let rules =
                    (!ticket.terms.matched.is_empty()).then(|| ticket.terms.matched.join("; "));
                job_line!(info, ticket, priority = ticket.terms.priority, rules, "queued");
            }
            Event::Rejected { ticket, reason } => job_line!(info, ticket, reason, "rejected"),
            // Admission logs these itself, with the cause. `Closed` follows each `Ran`.
            Event::RuleFailed { .. } | Event::Ran { .. } => {}
            Event::Offered { ticket, runner, waited, attempt } => {
                let (group, host, waited_ms) =
                    (&*runner.group, &*runner.host, waited.as_millis() as u64);
                job_line!(info, ticket, group, host, waited_ms, attempt, "offered");
            }
            Event::Accepted { ticket, runner, preparation } => {
                job_line!(
                    info,
                    ticket,
                    host = &*runner.host,
                    preparation_ms = preparation.as_millis() as u64,
                    "accepted"
                );
            }
            Event::OfferLost { ticket, runner, cause } => {
                job_line!(
                    info,
                    ticket,
                    host = &*runner.host,
                    cause = cause.as_str(),
                    "offer taken back"
                );
            }
            Event::Failed { ticket, cause } => {
                job_line!(warn, ticket, cause = cause.as_str(), "failed by the router")
            }
            Event::Closed { ticket, status: Some(status) } => {
                job_line!(info, ticket, status = status.as_str(), "finished")
            }
            Event::Closed { ticket, status: None } => job_line!(info, ticket, "handed back"),
            Event::Undeliverable { ticket, log_bytes, result } => {
                job_line!(
                    error,
                    ticket,
                    log_bytes,
                    result,
                    "the server no longer takes this job's log or result"
                );
            }
            Event::UpstreamTrouble { upstream, trouble } => {
                self.log_trouble(upstream, trouble.kind)
            }
            Event::UpstreamDown { upstream } => {
                tracing::warn!(
                    upstream = &**upstream,
                    "the upstream is down; logs and results are kept for it"
                );
            }
            Event::UpstreamUp { upstream } => {
                tracing::info!(upstream = &**upstream, "the upstream is back")
            }
            Event::ModeDetected { upstream, mode, against_setting: false } => {
                tracing::info!(
                    upstream = &**upstream,
                    mode = mode.as_str(),
                    "found the kind of upstream"
                );
            }
            Event::ModeDetected { upstream, .. } => tracing::warn!(
                upstream = &**upstream,
                "mode is two_phase, but the server starts jobs at once; treating it as immediate"
            ),
            Event::UnreadablePayload { upstream } => {
                tracing::error!(
                    upstream = &**upstream,
                    "the server sent a job with no readable id and token"
                );
            }
            Event::TokenRotated { upstream } => {
                tracing::info!(target: "audit", upstream = &**upstream, "token rotated")
            }
            Event::FeaturesNarrowed { runner, missing } => tracing::warn!(
                group = &*runner.group,
                host = &*runner.host,
                missing = missing.join(","),
                "this runner narrows the advertised features, and the server fails jobs that need the missing ones; \
                 upgrade it, or set `features` on the upstream"
            ),
        }
    }

    fn log_trouble(&mut self, upstream: &Arc<str>, kind: TroubleKind) {
        let key = (upstream.clone(), kind.as_str());
        if self.troubled_at.get(&key).is_none_or(|at| at.elapsed() >= TROUBLE_EVERY) {
            self.troubled_at.insert(key, Instant::now());
            let hint =
                if kind == TroubleKind::Forbidden { "; is the token still valid?" } else { "" };
            tracing::warn!(
                upstream = &**upstream,
                kind = kind.as_str(),
                "a call to the upstream failed{hint}"
            );
        }
    }
}
