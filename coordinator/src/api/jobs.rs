//! Listing, playing, retrying and canceling jobs.

use axum::Router;
use axum::extract::{Path, State};
use axum::routing::{get, post};
use http::StatusCode;

use super::fields::{flag, not_a_choice};
use super::job_entity::entities;
use super::reply::with_status;
use super::{ApiError, ApiResult, Page, Params, variables};
use crate::access::{self, Action, Caller};
use crate::app::App;
use crate::job::Job;
use crate::projects::Project;
use crate::store::job_lists::{self, Filter};
use crate::{pipelines, store};

type Address = Path<(String, i64)>;

pub fn routes() -> Router<App> {
    Router::new()
        .route("/api/v4/projects/{id}/jobs", get(of_project))
        .route("/api/v4/projects/{id}/pipelines/{pipeline_id}/jobs", get(of_pipeline))
        .route("/api/v4/projects/{id}/pipelines/{pipeline_id}/bridges", get(bridges))
        .route("/api/v4/projects/{id}/pipelines/{pipeline_id}/trigger_jobs", get(bridges))
        .route("/api/v4/projects/{id}/jobs/{job_id}", get(show))
        .route("/api/v4/projects/{id}/jobs/{job_id}/play", post(play))
        .route("/api/v4/projects/{id}/jobs/{job_id}/retry", post(retry))
        .route("/api/v4/projects/{id}/jobs/{job_id}/cancel", post(cancel))
}

/// A job of a project in which the caller may do `action`.
pub async fn find(
    app: &App,
    caller: &Caller,
    project: &str,
    id: i64,
    action: Action,
) -> ApiResult<(Project, Job)> {
    let project = access::project(app, caller, project, action).await?;
    let job = store::jobs::find(&app.db, id).await?.filter(|job| job.project_id == project.id);
    let job = job.ok_or_else(|| ApiError::not_found("Job"))?;
    if action == Action::RunPipeline {
        let pipeline = store::pipelines::find(&app.db, job.pipeline_id).await?;
        let pipeline = pipeline.ok_or_else(|| ApiError::not_found("Job"))?;
        access::authorize_ref(app, caller, &project, pipeline.ref_kind(), &pipeline.source_ref)
            .await?;
    }
    Ok((project, job))
}

async fn respond(
    app: &App,
    caller: &Caller,
    project: &Project,
    job: Job,
    status: StatusCode,
) -> ApiResult {
    with_status(status, entities(app, caller, project, &[job]).await?.pop().unwrap_or_default())
}

async fn respond_with_list(
    app: &App,
    caller: &Caller,
    project: &Project,
    mut filter: Filter,
    page: Page,
    params: Params,
) -> ApiResult {
    for name in params.list("scope")?.unwrap_or_default() {
        let status = name.parse().map_err(|_| not_a_choice("scope"))?;
        if !filter.statuses.contains(&status) {
            filter.statuses.push(status);
        }
    }
    filter.with_retried |= flag(&params, "include_retried")?;
    let jobs = job_lists::list(&app.db, &filter, page.limit(), page.offset()).await?;
    let items = entities(app, caller, project, &jobs).await?;
    Ok(page.respond(items, job_lists::count(&app.db, &filter).await?))
}

async fn of_project(
    State(app): State<App>,
    caller: Caller,
    Path(id): Path<String>,
    page: Page,
    params: Params,
) -> ApiResult {
    let project = access::project(&app, &caller, &id, Action::ListJobs).await?;
    let filter = Filter { project_id: project.id, with_retried: true, ..Filter::default() };
    respond_with_list(&app, &caller, &project, filter, page, params).await
}

async fn of_pipeline(
    State(app): State<App>,
    caller: Caller,
    Path((id, pipeline_id)): Address,
    page: Page,
    params: Params,
) -> ApiResult {
    let (project, pipeline) =
        super::pipelines::find(&app, &caller, &id, pipeline_id, Action::ListJobs).await?;
    let filter = Filter { pipeline_id: Some(pipeline.id), ..Filter::default() };
    respond_with_list(&app, &caller, &project, filter, page, params).await
}

async fn bridges(
    State(app): State<App>,
    caller: Caller,
    Path((id, pipeline_id)): Address,
    page: Page,
    params: Params,
) -> ApiResult {
    let (project, pipeline) =
        super::pipelines::find(&app, &caller, &id, pipeline_id, Action::ReadPipeline).await?;
    let filter = Filter { pipeline_id: Some(pipeline.id), bridges: true, ..Filter::default() };
    respond_with_list(&app, &caller, &project, filter, page, params).await
}

async fn show(State(app): State<App>, caller: Caller, Path((id, job_id)): Address) -> ApiResult {
    let (project, job) = find(&app, &caller, &id, job_id, Action::ReadPipeline).await?;
    respond(&app, &caller, &project, job, StatusCode::OK).await
}

async fn play(
    State(app): State<App>,
    caller: Caller,
    Path((id, job_id)): Address,
    params: Params,
) -> ApiResult {
    let (project, job) = find(&app, &caller, &id, job_id, Action::RunPipeline).await?;
    let given = variables::listed(&params, "job_variables_attributes")?;
    let job = pipelines::play_job(&app, &job, caller.user()?, &given).await?;
    respond(&app, &caller, &project, job, StatusCode::OK).await
}

async fn retry(State(app): State<App>, caller: Caller, Path((id, job_id)): Address) -> ApiResult {
    let (project, job) = find(&app, &caller, &id, job_id, Action::RunPipeline).await?;
    let job = pipelines::retry_job(&app, &job, caller.user()?).await?;
    respond(&app, &caller, &project, job, StatusCode::CREATED).await
}

async fn cancel(
    State(app): State<App>,
    caller: Caller,
    Path((id, job_id)): Address,
    params: Params,
) -> ApiResult {
    let (project, job) = find(&app, &caller, &id, job_id, Action::RunPipeline).await?;
    let force = flag(&params, "force")?;
    if force {
        access::authorize(&app, &caller, &project, Action::ManageCi).await?;
    }
    let job = pipelines::cancel_job(&app, &job, force).await?;
    respond(&app, &caller, &project, job, StatusCode::CREATED).await
}
