//! A job's deadlines, and the ways in which it ends.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use ci_proto::TokenDigest;

use super::event::{Failure, OfferLoss};
use super::job::{Ending, FinalStatus, Job, Outcome, Phase};
use super::{Dispatcher, Event};
use crate::model::Time;

/// No server still takes a result after this long.
const DELIVERY_LIMIT: Duration = Duration::from_secs(24 * 3600);
const REMEMBERED_ENDINGS: usize = 4096;

/// How the latest jobs ended, for a runner that repeats its final update.
#[derive(Debug, Default)]
pub(super) struct Ended {
    statuses: HashMap<TokenDigest, FinalStatus>,
    order: VecDeque<TokenDigest>,
}

impl Ended {
    /// Any other token is told `canceled`, which stops a runner at once.
    pub fn status(&self, token: &TokenDigest) -> FinalStatus {
        self.statuses.get(token).copied().unwrap_or(FinalStatus::Canceled)
    }

    pub fn remember(&mut self, token: TokenDigest, status: FinalStatus) {
        if self.order.len() >= REMEMBERED_ENDINGS
            && let Some(oldest) = self.order.pop_front()
        {
            self.statuses.remove(&oldest);
        }
        self.order.push_back(token);
        self.statuses.insert(token, status);
    }
}

impl Dispatcher {
    /// When [`Self::on_deadline`] is next due for this job.
    pub(super) fn deadline(&self, job: &Job) -> Option<Time> {
        match &job.phase {
            Phase::Admitting { .. } | Phase::Held => {
                let max_hold = self.servers.get(job.upstream())?.settings.max_hold;
                let limit = job.timeout() / 2;
                Some(job.committed_at? + if job.expedited { limit } else { limit.min(max_hold) })
            }
            Phase::Offered(_) => Some(job.live.heard_at + self.settings.dispatch.accept_timeout),
            Phase::Running(_) => Some(job.live.heard_at + self.settings.dispatch.silence_timeout),
            Phase::Finishing(ending) => Some(ending.since + DELIVERY_LIMIT),
            Phase::Closed(_) => None,
        }
    }

    pub(super) fn on_deadline(&mut self, job: &mut Job, now: Time) {
        match &job.phase {
            Phase::Admitting { .. } | Phase::Held
                if job.spent(now).as_millis() < (job.timeout() / 2).as_millis() =>
            {
                job.expedited = true;
                self.scheduler.expedite(job.key(), now);
            }
            Phase::Admitting { .. } | Phase::Held => {
                let why =
                    self.scheduler.explain(job.key(), now).map(|why| format!(": {}", why.reason));
                let note = format!(
                    "no runner could take this job in {} s, half of its timeout{}",
                    job.spent(now).as_secs(),
                    why.unwrap_or_default()
                );
                self.fail(job, Failure::HeldTooLong, &note, now);
            }
            Phase::Offered(_) => self.lose_offer(job, OfferLoss::Expired, now),
            Phase::Running(holder) => {
                let note = format!(
                    "the runner {} in group {} has been silent for {} s and is presumed dead",
                    holder.runner.host,
                    holder.runner.group,
                    now.since(job.live.heard_at).as_secs()
                );
                self.fail(job, Failure::RunnerSilent, &note, now);
            }
            Phase::Finishing(_) | Phase::Closed(_) => self.abandon(job),
        }
    }

    /// Fails a job on the router's own account, with a line in its log.
    pub(super) fn fail(&mut self, job: &mut Job, cause: Failure, why: &str, now: Time) {
        // Runner names and webhook reasons must not forge lines or move the reader's cursor.
        let why: String =
            why.chars().map(|c| if c.is_control() { ' ' } else { c }).take(2000).collect();
        let outcome = Outcome { failure_reason: Some(cause.reason().into()), ..Outcome::default() };
        let note = Some(format!("\nci-router: {why}\n"));
        let ending =
            Ending { outcome, note, reporter: None, accepted: job.is_accepted(), since: now };
        job.phase = Phase::Finishing(Box::new(ending));
        self.save(job.key());
        self.emit(Event::Failed { ticket: job.ticket.clone(), cause });
    }

    /// The server says that the job is over.
    pub(super) fn close(&mut self, job: &mut Job, status: FinalStatus) {
        let log_bytes = job.spool.pending();
        // The server may have taken the result in a call whose answer was lost.
        let result = matches!(&job.phase, Phase::Finishing(ending)
            if ending.reporter.is_some() && ending.outcome.status(job.canceling) != status);
        if log_bytes > 0 || result {
            self.emit(Event::Undeliverable { ticket: job.ticket.clone(), log_bytes, result });
        }
        job.phase = Phase::Closed(Some(status));
    }

    /// Gives up on a server that will not take what the job has for it.
    pub(super) fn abandon(&mut self, job: &mut Job) {
        let result = matches!(job.phase, Phase::Finishing(_));
        self.emit(Event::Undeliverable {
            ticket: job.ticket.clone(),
            log_bytes: job.spool.pending(),
            result,
        });
        job.phase = Phase::Closed(Some(FinalStatus::Failed));
    }
}
