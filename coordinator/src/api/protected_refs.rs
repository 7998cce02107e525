//! Protected branches and protected tags.

use axum::extract::{Path, State};
use axum::routing::get;
use axum::{Extension, Router};
use serde_json::{Value, json};

use super::fields::{self, set};
use super::reply::{created, no_content, ok};
use super::{ApiError, ApiResult, Page, Params};
use crate::access::protection::{Level, Protection};
use crate::access::{self, Action, Caller};
use crate::app::App;
use crate::git::RefKind;
use crate::store;

type Kind = Extension<RefKind>;
type Address = Path<(String, String)>;

pub fn routes() -> Router<App> {
    let branches = Router::new()
        .route("/api/v4/projects/{id}/protected_branches", get(list).post(create))
        .route(
            "/api/v4/projects/{id}/protected_branches/{name}",
            get(show).patch(update).delete(delete),
        );
    let tags = Router::new()
        .route("/api/v4/projects/{id}/protected_tags", get(list).post(create))
        .route("/api/v4/projects/{id}/protected_tags/{name}", get(show).delete(delete));
    branches.layer(Extension(RefKind::Branch)).merge(tags.layer(Extension(RefKind::Tag)))
}

fn entity(protection: &Protection) -> Value {
    let levels = |level: Level| {
        json!([{
            "id": protection.id,
            "access_level": level as i64,
            "access_level_description": level.description(),
            "user_id": null,
            "group_id": null,
        }])
    };
    match protection.kind {
        RefKind::Tag => {
            json!({ "name": protection.pattern, "create_access_levels": levels(protection.push) })
        }
        RefKind::Branch => json!({
            "id": protection.id,
            "name": protection.pattern,
            "push_access_levels": levels(protection.push),
            "merge_access_levels": levels(protection.merge),
            "allow_force_push": protection.allow_force_push,
        }),
    }
}

/// `<verb>_access_level`, or `allowed_to_<verb>` with one level. Naming users or groups is refused:
/// ignoring them would leave the ref open to others than were meant.
fn level(params: &Params, verb: &str) -> ApiResult<Option<Level>> {
    let (key, list_key) = (format!("{verb}_access_level"), format!("allowed_to_{verb}"));
    let mut numbers = Vec::from_iter(params.int(&key)?);
    for entry in params.objects(&list_key)? {
        if !fields::flag(&entry, "_destroy")? {
            let unsupported = || {
                ApiError::bad_request(format!(
                    "{list_key} takes an access_level, not users, groups or keys"
                ))
            };
            numbers.push(entry.int("access_level")?.ok_or_else(unsupported)?);
        }
    }
    let levels: Option<Vec<Level>> = numbers.into_iter().map(Level::from_number).collect();
    let levels = levels.ok_or_else(|| fields::not_a_choice(&key))?;
    Ok(levels.into_iter().min_by_key(|level| (*level == Level::NoOne, *level as i64)))
}

fn edit(protection: &mut Protection, params: &Params) -> ApiResult<()> {
    set(
        &mut protection.push,
        level(params, if protection.kind == RefKind::Tag { "create" } else { "push" })?,
    );
    set(&mut protection.merge, level(params, "merge")?);
    set(&mut protection.allow_force_push, params.bool("allow_force_push")?);
    Ok(())
}

async fn find(
    app: &App,
    caller: &Caller,
    kind: RefKind,
    Path((id, name)): Address,
    action: Action,
) -> ApiResult<Protection> {
    let project = access::project(app, caller, &id, action).await?;
    let found = store::protections::find(&app.db, project.id, kind, &name).await?;
    found.ok_or_else(|| {
        ApiError::not_found(&format!("Protected {}", crate::projects::refs::noun(kind)))
    })
}

async fn list(
    State(app): State<App>,
    caller: Caller,
    Extension(kind): Kind,
    Path(id): Path<String>,
    page: Page,
    params: Params,
) -> ApiResult {
    let project = access::project(&app, &caller, &id, Action::ReadCode).await?;
    let search = params.string("search")?.unwrap_or_default();
    let mut protections = store::protections::of_project(&app.db, project.id).await?;
    protections
        .retain(|protection| protection.kind == kind && protection.pattern.contains(&search));
    Ok(page.slice(protections.iter().map(entity).collect()))
}

async fn show(
    State(app): State<App>,
    caller: Caller,
    Extension(kind): Kind,
    address: Address,
) -> ApiResult {
    ok(entity(&find(&app, &caller, kind, address, Action::ReadCode).await?))
}

async fn create(
    State(app): State<App>,
    caller: Caller,
    Extension(kind): Kind,
    Path(id): Path<String>,
    params: Params,
) -> ApiResult {
    let project = access::project(&app, &caller, &id, Action::ManageProject).await?;
    let name = params.required("name")?;
    if !Protection::is_valid_pattern(&name) {
        return Err(ApiError::validation("name", "is not a valid name or wildcard"));
    }
    let mut protection = Protection::new(kind, &name);
    edit(&mut protection, &params)?;
    if !store::protections::insert(&app.db, project.id, &protection).await? {
        return Err(ApiError::conflict(format!(
            "Protected {} '{name}' already exists",
            kind.as_str()
        )));
    }
    created(entity(
        &store::protections::find(&app.db, project.id, kind, &name).await?.unwrap_or(protection),
    ))
}

async fn update(
    State(app): State<App>,
    caller: Caller,
    Extension(kind): Kind,
    address: Address,
    params: Params,
) -> ApiResult {
    let mut protection = find(&app, &caller, kind, address, Action::ManageProject).await?;
    edit(&mut protection, &params)?;
    store::protections::update(&app.db, &protection).await?;
    ok(entity(&protection))
}

async fn delete(
    State(app): State<App>,
    caller: Caller,
    Extension(kind): Kind,
    address: Address,
) -> ApiResult {
    store::protections::delete(
        &app.db,
        find(&app, &caller, kind, address, Action::ManageProject).await?.id,
    )
    .await?;
    no_content()
}
