use anyhow::Result;

use super::filter::{Filter, Order};
use super::members::Viewer;
use super::{Row, Sql, Tx, args};
use crate::access::Visibility;
use crate::projects::{Namespace, NamespaceKind};

#[derive(Default)]
pub struct Query {
    pub viewer: Viewer,
    pub groups_only: bool,
    pub top_level_only: bool,
    pub parent_id: Option<i64>,
    pub ancestor_id: Option<i64>,
    pub search: Option<String>,
    pub order: Order,
}

/// Guards the names and the visibility of what is directly in a namespace, or at the top level.
pub async fn lock(tx: &Tx, id: Option<i64>) -> Result<()> {
    tx.lock("namespace", id.unwrap_or(0)).await
}

/// Whether no namespace or project has this path. It then stays free until the transaction ends.
pub async fn claim_path(tx: &Tx, parent_id: Option<i64>, full_path: &str) -> Result<bool> {
    lock(tx, parent_id).await?;
    let sql = "SELECT id FROM namespaces WHERE lower(full_path) = lower($1)
               UNION ALL SELECT id FROM projects WHERE lower(full_path) = lower($1)";
    Ok(tx.optional(sql, args![full_path]).await?.is_none())
}

pub async fn insert(tx: &Tx, new: Namespace) -> Result<Namespace> {
    let sql = "INSERT INTO namespaces (parent_id, kind, name, path, full_path, description, visibility, created_at)
               VALUES ($1, $2, $3, $4, $5, $6, $7, $8) RETURNING id";
    let (kind, visibility) = (new.kind.as_str(), new.visibility.as_str());
    let values = args![
        new.parent_id,
        kind,
        &new.name,
        &new.path,
        &new.full_path,
        &new.description,
        visibility,
        new.created_at
    ];
    let id: i64 = tx.one(sql, values).await?.at(0)?;
    let sql = "INSERT INTO namespace_ancestors (namespace_id, ancestor_id)
               SELECT $1, ancestor_id FROM namespace_ancestors WHERE namespace_id = $2 UNION ALL SELECT $1, $1";
    tx.execute(sql, args![id, new.parent_id]).await?;
    Ok(Namespace { id, ..new })
}

pub async fn update(tx: &Tx, group: &Namespace) -> Result<()> {
    let sql = "UPDATE namespaces SET name = $2, description = $3, visibility = $4 WHERE id = $1";
    tx.execute(sql, args![group.id, &group.name, &group.description, group.visibility.as_str()])
        .await
        .map(drop)
}

pub async fn delete(db: &dyn Sql, id: i64) -> Result<()> {
    db.execute("DELETE FROM namespaces WHERE id = $1", args![id]).await.map(drop)
}

pub async fn find(db: &dyn Sql, id: i64) -> Result<Option<Namespace>> {
    db.optional("SELECT * FROM namespaces WHERE id = $1", args![id])
        .await?
        .as_ref()
        .map(namespace)
        .transpose()
}

pub async fn find_by_path(db: &dyn Sql, full_path: &str) -> Result<Option<Namespace>> {
    let sql = "SELECT * FROM namespaces WHERE lower(full_path) = lower($1)";
    db.optional(sql, args![full_path]).await?.as_ref().map(namespace).transpose()
}

/// The top-level group first, and the namespace itself last.
pub async fn lineage(db: &dyn Sql, id: i64) -> Result<Vec<Namespace>> {
    let sql = "SELECT n.* FROM namespace_ancestors a JOIN namespaces n ON n.id = a.ancestor_id
               WHERE a.namespace_id = $1 ORDER BY length(n.full_path)";
    db.all(sql, args![id]).await?.iter().map(namespace).collect()
}

/// The visibility of the most visible project or subgroup.
pub async fn widest_child(db: &dyn Sql, id: i64) -> Result<Visibility> {
    let sql = "SELECT visibility FROM namespaces WHERE parent_id = $1
               UNION SELECT visibility FROM projects WHERE namespace_id = $1";
    let found: Result<Vec<Visibility>> =
        db.all(sql, args![id]).await?.iter().map(visibility).collect();
    Ok(found?.into_iter().max().unwrap_or_default())
}

pub async fn list(
    db: &dyn Sql,
    query: &Query,
    limit: i64,
    offset: i64,
) -> Result<(Vec<Namespace>, i64)> {
    let mut filter = Filter::from("namespaces");
    query.viewer.restrict(&mut filter, "namespaces.id", "NULL");
    filter.when("kind = ?", query.groups_only.then_some(NamespaceKind::Group.as_str()));
    filter.when("parent_id = ?", query.parent_id);
    filter.when(
        "id <> ? AND id IN (SELECT namespace_id FROM namespace_ancestors WHERE ancestor_id = ?)",
        query.ancestor_id,
    );
    filter.search(&["name", "full_path"], query.search.as_deref());
    if query.top_level_only {
        filter.and("parent_id IS NULL");
    }
    filter.page(db, &query.order.sql(), limit, offset, namespace).await
}

/// What this release does not know counts as private.
pub(super) fn visibility(row: &Row) -> Result<Visibility> {
    Ok(Visibility::parse(&row.get::<String>("visibility")?).unwrap_or_default())
}

fn namespace(row: &Row) -> Result<Namespace> {
    let is_personal = row.get::<String>("kind")? == NamespaceKind::User.as_str();
    Ok(Namespace {
        id: row.get("id")?,
        parent_id: row.get("parent_id")?,
        kind: if is_personal { NamespaceKind::User } else { NamespaceKind::Group },
        name: row.get("name")?,
        path: row.get("path")?,
        full_path: row.get("full_path")?,
        description: row.get("description")?,
        visibility: visibility(row)?,
        created_at: row.get("created_at")?,
    })
}
