//! What pipeline processing reads and writes about jobs, and what pipelines ask of each other.

use anyhow::{Context, Result, ensure};

use super::{Row, Sql, Tx, Value, args, in_list, jobs, json};
use crate::ci_config;
use crate::events::Event;
use crate::job::Job;
use crate::pipelines::Request;

/// The configuration of each of a pipeline's jobs.
pub async fn plan(db: &dyn Sql, pipeline_id: i64) -> Result<Vec<ci_config::Job>> {
    let sql = "SELECT spec FROM jobs WHERE pipeline_id = $1 AND NOT retried ORDER BY stage_idx, id";
    db.all(sql, args![pipeline_id]).await?.iter().map(|row| row.json("spec")).collect()
}

pub async fn spec(db: &dyn Sql, job_id: i64) -> Result<ci_config::Job> {
    let row = db.optional("SELECT spec FROM jobs WHERE id = $1", args![job_id]).await?;
    row.context("the job is gone")?.json("spec")
}

/// The latest attempt of each of a pipeline's jobs.
pub async fn latest_jobs(db: &dyn Sql, pipeline_id: i64) -> Result<Vec<Job>> {
    jobs::select(
        db,
        "WHERE pipeline_id = $1 AND NOT retried ORDER BY stage_idx, id",
        args![pipeline_id],
    )
    .await
}

pub async fn latest_named(db: &dyn Sql, pipeline_id: i64, names: &[&str]) -> Result<Vec<Job>> {
    let clauses =
        format!("WHERE pipeline_id = $1 AND NOT retried AND name IN ({})", in_list(2, names.len()));
    let args = [pipeline_id.into()].into_iter().chain(names.iter().copied().map(Value::from));
    jobs::select(db, &clauses, args.collect()).await
}

/// The newest successful job of that name on a ref.
pub async fn latest_success(
    db: &dyn Sql,
    project_id: i64,
    ref_name: &str,
    name: &str,
) -> Result<Option<Job>> {
    // CROSS JOIN makes SQLite go through the ref's pipelines, and not through all successful jobs.
    let clauses = "WHERE id = (SELECT jobs.id FROM pipelines CROSS JOIN jobs
                   WHERE pipelines.project_id = $1 AND ref_name = $2 AND pipeline_id = pipelines.id
                   AND jobs.name = $3 AND jobs.status = 'success' AND NOT retried
                   ORDER BY pipelines.id DESC LIMIT 1)";
    Ok(jobs::select(db, clauses, args![project_id, ref_name, name]).await?.pop())
}

/// The jobs that have changed since a pass last saw them.
pub async fn unseen(db: &dyn Sql, pipeline_id: i64) -> Result<Vec<Job>> {
    jobs::select(db, "WHERE pipeline_id = $1 AND pass = 0", args![pipeline_id]).await
}

pub async fn seen_after(db: &dyn Sql, pipeline_id: i64, pass: i64) -> Result<Vec<Job>> {
    jobs::select(db, "WHERE pipeline_id = $1 AND pass > $2", args![pipeline_id, pass]).await
}

/// Records that `pass` has seen the job, unless it has changed again. `lock_version` stays, so
/// that a runner's update does not lose a race against mere bookkeeping.
pub async fn stamp(tx: &Tx, job: &Job, pass: i64) -> Result<()> {
    let sql = "UPDATE jobs SET pass = $3 WHERE id = $1 AND lock_version = $2";
    tx.execute(sql, args![job.id, job.lock_version, pass]).await.map(drop)
}

/// Marks an attempt as replaced, and returns its configuration.
pub async fn retire(tx: &Tx, job_id: i64) -> Result<ci_config::Job> {
    let sql = "UPDATE jobs SET retried = TRUE, lock_version = lock_version + 1
               WHERE id = $1 AND NOT retried RETURNING spec";
    let rows = tx.all(sql, args![job_id]).await?;
    ensure!(rows.len() == 1, "job {job_id} was already retried");
    rows[0].json("spec")
}

/// Keeps the cause of a trigger job's failure, as it has no log to tell it.
pub async fn explain_failure(tx: &Tx, job_id: i64, message: &str) -> Result<()> {
    let sql = "UPDATE jobs SET failure_message = $2 WHERE id = $1";
    tx.execute(sql, args![job_id, message.replace('\0', "")]).await.map(drop)
}

pub async fn failure_message(db: &dyn Sql, job_id: i64) -> Result<Option<String>> {
    db.one("SELECT failure_message FROM jobs WHERE id = $1", args![job_id]).await?.at(0)
}

/// When each latest attempt started and finished.
pub async fn running_periods(db: &dyn Sql, pipeline_id: i64) -> Result<Vec<(i64, i64)>> {
    let sql = "SELECT started_at, finished_at FROM jobs WHERE pipeline_id = $1 AND NOT retried
               AND started_at IS NOT NULL AND finished_at IS NOT NULL";
    db.all(sql, args![pipeline_id]).await?.iter().map(|row| Ok((row.at(0)?, row.at(1)?))).collect()
}

/// The delayed jobs that are due, grouped by pipeline.
pub async fn delayed_until(db: &dyn Sql, now: i64) -> Result<Vec<Job>> {
    let mut due =
        jobs::select(db, "WHERE status = 'scheduled' AND scheduled_at <= $1", args![now]).await?;
    due.sort_by_key(|job| job.pipeline_id);
    Ok(due)
}

pub async fn pending_triggers(db: &dyn Sql) -> Result<Vec<Job>> {
    jobs::select(db, "WHERE bridge = TRUE AND status = 'pending'", args![]).await
}

/// The trigger jobs that wait for a pipeline that has been deleted, perhaps with its project.
pub async fn orphaned_triggers(db: &dyn Sql) -> Result<Vec<Job>> {
    let clauses =
        "WHERE bridge = TRUE AND status = 'running' AND NOT EXISTS (SELECT 1 FROM pipelines
                   WHERE upstream_id = jobs.pipeline_id AND upstream_job_id = jobs.id)";
    jobs::select(db, clauses, args![]).await
}

/// Does nothing if the pipeline has been deleted.
pub async fn request(tx: &Tx, pipeline_id: i64, request: Request) -> Result<()> {
    let sql = "INSERT INTO pipeline_requests (pipeline_id, request) SELECT id, $2 FROM pipelines WHERE id = $1";
    tx.notify(Event::Pipeline(pipeline_id));
    tx.execute(sql, args![pipeline_id, json(&request)]).await.map(drop)
}

/// Removes a pipeline's requests, and returns them oldest first.
pub async fn take_requests(tx: &Tx, pipeline_id: i64) -> Result<Vec<Request>> {
    let sql = "DELETE FROM pipeline_requests WHERE pipeline_id = $1 RETURNING id, request";
    let mut rows = tx.all(sql, args![pipeline_id]).await?;
    rows.sort_by_key(|row| row.get::<i64>("id").ok());
    rows.iter().map(|row| row.json("request")).collect()
}

/// Whether a pass would have anything to do.
pub async fn is_due(db: &dyn Sql, pipeline_id: i64) -> Result<bool> {
    let sql = "SELECT EXISTS (SELECT 1 FROM jobs WHERE pipeline_id = $1 AND pass = 0)
                   OR EXISTS (SELECT 1 FROM pipeline_requests WHERE pipeline_id = $1)";
    db.one(sql, args![pipeline_id]).await?.at(0)
}

pub async fn pipelines_to_process(db: &dyn Sql) -> Result<Vec<i64>> {
    let sql = "SELECT pipeline_id FROM jobs WHERE pass = 0 UNION SELECT pipeline_id FROM pipeline_requests";
    db.all(sql, args![]).await?.iter().map(|row: &Row| row.at(0)).collect()
}
