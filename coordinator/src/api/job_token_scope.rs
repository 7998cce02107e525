//! The projects whose jobs may use their tokens on a project.

use axum::Router;
use axum::extract::{Path, State};
use axum::routing::{delete, get};
use serde_json::json;

use super::reply::{created, no_content, ok};
use super::{ApiError, ApiResult, Page, Params, fields, projects};
use crate::access::{self, Action, Caller};
use crate::app::App;
use crate::store;

pub fn routes() -> Router<App> {
    Router::new()
        .route("/api/v4/projects/{id}/job_token_scope", get(show))
        .route("/api/v4/projects/{id}/job_token_scope/allowlist", get(list).post(add))
        .route(
            "/api/v4/projects/{id}/job_token_scope/allowlist/{target_project_id}",
            delete(remove),
        )
}

/// The allowlist cannot be turned off.
async fn show(State(app): State<App>, caller: Caller, Path(id): Path<String>) -> ApiResult {
    access::project(&app, &caller, &id, Action::ManageProject).await?;
    ok(json!({ "inbound_enabled": true, "outbound_enabled": false }))
}

async fn list(
    State(app): State<App>,
    caller: Caller,
    Path(id): Path<String>,
    page: Page,
    params: Params,
) -> ApiResult {
    let admitted_by = Some(access::project(&app, &caller, &id, Action::ManageProject).await?.id);
    let query = store::projects::Query {
        admitted_by,
        viewer: fields::viewer(&caller, &params)?,
        ..Default::default()
    };
    let (found, total) =
        store::projects::list(&app.db, &query, page.limit(), page.offset()).await?;
    Ok(page.respond(found.iter().map(|project| projects::simple(&app, project)).collect(), total))
}

async fn add(
    State(app): State<App>,
    caller: Caller,
    Path(id): Path<String>,
    params: Params,
) -> ApiResult {
    let project = access::project(&app, &caller, &id, Action::ManageProject).await?;
    let admitted =
        access::project(&app, &caller, &params.required("target_project_id")?, Action::ReadProject)
            .await?;
    if !store::projects::admit_jobs_of(&app.db, project.id, admitted.id).await? {
        return Err(ApiError::bad_request("This project is already in the job token allowlist."));
    }
    created(json!({ "source_project_id": project.id, "target_project_id": admitted.id }))
}

async fn remove(
    State(app): State<App>,
    caller: Caller,
    Path((id, admitted_id)): Path<(String, i64)>,
) -> ApiResult {
    let project = access::project(&app, &caller, &id, Action::ManageProject).await?;
    if !store::projects::exclude_jobs_of(&app.db, project.id, admitted_id).await? {
        return Err(ApiError::bad_request("Target project is not in the job token scope"));
    }
    no_content()
}
