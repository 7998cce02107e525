//! Loads what the rules need to know, and turns their verdicts into GitLab's answers.

use super::policy::{self, Standing, Verdict};
use super::protection::RefRules;
use super::{Action, Caller, Role, User};
use crate::api::{ApiError, ApiResult};
use crate::app::App;
use crate::git::RefKind;
use crate::projects::{Namespace, NamespaceKind, Project};
use crate::{store, time};

/// The project with this id or full path, if the caller may do `action` in it.
pub async fn project(
    app: &App,
    caller: &Caller,
    id_or_path: &str,
    action: Action,
) -> ApiResult<Project> {
    let found = match id_or_path.parse() {
        Ok(id) => store::projects::find(&app.db, id).await?,
        Err(_) => store::projects::find_by_path(&app.db, id_or_path).await?,
    };
    let project = found.ok_or_else(|| ApiError::not_found("Project"))?;
    authorize(app, caller, &project, action).await?;
    Ok(project)
}

pub async fn authorize(
    app: &App,
    caller: &Caller,
    project: &Project,
    action: Action,
) -> ApiResult<()> {
    enforce(verdict(app, caller, project, action).await?, caller, "Project")
}

pub async fn can(app: &App, caller: &Caller, project: &Project, action: Action) -> ApiResult<bool> {
    Ok(verdict(app, caller, project, action).await? == Verdict::Allow)
}

/// The group with this id or full path, if the caller has the role `least` in it. With `None` it is
/// enough that they may see it.
pub async fn group(
    app: &App,
    caller: &Caller,
    id_or_path: &str,
    least: impl Into<Option<Role>>,
) -> ApiResult<Namespace> {
    let found = find_namespace(app, id_or_path)
        .await?
        .filter(|namespace| namespace.kind == NamespaceKind::Group);
    admit(app, caller, found, least.into(), "Group").await
}

/// As [`group`], for personal namespaces too.
pub async fn namespace(
    app: &App,
    caller: &Caller,
    id_or_path: &str,
    least: Option<Role>,
) -> ApiResult<Namespace> {
    admit(app, caller, find_namespace(app, id_or_path).await?, least, "Namespace").await
}

/// Refuses to start or steer a pipeline on a protected ref that the caller could not change.
pub async fn authorize_ref(
    app: &App,
    caller: &Caller,
    project: &Project,
    kind: RefKind,
    name: &str,
) -> ApiResult<()> {
    if ref_rules(app, caller, project).await?.may_run_pipeline(kind, name) {
        return Ok(());
    }
    Err(ApiError::forbidden_because(format!(
        "You do not have sufficient permission to run a pipeline on '{name}'."
    )))
}

pub async fn is_protected(
    app: &App,
    project: &Project,
    kind: RefKind,
    name: &str,
) -> ApiResult<bool> {
    Ok(ref_rules(app, &Caller::Anonymous, project).await?.is_protected(kind, name))
}

/// A job stands here for the user it runs for, so check an [`Action`] first.
pub async fn ref_rules(app: &App, caller: &Caller, project: &Project) -> ApiResult<RefRules> {
    let user = acting_user(app, caller).await?;
    Ok(RefRules {
        protections: store::protections::of_project(&app.db, project.id).await?,
        default_branch: project.default_branch.clone(),
        role: role_in_project(app, user.as_ref(), project).await?,
        is_admin: user.is_some_and(|user| user.is_admin),
    })
}

/// The highest of the user's roles in the project and the groups above it.
pub async fn role_in_project(
    app: &App,
    user: Option<&User>,
    project: &Project,
) -> ApiResult<Option<Role>> {
    role(app, user, project.namespace_id, Some(project.id)).await
}

async fn role_in_group(
    app: &App,
    user: Option<&User>,
    group: &Namespace,
) -> ApiResult<Option<Role>> {
    role(app, user, group.id, None).await
}

async fn role(
    app: &App,
    user: Option<&User>,
    namespace_id: i64,
    project_id: Option<i64>,
) -> ApiResult<Option<Role>> {
    match user.filter(|user| !user.blocked) {
        None => Ok(None),
        Some(user) if user.is_admin => Ok(Some(Role::Owner)),
        Some(user) => Ok(store::members::highest_role(
            &app.db,
            user.id,
            namespace_id,
            project_id,
            time::now(),
        )
        .await?),
    }
}

/// The user who is calling, or for whom the calling job runs.
pub async fn acting_user(app: &App, caller: &Caller) -> ApiResult<Option<User>> {
    Ok(match caller {
        Caller::User(user) => Some(user.clone()),
        Caller::Job(job) if let Some(id) = job.user_id => store::users::find(&app.db, id).await?,
        Caller::Job(_) | Caller::Anonymous => None,
    })
}

async fn verdict(
    app: &App,
    caller: &Caller,
    project: &Project,
    action: Action,
) -> ApiResult<Verdict> {
    let user = acting_user(app, caller).await?;
    let role = role_in_project(app, user.as_ref(), project).await?;
    let is_active = user.is_some_and(|user| !user.blocked);
    let standing = match caller {
        Caller::User(_) if is_active => Standing::User(role),
        Caller::User(_) | Caller::Anonymous => Standing::Anonymous,
        Caller::Job(job) if job.project_id == project.id => Standing::OwnJob(role),
        Caller::Job(job)
            if is_active
                && store::projects::admits_jobs_of(&app.db, project.id, job.project_id).await? =>
        {
            Standing::InvitedJob(role)
        }
        Caller::Job(_) => Standing::ForeignJob,
    };
    Ok(policy::decide(standing, project.visibility, project.settings.public_jobs, action))
}

async fn find_namespace(app: &App, id_or_path: &str) -> ApiResult<Option<Namespace>> {
    Ok(match id_or_path.parse() {
        Ok(id) => store::namespaces::find(&app.db, id).await?,
        Err(_) => store::namespaces::find_by_path(&app.db, id_or_path).await?,
    })
}

async fn admit(
    app: &App,
    caller: &Caller,
    found: Option<Namespace>,
    least: Option<Role>,
    what: &'static str,
) -> ApiResult<Namespace> {
    let namespace = found.ok_or_else(|| ApiError::not_found(what))?;
    let user = caller.user().ok();
    let role = role_in_group(app, user, &namespace).await?;
    enforce(
        policy::decide_in_group(role, user.is_some(), namespace.visibility, least),
        caller,
        what,
    )?;
    Ok(namespace)
}

fn enforce(verdict: Verdict, caller: &Caller, what: &'static str) -> ApiResult<()> {
    match (verdict, caller) {
        (Verdict::Allow, _) => Ok(()),
        (Verdict::Hide, _) => Err(ApiError::not_found(what)),
        (Verdict::Deny, Caller::Anonymous) => Err(ApiError::unauthorized()),
        (Verdict::Deny, _) => Err(ApiError::forbidden()),
    }
}
