//! Adding, changing and removing the members of groups and projects.

use super::policy::{self, MemberChange};
use super::{Role, User};
use crate::api::{ApiError, ApiResult};
use crate::app::App;
use crate::projects::{Namespace, Project};
use crate::{store, time};

#[derive(Clone, Debug)]
pub struct Member {
    pub user: User,
    pub role: Role,
    pub created_at: i64,
    pub expires_at: Option<i64>,
}

/// The group or project that somebody is a member of.
#[derive(Clone, Copy, Debug)]
pub struct Scope {
    /// The group, or the namespace that the project is in.
    pub namespace_id: i64,
    pub project_id: Option<i64>,
    /// A top-level group has nobody above it to step in.
    needs_an_owner: bool,
}

impl Scope {
    pub fn group(group: &Namespace) -> Self {
        Self { namespace_id: group.id, project_id: None, needs_an_owner: group.parent_id.is_none() }
    }

    pub fn project(project: &Project) -> Self {
        Self {
            namespace_id: project.namespace_id,
            project_id: Some(project.id),
            needs_an_owner: false,
        }
    }

    fn manager(self) -> Role {
        if self.project_id.is_some() { Role::Maintainer } else { Role::Owner }
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Edit {
    Add {
        role: Role,
        expires_at: Option<i64>,
    },
    /// An `expires_at` of `None` keeps the date that is set.
    Change {
        role: Role,
        expires_at: Option<Option<i64>>,
    },
    Remove,
}

/// Returns the member as they are now, or `None` once removed.
pub async fn edit(
    app: &App,
    actor: &User,
    scope: Scope,
    user_id: i64,
    edit: Edit,
) -> ApiResult<Option<Member>> {
    let now = time::now();
    let tx = app.db.begin().await?;
    tx.lock("members", scope.namespace_id).await?;
    let actor_role = if actor.is_admin {
        Some(Role::Owner)
    } else {
        store::members::highest_role(&tx, actor.id, scope.namespace_id, scope.project_id, now)
            .await?
    };
    let members = store::members::direct(&tx, scope, now).await?;
    let before = members.iter().find(|member| member.user.id == user_id);
    let (role, expires_at) = match edit {
        Edit::Add { role, expires_at } => (Some(role), expires_at),
        Edit::Change { role, expires_at } => {
            (Some(role), expires_at.unwrap_or(before.and_then(|old| old.expires_at)))
        }
        Edit::Remove => (None, None),
    };

    let change = MemberChange {
        from: before.map(|member| member.role),
        to: role,
        is_own: actor.id == user_id,
    };
    if !policy::may_change_member(actor_role, scope.manager(), change) {
        return Err(ApiError::forbidden());
    }
    match (edit, before) {
        (Edit::Add { .. }, Some(_)) => return Err(ApiError::conflict("Member already exists")),
        (Edit::Change { .. } | Edit::Remove, None) => return Err(ApiError::not_found("Member")),
        _ => {}
    }
    if expires_at.is_some_and(|end| end <= now) {
        return Err(ApiError::validation("expires_at", "must be in the future"));
    }
    let lasting_owner =
        |role: Option<Role>, end: Option<i64>| role == Some(Role::Owner) && end.is_none();
    let another_owner = members
        .iter()
        .any(|other| other.user.id != user_id && lasting_owner(Some(other.role), other.expires_at));
    if scope.needs_an_owner && !another_owner && !lasting_owner(role, expires_at) {
        return Err(ApiError::forbidden_because("A top-level group must keep at least one owner."));
    }

    let user =
        store::users::find(&tx, user_id).await?.ok_or_else(|| ApiError::not_found("User"))?;
    match role {
        Some(role) => store::members::put(&tx, scope, user_id, role, expires_at, now).await?,
        None => store::members::delete(&tx, scope, user_id).await?,
    }
    tx.commit().await?;
    let created_at = before.map_or(now, |member| member.created_at);
    Ok(role.map(|role| Member { user, role, created_at, expires_at }))
}
