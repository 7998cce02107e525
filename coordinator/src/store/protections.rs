use anyhow::Result;

use super::{Row, Sql, args};
use crate::access::protection::{Level, Protection};
use crate::git::RefKind;

pub async fn of_project(db: &dyn Sql, project_id: i64) -> Result<Vec<Protection>> {
    let sql = "SELECT * FROM protected_refs WHERE project_id = $1 ORDER BY id";
    db.all(sql, args![project_id]).await?.iter().map(protection).collect()
}

pub async fn find(
    db: &dyn Sql,
    project_id: i64,
    kind: RefKind,
    pattern: &str,
) -> Result<Option<Protection>> {
    let sql = "SELECT * FROM protected_refs WHERE project_id = $1 AND kind = $2 AND pattern = $3";
    db.optional(sql, args![project_id, kind.as_str(), pattern])
        .await?
        .as_ref()
        .map(protection)
        .transpose()
}

/// False if the pattern is protected already.
pub async fn insert(db: &dyn Sql, project_id: i64, new: &Protection) -> Result<bool> {
    let sql = "INSERT INTO protected_refs (project_id, kind, pattern, push_level, merge_level, allow_force_push)
               VALUES ($1, $2, $3, $4, $5, $6) ON CONFLICT DO NOTHING";
    let values = args![
        project_id,
        new.kind.as_str(),
        &new.pattern,
        new.push as i64,
        new.merge as i64,
        new.allow_force_push
    ];
    Ok(db.execute(sql, values).await? == 1)
}

pub async fn update(db: &dyn Sql, changed: &Protection) -> Result<()> {
    let sql = "UPDATE protected_refs SET push_level = $2, merge_level = $3, allow_force_push = $4 WHERE id = $1";
    db.execute(
        sql,
        args![changed.id, changed.push as i64, changed.merge as i64, changed.allow_force_push],
    )
    .await
    .map(drop)
}

pub async fn delete(db: &dyn Sql, id: i64) -> Result<()> {
    db.execute("DELETE FROM protected_refs WHERE id = $1", args![id]).await.map(drop)
}

fn protection(row: &Row) -> Result<Protection> {
    let level = |column| anyhow::Ok(Level::from_number(row.get(column)?).unwrap_or(Level::NoOne));
    Ok(Protection {
        id: row.get("id")?,
        kind: if row.get::<String>("kind")? == RefKind::Tag.as_str() {
            RefKind::Tag
        } else {
            RefKind::Branch
        },
        pattern: row.get("pattern")?,
        push: level("push_level")?,
        merge: level("merge_level")?,
        allow_force_push: row.get("allow_force_push")?,
    })
}
