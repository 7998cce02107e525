//! Groups and personal namespaces.

use super::names;
use crate::access::members::Scope;
use crate::access::{Role, User, Visibility};
use crate::api::{ApiError, ApiResult};
use crate::app::App;
use crate::store::{self, Tx};
use crate::time;

/// As in GitLab.
const MAX_DEPTH: usize = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NamespaceKind {
    Group,
    User,
}

impl NamespaceKind {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Group => "group",
            Self::User => "user",
        }
    }
}

#[derive(Clone, Debug)]
pub struct Namespace {
    pub id: i64,
    pub parent_id: Option<i64>,
    pub kind: NamespaceKind,
    pub name: String,
    pub path: String,
    pub full_path: String,
    pub description: String,
    pub visibility: Visibility,
    pub created_at: i64,
}

impl Namespace {
    /// A private group that is not stored yet.
    pub fn new_group(parent: Option<&Namespace>, name: String, path: String) -> Self {
        Self {
            id: 0,
            parent_id: parent.map(|parent| parent.id),
            kind: NamespaceKind::Group,
            name,
            full_path: parent
                .map_or_else(|| path.clone(), |parent| format!("{}/{path}", parent.full_path)),
            path,
            description: String::new(),
            visibility: Visibility::Private,
            created_at: time::now(),
        }
    }

    pub fn web_url(&self, app: &App) -> String {
        format!("{}/{}", app.external_url, self.full_path)
    }

    fn validate(&self) -> ApiResult<()> {
        names::check_name("name", &self.name)?;
        names::check_text("description", &self.description)?;
        if self.full_path.split('/').count() > MAX_DEPTH && self.parent_id.is_some() {
            return Err(ApiError::validation(
                "parent_id",
                format!("has more than {MAX_DEPTH} levels of groups"),
            ));
        }
        match self.parent_id {
            Some(_) => names::check_path("path", &self.path),
            None => names::check_top_level_path("path", &self.path),
        }
    }
}

/// Whoever makes a top-level group owns it. A subgroup has the members of the groups above it.
pub async fn create(app: &App, creator: &User, group: Namespace) -> ApiResult<Namespace> {
    group.validate()?;
    let tx = app.db.begin().await?;
    if !store::namespaces::claim_path(&tx, group.parent_id, &group.full_path).await? {
        return Err(ApiError::validation("path", "has already been taken"));
    }
    check_ceiling(&tx, group.parent_id, group.visibility).await?;
    let group = store::namespaces::insert(&tx, group).await?;
    if group.parent_id.is_none() {
        store::members::put(
            &tx,
            Scope::group(&group),
            creator.id,
            Role::Owner,
            None,
            group.created_at,
        )
        .await?;
    }
    tx.commit().await?;
    Ok(group)
}

pub async fn update(
    app: &App,
    id: i64,
    change: &(dyn Fn(&mut Namespace) -> ApiResult<()> + Sync),
) -> ApiResult<Namespace> {
    let tx = app.db.begin().await?;
    store::namespaces::lock(&tx, Some(id)).await?;
    let mut group =
        store::namespaces::find(&tx, id).await?.ok_or_else(|| ApiError::not_found("Group"))?;
    change(&mut group)?;
    group.validate()?;
    check_ceiling(&tx, group.parent_id, group.visibility).await?;
    if store::namespaces::widest_child(&tx, id).await? > group.visibility {
        return Err(ApiError::validation(
            "visibility_level",
            "cannot be lower than that of a project or subgroup",
        ));
    }
    store::namespaces::update(&tx, &group).await?;
    tx.commit().await?;
    Ok(group)
}

/// Deletes the group with all of its subgroups and projects.
pub async fn delete(app: &App, group: &Namespace) -> ApiResult<()> {
    for project_id in store::projects::ids_below(&app.db, group.id).await? {
        super::delete(app, project_id).await?;
    }
    Ok(store::namespaces::delete(&app.db, group.id).await?)
}

/// Nothing is more visible than the group that it is in, whose name it would give away.
pub(super) async fn check_ceiling(
    tx: &Tx,
    parent_id: Option<i64>,
    visibility: Visibility,
) -> ApiResult<()> {
    let Some(parent_id) = parent_id else { return Ok(()) };
    store::namespaces::lock(tx, Some(parent_id)).await?;
    let parent = store::namespaces::find(tx, parent_id)
        .await?
        .ok_or_else(|| ApiError::not_found("Namespace"))?;
    if parent.kind == NamespaceKind::Group && visibility > parent.visibility {
        let rule = format!(
            "{} is not allowed in a {} group",
            visibility.as_str(),
            parent.visibility.as_str()
        );
        return Err(ApiError::validation("visibility_level", rule));
    }
    Ok(())
}
