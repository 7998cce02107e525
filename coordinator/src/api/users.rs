//! `/user` and `/users`.

use axum::Router;
use axum::extract::{Path, State};
use axum::routing::{get, post};
use serde_json::{Value, json};

use super::fields::{self, set};
use super::reply::{created, joined, ok};
use super::{ApiError, ApiResult, Page, Params};
use crate::access::{Caller, User, users};
use crate::app::App;
use crate::{store, time};

pub fn routes() -> Router<App> {
    Router::new()
        .route("/api/v4/user", get(current))
        .route("/api/v4/users", get(list).post(create))
        .route("/api/v4/users/{id}", get(show).put(update))
        .route("/api/v4/users/{id}/block", post(block))
        .route("/api/v4/users/{id}/unblock", post(unblock))
}

/// What every user may know of another.
pub fn basic(app: &App, user: &User) -> Value {
    json!({
        "id": user.id,
        "username": user.username,
        "name": user.name,
        "state": if user.blocked { "blocked" } else { "active" },
        "locked": false,
        "avatar_url": null,
        "web_url": format!("{}/{}", app.external_url, user.username),
    })
}

/// [`basic`] by id, or null.
pub async fn basic_by_id(app: &App, id: Option<i64>) -> ApiResult<Value> {
    let Some(id) = id else { return Ok(Value::Null) };
    Ok(store::users::find(&app.db, id).await?.map_or(Value::Null, |user| basic(app, &user)))
}

/// A user by id or by name.
pub async fn find(app: &App, id_or_name: &str) -> ApiResult<User> {
    let found = match id_or_name.parse() {
        Ok(id) => store::users::find(&app.db, id).await?,
        Err(_) => store::users::find_by_username(&app.db, id_or_name).await?,
    };
    found.ok_or_else(|| ApiError::not_found("User"))
}

fn entity(app: &App, user: &User, reader: &User) -> Value {
    if !reader.is_admin && reader.id != user.id {
        return basic(app, user);
    }
    let private = json!({ "email": user.email, "is_admin": user.is_admin, "bot": false, "created_at": time::iso(user.created_at) });
    joined(basic(app, user), private)
}

async fn current(State(app): State<App>, caller: Caller) -> ApiResult {
    ok(entity(&app, caller.user()?, caller.user()?))
}

async fn list(State(app): State<App>, caller: Caller, page: Page, params: Params) -> ApiResult {
    let reader = caller.user()?;
    let query = store::users::Query {
        username: fields::filled(&params, "username")?,
        search: fields::filled(&params, "search")?,
        blocked: fields::flag(&params, "blocked")?
            .then_some(true)
            .or(fields::flag(&params, "active")?.then_some(false)),
    };
    let (found, total) = store::users::list(&app.db, &query, page.limit(), page.offset()).await?;
    Ok(page.respond(found.iter().map(|user| entity(&app, user, reader)).collect(), total))
}

async fn show(State(app): State<App>, caller: Caller, Path(id): Path<String>) -> ApiResult {
    let reader = caller.user()?;
    ok(entity(&app, &find(&app, &id).await?, reader))
}

/// Users sign in with tokens, so a password is ignored.
async fn create(State(app): State<App>, caller: Caller, params: Params) -> ApiResult {
    let admin = caller.admin()?;
    let user = User {
        username: params.required("username")?,
        name: params.required("name")?,
        email: params.required("email")?,
        is_admin: fields::flag(&params, "admin")?,
        ..User::default()
    };
    created(entity(&app, &users::create(&app, user).await?, admin))
}

async fn update(
    State(app): State<App>,
    caller: Caller,
    Path(id): Path<String>,
    params: Params,
) -> ApiResult {
    let admin = caller.admin()?;
    let change = |user: &mut User| {
        set(&mut user.name, params.string("name")?);
        set(&mut user.email, params.string("email")?);
        set(&mut user.is_admin, params.bool("admin")?);
        fields::unchanged(&params, "username", &user.username)
    };
    ok(entity(&app, &users::update(&app, find(&app, &id).await?.id, &change).await?, admin))
}

async fn block(State(app): State<App>, caller: Caller, Path(id): Path<String>) -> ApiResult {
    set_blocked(&app, &caller, &id, true).await
}

async fn unblock(State(app): State<App>, caller: Caller, Path(id): Path<String>) -> ApiResult {
    set_blocked(&app, &caller, &id, false).await
}

async fn set_blocked(app: &App, caller: &Caller, id: &str, blocked: bool) -> ApiResult {
    caller.admin()?;
    let change = |user: &mut User| {
        user.blocked = blocked;
        Ok(())
    };
    users::update(app, find(app, id).await?.id, &change).await?;
    created(json!(true))
}
