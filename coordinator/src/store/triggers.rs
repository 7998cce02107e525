//! Trigger tokens.

use anyhow::Result;

use super::{Row, Sql, Tx, Value, args};
use crate::pipelines::triggers::Trigger;

fn trigger(row: &Row) -> Result<Trigger> {
    Ok(Trigger {
        id: row.get("id")?,
        project_id: row.get("project_id")?,
        owner_id: row.get("owner_id")?,
        description: row.get("description")?,
        sealed_token: row.get("sealed_token")?,
        expires_at: row.get("expires_at")?,
        last_used_at: row.get("last_used_at")?,
        created_at: row.get("created_at")?,
        updated_at: row.get("updated_at")?,
    })
}

async fn select(db: &dyn Sql, condition: &str, args: Vec<Value>) -> Result<Vec<Trigger>> {
    let sql = format!("SELECT * FROM triggers WHERE {condition} ORDER BY id");
    db.all(&sql, args).await?.iter().map(trigger).collect()
}

pub async fn of_project(db: &dyn Sql, project_id: i64) -> Result<Vec<Trigger>> {
    select(db, "project_id = $1", args![project_id]).await
}

pub async fn find(db: &dyn Sql, project_id: i64, id: i64) -> Result<Option<Trigger>> {
    Ok(select(db, "project_id = $1 AND id = $2", args![project_id, id]).await?.pop())
}

pub async fn find_by_digest(db: &dyn Sql, digest: &str) -> Result<Option<Trigger>> {
    Ok(select(db, "token_digest = $1", args![digest]).await?.pop())
}

pub async fn insert(tx: &Tx, it: &Trigger, digest: &str) -> Result<i64> {
    let sql = "INSERT INTO triggers
               (project_id, owner_id, description, token_digest, sealed_token, expires_at, created_at, updated_at)
               VALUES ($1, $2, $3, $4, $5, $6, $7, $7) RETURNING id";
    let args = args![
        it.project_id,
        it.owner_id,
        &it.description,
        digest,
        &it.sealed_token,
        it.expires_at,
        it.created_at
    ];
    tx.one(sql, args).await?.at(0)
}

pub async fn update(db: &dyn Sql, it: &Trigger) -> Result<()> {
    let sql = "UPDATE triggers SET description = $2, updated_at = $3 WHERE id = $1";
    db.execute(sql, args![it.id, &it.description, it.updated_at]).await.map(drop)
}

pub async fn mark_used(db: &dyn Sql, id: i64, now: i64) -> Result<()> {
    db.execute("UPDATE triggers SET last_used_at = $2 WHERE id = $1", args![id, now])
        .await
        .map(drop)
}

pub async fn delete(db: &dyn Sql, id: i64) -> Result<()> {
    db.execute("DELETE FROM triggers WHERE id = $1", args![id]).await.map(drop)
}
