//! Creating, changing and deleting a project together with its repository.

use super::groups::check_ceiling;
use super::{Project, names};
use crate::api::{ApiError, ApiResult};
use crate::app::App;
use crate::events::Event;
use crate::git::is_valid_ref_name;
use crate::store;

pub async fn create(app: &App, project: Project) -> ApiResult<Project> {
    validate(&project)?;
    let tx = app.db.begin().await?;
    if !store::namespaces::claim_path(&tx, Some(project.namespace_id), &project.full_path).await? {
        return Err(ApiError::validation("path", "has already been taken"));
    }
    check_ceiling(&tx, Some(project.namespace_id), project.visibility).await?;
    let project = store::projects::insert(&tx, project).await?;
    // Before the commit, so that no crash leaves a project without a repository.
    app.repositories.open(project.id).create(&project.default_branch).await?;
    tx.commit().await?;
    Ok(project)
}

/// Changes a project under a lock, so that two edits of different settings both hold.
pub async fn update(
    app: &App,
    id: i64,
    change: &(dyn Fn(&mut Project) -> ApiResult<()> + Sync),
) -> ApiResult<Project> {
    let tx = app.db.begin().await?;
    tx.lock("project", id).await?;
    let mut project =
        store::projects::find(&tx, id).await?.ok_or_else(|| ApiError::not_found("Project"))?;
    let former_default = project.default_branch.clone();
    change(&mut project)?;
    validate(&project)?;
    check_ceiling(&tx, Some(project.namespace_id), project.visibility).await?;
    store::projects::update(&tx, &project).await?;
    tx.notify(Event::Project(id));
    tx.commit().await?;
    if project.default_branch != former_default {
        app.repositories.open(id).set_head(&project.default_branch).await?;
    }
    Ok(project)
}

/// A clone checks out the default branch, so it must exist as soon as any branch does.
pub async fn check_default_branch(app: &App, project: &Project, branch: &str) -> ApiResult<()> {
    let repo = app.repositories.open(project.id);
    if repo.branch_tip(branch).await?.is_none() && repo.has_branches().await? {
        return Err(ApiError::validation("default_branch", "does not exist"));
    }
    Ok(())
}

/// Its pipelines go with it, so the runners of its jobs are refused at their next call and stop.
pub async fn delete(app: &App, id: i64) -> ApiResult<()> {
    store::projects::delete(&app.db, id).await?;
    app.events.publish(Event::ProjectDeleted(id));
    Ok(app.repositories.open(id).remove().await?)
}

fn validate(project: &Project) -> ApiResult<()> {
    names::check_name("name", &project.name)?;
    names::check_path("path", &project.path)?;
    names::check_text("description", &project.description)?;
    if !is_valid_ref_name(&project.default_branch) {
        return Err(ApiError::validation("default_branch", "is not a valid branch name"));
    }
    project.settings.validate()
}
