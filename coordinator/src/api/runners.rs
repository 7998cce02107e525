//! Managing runners, and their entities.

use axum::extract::{Path, State};
use axum::response::IntoResponse;
use axum::routing::{get, post};
use axum::{Json, Router};
use http::StatusCode;
use serde_json::{Value, json};

use super::{ApiError, ApiResult, Page, Params};
use crate::access::{self, Action, Caller, Role};
use crate::app::App;
use crate::queue::Scope;
use crate::runners::{self, Manager, Runner, TOKEN_PREFIX};
use crate::store;
use crate::time::{iso, iso_opt, now};

pub fn routes() -> Router<App> {
    Router::new()
        .route("/api/v4/user/runners", post(create))
        .route("/api/v4/runners/{runner_id}", get(show).put(update).delete(delete))
        .route("/api/v4/runners/{runner_id}/managers", get(managers))
        .route("/api/v4/runners/{runner_id}/jobs", get(jobs))
        .route("/api/v4/runners/{runner_id}/reset_authentication_token", post(reset_token))
}

/// Runners are managed by the instance's administrators, a group's owners, or a project's maintainers.
pub async fn authorize(app: &App, caller: &Caller, scope: Scope) -> ApiResult<()> {
    caller.user()?;
    match scope {
        Scope::Instance => caller.admin().map(drop),
        Scope::Group(id) => {
            access::group(app, caller, &id.to_string(), Role::Owner).await.map(drop)
        }
        Scope::Project(id) => {
            access::project(app, caller, &id.to_string(), Action::ManageCi).await.map(drop)
        }
    }
}

pub async fn managed(app: &App, caller: &Caller, id: i64) -> ApiResult<Runner> {
    caller.user()?;
    let runner =
        store::runners::find(&app.db, id).await?.ok_or_else(|| ApiError::not_found("Runner"))?;
    match authorize(app, caller, runner.owner).await {
        Err(refusal) if refusal.status.is_client_error() => {
            Err(ApiError::forbidden_because("No access granted"))
        }
        verdict => verdict.map(|()| runner),
    }
}

pub fn read_attributes(params: &Params, runner: &mut Runner) -> ApiResult<()> {
    fn set<T>(field: &mut T, value: Option<T>) {
        if let Some(value) = value {
            *field = value;
        }
    }
    set(&mut runner.description, params.string("description")?);
    set(&mut runner.maintenance_note, params.string("maintenance_note")?);
    set(&mut runner.run_untagged, params.bool("run_untagged")?);
    set(&mut runner.locked, params.bool("locked")?);
    set(
        &mut runner.paused,
        params.bool("paused")?.or(params.bool("active")?.map(|active| !active)),
    );
    if let Some(tags) = params.list("tag_list")? {
        runner.set_tags(&tags);
    }
    if params.value("maximum_timeout").is_some() {
        runner.maximum_timeout = params.int("maximum_timeout")?.filter(|seconds| *seconds != 0);
    }
    match params.string("access_level")?.as_deref() {
        None | Some("") => {}
        Some("ref_protected") => runner.protected = true,
        Some("not_protected") => runner.protected = false,
        Some(_) => return Err(ApiError::bad_request("access_level does not have a valid value")),
    }
    Ok(())
}

pub fn credentials(runner: &Runner, token: &str) -> Value {
    json!({ "id": runner.id, "token": token, "token_expires_at": iso_opt(runner.token_expires_at) })
}

async fn create(State(app): State<App>, caller: Caller, params: Params) -> ApiResult {
    caller.user()?;
    let owner = match params.required("runner_type")?.as_str() {
        "instance_type" => Scope::Instance,
        "group_type" => Scope::Group(params.required_int("group_id")?),
        "project_type" => Scope::Project(params.required_int("project_id")?),
        _ => return Err(ApiError::bad_request("runner_type does not have a valid value")),
    };
    authorize(&app, &caller, owner).await?;
    let mut runner = Runner::new(owner, now());
    read_attributes(&params, &mut runner)?;
    let token = runners::create(&app, &mut runner, TOKEN_PREFIX).await?;
    Ok((StatusCode::CREATED, Json(credentials(&runner, &token))).into_response())
}

async fn show(
    State(app): State<App>,
    caller: Caller,
    Path(id): Path<i64>,
) -> ApiResult<Json<Value>> {
    details(&app, &caller, &managed(&app, &caller, id).await?).await
}

async fn update(
    State(app): State<App>,
    caller: Caller,
    Path(id): Path<i64>,
    params: Params,
) -> ApiResult<Json<Value>> {
    managed(&app, &caller, id).await?;
    let runner = runners::update(&app, id, |runner| read_attributes(&params, runner)).await?;
    details(&app, &caller, &runner).await
}

async fn delete(
    State(app): State<App>,
    caller: Caller,
    Path(id): Path<i64>,
) -> ApiResult<StatusCode> {
    runners::delete(&app, &managed(&app, &caller, id).await?).await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn reset_token(State(app): State<App>, caller: Caller, Path(id): Path<i64>) -> ApiResult {
    let mut runner = managed(&app, &caller, id).await?;
    let token = runners::reset_token(&app, &mut runner, TOKEN_PREFIX).await?;
    Ok((StatusCode::CREATED, Json(credentials(&runner, &token))).into_response())
}

async fn managers(
    State(app): State<App>,
    caller: Caller,
    Path(id): Path<i64>,
    page: Page,
) -> ApiResult {
    managed(&app, &caller, id).await?;
    Ok(page.slice(store::runners::managers(&app.db, id).await?.iter().map(manager).collect()))
}

/// Of the runner's jobs, only those that the caller may read are shown.
async fn jobs(
    State(app): State<App>,
    caller: Caller,
    Path(id): Path<i64>,
    page: Page,
    params: Params,
) -> ApiResult {
    managed(&app, &caller, id).await?;
    let status = params.string("status")?;
    let oldest_first = params.string("sort")?.as_deref() == Some("asc");
    let (jobs, total) =
        store::jobs::of_runner(&app.db, id, status, oldest_first, page.limit(), page.offset())
            .await?;
    let mut entities = Vec::new();
    for job in jobs {
        if let Some(project) = store::projects::find(&app.db, job.project_id).await?
            && access::can(&app, &caller, &project, Action::ReadPipeline).await?
        {
            let mut entity = super::job_entity::job_json(&app, &job).await?;
            entity["project"] = super::projects::simple(&app, &project);
            entities.push(entity);
        }
    }
    Ok(page.respond(entities, total))
}

fn manager(manager: &Manager) -> Value {
    json!({
        "id": manager.id,
        "system_id": manager.system_id,
        "version": manager.info.version,
        "revision": manager.info.revision,
        "platform": manager.info.platform,
        "architecture": manager.info.architecture,
        "created_at": iso(manager.created_at),
        "contacted_at": iso(manager.contacted_at),
        "ip_address": null,
        "status": manager.status(now()),
    })
}

async fn details(app: &App, caller: &Caller, runner: &Runner) -> ApiResult<Json<Value>> {
    let mut projects = Vec::new();
    for id in &runner.project_ids {
        if let Some(project) = store::projects::find(&app.db, *id).await?
            && access::can(app, caller, &project, Action::ReadProject).await?
        {
            projects.push(super::projects::simple(app, &project));
        }
    }
    let group = match runner.owner {
        Scope::Group(id) => store::namespaces::find(&app.db, id).await?,
        _ => None,
    };
    let groups = group.map(|group| {
        json!({ "id": group.id, "name": group.name, "web_url": format!("{}/groups/{}", app.external_url, group.full_path) })
    });
    let latest = store::runners::managers(&app.db, runner.id).await?.into_iter().next();
    let info = latest.map(|manager| manager.info).unwrap_or_default();
    let mut entity = runner.summary_json();
    for (key, value) in [
        ("tag_list", json!(runner.tags)),
        ("run_untagged", json!(runner.run_untagged)),
        ("locked", json!(runner.locked)),
        ("maximum_timeout", json!(runner.maximum_timeout)),
        ("access_level", json!(if runner.protected { "ref_protected" } else { "not_protected" })),
        ("maintenance_note", json!(runner.maintenance_note)),
        ("version", json!(info.version)),
        ("revision", json!(info.revision)),
        ("platform", json!(info.platform)),
        ("architecture", json!(info.architecture)),
        ("created_at", json!(iso(runner.created_at))),
        ("contacted_at", json!(iso_opt(runner.contacted_at))),
        ("projects", json!(projects)),
        ("groups", json!(groups.as_slice())),
    ] {
        entity[key] = value;
    }
    Ok(Json(entity))
}
