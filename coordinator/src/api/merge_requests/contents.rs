//! The commits, changes and pipelines of a merge request.

use axum::Router;
use axum::extract::State;
use axum::routing::get;
use serde_json::{Value, json};

use super::{Address, entity, find};
use crate::access::{Action, Caller};
use crate::api::reply::{joined, ok};
use crate::api::{ApiResult, Page, commits, pipelines};
use crate::app::App;
use crate::git::{History, Sha};
use crate::merge::{self, MergeRequest};
use crate::store;

pub fn routes() -> Router<App> {
    Router::new()
        .route("/api/v4/projects/{id}/merge_requests/{iid}/commits", get(list_commits))
        .route("/api/v4/projects/{id}/merge_requests/{iid}/diffs", get(list_diffs))
        .route("/api/v4/projects/{id}/merge_requests/{iid}/changes", get(changes))
        .route("/api/v4/projects/{id}/merge_requests/{iid}/merge_ref", get(merge_ref))
        .route(
            "/api/v4/projects/{id}/merge_requests/{iid}/pipelines",
            get(list_pipelines).post(run_pipeline),
        )
}

async fn diffs(app: &App, request: &MergeRequest) -> ApiResult<Vec<Value>> {
    let base: Option<Sha> =
        merge::compare(app, request).await?.and_then(|comparison| comparison.base);
    let files =
        app.repositories.open(request.project_id).diff(base.as_ref(), &request.source_sha).await?;
    Ok(files.iter().map(commits::diff_entity).collect())
}

async fn list_commits(
    State(app): State<App>,
    caller: Caller,
    address: Address,
    page: Page,
) -> ApiResult {
    let (project, request) = find(&app, &caller, address, Action::ReadMergeRequest).await?;
    let exclude = merge::compare(&app, &request).await?.map(|comparison| comparison.target);
    commits::respond(
        &app,
        &project,
        &request.source_sha,
        History { exclude, ..History::default() },
        &page,
    )
    .await
}

async fn list_diffs(
    State(app): State<App>,
    caller: Caller,
    address: Address,
    page: Page,
) -> ApiResult {
    let (_, request) = find(&app, &caller, address, Action::ReadMergeRequest).await?;
    Ok(page.slice(diffs(&app, &request).await?))
}

async fn changes(State(app): State<App>, caller: Caller, address: Address) -> ApiResult {
    let (project, request) = find(&app, &caller, address, Action::ReadMergeRequest).await?;
    let changes = diffs(&app, &request).await?;
    let changes = json!({ "changes_count": changes.len().to_string(), "changes": changes, "overflow": false });
    ok(joined(entity::detailed(&app, &caller, &project, &request).await?, changes))
}

async fn merge_ref(State(app): State<App>, caller: Caller, address: Address) -> ApiResult {
    let (project, request) = find(&app, &caller, address, Action::WriteMergeRequest).await?;
    ok(json!({ "commit_id": merge::merge_ref(&app, &project, &request).await? }))
}

async fn list_pipelines(
    State(app): State<App>,
    caller: Caller,
    address: Address,
    page: Page,
) -> ApiResult {
    let (project, request) = find(&app, &caller, address, Action::ReadPipeline).await?;
    let mut all = store::pipelines::for_merge_request(&app.db, request.id).await?;
    all.extend(store::merge_requests::branch_pipeline(&app.db, &request).await?);
    all.sort_by_key(|pipeline| std::cmp::Reverse(pipeline.id));
    Ok(page.slice(
        all.iter().map(|pipeline| pipelines::basic_json(&app, &project, pipeline)).collect(),
    ))
}

async fn run_pipeline(State(app): State<App>, caller: Caller, address: Address) -> ApiResult {
    let (project, request) = find(&app, &caller, address, Action::RunPipeline).await?;
    let pipeline = merge::run_pipeline(&app, &project, caller.user()?, request.id).await?;
    ok(pipelines::basic_json(&app, &project, &pipeline))
}
