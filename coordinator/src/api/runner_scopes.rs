//! The runners of the instance, a group or a project, and the tokens that register more.

use axum::extract::{Path, State};
use axum::response::IntoResponse;
use axum::routing::{delete, get, post};
use axum::{Json, Router};
use http::StatusCode;
use serde_json::json;

use super::runners::{authorize, managed};
use super::{ApiError, ApiResult, Page, Params};
use crate::access::{self, Action, Caller, Role};
use crate::app::App;
use crate::events::Event;
use crate::queue::Scope;
use crate::runners::{self, Runner};
use crate::store::runners as rows;
use crate::time::now;

pub fn routes() -> Router<App> {
    Router::new()
        .route("/api/v4/runners", get(list_managed))
        .route("/api/v4/runners/all", get(list_all))
        .route("/api/v4/runners/reset_registration_token", post(instance_token))
        .route("/api/v4/groups/{id}/runners", get(list_of_group))
        .route("/api/v4/groups/{id}/runners/reset_registration_token", post(group_token))
        .route("/api/v4/projects/{id}/runners", get(list_of_project).post(assign))
        .route("/api/v4/projects/{id}/runners/{runner_id}", delete(unassign))
        .route("/api/v4/projects/{id}/runners/reset_registration_token", post(project_token))
}

fn list(runners: Vec<Runner>, params: &Params, page: &Page) -> ApiResult {
    let one_of = |key: &str, values: &[&str]| match params.string(key)? {
        Some(value) if !values.contains(&value.as_str()) => {
            Err(ApiError::bad_request(format!("{key} does not have a valid value")))
        }
        value => Ok(value),
    };
    let kind = one_of("type", &["instance_type", "group_type", "project_type"])?;
    let status =
        one_of("status", &["online", "offline", "stale", "never_contacted", "active", "paused"])?;
    let (paused, tags) = (params.bool("paused")?, params.list("tag_list")?.unwrap_or_default());
    let wanted = runners.iter().filter(|runner| {
        let statuses = [runner.status(now()), if runner.paused { "paused" } else { "active" }];
        kind.as_ref().is_none_or(|kind| kind == runner.kind())
            && status.as_deref().is_none_or(|status| statuses.contains(&status))
            && paused.is_none_or(|paused| paused == runner.paused)
            && tags.iter().all(|tag| runner.tags.contains(tag))
    });
    let wanted: Vec<_> = wanted.collect();
    let shown = wanted.iter().skip(page.offset() as usize).take(page.limit() as usize);
    Ok(page.respond(shown.map(|runner| runner.summary_json()).collect(), wanted.len() as i64))
}

async fn list_all(State(app): State<App>, caller: Caller, page: Page, params: Params) -> ApiResult {
    caller.admin()?;
    list(rows::all(&app.db).await?, &params, &page)
}

async fn list_managed(
    State(app): State<App>,
    caller: Caller,
    page: Page,
    params: Params,
) -> ApiResult {
    let user = caller.user()?;
    let runners = match user.is_admin {
        true => rows::all(&app.db).await?,
        false => rows::managed_by(&app.db, user.id, now()).await?,
    };
    list(runners, &params, &page)
}

async fn list_of_group(
    State(app): State<App>,
    caller: Caller,
    Path(id): Path<String>,
    page: Page,
    params: Params,
) -> ApiResult {
    let group = access::group(&app, &caller, &id, Role::Owner).await?;
    list(rows::serving(&app.db, true, Some(group.id), None).await?, &params, &page)
}

async fn list_of_project(
    State(app): State<App>,
    caller: Caller,
    Path(id): Path<String>,
    page: Page,
    params: Params,
) -> ApiResult {
    let project = access::project(&app, &caller, &id, Action::ManageCi).await?;
    let group = project.settings.group_runners_enabled.then_some(project.namespace_id);
    let runners =
        rows::serving(&app.db, project.settings.shared_runners_enabled, group, Some(project.id))
            .await?;
    list(runners, &params, &page)
}

async fn assign(
    State(app): State<App>,
    caller: Caller,
    Path(id): Path<String>,
    params: Params,
) -> ApiResult {
    let project = access::project(&app, &caller, &id, Action::ManageCi).await?;
    let runner = managed(&app, &caller, params.required_int("runner_id")?).await?;
    if !matches!(runner.owner, Scope::Project(_)) {
        return Err(ApiError::forbidden_because(
            "Only a project runner can be enabled for a project",
        ));
    }
    if runner.locked {
        return Err(ApiError::forbidden_because("Runner is locked"));
    }
    if !rows::assign(&app.db, runner.id, project.id).await? {
        return Err(ApiError::validation("runner_id", "has already been taken"));
    }
    app.events.publish(Event::Runner(runner.id));
    Ok((StatusCode::CREATED, Json(runner.summary_json())).into_response())
}

async fn unassign(
    State(app): State<App>,
    caller: Caller,
    Path((id, runner_id)): Path<(String, i64)>,
) -> ApiResult<StatusCode> {
    let project = access::project(&app, &caller, &id, Action::ManageCi).await?;
    if rows::find(&app.db, runner_id)
        .await?
        .is_some_and(|runner| runner.owner == Scope::Project(project.id))
    {
        return Err(ApiError::forbidden_because(
            "This project owns the runner; delete the runner instead",
        ));
    }
    if !rows::unassign(&app.db, runner_id, project.id).await? {
        return Err(ApiError::not_found("Runner"));
    }
    app.events.publish(Event::Runner(runner_id));
    Ok(StatusCode::NO_CONTENT)
}

async fn instance_token(State(app): State<App>, caller: Caller) -> ApiResult {
    authorize(&app, &caller, Scope::Instance).await?;
    registration_token(&app, Scope::Instance).await
}

async fn group_token(State(app): State<App>, caller: Caller, Path(id): Path<String>) -> ApiResult {
    registration_token(&app, Scope::Group(access::group(&app, &caller, &id, Role::Owner).await?.id))
        .await
}

async fn project_token(
    State(app): State<App>,
    caller: Caller,
    Path(id): Path<String>,
) -> ApiResult {
    registration_token(
        &app,
        Scope::Project(access::project(&app, &caller, &id, Action::ManageCi).await?.id),
    )
    .await
}

async fn registration_token(app: &App, scope: Scope) -> ApiResult {
    let token = runners::reset_registration_token(app, scope).await?;
    Ok((StatusCode::CREATED, Json(json!({ "token": token, "token_expires_at": null })))
        .into_response())
}
