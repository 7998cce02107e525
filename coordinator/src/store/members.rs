use anyhow::{Context, Result};

use super::filter::Filter;
use super::{Row, Sql, Tx, args, users};
use crate::access::members::{Member, Scope};
use crate::access::{Role, User};

const SELECT: &str = "SELECT u.*, m.access_level, m.created_at AS joined_at, m.expires_at
                      FROM members m JOIN users u ON u.id = m.user_id";

/// The memberships that count at the time `now` in a namespace, or in a project of it.
fn applying(namespace: &str, project: &str, now: &str) -> String {
    format!(
        "(m.project_id = {project}
          OR m.namespace_id IN (SELECT ancestor_id FROM namespace_ancestors a WHERE a.namespace_id = {namespace}))
         AND (m.expires_at IS NULL OR m.expires_at > {now})"
    )
}

/// Whom a listing of groups or projects is for. The default is an anonymous visitor.
#[derive(Clone, Debug, Default)]
pub struct Viewer {
    pub user: Option<User>,
    /// Only those in which the user has at least this role, even for an administrator.
    pub least_role: Option<Role>,
    pub now: i64,
}

impl Viewer {
    /// Keeps the groups or projects that the viewer may see.
    pub(super) fn restrict(&self, filter: &mut Filter, namespace: &str, project: &str) {
        let visible = self.condition(filter, Role::Guest, namespace, project);
        filter.and(visible);
    }

    /// The policy in SQL, for what visitors may read and members may from the role `needed` on.
    pub(super) fn condition(
        &self,
        filter: &mut Filter,
        needed: Role,
        namespace: &str,
        project: &str,
    ) -> String {
        let user = match (&self.user, self.least_role) {
            (None, None) => return "visibility = 'public'".to_owned(),
            (None, Some(_)) => return "FALSE".to_owned(),
            (Some(user), None) if user.is_admin => return "TRUE".to_owned(),
            (Some(user), _) => filter.bind(user.id),
        };
        let applying = applying(namespace, project, &filter.bind(self.now));
        let level = self.least_role.map_or(needed, |least| least.max(needed)).level();
        let is_member = format!(
            "EXISTS (SELECT 1 FROM members m
                     WHERE m.user_id = {user} AND m.access_level >= {level} AND {applying})"
        );
        match self.least_role {
            Some(_) => is_member,
            None => format!("visibility IN ('public', 'internal') OR {is_member}"),
        }
    }
}

pub async fn highest_role(
    db: &dyn Sql,
    user_id: i64,
    namespace_id: i64,
    project_id: Option<i64>,
    now: i64,
) -> Result<Option<Role>> {
    let sql = format!(
        "SELECT MAX(m.access_level) FROM members m WHERE m.user_id = $1 AND {}",
        applying("$2", "$3", "$4")
    );
    let level: Option<i64> =
        db.one(&sql, args![user_id, namespace_id, project_id, now]).await?.at(0)?;
    Ok(level.and_then(Role::from_level))
}

pub async fn direct(db: &dyn Sql, scope: Scope, now: i64) -> Result<Vec<Member>> {
    let (column, id) = key(scope);
    let sql = format!(
        "{SELECT} WHERE m.{column} = $1 AND (m.expires_at IS NULL OR m.expires_at > $2) ORDER BY u.id"
    );
    db.all(&sql, args![id, now]).await?.iter().map(member).collect()
}

/// Also the members of the groups above, each user once with their highest role.
pub async fn with_inherited(db: &dyn Sql, scope: Scope, now: i64) -> Result<Vec<Member>> {
    let sql =
        format!("{SELECT} WHERE {} ORDER BY u.id, m.access_level DESC", applying("$1", "$2", "$3"));
    let rows = db.all(&sql, args![scope.namespace_id, scope.project_id, now]).await?;
    let mut members = rows.iter().map(member).collect::<Result<Vec<_>>>()?;
    members.dedup_by_key(|member| member.user.id);
    Ok(members)
}

pub async fn put(
    tx: &Tx,
    scope: Scope,
    user_id: i64,
    role: Role,
    expires_at: Option<i64>,
    now: i64,
) -> Result<()> {
    let (column, id) = key(scope);
    let sql = format!(
        "INSERT INTO members ({column}, user_id, access_level, expires_at, created_at) VALUES ($1, $2, $3, $4, $5)
         ON CONFLICT ({column}, user_id) DO UPDATE SET access_level = $3, expires_at = $4"
    );
    tx.execute(&sql, args![id, user_id, role.level(), expires_at, now]).await.map(drop)
}

/// Whoever leaves a group also leaves its subgroups and projects, as in GitLab.
pub async fn delete(tx: &Tx, scope: Scope, user_id: i64) -> Result<()> {
    let sql = match scope.project_id {
        Some(_) => "DELETE FROM members WHERE user_id = $2 AND project_id = $1",
        None => {
            "DELETE FROM members WHERE user_id = $2
             AND COALESCE(namespace_id, (SELECT p.namespace_id FROM projects p WHERE p.id = project_id))
                 IN (SELECT a.namespace_id FROM namespace_ancestors a WHERE a.ancestor_id = $1)"
        }
    };
    tx.execute(sql, args![key(scope).1, user_id]).await.map(drop)
}

fn key(scope: Scope) -> (&'static str, i64) {
    scope.project_id.map_or(("namespace_id", scope.namespace_id), |id| ("project_id", id))
}

fn member(row: &Row) -> Result<Member> {
    Ok(Member {
        user: users::user(row)?,
        role: Role::from_level(row.get("access_level")?)
            .context("a member has an unknown access level")?,
        created_at: row.get("joined_at")?,
        expires_at: row.get("expires_at")?,
    })
}
