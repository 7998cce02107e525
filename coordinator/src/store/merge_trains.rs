use anyhow::Result;

use super::filter::{Filter, Order};
use super::{Row, Sql, Tx, Value, args, json};
use crate::merge::train::{Build, Car};
use crate::merge::{Intent, MergeRequest};
use crate::pipelines::Pipeline;

#[derive(Default)]
pub struct Query {
    pub project_id: i64,
    pub target_branch: Option<String>,
    pub merged: Option<bool>,
    pub order: Order,
}

pub async fn insert(tx: &Tx, request: &MergeRequest, intent: &Intent, now: i64) -> Result<()> {
    let sql = "INSERT INTO merge_train_cars (project_id, merge_request_id, target_branch, status, intent, created_at, updated_at)
               VALUES ($1, $2, $3, 'riding', $4, $5, $5)";
    tx.execute(
        sql,
        args![request.project_id, request.id, &request.target_branch, json(intent), now],
    )
    .await
    .map(drop)
}

/// The train goes on without it at once. The row stays until its pipeline has been canceled.
pub async fn mark_leaving(tx: &Tx, id: i64, now: i64) -> Result<()> {
    set_status(tx, id, "leaving", now).await
}

pub async fn mark_merged(tx: &Tx, id: i64, now: i64) -> Result<()> {
    set_status(tx, id, "merged", now).await
}

async fn set_status(tx: &Tx, id: i64, status: &str, now: i64) -> Result<()> {
    let sql = "UPDATE merge_train_cars SET status = $2, updated_at = $3 WHERE id = $1 AND status = 'riding'";
    tx.execute(sql, args![id, status, now]).await.map(drop)
}

/// Does nothing unless the car still rides with the build that `car` shows.
pub async fn replace_build(db: &dyn Sql, car: &Car, build: Option<&Build>, now: i64) -> Result<()> {
    let sql = "UPDATE merge_train_cars SET build = $3, updated_at = $4
               WHERE id = $1 AND status = 'riding' AND COALESCE(build, '') LIKE $2";
    let present = car.build.as_ref().map_or(String::new(), |build| format!("%{}%", build.key));
    db.execute(sql, args![car.id, present, build.map(json), now]).await.map(drop)
}

pub async fn delete(db: &dyn Sql, id: i64) -> Result<()> {
    db.execute("DELETE FROM merge_train_cars WHERE id = $1", args![id]).await.map(drop)
}

/// The project and target branch of every train that has work left.
pub async fn unfinished(db: &dyn Sql) -> Result<Vec<(i64, String)>> {
    let sql =
        "SELECT DISTINCT project_id, target_branch FROM merge_train_cars WHERE status <> 'merged'";
    db.all(sql, args![]).await?.iter().map(|row| Ok((row.at(0)?, row.at(1)?))).collect()
}

/// From the front of the train to its end.
pub async fn riding(db: &dyn Sql, project_id: i64, target_branch: &str) -> Result<Vec<Car>> {
    let condition =
        "project_id = $1 AND target_branch = $2 AND status <> 'merged' AND status = 'riding'";
    select(db, condition, args![project_id, target_branch]).await
}

pub async fn leaving(db: &dyn Sql, project_id: i64, target_branch: &str) -> Result<Vec<Car>> {
    let condition =
        "project_id = $1 AND target_branch = $2 AND status <> 'merged' AND status = 'leaving'";
    select(db, condition, args![project_id, target_branch]).await
}

/// The car in which a merge request rides, or in which it was merged.
pub async fn car_of(db: &dyn Sql, merge_request_id: i64) -> Result<Option<Car>> {
    Ok(select(db, "merge_request_id = $1 AND status <> 'leaving'", args![merge_request_id])
        .await?
        .pop())
}

/// The ids of a car's pipeline and of those that it triggered on its own commit.
pub async fn pipelines_sharing_commit(db: &dyn Sql, pipeline: &Pipeline) -> Result<Vec<i64>> {
    let sql =
        "SELECT id FROM pipelines WHERE project_id = $1 AND sha = $2 AND (id = $3 OR root_id = $3)";
    let rows = db.all(sql, args![pipeline.project_id, &pipeline.sha, pipeline.id]).await?;
    rows.iter().map(|row| row.at(0)).collect()
}

/// One page, and how many there are in all.
pub async fn list(db: &dyn Sql, query: &Query, limit: i64, offset: i64) -> Result<(Vec<Car>, i64)> {
    let mut filter = Filter::from("merge_train_cars");
    filter.and("status <> 'leaving'");
    filter.when("project_id = ?", Some(query.project_id));
    filter.when("target_branch = ?", query.target_branch.as_ref());
    filter.when("(status = 'merged') = ?", query.merged);
    filter.page(db, &query.order.sql(), limit, offset, car).await
}

async fn select(db: &dyn Sql, condition: &str, values: Vec<Value>) -> Result<Vec<Car>> {
    db.all(&format!("SELECT * FROM merge_train_cars WHERE {condition} ORDER BY id"), values)
        .await?
        .iter()
        .map(car)
        .collect()
}

fn car(row: &Row) -> Result<Car> {
    Ok(Car {
        id: row.get("id")?,
        project_id: row.get("project_id")?,
        merge_request_id: row.get("merge_request_id")?,
        target_branch: row.get("target_branch")?,
        merged: row.get::<String>("status")? == "merged",
        intent: row.json("intent")?,
        build: row.json("build")?,
        created_at: row.get("created_at")?,
        updated_at: row.get("updated_at")?,
    })
}
