//! Resource groups. A job's `resource_group` creates one; here its order can be changed.

use axum::Router;
use axum::extract::{Path, State};
use axum::routing::get;
use serde_json::{Value, json};

use super::fields::{choice, set};
use super::job_entity::entities;
use super::reply::ok;
use super::{ApiError, ApiResult, Page, Params};
use crate::access::{self, Action, Caller};
use crate::app::App;
use crate::pipelines::ResourceGroup;
use crate::processing::Contender;
use crate::projects::Project;
use crate::time::iso;
use crate::{store, time};

type Address = Path<(String, String)>;

pub fn routes() -> Router<App> {
    Router::new()
        .route("/api/v4/projects/{id}/resource_groups", get(list))
        .route("/api/v4/projects/{id}/resource_groups/{key}", get(show).put(update))
        .route("/api/v4/projects/{id}/resource_groups/{key}/upcoming_jobs", get(upcoming_jobs))
        .route("/api/v4/projects/{id}/resource_groups/{key}/current_job", get(current_job))
}

fn entity(group: &ResourceGroup) -> Value {
    json!({
        "id": group.id,
        "key": group.key,
        "process_mode": group.process_mode,
        "created_at": iso(group.created_at),
        "updated_at": iso(group.updated_at),
    })
}

async fn find(
    app: &App,
    caller: &Caller,
    project: &str,
    key: &str,
    action: Action,
) -> ApiResult<(Project, ResourceGroup)> {
    let project = access::project(app, caller, project, action).await?;
    let group = store::resource_groups::find(&app.db, project.id, key).await?;
    Ok((project, group.ok_or_else(|| ApiError::not_found("Resource Group"))?))
}

async fn job_entities(
    app: &App,
    caller: &Caller,
    project: &Project,
    contenders: &[Contender],
) -> ApiResult<Vec<Value>> {
    let mut jobs = Vec::new();
    for contender in contenders {
        jobs.extend(store::jobs::find(&app.db, contender.job_id).await?);
    }
    entities(app, caller, project, &jobs).await
}

async fn list(
    State(app): State<App>,
    caller: Caller,
    Path(id): Path<String>,
    page: Page,
) -> ApiResult {
    let project = access::project(&app, &caller, &id, Action::ReadPipeline).await?;
    Ok(page.slice(
        store::resource_groups::of_project(&app.db, project.id).await?.iter().map(entity).collect(),
    ))
}

async fn show(State(app): State<App>, caller: Caller, Path((id, key)): Address) -> ApiResult {
    ok(entity(&find(&app, &caller, &id, &key, Action::ReadPipeline).await?.1))
}

async fn update(
    State(app): State<App>,
    caller: Caller,
    Path((id, key)): Address,
    params: Params,
) -> ApiResult {
    let (_, mut group) = find(&app, &caller, &id, &key, Action::RunPipeline).await?;
    set(&mut group.process_mode, choice(&params, "process_mode")?);
    group.updated_at = time::now();
    store::resource_groups::update(&app.db, &group).await?;
    ok(entity(&group))
}

async fn upcoming_jobs(
    State(app): State<App>,
    caller: Caller,
    Path((id, key)): Address,
    page: Page,
) -> ApiResult {
    let (project, group) = find(&app, &caller, &id, &key, Action::ReadPipeline).await?;
    let mut all = store::resource_groups::contenders(&app.db, &group).await?;
    all.retain(|job| !job.holds());
    let shown: Vec<_> =
        all.iter().skip(page.offset() as usize).take(page.limit() as usize).copied().collect();
    Ok(page.respond(job_entities(&app, &caller, &project, &shown).await?, all.len() as i64))
}

async fn current_job(
    State(app): State<App>,
    caller: Caller,
    Path((id, key)): Address,
) -> ApiResult {
    let (project, group) = find(&app, &caller, &id, &key, Action::ReadPipeline).await?;
    let mut holders = store::resource_groups::contenders(&app.db, &group).await?;
    holders.retain(Contender::holds);
    ok(job_entities(&app, &caller, &project, &holders).await?.pop().unwrap_or_default())
}
