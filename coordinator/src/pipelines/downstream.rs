//! A trigger job and its pipeline, once that exists: status flows up, and cancellation down.

use anyhow::Result;

use super::pass::Pass;
use super::{Pipeline, Request};
use crate::app::App;
use crate::job::Job;
use crate::processing::{self, Status, StopReason};
use crate::store::{self, Tx};

pub(super) const CREATION_FAILED: &str = "downstream_pipeline_creation_failed";

pub(super) async fn release_orphans(app: App) -> Result<()> {
    for job in store::processing::orphaned_triggers(&app.db).await? {
        report(&app, &job).await?;
    }
    Ok(())
}

/// Has a trigger job look at its pipeline.
pub(super) async fn report(app: &App, job: &Job) -> Result<()> {
    let tx = app.db.begin().await?;
    let request = Request::DownstreamChanged { job_id: job.id, reopened: false };
    store::processing::request(&tx, job.pipeline_id, request).await?;
    tx.commit().await
}

pub(super) async fn cancel_child(tx: &Tx, job: &Job) -> Result<()> {
    if let Some(child) = store::pipelines::triggered_by(tx, job).await?.filter(Pipeline::is_child) {
        let request = Request::Cancel { reason: StopReason::UpstreamCanceled };
        store::processing::request(tx, child.id, request).await?;
    }
    Ok(())
}

/// Moves a trigger job to match its pipeline.
pub(super) async fn follow(pass: &mut Pass<'_>, job_id: i64, reopened: bool) -> Result<()> {
    let job = pass.job(job_id).await?;
    // An ordinary job can trigger a pipeline with its token, but does not follow it.
    let Some(trigger) = store::processing::spec(&pass.tx, job_id).await?.trigger else {
        return Ok(());
    };
    let stopped = job.status == Status::Canceled
        && job.stop_reason.as_deref() != Some(StopReason::DownstreamCanceled.as_str());
    if stopped && job.started_at.is_none() {
        // It was canceled while its pipeline was being created.
        return cancel_child(&pass.tx, &job).await;
    }
    let follows = matches!(job.status, Status::Pending | Status::Running)
        || reopened && job.started_at.is_some();
    if job.retried || !follows {
        return Ok(());
    }
    let (status, reason) = match store::pipelines::triggered_by(&pass.tx, &job).await? {
        Some(Pipeline { yaml_errors: Some(errors), .. }) => {
            store::processing::explain_failure(&pass.tx, job_id, &errors).await?;
            (Status::Failed, CREATION_FAILED)
        }
        Some(downstream) => {
            (processing::downstream_outcome(trigger.strategy, downstream.status), "unknown_failure")
        }
        None => (Status::Canceled, ""),
    };
    if status == job.status {
        return Ok(());
    }
    let now = pass.now;
    let moved = |job: &Job| {
        Some(Job {
            started_at: job.started_at.or(Some(now)),
            failure_reason: (status == Status::Failed).then(|| reason.into()),
            stop_reason: (status == Status::Canceled)
                .then(|| StopReason::DownstreamCanceled.to_string()),
            ..job.moved_to(status, now)
        })
    };
    let changed = pass.change(job_id, &moved).await?;
    if job.status.is_finished() {
        pass.run.reopen(&job.name);
    }
    if status == Status::Failed {
        pass.handle_failure(&changed).await?;
    }
    Ok(())
}
