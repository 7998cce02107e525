//! What the holder of a job says, and whether it may.

use std::time::Duration;

use bytes::Bytes;
use ci_proto::TokenDigest;

use super::command::{Grant, Reply, Report};
use super::event::OfferLoss;
use super::job::{Acceptance, Ending, FinalStatus, Job, Outcome, Phase};
use super::spool::Fit;
use super::work::Standing;
use super::{Change, Dispatcher, Event};
use crate::model::Time;

/// How long the replica that received an acceptance has to commit it, before an errand does.
const COMMIT_GRACE: Duration = Duration::from_secs(5);

impl Dispatcher {
    /// Runs `act` on the job that `token` holds or has reported on.
    pub(super) fn as_holder(
        &mut self,
        token: TokenDigest,
        now: Time,
        act: impl FnOnce(&mut Self, &mut Job) -> Reply,
    ) -> Reply {
        let reply = self.tokens.get(&token).copied().and_then(|key| {
            self.edit(key, now, |this, job| {
                (job.offer_token() == Some(token)).then(|| act(this, job))
            })
            .flatten()
        });
        match reply {
            Some(reply) => reply,
            None if self.orphan_tokens.contains(&token) => Reply::Full,
            None => Reply::Refused(self.ended.status(&token)),
        }
    }

    pub(super) fn on_report(
        &mut self,
        token: TokenDigest,
        job_id: Option<u64>,
        report: Report,
        now: Time,
    ) -> Reply {
        let job = self.tokens.get(&token).and_then(|key| self.jobs.get(key));
        match job {
            Some(job) if job_id.is_some_and(|id| id != job.ticket.facts.id) => {
                Reply::Refused(FinalStatus::Canceled)
            }
            Some(job) if report == Report::Read && job.holder().is_some() => self.grant(job, now),
            _ => self.as_holder(token, now, |this, job| this.take_report(job, report, now)),
        }
    }

    fn take_report(&mut self, job: &mut Job, report: Report, now: Time) -> Reply {
        job.live.heard_at = now;
        match (&mut job.phase, report) {
            (Phase::Finishing(_), Report::Success | Report::Failure { .. }) => {
                return Reply::Recorded(final_status(job));
            }
            (Phase::Running(_), Report::Preparing | Report::Decline) => {
                return Reply::OutOfTurn(standing(job));
            }
            (Phase::Running(_), Report::Running | Report::Log) => {
                self.postpone_keep_alive(job, now)
            }
            (Phase::Running(_), _) => {}
            (Phase::Offered(holder), report) => match (holder.acceptance, report) {
                (Acceptance::Explicit, Report::Preparing) | (_, Report::Read) => {}
                (_, Report::Preparing) => {
                    holder.acceptance = Acceptance::Explicit;
                    self.save(job.key());
                }
                (_, Report::Decline) => {
                    self.lose_offer(job, OfferLoss::Declined, now);
                    return Reply::Done;
                }
                (Acceptance::Legacy, _) | (_, Report::Running) => self.accept(job, now),
                (_, Report::Failure { blames_runner: true }) => {
                    self.lose_offer(job, OfferLoss::Declined, now);
                    return Reply::Recorded(FinalStatus::Failed);
                }
                (Acceptance::Explicit, Report::Success) => {
                    return Reply::OutOfTurn(Standing::Waiting);
                }
                (Acceptance::Explicit, _) | (_, Report::Failure { .. }) => {}
                (Acceptance::Implicit, _) => self.accept(job, now),
            },
            _ => return Reply::Refused(final_status(job)),
        }
        self.grant(job, now)
    }

    /// The holder's own call is about to reach the server, so the router speaks up only if the next one is late.
    fn postpone_keep_alive(&self, job: &mut Job, now: Time) {
        if let Some(server) = self.servers.get(job.upstream()).filter(|_| self.is_reachable(job)) {
            job.live.keep_alive_at = now + server.keep_alive().saturating_mul(2);
        }
    }

    fn accept(&mut self, job: &mut Job, now: Time) {
        let Phase::Offered(holder) = &job.phase else { return };
        let mut holder = holder.clone();
        let preparation = now.since(std::mem::replace(&mut holder.since, now));
        self.emit(Event::Accepted {
            ticket: job.ticket.clone(),
            runner: holder.runner.clone(),
            preparation,
        });
        job.live.slot = Some((holder.runner.clone(), Some(now)));
        job.phase = Phase::Running(holder);
        if job.committed_at.is_none() && self.is_reachable(job) {
            job.live.quiet_until = now + COMMIT_GRACE;
        }
        self.save(job.key());
    }

    pub(super) fn spool_log(&mut self, job: &mut Job, offset: u64, bytes: Bytes) -> Reply {
        if job.holder().is_none() {
            return Reply::Refused(final_status(job));
        }
        let length = bytes.len() as u64;
        let fit = job.spool.fit(offset, length, job.is_accepted());
        if let Fit::At(at) = fit {
            // The job is out of the index while it is edited, so its own bytes are counted apart.
            if self.spooled_bytes + job.spool.pending() + length > self.settings.limits.max_spool {
                return Reply::Full;
            }
            job.spool.push(at, length);
            if length > 0 {
                self.change(Change::Log { key: job.key(), offset: at, bytes });
                self.save(job.key());
            }
        }
        Reply::Logged {
            size: job.spool.holder_size(),
            fits: fit != Fit::Mismatch,
            standing: standing(job),
        }
    }

    pub(super) fn spool_result(&mut self, job: &mut Job, mut outcome: Outcome, now: Time) -> Reply {
        if let Some(holder) = job.holder() {
            // The runner's checksum does not cover what earlier holders wrote.
            outcome.output.take_if(|_| job.spool.base > 0);
            let ending = Ending {
                outcome,
                note: None,
                reporter: Some(holder.token),
                accepted: job.is_accepted(),
                since: now,
            };
            job.phase = Phase::Finishing(Box::new(ending));
            self.save(job.key());
        }
        Reply::Recorded(final_status(job))
    }

    fn is_reachable(&self, job: &Job) -> bool {
        job.live.failures == 0
            && self.servers.get(job.upstream()).is_some_and(|server| server.down_since.is_none())
    }

    pub(super) fn grant(&self, job: &Job, now: Time) -> Reply {
        let Some(target) = self.target(job) else { return Reply::Full };
        Reply::Granted(Box::new(Grant {
            key: job.key(),
            target,
            project: job.ticket.facts.project.clone(),
            server_url: job.server_url.clone(),
            standing: standing(job),
            cancels_gracefully: job.holder().is_some_and(|holder| holder.cancels_gracefully),
            committed: job.committed_at.is_some(),
            spent: job.spent(now),
            log_base: job.spool.base,
            reachable: self.is_reachable(job),
            spooled: job.spool.pending() > 0,
        }))
    }
}

fn standing(job: &Job) -> Standing {
    match (job.canceling, job.is_accepted()) {
        (true, _) => Standing::Canceling,
        (false, true) => Standing::Running,
        (false, false) => Standing::Waiting,
    }
}

fn final_status(job: &Job) -> FinalStatus {
    match &job.phase {
        Phase::Finishing(ending) => ending.outcome.status(job.canceling),
        _ => FinalStatus::Canceled,
    }
}
