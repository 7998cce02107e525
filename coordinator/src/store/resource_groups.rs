//! Resource groups, and the jobs that contend for them.

use anyhow::Result;

use super::{Row, Sql, Tx, Value, args};
use crate::pipelines::ResourceGroup;
use crate::processing::{Contender, ProcessMode};

fn group(row: &Row) -> Result<ResourceGroup> {
    Ok(ResourceGroup {
        id: row.get("id")?,
        project_id: row.get("project_id")?,
        key: row.get("key")?,
        process_mode: row.get::<String>("process_mode")?.parse()?,
        created_at: row.get("created_at")?,
        updated_at: row.get("updated_at")?,
    })
}

async fn select(db: &dyn Sql, condition: &str, args: Vec<Value>) -> Result<Vec<ResourceGroup>> {
    let sql = format!("SELECT * FROM resource_groups WHERE {condition} ORDER BY id");
    db.all(&sql, args).await?.iter().map(group).collect()
}

pub async fn of_project(db: &dyn Sql, project_id: i64) -> Result<Vec<ResourceGroup>> {
    select(db, "project_id = $1", args![project_id]).await
}

pub async fn find(db: &dyn Sql, project_id: i64, key: &str) -> Result<Option<ResourceGroup>> {
    Ok(select(db, "project_id = $1 AND key = $2", args![project_id, key]).await?.pop())
}

pub async fn with_waiting_jobs(db: &dyn Sql) -> Result<Vec<ResourceGroup>> {
    let waiting =
        "SELECT project_id, resource_group FROM jobs WHERE status = 'waiting_for_resource'";
    select(db, &format!("(project_id, key) IN ({waiting})"), args![]).await
}

pub async fn ensure(tx: &Tx, project_id: i64, key: &str, now: i64) -> Result<()> {
    let sql = "INSERT INTO resource_groups (project_id, key, process_mode, created_at, updated_at)
               VALUES ($1, $2, $3, $4, $4) ON CONFLICT DO NOTHING";
    tx.execute(sql, args![project_id, key, ProcessMode::Unordered.as_str(), now]).await.map(drop)
}

pub async fn update(db: &dyn Sql, group: &ResourceGroup) -> Result<()> {
    let sql = "UPDATE resource_groups SET process_mode = $2, updated_at = $3 WHERE id = $1";
    db.execute(sql, args![group.id, group.process_mode.as_str(), group.updated_at]).await.map(drop)
}

/// The group's jobs that hold it or may yet want it, oldest first.
pub async fn contenders(db: &dyn Sql, group: &ResourceGroup) -> Result<Vec<Contender>> {
    let sql =
        "SELECT id, pipeline_id, status FROM jobs WHERE project_id = $1 AND resource_group = $2
               AND status IN ('created', 'scheduled', 'waiting_for_resource', 'pending',
                              'waiting_for_runner_ack', 'running', 'canceling')";
    let contender = |row: &Row| {
        Ok(Contender {
            job_id: row.at(0)?,
            pipeline_id: row.at(1)?,
            status: row.at::<String>(2)?.parse()?,
        })
    };
    let rows = db.all(sql, args![group.project_id, &group.key]).await?;
    let mut contenders = rows.iter().map(contender).collect::<Result<Vec<_>>>()?;
    contenders.sort_by_key(|job| (job.pipeline_id, job.job_id));
    Ok(contenders)
}
