use anyhow::{Context, Result};

use super::filter::{Filter, Order};
use super::members::Viewer;
use super::projects::BELOW_NAMESPACE;
use super::{Row, Sql, Tx, Value, args, json, pipelines};
use crate::access::Action;
use crate::git::Sha;
use crate::merge::{Comparison, MergeRequest, State};
use crate::pipelines::Pipeline;

#[derive(Default)]
pub struct Query {
    pub project_id: Option<i64>,
    /// Only in the projects whose merge requests this viewer may read.
    pub viewer: Option<Viewer>,
    /// Only in the projects below this group.
    pub ancestor_id: Option<i64>,
    pub state: Option<State>,
    pub iids: Option<Vec<i64>>,
    pub author_id: Option<i64>,
    pub source_branch: Option<String>,
    pub target_branch: Option<String>,
    pub labels: Vec<String>,
    pub search: Option<String>,
    pub created_after: Option<i64>,
    pub created_before: Option<i64>,
    pub updated_after: Option<i64>,
    pub updated_before: Option<i64>,
    pub order: Order,
}

/// Taken before any change to a merge request or to whether it is on a train.
pub async fn lock(tx: &Tx, id: i64) -> Result<Option<MergeRequest>> {
    tx.lock("merge_request", id).await?;
    find(tx, id).await
}

/// Gives it the project's next number.
pub async fn insert(tx: &Tx, new: MergeRequest) -> Result<MergeRequest> {
    tx.lock("merge_request_numbers", new.project_id).await?;
    let sql = "SELECT COALESCE(MAX(iid), 0) + 1 FROM merge_requests WHERE project_id = $1";
    let iid: i64 = tx.one(sql, args![new.project_id]).await?.at(0)?;
    let mut columns = changing_columns(&new);
    columns.extend([
        ("project_id", new.project_id.into()),
        ("iid", iid.into()),
        ("author_id", new.author_id.into()),
        ("source_branch", (&new.source_branch).into()),
        ("created_at", new.created_at.into()),
    ]);
    let (names, values): (Vec<&str>, Vec<Value>) = columns.into_iter().unzip();
    let sql = format!(
        "INSERT INTO merge_requests ({}) VALUES ({}) RETURNING id",
        names.join(", "),
        super::in_list(1, names.len())
    );
    Ok(MergeRequest { id: tx.one(&sql, values).await?.at(0)?, iid, ..new })
}

pub async fn update(tx: &Tx, request: &MergeRequest) -> Result<()> {
    let (names, mut values): (Vec<&str>, Vec<Value>) =
        changing_columns(request).into_iter().unzip();
    let assignments: Vec<String> =
        names.iter().zip(1..).map(|(name, number)| format!("{name} = ${number}")).collect();
    values.push(request.id.into());
    let sql = format!(
        "UPDATE merge_requests SET {} WHERE id = ${}",
        assignments.join(", "),
        values.len()
    );
    tx.execute(&sql, values).await.map(drop)
}

pub async fn remember_comparison(db: &dyn Sql, id: i64, comparison: &Comparison) -> Result<()> {
    db.execute(
        "UPDATE merge_requests SET comparison = $2 WHERE id = $1",
        args![id, json(comparison)],
    )
    .await
    .map(drop)
}

pub async fn find(db: &dyn Sql, id: i64) -> Result<Option<MergeRequest>> {
    Ok(select(db, "id = $1", args![id]).await?.pop())
}

pub async fn find_by_iid(db: &dyn Sql, project_id: i64, iid: i64) -> Result<Option<MergeRequest>> {
    Ok(select(db, "project_id = $1 AND iid = $2", args![project_id, iid]).await?.pop())
}

/// Those that are open or being merged.
pub async fn unfinished(db: &dyn Sql, project_id: i64) -> Result<Vec<MergeRequest>> {
    select(db, "project_id = $1 AND state IN ('opened', 'locked')", args![project_id]).await
}

pub async fn unfinished_from(
    db: &dyn Sql,
    project_id: i64,
    source_branch: &str,
) -> Result<Vec<MergeRequest>> {
    let condition = "project_id = $1 AND source_branch = $2 AND state IN ('opened', 'locked')";
    select(db, condition, args![project_id, source_branch]).await
}

/// Those for which the server has something left to do.
pub async fn in_progress(db: &dyn Sql) -> Result<Vec<MergeRequest>> {
    select(
        db,
        "state = 'locked' OR auto_merge IS NOT NULL OR pipeline_due_for IS NOT NULL",
        args![],
    )
    .await
}

/// One page, and how many there are in all.
pub async fn list(
    db: &dyn Sql,
    query: &Query,
    limit: i64,
    offset: i64,
) -> Result<(Vec<MergeRequest>, i64)> {
    let mut filter = Filter::from("merge_requests");
    filter.when("project_id = ?", query.project_id);
    filter.when(
        &format!("project_id IN (SELECT id FROM projects WHERE {BELOW_NAMESPACE})"),
        query.ancestor_id,
    );
    if let Some(viewer) = &query.viewer {
        let readable = viewer.condition(
            &mut filter,
            Action::ReadMergeRequest.least_role(),
            "projects.namespace_id",
            "projects.id",
        );
        filter.and(format!("project_id IN (SELECT id FROM projects WHERE {readable})"));
    }
    filter.when("state = ?", query.state.map(State::as_str));
    filter.when("author_id = ?", query.author_id);
    filter.when("source_branch = ?", query.source_branch.as_ref());
    filter.when("target_branch = ?", query.target_branch.as_ref());
    filter.when("created_at >= ?", query.created_after);
    filter.when("created_at <= ?", query.created_before);
    filter.when("updated_at >= ?", query.updated_after);
    filter.when("updated_at <= ?", query.updated_before);
    filter.search(&["title", "description"], query.search.as_deref());
    for label in &query.labels {
        filter.search(&["labels"], Some(&json(label)));
    }
    if let Some(iids) = &query.iids {
        filter.and(format!(
            "iid IN (0{})",
            iids.iter().map(|iid| format!(", {iid}")).collect::<String>()
        ));
    }
    filter.page(db, &query.order.sql(), limit, offset, merge_request).await
}

/// The latest pipeline of the source branch's tip.
pub async fn branch_pipeline(db: &dyn Sql, request: &MergeRequest) -> Result<Option<Pipeline>> {
    let clauses = "WHERE project_id = $1 AND sha = $2 AND ref_name = $3 AND NOT tag
                   AND source <> 'parent_pipeline' ORDER BY id DESC LIMIT 1";
    let values = args![request.project_id, request.source_sha.as_str(), &request.source_branch];
    Ok(pipelines::select(db, clauses, values).await?.pop())
}

/// The latest pipeline that tested the source branch's tip on a train.
pub async fn train_pipeline(db: &dyn Sql, request: &MergeRequest) -> Result<Option<Pipeline>> {
    let clauses = "WHERE merge_request_id = $1 AND source_sha = $2 AND ref_name = $3
                   AND source <> 'parent_pipeline' ORDER BY id DESC LIMIT 1";
    let values = args![request.id, request.source_sha.as_str(), request.ref_path("train")];
    Ok(pipelines::select(db, clauses, values).await?.pop())
}

async fn select(db: &dyn Sql, condition: &str, values: Vec<Value>) -> Result<Vec<MergeRequest>> {
    let sql = format!("SELECT * FROM merge_requests WHERE {condition} ORDER BY id");
    db.all(&sql, values).await?.iter().map(merge_request).collect()
}

fn changing_columns(request: &MergeRequest) -> Vec<(&'static str, Value)> {
    vec![
        ("state", request.state.as_str().into()),
        ("title", (&request.title).into()),
        ("description", (&request.description).into()),
        ("labels", json(&request.labels).into()),
        ("target_branch", (&request.target_branch).into()),
        ("source_sha", request.source_sha.as_str().into()),
        ("revision", request.revision.into()),
        ("squash", request.squash.into()),
        ("remove_source_branch", request.remove_source_branch.into()),
        ("pipeline_id", request.pipeline_id.into()),
        ("pipeline_due_for", request.pipeline_due_for.into()),
        ("auto_merge", request.auto_merge.as_ref().map(json).into()),
        ("landing", request.landing.as_ref().map(json).into()),
        ("merge_error", (&request.merge_error).into()),
        ("finished_by", request.finished_by.into()),
        ("finished_at", request.finished_at.into()),
        ("updated_at", request.updated_at.into()),
    ]
}

fn merge_request(row: &Row) -> Result<MergeRequest> {
    Ok(MergeRequest {
        id: row.get("id")?,
        project_id: row.get("project_id")?,
        iid: row.get("iid")?,
        author_id: row.get("author_id")?,
        state: State::parse(&row.get::<String>("state")?)
            .context("a merge request has an unknown state")?,
        title: row.get("title")?,
        description: row.get("description")?,
        labels: row.json("labels")?,
        source_branch: row.get("source_branch")?,
        target_branch: row.get("target_branch")?,
        source_sha: Sha::parse(&row.get::<String>("source_sha")?)
            .context("a merge request has no commit")?,
        revision: row.get("revision")?,
        squash: row.get("squash")?,
        remove_source_branch: row.get("remove_source_branch")?,
        pipeline_id: row.get("pipeline_id")?,
        pipeline_due_for: row.get("pipeline_due_for")?,
        auto_merge: row.json("auto_merge")?,
        landing: row.json("landing")?,
        comparison: row.json("comparison")?,
        merge_error: row.get("merge_error")?,
        finished_by: row.get("finished_by")?,
        finished_at: row.get("finished_at")?,
        created_at: row.get("created_at")?,
        updated_at: row.get("updated_at")?,
    })
}
