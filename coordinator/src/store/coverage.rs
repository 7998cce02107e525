//! The coverage that jobs reported in their logs.

use std::collections::HashMap;

use anyhow::Result;

use super::{Sql, Tx, Value, args, in_list};

/// Has a new job's log searched once it finishes.
pub async fn expect(tx: &Tx, job_id: i64) -> Result<()> {
    tx.execute("UPDATE jobs SET coverage_due = TRUE WHERE id = $1", args![job_id]).await.map(drop)
}

pub async fn due(db: &dyn Sql) -> Result<Vec<i64>> {
    let sql = "SELECT id FROM jobs WHERE coverage_due AND finished_at IS NOT NULL LIMIT 1000";
    db.all(sql, args![]).await?.iter().map(|row| row.at(0)).collect()
}

pub async fn record(db: &dyn Sql, job_id: i64, percent: Option<f64>) -> Result<()> {
    let sql = "UPDATE jobs SET coverage_due = FALSE, coverage = $2 WHERE id = $1";
    db.execute(sql, args![job_id, percent]).await.map(drop)
}

pub async fn of_jobs(db: &dyn Sql, ids: &[i64]) -> Result<HashMap<i64, f64>> {
    let sql = format!(
        "SELECT id, coverage FROM jobs WHERE id IN ({}) AND coverage IS NOT NULL",
        in_list(1, ids.len())
    );
    let rows = db.all(&sql, ids.iter().map(Value::from).collect()).await?;
    rows.iter().map(|row| Ok((row.at(0)?, row.at(1)?))).collect()
}

/// The average of the latest attempts that have one.
pub async fn of_pipeline(db: &dyn Sql, id: i64) -> Result<Option<f64>> {
    let sql = "SELECT AVG(coverage) FROM jobs WHERE pipeline_id = $1 AND coverage IS NOT NULL AND NOT retried";
    db.one(sql, args![id]).await?.at(0)
}
