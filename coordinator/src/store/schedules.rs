//! Pipeline schedules.

use anyhow::Result;

use super::{Db, Row, Sql, Tx, Value, args, in_list, json};
use crate::pipelines::schedules::Schedule;

fn schedule(row: &Row) -> Result<Schedule> {
    Ok(Schedule {
        id: row.get("id")?,
        project_id: row.get("project_id")?,
        owner_id: row.get("owner_id")?,
        description: row.get("description")?,
        ref_name: row.get("ref_name")?,
        cron: row.get("cron")?,
        cron_timezone: row.get("cron_timezone")?,
        inputs: row.json("inputs")?,
        active: row.get("active")?,
        next_run_at: row.get("next_run_at")?,
        created_at: row.get("created_at")?,
        updated_at: row.get("updated_at")?,
    })
}

async fn select(db: &dyn Sql, clauses: &str, args: Vec<Value>) -> Result<Vec<Schedule>> {
    let sql = format!("SELECT * FROM pipeline_schedules {clauses}");
    db.all(&sql, args).await?.iter().map(schedule).collect()
}

pub async fn of_project(db: &dyn Sql, project_id: i64) -> Result<Vec<Schedule>> {
    select(db, "WHERE project_id = $1 ORDER BY id", args![project_id]).await
}

pub async fn find(db: &dyn Sql, project_id: i64, id: i64) -> Result<Option<Schedule>> {
    Ok(select(db, "WHERE project_id = $1 AND id = $2", args![project_id, id]).await?.pop())
}

pub async fn due(db: &dyn Sql, now: i64) -> Result<Vec<Schedule>> {
    select(db, "WHERE active AND next_run_at <= $1 ORDER BY next_run_at", args![now]).await
}

const FIELDS: &str = "project_id, owner_id, description, ref_name, cron, cron_timezone, inputs, \
    active, next_run_at, created_at, updated_at";

fn fields(it: &Schedule) -> Vec<Value> {
    args![
        it.project_id,
        it.owner_id,
        &it.description,
        &it.ref_name,
        &it.cron,
        &it.cron_timezone,
        json(&it.inputs),
        it.active,
        it.next_run_at,
        it.created_at,
        it.updated_at,
    ]
}

pub async fn insert(tx: &Tx, schedule: &Schedule) -> Result<i64> {
    let values = fields(schedule);
    let places = in_list(1, values.len());
    let sql = format!("INSERT INTO pipeline_schedules ({FIELDS}) VALUES ({places}) RETURNING id");
    tx.one(&sql, values).await?.at(0)
}

pub async fn update(db: &dyn Sql, schedule: &Schedule) -> Result<()> {
    let values = [args![schedule.id], fields(schedule)].concat();
    let places = in_list(2, values.len() - 1);
    let sql = format!("UPDATE pipeline_schedules SET ({FIELDS}) = ({places}) WHERE id = $1");
    db.execute(&sql, values).await.map(drop)
}

/// Sets the next time, unless an edit has already done so.
pub async fn advance(db: &Db, schedule: &Schedule, next_run_at: i64) -> Result<()> {
    let sql = "UPDATE pipeline_schedules SET next_run_at = $3 WHERE id = $1 AND next_run_at = $2";
    db.execute(sql, args![schedule.id, schedule.next_run_at, next_run_at]).await.map(drop)
}

pub async fn delete(db: &dyn Sql, id: i64) -> Result<()> {
    db.execute("DELETE FROM pipeline_schedules WHERE id = $1", args![id]).await.map(drop)
}
