//! The members of groups and of projects, which work alike.

use axum::Router;
use axum::extract::{FromRequestParts, MatchedPath, Path, State};
use axum::routing::get;
use http::request::Parts;
use serde::Deserialize;
use serde_json::{Value, json};

use super::reply::{created, joined, no_content, ok};
use super::{ApiError, ApiResult, Page, Params, fields, users};
use crate::access::members::{self, Edit, Member, Scope};
use crate::access::{self, Action, Caller, Role, User};
use crate::app::App;
use crate::{merge, store, time};

pub fn routes() -> Router<App> {
    Router::new()
        .route("/api/v4/projects/{id}/members", get(list).post(add))
        .route("/api/v4/projects/{id}/members/{user_id}", get(show).put(change).delete(remove))
        .route("/api/v4/projects/{id}/members/all", get(list))
        .route("/api/v4/projects/{id}/members/all/{user_id}", get(show))
        .route("/api/v4/groups/{id}/members", get(list).post(add))
        .route("/api/v4/groups/{id}/members/{user_id}", get(show).put(change).delete(remove))
        .route("/api/v4/groups/{id}/members/all", get(list))
        .route("/api/v4/groups/{id}/members/all/{user_id}", get(show))
}

/// The group or project in the address, of which the caller is a member.
struct Roster {
    actor: User,
    scope: Scope,
    inherited: bool,
    user_id: Option<i64>,
}

impl FromRequestParts<App> for Roster {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> ApiResult<Self> {
        #[derive(Deserialize)]
        struct Address {
            id: String,
            user_id: Option<i64>,
        }
        let caller = Caller::from_request_parts(parts, app).await?;
        let Path(Address { id, user_id }) =
            Path::from_request_parts(parts, app).await.map_err(ApiError::bad_request)?;
        let route = parts.extensions.get::<MatchedPath>().map_or("", MatchedPath::as_str);
        let scope = if route.starts_with("/api/v4/groups/") {
            Scope::group(&access::group(app, &caller, &id, Role::Guest).await?)
        } else {
            Scope::project(&access::project(app, &caller, &id, Action::ReadSettings).await?)
        };
        Ok(Self {
            actor: caller.user()?.clone(),
            scope,
            inherited: route.contains("/all"),
            user_id,
        })
    }
}

impl Roster {
    async fn members(&self, app: &App) -> anyhow::Result<Vec<Member>> {
        if self.inherited {
            store::members::with_inherited(&app.db, self.scope, time::now()).await
        } else {
            store::members::direct(&app.db, self.scope, time::now()).await
        }
    }

    async fn edit(&self, app: &App, edit: Edit) -> ApiResult<Value> {
        let user_id = self.user_id.ok_or_else(|| ApiError::missing("user_id"))?;
        let member = members::edit(app, &self.actor, self.scope, user_id, edit).await?;
        // Somebody who may no longer merge takes their merge requests off the train.
        merge::wake(app);
        Ok(member.map_or(Value::Null, |member| entity(app, &member)))
    }
}

fn entity(app: &App, member: &Member) -> Value {
    let membership = json!({
        "access_level": member.role.level(),
        "created_at": time::iso(member.created_at),
        "expires_at": fields::date(member.expires_at),
    });
    joined(users::basic(app, &member.user), membership)
}

fn role(params: &Params) -> ApiResult<Role> {
    fields::role(params, "access_level")?.ok_or_else(|| ApiError::missing("access_level"))
}

async fn list(State(app): State<App>, roster: Roster, page: Page, params: Params) -> ApiResult {
    let wanted = params.string("query")?.unwrap_or_default().to_lowercase();
    let mut members = roster.members(&app).await?;
    members.retain(|Member { user, .. }| {
        [&user.username, &user.name].iter().any(|name| name.to_lowercase().contains(&wanted))
    });
    Ok(page.slice(members.iter().map(|member| entity(&app, member)).collect()))
}

async fn show(State(app): State<App>, roster: Roster) -> ApiResult {
    let member = roster
        .members(&app)
        .await?
        .into_iter()
        .find(|member| Some(member.user.id) == roster.user_id);
    ok(entity(&app, &member.ok_or_else(|| ApiError::not_found("Member"))?))
}

async fn add(State(app): State<App>, mut roster: Roster, params: Params) -> ApiResult {
    roster.user_id = match fields::filled(&params, "username")? {
        Some(username) => Some(users::find(&app, &username).await?.id),
        None => params.int("user_id")?,
    };
    let expires_at = fields::moment_ms(&params, "expires_at")?;
    created(roster.edit(&app, Edit::Add { role: role(&params)?, expires_at }).await?)
}

async fn change(State(app): State<App>, roster: Roster, params: Params) -> ApiResult {
    let expires_at =
        params.value("expires_at").map(|_| fields::moment_ms(&params, "expires_at")).transpose()?;
    ok(roster.edit(&app, Edit::Change { role: role(&params)?, expires_at }).await?)
}

async fn remove(State(app): State<App>, roster: Roster) -> ApiResult {
    roster.edit(&app, Edit::Remove).await?;
    no_content()
}
