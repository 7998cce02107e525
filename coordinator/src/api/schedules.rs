//! Pipeline schedules and their variables.

use axum::Router;
use axum::extract::{Path, State};
use axum::routing::{get, post};
use http::StatusCode;
use serde_json::{Value, json};

use super::fields::{filled, not_a_choice, set};
use super::pipelines::{basic_json, filter, respond_with_list};
use super::reply::{created, joined, no_content, ok, with_status};
use super::variables::{self, plain_json};
use super::{ApiError, ApiResult, Page, Params, users};
use crate::access::{self, Action, Caller};
use crate::app::App;
use crate::pipelines::schedules::{self, Schedule};
use crate::pipelines::variables::{Owner, Setting, save};
use crate::projects::Project;
use crate::store::pipelines::Filter;
use crate::time::iso;
use crate::{store, time};

type Address = Path<(String, i64)>;
type VariableAddress = Path<(String, i64, String)>;

pub fn routes() -> Router<App> {
    let one =
        |rest: &str| format!("/api/v4/projects/{{id}}/pipeline_schedules/{{schedule_id}}{rest}");
    Router::new()
        .route("/api/v4/projects/{id}/pipeline_schedules", get(list).post(create))
        .route(&one(""), get(show).put(update).delete(delete))
        .route(&one("/pipelines"), get(pipelines))
        .route(&one("/take_ownership"), post(take_ownership))
        .route(&one("/play"), post(play))
        .route(&one("/variables"), post(create_variable))
        .route(
            &one("/variables/{key}"),
            get(show_variable).put(update_variable).delete(delete_variable),
        )
}

/// Who, beside its owner, may do something to a schedule.
#[derive(Clone, Copy)]
enum Others {
    Readers,
    Developers,
    Maintainers,
    /// It runs with its owner's rights, so others have to take it over before they change it.
    Nobody,
}

async fn find(
    app: &App,
    caller: &Caller,
    project: &str,
    id: i64,
    others: Others,
) -> ApiResult<(Project, Schedule)> {
    let action =
        if matches!(others, Others::Readers) { Action::ReadPipeline } else { Action::RunPipeline };
    let project = access::project(app, caller, project, action).await?;
    let schedule = store::schedules::find(&app.db, project.id, id).await?;
    let schedule = schedule.ok_or_else(|| ApiError::not_found("Pipeline Schedule"))?;
    match others {
        _ if caller.user_id() == Some(schedule.owner_id) => {}
        Others::Readers | Others::Developers => {}
        Others::Maintainers => access::authorize(app, caller, &project, Action::ManageCi).await?,
        Others::Nobody => {
            return Err(ApiError::forbidden_because("take ownership of the schedule first"));
        }
    }
    Ok((project, schedule))
}

async fn summary(app: &App, schedule: &Schedule) -> ApiResult<Value> {
    Ok(json!({
        "id": schedule.id,
        "description": schedule.description,
        "ref": schedule.ref_name,
        "cron": schedule.cron,
        "cron_timezone": schedule.cron_timezone,
        "next_run_at": iso(schedule.next_run_at),
        "active": schedule.active,
        "created_at": iso(schedule.created_at),
        "updated_at": iso(schedule.updated_at),
        "owner": users::basic_by_id(app, Some(schedule.owner_id)).await?,
    }))
}

async fn entity(
    app: &App,
    caller: &Caller,
    project: &Project,
    schedule: &Schedule,
) -> ApiResult<Value> {
    let filter = Filter { schedule_id: Some(schedule.id), ..Filter::of(project.id) };
    let last = store::pipelines::first(&app.db, &filter).await?;
    let mut more =
        json!({ "last_pipeline": last.map(|pipeline| basic_json(app, project, &pipeline)) });
    let action = if caller.user_id() == Some(schedule.owner_id) {
        Action::RunPipeline
    } else {
        Action::ManageCi
    };
    if access::can(app, caller, project, action).await? {
        let settings =
            store::variables::of_owners(&app.db, &app.sealer, &[Owner::Schedule(schedule.id)])
                .await?;
        more["variables"] = settings.iter().map(|setting| plain_json(&setting.variable)).collect();
        more["inputs"] = schedule
            .inputs
            .iter()
            .map(|(name, value)| json!({ "name": name, "value": value }))
            .collect();
    }
    Ok(joined(summary(app, schedule).await?, more))
}

/// Applies the request's fields, and stores the schedule if it is valid.
async fn edit(
    app: &App,
    caller: &Caller,
    project: &Project,
    mut schedule: Schedule,
    params: &Params,
) -> ApiResult<Value> {
    set(&mut schedule.description, params.string("description")?);
    set(&mut schedule.cron, params.string("cron")?);
    set(&mut schedule.cron_timezone, filled(params, "cron_timezone")?);
    set(&mut schedule.active, params.bool("active")?);
    if let Some(name) = params.string("ref")? {
        let found = app.repositories.open(project.id).find_ref(&name).await?;
        let found = found
            .ok_or_else(|| ApiError::validation("ref", "is no branch or tag of this project"))?;
        access::authorize_ref(app, caller, project, found.kind, &found.name).await?;
        schedule.ref_name = found.kind.qualify(&found.name);
    }
    for input in params.objects("inputs")? {
        let name = input.required("name")?;
        match input.value("value").filter(|_| input.bool("destroy").ok().flatten() != Some(true)) {
            Some(value) => schedule.inputs.insert(name, value.clone()),
            None => schedule.inputs.remove(&name),
        };
    }
    let schedule = schedules::save(app, schedule).await?;
    entity(app, caller, project, &schedule).await
}

async fn list(
    State(app): State<App>,
    caller: Caller,
    Path(id): Path<String>,
    page: Page,
    params: Params,
) -> ApiResult {
    let project = access::project(&app, &caller, &id, Action::ReadPipeline).await?;
    let mut all = store::schedules::of_project(&app.db, project.id).await?;
    match filled(&params, "scope")?.as_deref() {
        None => {}
        Some(scope @ ("active" | "inactive")) => all.retain(|it| it.active == (scope == "active")),
        Some(_) => return Err(not_a_choice("scope")),
    }
    let mut items = Vec::new();
    for schedule in all.iter().skip(page.offset() as usize).take(page.limit() as usize) {
        items.push(summary(&app, schedule).await?);
    }
    Ok(page.respond(items, all.len() as i64))
}

async fn create(
    State(app): State<App>,
    caller: Caller,
    Path(id): Path<String>,
    params: Params,
) -> ApiResult {
    let project = access::project(&app, &caller, &id, Action::RunPipeline).await?;
    for name in ["description", "ref", "cron"] {
        params.required(name)?;
    }
    let schedule = Schedule::new(project.id, caller.user()?.id, time::now());
    created(edit(&app, &caller, &project, schedule, &params).await?)
}

async fn show(
    State(app): State<App>,
    caller: Caller,
    Path((id, schedule_id)): Address,
) -> ApiResult {
    let (project, schedule) = find(&app, &caller, &id, schedule_id, Others::Readers).await?;
    ok(entity(&app, &caller, &project, &schedule).await?)
}

async fn pipelines(
    State(app): State<App>,
    caller: Caller,
    Path((id, schedule_id)): Address,
    page: Page,
    params: Params,
) -> ApiResult {
    let (project, schedule) = find(&app, &caller, &id, schedule_id, Others::Readers).await?;
    let filter = Filter { schedule_id: Some(schedule.id), ..filter(&project, &params)? };
    respond_with_list(&app, &project, &filter, &page).await
}

async fn update(
    State(app): State<App>,
    caller: Caller,
    Path((id, schedule_id)): Address,
    params: Params,
) -> ApiResult {
    let (project, schedule) = find(&app, &caller, &id, schedule_id, Others::Nobody).await?;
    ok(edit(&app, &caller, &project, schedule, &params).await?)
}

async fn take_ownership(
    State(app): State<App>,
    caller: Caller,
    Path((id, schedule_id)): Address,
) -> ApiResult {
    let (project, schedule) = find(&app, &caller, &id, schedule_id, Others::Maintainers).await?;
    let schedule =
        schedules::save(&app, Schedule { owner_id: caller.user()?.id, ..schedule }).await?;
    created(entity(&app, &caller, &project, &schedule).await?)
}

async fn play(
    State(app): State<App>,
    caller: Caller,
    Path((id, schedule_id)): Address,
) -> ApiResult {
    let (project, schedule) = find(&app, &caller, &id, schedule_id, Others::Developers).await?;
    schedules::start(&app, &project, &schedule, caller.user()?, None).await?;
    created(json!({ "message": "201 Created" }))
}

async fn delete(
    State(app): State<App>,
    caller: Caller,
    Path((id, schedule_id)): Address,
) -> ApiResult {
    let (_, schedule) = find(&app, &caller, &id, schedule_id, Others::Maintainers).await?;
    store::schedules::delete(&app.db, schedule.id).await?;
    no_content()
}

async fn create_variable(
    State(app): State<App>,
    caller: Caller,
    Path((id, schedule_id)): Address,
    params: Params,
) -> ApiResult {
    let (_, schedule) = find(&app, &caller, &id, schedule_id, Others::Nobody).await?;
    let setting = Setting::new(Owner::Schedule(schedule.id), variables::new_variable(&params)?);
    save(&app, &setting).await?;
    created(plain_json(&setting.variable))
}

async fn show_variable(
    State(app): State<App>,
    caller: Caller,
    Path((id, schedule_id, key)): VariableAddress,
    params: Params,
) -> ApiResult {
    let (_, schedule) = find(&app, &caller, &id, schedule_id, Others::Maintainers).await?;
    ok(plain_json(
        &variables::find(&app, Owner::Schedule(schedule.id), &key, &params).await?.variable,
    ))
}

async fn update_variable(
    State(app): State<App>,
    caller: Caller,
    Path((id, schedule_id, key)): VariableAddress,
    params: Params,
) -> ApiResult {
    let (_, schedule) = find(&app, &caller, &id, schedule_id, Others::Nobody).await?;
    let mut setting = variables::find(&app, Owner::Schedule(schedule.id), &key, &params).await?;
    variables::edit_variable(&mut setting.variable, &params)?;
    save(&app, &setting).await?;
    ok(plain_json(&setting.variable))
}

async fn delete_variable(
    State(app): State<App>,
    caller: Caller,
    Path((id, schedule_id, key)): VariableAddress,
    params: Params,
) -> ApiResult {
    let (_, schedule) = find(&app, &caller, &id, schedule_id, Others::Maintainers).await?;
    let setting = variables::find(&app, Owner::Schedule(schedule.id), &key, &params).await?;
    store::variables::delete(&app.db, setting.id).await?;
    with_status(StatusCode::ACCEPTED, plain_json(&setting.variable))
}
