//! Fails the jobs that nobody takes, accepts or finishes.
//!
//! Every replica runs these. Each verdict is a compare-and-set, so it takes effect once.

use std::collections::HashSet;
use std::time::Duration;

use anyhow::Result;
use futures_util::future::try_join_all;
use parking_lot::Mutex;

use super::exchange::give_up;
use super::reports::apply;
use crate::app::App;
use crate::job::Job;
use crate::metrics::Operation;
use crate::processing::Status;
use crate::runners::{self, Runner};
use crate::settings::JobSettings;
use crate::store::{self, jobs};
use crate::time::{millis, now};

const STUCK: &str = "stuck_or_timeout_failure";
/// A longer gap between ticks means that the process was frozen.
const LONGEST_GAP_MS: i64 = 10_000;

/// How long this replica has been able to hear runners. Silence before that is not their fault.
#[derive(Default)]
pub struct Uptime(Mutex<Option<(i64, i64)>>);

impl Uptime {
    fn mark(&self, now: i64) {
        let since = now - self.length(now);
        *self.0.lock() = Some((since, now));
    }

    fn interrupt(&self) {
        *self.0.lock() = None;
    }

    fn length(&self, now: i64) -> i64 {
        let unbroken = self.0.lock().filter(|(_, last)| now - last < LONGEST_GAP_MS);
        unbroken.map_or(0, |(since, _)| now - since)
    }
}

pub fn ack_period(settings: &JobSettings) -> Duration {
    (settings.ack_timeout / 10).clamp(Duration::from_millis(50), Duration::from_secs(1))
}

pub fn stuck_period(settings: &JobSettings) -> Duration {
    let JobSettings { silence_timeout, timeout_grace, pending_timeout, unmatched_timeout, .. } =
        *settings;
    let shortest = silence_timeout.min(timeout_grace).min(pending_timeout).min(unmatched_timeout);
    (shortest / 10).clamp(Duration::from_millis(100), Duration::from_secs(30))
}

pub async fn expire_unaccepted(app: App) -> Result<()> {
    let timeout = millis(app.settings.jobs.ack_timeout);
    loop {
        let silent =
            jobs::unchanged_since(&app.db, Status::WaitingForRunnerAck, now() - timeout).await;
        let silent = silent.inspect_err(|_| app.uptime.interrupt())?;
        app.uptime.mark(now());
        if silent.is_empty() || app.uptime.length(now()) < timeout {
            return Ok(());
        }
        for _ in 0..fail(&app, &silent, "runner_provisioning_timeout").await? {
            app.metrics.count(Operation::AckTimeout);
        }
    }
}

pub async fn expire_stuck(app: App) -> Result<()> {
    let settings = &app.settings.jobs;
    let (start, uptime) = (now(), app.uptime.length(now()));
    let (silence, grace) = (millis(settings.silence_timeout), millis(settings.timeout_grace));
    if uptime >= grace {
        while fail(&app, &jobs::overrun(&app.db, start - grace).await?, "job_execution_timeout")
            .await?
            > 0
        {}
    }
    if uptime >= silence {
        fail_unchanged(&app, Status::Running, start - silence).await?;
        fail_unchanged(&app, Status::Canceling, start - silence).await?;
    }
    // After an outage, runners get a moment to come back first.
    let shortest = settings.pending_timeout.min(settings.unmatched_timeout);
    if uptime >= grace.min(millis(shortest)) {
        fail_unchanged(&app, Status::Pending, start - millis(settings.pending_timeout)).await?;
        fail_unmatched(&app, start - millis(settings.unmatched_timeout)).await?;
    }
    Ok(())
}

async fn fail_unchanged(app: &App, status: Status, since: i64) -> Result<()> {
    while fail(app, &jobs::unchanged_since(&app.db, status, since).await?, STUCK).await? > 0 {}
    Ok(())
}

async fn fail_unmatched(app: &App, queued_before: i64) -> Result<()> {
    if jobs::unchanged_since(&app.db, Status::Pending, queued_before).await?.is_empty() {
        return Ok(());
    }
    let online = store::runners::heard_since(&app.db, now() - runners::ONLINE_MS).await?;
    let filters: HashSet<_> = online.iter().map(Runner::filter).collect();
    for id in app.queue.unmatched(&filters, queued_before) {
        let job = jobs::find(&app.db, id).await?;
        let job = job.filter(|job| job.status == Status::Pending && job.updated_at < queued_before);
        fail(app, job.as_slice(), STUCK).await?;
    }
    Ok(())
}

/// Returns how many of them this call failed.
async fn fail(app: &App, jobs: &[Job], reason: &str) -> Result<usize> {
    let mut failed = 0;
    // A few at a time share a commit and leave connections for the runners.
    for jobs in jobs.chunks(4) {
        let verdicts = jobs.iter().map(|job| apply(app, job, give_up(job, reason, now())));
        failed += try_join_all(verdicts).await?.iter().flatten().count();
    }
    Ok(failed)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn uptime_starts_afresh_after_a_freeze_or_an_outage() {
        let uptime = Uptime::default();
        [1_000, 2_000, 3_000].into_iter().for_each(|now| uptime.mark(now));
        assert_eq!(uptime.length(3_500), 2_500);
        uptime.mark(60_000);
        assert_eq!(uptime.length(61_000), 1_000);
        uptime.interrupt();
        assert_eq!(uptime.length(61_000), 0);
    }
}
