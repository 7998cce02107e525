use anyhow::Result;

use super::filter::{Filter, Order};
use super::members::Viewer;
use super::namespaces::visibility;
use super::{Row, Sql, Tx, args, json};
use crate::access::Visibility;
use crate::projects::Project;

pub(super) const BELOW_NAMESPACE: &str =
    "namespace_id IN (SELECT namespace_id FROM namespace_ancestors WHERE ancestor_id = ?)";

#[derive(Default)]
pub struct Query {
    pub viewer: Viewer,
    /// Directly in this namespace.
    pub namespace_id: Option<i64>,
    /// In this namespace or any below it.
    pub ancestor_id: Option<i64>,
    /// On the job token allowlist of this project.
    pub admitted_by: Option<i64>,
    pub visibility: Option<Visibility>,
    pub search: Option<String>,
    pub order: Order,
}

pub async fn insert(tx: &Tx, new: Project) -> Result<Project> {
    let sql = "INSERT INTO projects
               (namespace_id, name, path, full_path, description, visibility, default_branch, settings, created_at)
               VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9) RETURNING id";
    let values = args![
        new.namespace_id,
        &new.name,
        &new.path,
        &new.full_path,
        &new.description,
        new.visibility.as_str(),
        &new.default_branch,
        json(&new.settings),
        new.created_at,
    ];
    Ok(Project { id: tx.one(sql, values).await?.at(0)?, ..new })
}

pub async fn update(tx: &Tx, project: &Project) -> Result<()> {
    let sql = "UPDATE projects SET name = $2, description = $3, visibility = $4, default_branch = $5, settings = $6
               WHERE id = $1";
    let Project { id, name, description, visibility, default_branch, settings, .. } = project;
    tx.execute(
        sql,
        args![id, name, description, visibility.as_str(), default_branch, json(settings)],
    )
    .await
    .map(drop)
}

pub async fn delete(db: &dyn Sql, id: i64) -> Result<()> {
    db.execute("DELETE FROM projects WHERE id = $1", args![id]).await.map(drop)
}

pub async fn find(db: &dyn Sql, id: i64) -> Result<Option<Project>> {
    db.optional("SELECT * FROM projects WHERE id = $1", args![id])
        .await?
        .as_ref()
        .map(project)
        .transpose()
}

pub async fn find_by_path(db: &dyn Sql, full_path: &str) -> Result<Option<Project>> {
    let sql = "SELECT * FROM projects WHERE lower(full_path) = lower($1)";
    db.optional(sql, args![full_path]).await?.as_ref().map(project).transpose()
}

pub async fn ids_below(db: &dyn Sql, namespace_id: i64) -> Result<Vec<i64>> {
    let sql = format!("SELECT id FROM projects WHERE {}", BELOW_NAMESPACE.replace('?', "$1"));
    db.all(&sql, args![namespace_id]).await?.iter().map(|row| row.at(0)).collect()
}

/// One page, and how many there are in all.
pub async fn list(
    db: &dyn Sql,
    query: &Query,
    limit: i64,
    offset: i64,
) -> Result<(Vec<Project>, i64)> {
    let mut filter = Filter::from("projects");
    query.viewer.restrict(&mut filter, "projects.namespace_id", "projects.id");
    filter.when("namespace_id = ?", query.namespace_id);
    filter.when(BELOW_NAMESPACE, query.ancestor_id);
    filter.when(
        "id = ? OR id IN (SELECT source_project_id FROM job_token_allowlist WHERE project_id = ?)",
        query.admitted_by,
    );
    filter.when("visibility = ?", query.visibility.map(Visibility::as_str));
    filter.search(&["name", "full_path"], query.search.as_deref());
    filter.page(db, &query.order.sql(), limit, offset, project).await
}

pub async fn admits_jobs_of(db: &dyn Sql, id: i64, source_id: i64) -> Result<bool> {
    let sql = "SELECT project_id FROM job_token_allowlist WHERE project_id = $1 AND source_project_id = $2";
    Ok(db.optional(sql, args![id, source_id]).await?.is_some())
}

/// False if they were admitted already.
pub async fn admit_jobs_of(db: &dyn Sql, id: i64, source_id: i64) -> Result<bool> {
    let sql = "INSERT INTO job_token_allowlist (project_id, source_project_id) VALUES ($1, $2) ON CONFLICT DO NOTHING";
    Ok(db.execute(sql, args![id, source_id]).await? == 1)
}

/// False if they were not admitted.
pub async fn exclude_jobs_of(db: &dyn Sql, id: i64, source_id: i64) -> Result<bool> {
    let sql = "DELETE FROM job_token_allowlist WHERE project_id = $1 AND source_project_id = $2";
    Ok(db.execute(sql, args![id, source_id]).await? == 1)
}

fn project(row: &Row) -> Result<Project> {
    Ok(Project {
        id: row.get("id")?,
        namespace_id: row.get("namespace_id")?,
        name: row.get("name")?,
        path: row.get("path")?,
        full_path: row.get("full_path")?,
        description: row.get("description")?,
        visibility: visibility(row)?,
        default_branch: row.get("default_branch")?,
        settings: row.json("settings")?,
        created_at: row.get("created_at")?,
    })
}
