//! Groups and namespaces.

use axum::Router;
use axum::extract::{Path, State};
use axum::routing::get;
use serde_json::{Value, json};

use super::fields::{self, set};
use super::reply::{accepted, created, joined, ok};
use super::{ApiResult, Page, Params};
use crate::access::{self, Caller, Role};
use crate::app::App;
use crate::projects::{Namespace, groups};
use crate::store::namespaces::Query;
use crate::store::{self, Order};
use crate::time;

pub fn routes() -> Router<App> {
    Router::new()
        .route("/api/v4/groups", get(list).post(create))
        .route("/api/v4/groups/{id}", get(show).put(update).delete(delete))
        .route("/api/v4/groups/{id}/subgroups", get(subgroups))
        .route("/api/v4/groups/{id}/descendant_groups", get(descendants))
        .route("/api/v4/namespaces", get(list_namespaces))
        .route("/api/v4/namespaces/{id}", get(show_namespace))
}

pub fn namespace_entity(app: &App, namespace: &Namespace) -> Value {
    json!({
        "id": namespace.id,
        "name": namespace.name,
        "path": namespace.path,
        "kind": namespace.kind.as_str(),
        "full_path": namespace.full_path,
        "parent_id": namespace.parent_id,
        "avatar_url": null,
        "web_url": namespace.web_url(app),
    })
}

/// Such as `Team / Backend`.
pub fn full_name(lineage: &[Namespace]) -> String {
    lineage.iter().map(|namespace| namespace.name.as_str()).collect::<Vec<_>>().join(" / ")
}

async fn entity(app: &App, group: &Namespace) -> ApiResult<Value> {
    let details = json!({
        "full_name": full_name(&store::namespaces::lineage(&app.db, group.id).await?),
        "description": group.description,
        "visibility": group.visibility.as_str(),
        "created_at": time::iso(group.created_at),
    });
    Ok(joined(namespace_entity(app, group), details))
}

fn query(caller: &Caller, params: &Params) -> ApiResult<Query> {
    let columns = [("name", "name"), ("path", "path"), ("id", "id")];
    Ok(Query {
        viewer: fields::viewer(caller, params)?,
        groups_only: true,
        top_level_only: fields::flag(params, "top_level_only")?,
        search: fields::filled(params, "search")?,
        order: fields::order(params, &columns, Order { column: "name", descending: false })?,
        ..Query::default()
    })
}

/// Leaves out what a user can see without being a member.
fn of_members_only(mut query: Query, caller: &Caller) -> Query {
    if caller.user().is_ok() && !caller.is_admin() {
        query.viewer.least_role = query.viewer.least_role.or(Some(Role::Guest));
    }
    query
}

async fn respond(app: &App, query: &Query, page: &Page) -> ApiResult {
    let (found, total) =
        store::namespaces::list(&app.db, query, page.limit(), page.offset()).await?;
    let mut entities = Vec::new();
    for group in &found {
        entities.push(entity(app, group).await?);
    }
    Ok(page.respond(entities, total))
}

async fn list(State(app): State<App>, caller: Caller, page: Page, params: Params) -> ApiResult {
    let all = query(&caller, &params)?;
    respond(
        &app,
        &if fields::flag(&params, "all_available")? { all } else { of_members_only(all, &caller) },
        &page,
    )
    .await
}

async fn subgroups(
    State(app): State<App>,
    caller: Caller,
    Path(id): Path<String>,
    page: Page,
    params: Params,
) -> ApiResult {
    let parent_id = Some(access::group(&app, &caller, &id, None).await?.id);
    respond(&app, &Query { parent_id, ..query(&caller, &params)? }, &page).await
}

async fn descendants(
    State(app): State<App>,
    caller: Caller,
    Path(id): Path<String>,
    page: Page,
    params: Params,
) -> ApiResult {
    let ancestor_id = Some(access::group(&app, &caller, &id, None).await?.id);
    respond(&app, &Query { ancestor_id, ..query(&caller, &params)? }, &page).await
}

async fn show(State(app): State<App>, caller: Caller, Path(id): Path<String>) -> ApiResult {
    ok(entity(&app, &access::group(&app, &caller, &id, None).await?).await?)
}

fn edit(group: &mut Namespace, params: &Params) -> ApiResult<()> {
    set(&mut group.name, fields::filled(params, "name")?);
    set(&mut group.description, params.string("description")?);
    set(&mut group.visibility, fields::visibility(params)?);
    fields::unchanged(params, "path", &group.path)
}

async fn create(State(app): State<App>, caller: Caller, params: Params) -> ApiResult {
    let user = caller.user()?;
    let parent = match fields::filled(&params, "parent_id")? {
        Some(id) => Some(access::group(&app, &caller, &id, Role::Maintainer).await?),
        None => None,
    };
    let (name, path) = fields::name_and_path(&params)?;
    let mut group = Namespace::new_group(parent.as_ref(), name, path);
    edit(&mut group, &params)?;
    created(entity(&app, &groups::create(&app, user, group).await?).await?)
}

async fn update(
    State(app): State<App>,
    caller: Caller,
    Path(id): Path<String>,
    params: Params,
) -> ApiResult {
    let group = access::group(&app, &caller, &id, Role::Owner).await?;
    ok(entity(&app, &groups::update(&app, group.id, &|group| edit(group, &params)).await?).await?)
}

async fn delete(State(app): State<App>, caller: Caller, Path(id): Path<String>) -> ApiResult {
    groups::delete(&app, &access::group(&app, &caller, &id, Role::Owner).await?).await?;
    accepted()
}

async fn list_namespaces(
    State(app): State<App>,
    caller: Caller,
    page: Page,
    params: Params,
) -> ApiResult {
    caller.user()?;
    let query = of_members_only(Query { groups_only: false, ..query(&caller, &params)? }, &caller);
    let (found, total) =
        store::namespaces::list(&app.db, &query, page.limit(), page.offset()).await?;
    Ok(page
        .respond(found.iter().map(|namespace| namespace_entity(&app, namespace)).collect(), total))
}

async fn show_namespace(
    State(app): State<App>,
    caller: Caller,
    Path(id): Path<String>,
) -> ApiResult {
    ok(namespace_entity(&app, &access::namespace(&app, &caller, &id, None).await?))
}
