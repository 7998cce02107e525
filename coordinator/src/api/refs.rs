//! Branches and tags.

use axum::extract::{Path, State};
use axum::routing::get;
use axum::{Extension, Router};
use serde_json::{Value, json};

use super::reply::{created, joined, no_content, ok};
use super::{ApiResult, Page, Params, commits};
use crate::access::{self, Action, Caller};
use crate::app::App;
use crate::git::{Ref, RefKind, Sha};
use crate::projects::{Project, refs};

type Kind = Extension<RefKind>;
type Address = Path<(String, String)>;

pub fn routes() -> Router<App> {
    let branches = Router::new()
        .route("/api/v4/projects/{id}/repository/branches", get(list).post(create))
        .route("/api/v4/projects/{id}/repository/branches/{name}", get(show).delete(delete));
    let tags = Router::new()
        .route("/api/v4/projects/{id}/repository/tags", get(list).post(create))
        .route("/api/v4/projects/{id}/repository/tags/{name}", get(show).delete(delete));
    branches.layer(Extension(RefKind::Branch)).merge(tags.layer(Extension(RefKind::Tag)))
}

async fn entities(
    app: &App,
    caller: &Caller,
    project: &Project,
    kind: RefKind,
    refs: &[Ref],
) -> ApiResult<Vec<Value>> {
    let repo = app.repositories.open(project.id);
    let rules = access::ref_rules(app, caller, project).await?;
    let tips = repo.commits(&refs.iter().map(|found| &found.commit).collect::<Vec<&Sha>>()).await?;
    let mut merged = Vec::new();
    if kind == RefKind::Branch
        && let Some(default) = repo.branch_tip(&project.default_branch).await?
    {
        merged = repo.branches_merged_into(&default).await?;
        merged.retain(|branch| branch.commit != default);
    }
    let entity = |Ref { name, commit, target, message, .. }: &Ref| {
        let common = json!({
            "name": name,
            "commit": tips.iter().find(|tip| tip.id == *commit).map(|tip| commits::entity(app, project, tip)),
            "protected": rules.is_protected(kind, name),
        });
        let (developers_can_push, developers_can_merge) = rules.open_to_developers(name);
        let own = match kind {
            RefKind::Tag => json!({ "target": target, "message": message, "release": null }),
            RefKind::Branch => json!({
                "default": *name == project.default_branch,
                "merged": merged.iter().any(|branch| branch.name == *name),
                "developers_can_push": developers_can_push,
                "developers_can_merge": developers_can_merge,
                "can_push": caller.user().is_ok() && rules.may_push(kind, name),
                "web_url": project.web_url(app),
            }),
        };
        joined(common, own)
    };
    Ok(refs.iter().map(entity).collect())
}

async fn entity(app: &App, caller: &Caller, project: &Project, found: Ref) -> ApiResult<Value> {
    Ok(entities(app, caller, project, found.kind, &[found]).await?.pop().unwrap_or_default())
}

/// GitLab's search: text anywhere in the name, or tied to an end with `^` or `$`.
fn matches_search(name: &str, search: &str) -> bool {
    let ends = format!("^{name}$").to_lowercase();
    ends.contains(&search.to_lowercase())
}

async fn list(
    State(app): State<App>,
    caller: Caller,
    Extension(kind): Kind,
    Path(id): Path<String>,
    page: Page,
    params: Params,
) -> ApiResult {
    let project = access::project(&app, &caller, &id, Action::FetchCode).await?;
    let search = params.string("search")?.unwrap_or_default();
    let mut all = app.repositories.open(project.id).refs(kind).await?;
    all.retain(|found| matches_search(&found.name, &search));
    if matches!(params.string("sort")?.as_deref(), Some("desc")) {
        all.reverse();
    }
    let total = all.len() as i64;
    let shown: Vec<Ref> =
        all.into_iter().skip(page.offset() as usize).take(page.limit() as usize).collect();
    Ok(page.respond(entities(&app, &caller, &project, kind, &shown).await?, total))
}

async fn show(
    State(app): State<App>,
    caller: Caller,
    Extension(kind): Kind,
    Path((id, name)): Address,
) -> ApiResult {
    let project = access::project(&app, &caller, &id, Action::FetchCode).await?;
    ok(entity(&app, &caller, &project, refs::find(&app, &project, kind, &name).await?).await?)
}

async fn create(
    State(app): State<App>,
    caller: Caller,
    Extension(kind): Kind,
    Path(id): Path<String>,
    params: Params,
) -> ApiResult {
    let project = access::project(&app, &caller, &id, Action::PushCode).await?;
    let name = params.required(if kind == RefKind::Tag { "tag_name" } else { "branch" })?;
    let (revision, message) =
        (params.required("ref")?, params.string("message")?.unwrap_or_default());
    let made =
        refs::create(&app, &project, caller.user()?, (kind, &name), &revision, &message).await?;
    created(entity(&app, &caller, &project, made).await?)
}

async fn delete(
    State(app): State<App>,
    caller: Caller,
    Extension(kind): Kind,
    Path((id, name)): Address,
) -> ApiResult {
    let project = access::project(&app, &caller, &id, Action::PushCode).await?;
    refs::delete(&app, &project, caller.user()?, kind, &name).await?;
    no_content()
}
