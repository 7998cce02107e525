//! What can be done to a pipeline or one of its jobs. Callers check permissions.

use anyhow::{Context, Result};

use super::pass::Pass;
use super::{Pipeline, variables};
use crate::access::User;
use crate::api::ApiError;
use crate::app::App;
use crate::ci_config::Variable;
use crate::job::Job;
use crate::processing::Status::{Canceled, Canceling};
use crate::processing::StopReason;
use crate::store::job_variables::Origin;
use crate::{store, time};

async fn begin(app: &App, pipeline_id: i64) -> Result<Pass<'_>> {
    let pass = Pass::begin(app, app.pipelines.slot(pipeline_id).await).await?;
    Ok(pass.ok_or_else(|| ApiError::not_found("Pipeline"))?)
}

/// Returns once everything that was committed before the call has had its effect on the pipeline.
pub async fn process(app: &App, pipeline_id: i64) -> Result<()> {
    let slot = app.pipelines.slot(pipeline_id).await;
    // Under load, the pass that held the slot has usually done this caller's work too.
    if store::processing::is_due(&app.db, pipeline_id).await?
        && let Some(pass) = Pass::begin(app, slot).await?
    {
        pass.commit().await?;
    }
    Ok(())
}

/// Cancels a pipeline and its children. One that has finished, or is gone, stays as it is.
pub async fn cancel(app: &App, pipeline_id: i64, reason: StopReason) -> Result<()> {
    if let Some(mut pass) = Pass::begin(app, app.pipelines.slot(pipeline_id).await).await? {
        pass.cancel(reason).await?;
        pass.commit().await?;
    }
    Ok(())
}

pub async fn retry(app: &App, pipeline_id: i64, user: &User) -> Result<Pipeline> {
    let mut pass = begin(app, pipeline_id).await?;
    pass.user_id = Some(user.id);
    pass.run.retry();
    pass.commit().await
}

/// Returns the job, or its new attempt if it had already run.
pub async fn play_job(app: &App, job: &Job, user: &User, given: &[Variable]) -> Result<Job> {
    variables::check_list(given).map_err(ApiError::bad_request)?;
    let mut pass = begin(app, job.pipeline_id).await?;
    pass.run.play(&job.name, job.id).map_err(ApiError::bad_request)?;
    let played = start_as(&mut pass, job, user).await?;
    if !given.is_empty() {
        store::job_variables::put(&pass.tx, &app.sealer, &played, Origin::Manual, given).await?;
    }
    pass.commit().await?;
    Ok(played)
}

/// Returns the new attempt.
pub async fn retry_job(app: &App, job: &Job, user: &User) -> Result<Job> {
    let mut pass = begin(app, job.pipeline_id).await?;
    pass.run.retry_job(&job.name, job.id).map_err(ApiError::forbidden_because)?;
    let attempt = start_as(&mut pass, job, user).await?;
    pass.commit().await?;
    Ok(attempt)
}

async fn start_as(pass: &mut Pass<'_>, job: &Job, user: &User) -> Result<Job> {
    pass.user_id = Some(user.id);
    pass.settle().await?;
    let latest = pass.run.attempt(&job.name).context("the job is not in its pipeline")?;
    pass.job(latest.id).await
}

/// A job that is `canceling` stays so, unless `force` gives up waiting for its runner.
pub async fn cancel_job(app: &App, job: &Job, force: bool) -> Result<Job> {
    let mut pass = begin(app, job.pipeline_id).await?;
    pass.run.cancel_job(job.id, StopReason::CanceledByUser);
    pass.settle().await?;
    let now = pass.now;
    let forced =
        |job: &Job| (force && job.status == Canceling).then(|| job.moved_to(Canceled, now));
    let job = pass.change(job.id, &forced).await?;
    pass.commit().await?;
    Ok(job)
}

/// Removes a pipeline with its jobs. Its children are canceled and stay, as in GitLab.
pub async fn delete(app: &App, pipeline: &Pipeline) -> Result<()> {
    cancel(app, pipeline.id, StopReason::PipelineDeleted).await?;
    let tx = app.db.begin().await?;
    tx.lock("pipeline", pipeline.id).await?;
    store::pipelines::delete(&tx, pipeline.id).await?;
    tx.commit().await?;
    Ok(app.repositories.open(pipeline.project_id).drop_pipeline_ref(pipeline.id).await?)
}

/// Starts the delayed jobs whose time has come.
pub(super) async fn end_delays(app: App) -> Result<()> {
    let due = store::processing::delayed_until(&app.db, time::now()).await?;
    for jobs in due.chunk_by(|one, other| one.pipeline_id == other.pipeline_id) {
        let slot = app.pipelines.slot(jobs[0].pipeline_id).await;
        if let Some(mut pass) = Pass::begin(&app, slot).await? {
            jobs.iter().for_each(|job| pass.run.end_delay(&job.name, job.id));
            pass.commit().await?;
        }
    }
    Ok(())
}
