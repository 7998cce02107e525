//! Merge requests and merge trains.

mod contents;
mod entity;
mod trains;

use axum::Router;
use axum::extract::{Path, State};
use axum::routing::{get, post, put};
use http::StatusCode;
use serde_json::json;

use super::reply::{created, ok, with_status};
use super::{ApiError, ApiResult, Page, Params, fields};
use crate::access::{self, Action, Caller};
use crate::app::App;
use crate::merge::{self, Accepted, Changes, MergeRequest, NewMergeRequest, Wish};
use crate::projects::Project;
use crate::store::merge_requests::Query;
use crate::store::{self, Order};

type Address = Path<(String, i64)>;

pub fn routes() -> Router<App> {
    Router::new()
        .route("/api/v4/merge_requests", get(list_all))
        .route("/api/v4/groups/{id}/merge_requests", get(list_of_group))
        .route("/api/v4/projects/{id}/merge_requests", get(list).post(create))
        .route("/api/v4/projects/{id}/merge_requests/{iid}", get(show).put(update))
        .route("/api/v4/projects/{id}/merge_requests/{iid}/merge", put(accept))
        .route(
            "/api/v4/projects/{id}/merge_requests/{iid}/cancel_merge_when_pipeline_succeeds",
            post(cancel),
        )
        .route("/api/v4/projects/{id}/merge_requests/{iid}/rebase", put(rebase))
        .merge(contents::routes())
        .merge(trains::routes())
}

async fn find(
    app: &App,
    caller: &Caller,
    Path((id, iid)): Address,
    action: Action,
) -> ApiResult<(Project, MergeRequest)> {
    let project = access::project(app, caller, &id, action).await?;
    let request = store::merge_requests::find_by_iid(&app.db, project.id, iid).await?;
    Ok((project, request.ok_or_else(|| ApiError::not_found("Merge Request"))?))
}

fn query(params: &Params) -> ApiResult<Query> {
    let state = fields::filled(params, "state")?.filter(|state| state != "all");
    let iids = params
        .list("iids")?
        .map(|iids| iids.iter().map(|iid| iid.parse()).collect::<Result<_, _>>());
    let columns = [("created_at", "id"), ("updated_at", "updated_at"), ("title", "title")];
    Ok(Query {
        state: state
            .map(|state| merge::State::parse(&state).ok_or_else(|| fields::not_a_choice("state")))
            .transpose()?,
        iids: iids.transpose().map_err(|_| ApiError::invalid("iids"))?,
        author_id: params.int("author_id")?,
        source_branch: fields::filled(params, "source_branch")?,
        target_branch: fields::filled(params, "target_branch")?,
        labels: params.list("labels")?.unwrap_or_default().into_iter().take(100).collect(),
        search: fields::filled(params, "search")?,
        created_after: fields::moment_ms(params, "created_after")?,
        created_before: fields::moment_ms(params, "created_before")?,
        updated_after: fields::moment_ms(params, "updated_after")?,
        updated_before: fields::moment_ms(params, "updated_before")?,
        order: fields::order(params, &columns, Order::default())?,
        ..Query::default()
    })
}

fn changes(params: &Params) -> ApiResult<Changes> {
    Ok(Changes {
        title: params.string("title")?,
        description: params.string("description")?,
        labels: params.list("labels")?,
        add_labels: params.list("add_labels")?.unwrap_or_default(),
        remove_labels: params.list("remove_labels")?.unwrap_or_default(),
        squash: params.bool("squash")?,
        remove_source_branch: params.bool("remove_source_branch")?,
        target_branch: fields::filled(params, "target_branch")?,
        open: match fields::filled(params, "state_event")?.as_deref() {
            Some("reopen") => Some(true),
            Some("close") => Some(false),
            Some(_) => return Err(fields::not_a_choice("state_event")),
            None => None,
        },
    })
}

fn wish(params: &Params) -> ApiResult<Wish> {
    let mut when_green = false;
    for key in ["auto_merge", "merge_when_pipeline_succeeds", "when_pipeline_succeeds"] {
        when_green |= fields::flag(params, key)?;
    }
    Ok(Wish {
        when_green,
        by_train: false,
        sha: fields::filled(params, "sha")?,
        squash: params.bool("squash")?,
        remove_source_branch: params.bool("should_remove_source_branch")?,
        merge_message: fields::filled(params, "merge_commit_message")?,
        squash_message: fields::filled(params, "squash_commit_message")?,
    })
}

async fn list(
    State(app): State<App>,
    caller: Caller,
    Path(id): Path<String>,
    page: Page,
    params: Params,
) -> ApiResult {
    let project = access::project(&app, &caller, &id, Action::ReadMergeRequest).await?;
    respond(&app, &Query { project_id: Some(project.id), ..query(&params)? }, &page).await
}

async fn list_of_group(
    State(app): State<App>,
    caller: Caller,
    Path(id): Path<String>,
    page: Page,
    params: Params,
) -> ApiResult {
    let ancestor_id = Some(access::group(&app, &caller, &id, None).await?.id);
    let viewer = Some(fields::viewer(&caller, &params)?);
    respond(&app, &Query { ancestor_id, viewer, ..query(&params)? }, &page).await
}

/// The caller's own, unless `scope=all`.
async fn list_all(State(app): State<App>, caller: Caller, page: Page, params: Params) -> ApiResult {
    let user_id = caller.user()?.id;
    let mut query = Query { viewer: Some(fields::viewer(&caller, &params)?), ..query(&params)? };
    match fields::filled(&params, "scope")?.as_deref() {
        None | Some("created_by_me") => query.author_id = Some(user_id),
        Some("all") => {}
        Some(_) => return Err(fields::not_a_choice("scope")),
    }
    respond(&app, &query, &page).await
}

async fn respond(app: &App, query: &Query, page: &Page) -> ApiResult {
    let (found, total) =
        store::merge_requests::list(&app.db, query, page.limit(), page.offset()).await?;
    let mut entities = Vec::new();
    for request in &found {
        if let Some(project) = store::projects::find(&app.db, request.project_id).await? {
            entities.push(entity::listed(app, &project, request).await?);
        }
    }
    Ok(page.respond(entities, total))
}

async fn show(State(app): State<App>, caller: Caller, address: Address) -> ApiResult {
    let (project, request) = find(&app, &caller, address, Action::ReadMergeRequest).await?;
    ok(entity::detailed(&app, &caller, &project, &request).await?)
}

async fn create(
    State(app): State<App>,
    caller: Caller,
    Path(id): Path<String>,
    params: Params,
) -> ApiResult {
    let project = access::project(&app, &caller, &id, Action::WriteMergeRequest).await?;
    if params.int("target_project_id")?.is_some_and(|target| target != project.id) {
        return Err(ApiError::validation(
            "target_project_id",
            "must be the project itself: there are no forks",
        ));
    }
    let new = NewMergeRequest {
        source_branch: params.required("source_branch")?,
        target_branch: params.required("target_branch")?,
        details: Changes { title: Some(params.required("title")?), ..changes(&params)? },
    };
    let request = merge::create(&app, &project, caller.user()?, new).await?;
    created(entity::detailed(&app, &caller, &project, &request).await?)
}

async fn update(
    State(app): State<App>,
    caller: Caller,
    address: Address,
    params: Params,
) -> ApiResult {
    let (project, request) = find(&app, &caller, address, Action::WriteMergeRequest).await?;
    let request =
        merge::update(&app, &project, caller.user()?, &request, &changes(&params)?).await?;
    ok(entity::detailed(&app, &caller, &project, &request).await?)
}

async fn accept(
    State(app): State<App>,
    caller: Caller,
    address: Address,
    params: Params,
) -> ApiResult {
    let (project, request) = find(&app, &caller, address, Action::WriteMergeRequest).await?;
    if let Accepted::Blocked(blocker) =
        merge::accept(&app, &project, caller.user()?, request.id, wish(&params)?).await?
    {
        let message = format!(
            "405 Method Not Allowed - the merge request cannot be merged because {blocker}"
        );
        return Err(ApiError::new(StatusCode::METHOD_NOT_ALLOWED, message));
    }
    ok(entity::detailed(&app, &caller, &project, &merge::load(&app, request.id).await?).await?)
}

async fn cancel(State(app): State<App>, caller: Caller, address: Address) -> ApiResult {
    let (project, request) = find(&app, &caller, address, Action::WriteMergeRequest).await?;
    merge::cancel_auto_merge(&app, &project, caller.user()?, &request).await?;
    created(json!({ "status": "success" }))
}

/// It has finished by the time of the answer, which GitLab's clients find out with their first poll.
async fn rebase(State(app): State<App>, caller: Caller, address: Address) -> ApiResult {
    let (project, request) = find(&app, &caller, address, Action::WriteMergeRequest).await?;
    merge::rebase(&app, &project, caller.user()?, &request).await?;
    with_status(StatusCode::ACCEPTED, json!({ "rebase_in_progress": true }))
}
