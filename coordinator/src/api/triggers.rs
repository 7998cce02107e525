//! Trigger tokens, and starting a pipeline with one.

use axum::Router;
use axum::extract::{Path, State};
use axum::routing::{get, post};
use serde_json::{Value, json};

use super::fields::{moment_ms, set};
use super::pipelines::{inputs, respond_to_creation};
use super::reply::{created, no_content, ok};
use super::{ApiError, ApiResult, Page, Params, users};
use crate::access::{self, Action, Caller};
use crate::app::App;
use crate::ci_config::Variable;
use crate::pipelines::triggers::{self, Trigger};
use crate::time::{iso, iso_opt};
use crate::{store, time};

type Address = Path<(String, i64)>;

pub fn routes() -> Router<App> {
    Router::new()
        .route("/api/v4/projects/{id}/triggers", get(list).post(create))
        .route("/api/v4/projects/{id}/triggers/{trigger_id}", get(show).put(update).delete(delete))
        .route("/api/v4/projects/{id}/trigger/pipeline", post(fire))
        .route("/api/v4/projects/{id}/ref/{name}/trigger/pipeline", post(fire_on_ref))
}

/// The token acts as its owner, so nobody else sees all of it.
async fn entity(app: &App, caller: &Caller, trigger: &Trigger) -> ApiResult<Value> {
    let token = app.sealer.open(&trigger.sealed_token)?;
    Ok(json!({
        "id": trigger.id,
        "token": if caller.user_id() == Some(trigger.owner_id) { token } else { triggers::short(&token) },
        "description": trigger.description,
        "created_at": iso(trigger.created_at),
        "updated_at": iso(trigger.updated_at),
        "last_used": iso_opt(trigger.last_used_at),
        "expires_at": iso_opt(trigger.expires_at),
        "owner": users::basic_by_id(app, Some(trigger.owner_id)).await?,
    }))
}

async fn find(app: &App, caller: &Caller, project: &str, id: i64) -> ApiResult<Trigger> {
    let project = access::project(app, caller, project, Action::ManageCi).await?;
    store::triggers::find(&app.db, project.id, id)
        .await?
        .ok_or_else(|| ApiError::not_found("Trigger"))
}

async fn list(
    State(app): State<App>,
    caller: Caller,
    Path(id): Path<String>,
    page: Page,
) -> ApiResult {
    let project = access::project(&app, &caller, &id, Action::ManageCi).await?;
    let all = store::triggers::of_project(&app.db, project.id).await?;
    let mut items = Vec::new();
    for trigger in all.iter().skip(page.offset() as usize).take(page.limit() as usize) {
        items.push(entity(&app, &caller, trigger).await?);
    }
    Ok(page.respond(items, all.len() as i64))
}

async fn create(
    State(app): State<App>,
    caller: Caller,
    Path(id): Path<String>,
    params: Params,
) -> ApiResult {
    let project = access::project(&app, &caller, &id, Action::ManageCi).await?;
    let (description, expires_at) =
        (params.required("description")?, moment_ms(&params, "expires_at")?);
    let trigger =
        triggers::create(&app, project.id, caller.user()?.id, description, expires_at).await?;
    created(entity(&app, &caller, &trigger).await?)
}

async fn show(
    State(app): State<App>,
    caller: Caller,
    Path((id, trigger_id)): Address,
) -> ApiResult {
    ok(entity(&app, &caller, &find(&app, &caller, &id, trigger_id).await?).await?)
}

async fn update(
    State(app): State<App>,
    caller: Caller,
    Path((id, trigger_id)): Address,
    params: Params,
) -> ApiResult {
    let mut trigger = find(&app, &caller, &id, trigger_id).await?;
    set(&mut trigger.description, params.string("description")?);
    trigger.updated_at = time::now();
    trigger.check()?;
    store::triggers::update(&app.db, &trigger).await?;
    ok(entity(&app, &caller, &trigger).await?)
}

async fn delete(
    State(app): State<App>,
    caller: Caller,
    Path((id, trigger_id)): Address,
) -> ApiResult {
    store::triggers::delete(&app.db, find(&app, &caller, &id, trigger_id).await?.id).await?;
    no_content()
}

async fn fire(State(app): State<App>, Path(id): Path<String>, params: Params) -> ApiResult {
    start(&app, &id, &params.required("ref")?, &params).await
}

/// For webhooks, whose body has a `ref` of its own.
async fn fire_on_ref(
    State(app): State<App>,
    Path((id, name)): Path<(String, String)>,
    params: Params,
) -> ApiResult {
    start(&app, &id, &name, &params).await
}

async fn start(app: &App, project: &str, ref_name: &str, params: &Params) -> ApiResult {
    let mut new = triggers::authorize(app, &params.required("token")?, project, ref_name).await?;
    new.inputs = inputs(params)?;
    if let Some(given) = params.object("variables")? {
        let keys = params
            .value("variables")
            .and_then(Value::as_object)
            .into_iter()
            .flat_map(|map| map.keys());
        for key in keys {
            let value = given.string(key).map_err(|_| ApiError::invalid("variables"))?;
            new.variables.push(Variable::new(key, value.unwrap_or_default()));
        }
    }
    respond_to_creation(app, new).await
}
