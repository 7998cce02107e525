//! A job request, from the runner's token to the payload.

use std::time::Duration;

use anyhow::{Context, Result};
use ci_proto::Features;
use serde_json::Value;
use tokio::time::Instant;

use super::exchange::{self, FAILURE_REASONS};
use super::matching::{Filter, Scope, Sighting, Welcome};
use super::polls::{Parked, Patience, Reservation, Turn};
use super::reports::apply;
use crate::api::{ApiError, admit};
use crate::app::App;
use crate::job::Job;
use crate::metrics::Operation;
use crate::processing::Status;
use crate::runners::{self, Runner};
use crate::store::{self, jobs};
use crate::time::now;
use crate::{job_token, pipelines};

/// As many as GitLab tries for one request.
const MAX_CANDIDATES: usize = 45;

/// What has to be remembered of a job request while it is parked.
pub struct Claimant {
    pub token_digest: String,
    pub manager_id: i64,
    pub features: Features,
    pub last_update: Option<String>,
    pub wait: Duration,
}

pub enum Answer {
    Job(Value),
    /// Stock GitLab names no `last_update` when it ends a long poll.
    Nothing {
        last_update: Option<String>,
    },
    /// Every candidate went to another runner or could not run, and more may be waiting.
    Contended,
}

enum Look<'a> {
    Answer(Answer),
    Wait(Parked<'a>, Filter),
}

impl Claimant {
    pub async fn request(mut self, app: &App, runner: Box<Runner>) -> Result<Answer> {
        let deadline = Instant::now() + self.wait;
        let is_stock = app.settings.jobs.no_two_phase;
        let mut may_wait = self.last_update.is_some() && !self.wait.is_zero();
        let (mut runner, mut handed) = (Some(runner), None);
        loop {
            // Boxed, so that a parked request is small.
            let look = Box::pin(self.look(app, runner.take(), handed.take(), may_wait)).await?;
            let (parked, filter) = match look {
                Look::Answer(answer) => return Ok(answer),
                Look::Wait(parked, filter) => (parked, filter),
            };
            let woken = tokio::time::timeout_at(deadline, parked.woken());
            match app.shutdown.run_until_cancelled(woken).await {
                _ if is_stock => return Ok(Answer::Nothing { last_update: None }),
                Some(Ok(job)) => handed = job,
                _ => {
                    return Ok(Answer::Nothing {
                        last_update: Some(app.queue.last_update(&filter)),
                    });
                }
            }
            // Having waited once, it has seen everything since, whatever the value is now.
            self.last_update = None;
            may_wait = Instant::now() < deadline;
        }
    }

    async fn look<'a>(
        &self,
        app: &'a App,
        runner: Option<Box<Runner>>,
        mut handed: Option<Reservation<'a>>,
        may_wait: bool,
    ) -> Result<Look<'a>> {
        let (runner, _permit) = match runner {
            Some(runner) => (*runner, Some(admit(app)?)),
            // The runner may have been paused or deleted during the wait.
            None => (runners::authenticate(app, &self.token_digest).await?, None),
        };
        let filter = runner.filter();
        for depth in 1..=MAX_CANDIDATES {
            let patience = may_wait.then(|| Patience {
                last_update: self.last_update.as_deref(),
                max_parked: app.settings.limits.max_parked_polls,
            });
            let next = || app.queue.poll(&filter, runner.id, patience);
            let reservation = match handed.take().map_or_else(next, Turn::Job) {
                Turn::Job(reservation) => reservation,
                Turn::Parked(parked) => return Ok(Look::Wait(parked, filter)),
                Turn::Empty { last_update } => {
                    return Ok(Look::Answer(Answer::Nothing { last_update: Some(last_update) }));
                }
                Turn::TooManyParked => {
                    app.metrics.refused.inc();
                    return Err(ApiError::unavailable("too many job requests are waiting").into());
                }
            };
            if let Some(mut payload) = self.claim(app, &runner, &filter, reservation.id).await? {
                payload["job_info"]["queue_size"] = (app.queue.size(&filter) + 1).into();
                payload["job_info"]["queue_depth"] = depth.into();
                return Ok(Look::Answer(Answer::Job(payload)));
            }
        }
        Ok(Look::Answer(Answer::Contended))
    }

    /// `None` when this job is not to be had; the queue then knows why.
    async fn claim(
        &self,
        app: &App,
        runner: &Runner,
        filter: &Filter,
        id: i64,
    ) -> Result<Option<Value>> {
        let Some(job) = still_pending(app, id).await? else { return Ok(None) };
        if !is_welcome(app, runner, filter, &job).await? {
            return Ok(None);
        }
        if !job.required_features.iter().all(|feature| self.features.has(feature)) {
            return drop_job(app, &job, "runner_unsupported").await;
        }
        let mut next = self.assign(app, runner, &job);
        let token = job_token::issue(&mut next);
        // Before the commit: a job that is taken has to reach its runner.
        let payload = match payload(app, &next, runner, &token).await {
            Ok(Ok(payload)) => payload,
            Ok(Err(reason)) => return drop_job(app, &job, reason).await,
            Err(error) if store::is_transient(&error) => return Err(error),
            Err(error) => {
                tracing::error!(
                    job_id = id,
                    error = format!("{error:#}"),
                    "cannot build the payload"
                );
                return drop_job(app, &job, "scheduler_failure").await;
            }
        };
        let tx = app.db.begin().await?;
        let Some(job) = jobs::transition(&tx, &job, next).await? else {
            drop(tx);
            return still_pending(app, id).await.map(|_| None);
        };
        tx.commit().await?;

        let is_running = job.status == Status::Running;
        app.metrics.count(if is_running {
            Operation::AssignedRunning
        } else {
            Operation::AssignedWaiting
        });
        app.metrics.queue_seconds.observe(job.queued_duration(now()).unwrap_or_default());
        tracing::info!(job_id = id, runner_id = runner.id, to = job.status.as_str(), "job taken");
        Ok(Some(payload))
    }

    fn assign(&self, app: &App, runner: &Runner, job: &Job) -> Job {
        let two_phase = self.features.two_phase() && !app.settings.jobs.no_two_phase;
        let status = if two_phase { Status::WaitingForRunnerAck } else { Status::Running };
        Job {
            runner_id: Some(runner.id),
            runner_manager_id: Some(self.manager_id),
            runner_timeout_seconds: runner.maximum_timeout,
            cancels_gracefully: self.features.has(Features::CANCEL_GRACEFULLY),
            accepts_explicitly: self.features.negotiates(),
            ..job.moved_to(status, now())
        }
    }
}

async fn still_pending(app: &App, id: i64) -> Result<Option<Job>> {
    match jobs::find(&app.db, id).await? {
        Some(job) if job.status == Status::Pending => return Ok(Some(job)),
        Some(job) => app.queue.observe(Sighting::of(&job)),
        None => app.queue.forget(id),
    }
    app.metrics.count(Operation::Conflict);
    Ok(None)
}

/// Asks the database, because both the project's settings and the runner may have just changed.
async fn is_welcome(app: &App, runner: &Runner, filter: &Filter, job: &Job) -> Result<bool> {
    let mut welcome = Welcome::ALL;
    if !matches!(runner.owner, Scope::Project(_)) {
        let project = store::projects::find(&app.db, job.project_id).await?;
        let settings = project.map(|project| project.settings);
        welcome.instance_runners = settings.as_ref().is_some_and(|s| s.shared_runners_enabled);
        welcome.group_runners = settings.is_some_and(|s| s.group_runners_enabled);
    }
    if welcome != Welcome::ALL {
        app.queue.set_welcome(job.project_id, welcome);
    }
    Ok(filter.takes(job, welcome))
}

async fn drop_job(app: &App, job: &Job, reason: &str) -> Result<Option<Value>> {
    if apply(app, job, exchange::give_up(job, reason, now())).await?.is_some() {
        app.metrics.count(Operation::Dropped);
    }
    Ok(None)
}

async fn payload(
    app: &App,
    job: &Job,
    runner: &Runner,
    token: &str,
) -> Result<Result<Value, &'static str>> {
    Ok(pipelines::payload(app, job, runner, token).await?.map(|mut payload| {
        payload["features"]["failure_reasons"] = FAILURE_REASONS.as_slice().into();
        payload
    }))
}

/// The payload of a job that has been accepted, with its start time and a refreshed token.
pub async fn metadata(app: &App, job: &Job, token: &str) -> Result<Value> {
    let id = job.runner_id.context("a live job has a runner")?;
    // A job outlives the deletion of its runner.
    let gone = || Runner { id, ..Runner::new(Scope::Instance, now()) };
    let runner = store::runners::find(&app.db, id).await?.unwrap_or_else(gone);
    let payload = payload(app, job, &runner, &job_token::refreshed(job, token)).await?;
    Ok(payload
        .map_err(|reason| ApiError::unprocessable(format!("the job cannot run: {reason}")))?)
}
