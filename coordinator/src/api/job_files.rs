//! The logs and artifacts of a project's jobs.

use std::ops::Range;

use axum::body::Body;
use axum::extract::{Path, State};
use axum::response::IntoResponse;
use axum::routing::{delete, get, post};
use axum::{Json, Router};
use futures_util::{StreamExt, stream};
use http::header::{
    ACCEPT_RANGES, CONTENT_DISPOSITION, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, RANGE,
};
use http::{HeaderMap, HeaderName, StatusCode};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;
use tokio_util::io::ReaderStream;

use super::{ApiError, ApiResult, Params};
use crate::access::{self, Action, Caller};
use crate::app::App;
use crate::artifacts::Extracted;
use crate::events::Event;
use crate::job::Job;
use crate::store::artifacts::{ARCHIVE, Artifact, TRACE};
use crate::{artifacts, logs, store, time};

/// Of one file, unpacked from an archive.
const MAX_EXTRACTED: u64 = 1 << 30;

pub fn routes() -> Router<App> {
    Router::new()
        .route("/api/v4/projects/{id}/artifacts", delete(delete_all))
        .route("/api/v4/projects/{id}/jobs/{job_id}/trace", get(trace))
        .route("/api/v4/projects/{id}/jobs/{job_id}/erase", post(erase))
        .route("/api/v4/projects/{id}/jobs/{job_id}/artifacts", get(archive).delete(delete_of_job))
        .route("/api/v4/projects/{id}/jobs/{job_id}/artifacts/{*path}", get(one_file).post(keep))
        .route("/api/v4/projects/{id}/jobs/artifacts/{*rest}", get(by_ref))
}

async fn job(app: &App, caller: &Caller, project: &str, id: i64, action: Action) -> ApiResult<Job> {
    let project = access::project(app, caller, project, action).await?;
    let job = store::jobs::find(&app.db, id).await?.filter(|job| job.project_id == project.id);
    let job = job.ok_or_else(|| ApiError::not_found("Job"))?;
    if action == Action::ReadArtifacts {
        artifacts::authorize(app, caller, &project, &job).await?;
    }
    Ok(job)
}

async fn trace(
    State(app): State<App>,
    caller: Caller,
    Path((project, id)): Path<(String, i64)>,
    params: Params,
) -> ApiResult {
    let job = job(&app, &caller, &project, id, Action::ReadPipeline).await?;
    send_log(&app, &job, &params).await
}

pub async fn send_log(app: &App, job: &Job, params: &Params) -> ApiResult {
    let (app, id) = (app.clone(), job.id);
    let count = |key| match params.int(key)? {
        Some(count) => u64::try_from(count).map(Some).map_err(|_| ApiError::invalid(key)),
        None => Ok(None),
    };
    let size = store::logs::size(&app.db, job.id).await? as u64;
    let start = count("byte_offset")?.unwrap_or(0).min(size);
    let end = count("byte_limit")?.map_or(size, |limit| size.min(start.saturating_add(limit)));
    // The first window is read before answering, so that a failure has a status.
    let first = logs::read(&app, job, start, logs::WINDOW.min(end - start)).await?;
    let windows = stream::try_unfold((Some(first), start), move |(ready, offset)| {
        let app = app.clone();
        async move {
            let window = match ready {
                Some(window) => window,
                None if offset >= end => return anyhow::Ok(None),
                None => logs::read_window(&app, id, offset, logs::WINDOW.min(end - offset)).await?,
            };
            let next = offset + window.len() as u64;
            Ok((next > offset).then_some((window, (None, next))))
        }
    });
    Ok(([(CONTENT_TYPE, "text/plain; charset=utf-8")], Body::from_stream(windows)).into_response())
}

async fn erase(
    State(app): State<App>,
    caller: Caller,
    Path((project, id)): Path<(String, i64)>,
) -> ApiResult {
    let job = job(&app, &caller, &project, id, Action::ManageCi).await?;
    let erased = artifacts::erase(&app, &job).await?;
    Ok((StatusCode::CREATED, Json(super::job_entity::job_json(&app, &erased).await?))
        .into_response())
}

async fn archive(
    State(app): State<App>,
    caller: Caller,
    Path((project, id)): Path<(String, i64)>,
    headers: HeaderMap,
    params: Params,
) -> ApiResult {
    let job = job(&app, &caller, &project, id, Action::ReadArtifacts).await?;
    send_artifact(&app, &job, params.string("file_type")?.as_deref().unwrap_or(ARCHIVE), &headers)
        .await
}

async fn one_file(
    State(app): State<App>,
    caller: Caller,
    Path((project, id, path)): Path<(String, i64, String)>,
) -> ApiResult {
    send_entry(&app, &job(&app, &caller, &project, id, Action::ReadArtifacts).await?, &path).await
}

/// `<ref>/download` or `<ref>/raw/<path>`, from the ref's latest successful pipeline.
async fn by_ref(
    State(app): State<App>,
    caller: Caller,
    Path((project, rest)): Path<(String, String)>,
    headers: HeaderMap,
    params: Params,
) -> ApiResult {
    let project = access::project(&app, &caller, &project, Action::ReadArtifacts).await?;
    let raw = rest.split_once("/raw/").map(|(name, path)| (name, Some(path)));
    let target = raw.or(rest.strip_suffix("/download").map(|name| (name, None)));
    let (ref_name, path) = target.ok_or_else(|| ApiError::bare(StatusCode::NOT_FOUND))?;
    let job =
        store::jobs::latest_successful(&app.db, project.id, ref_name, &params.required("job")?)
            .await?;
    let job = job.ok_or_else(|| ApiError::not_found("Job"))?;
    artifacts::authorize(&app, &caller, &project, &job).await?;
    match path {
        Some(path) => send_entry(&app, &job, path).await,
        None => send_artifact(&app, &job, ARCHIVE, &headers).await,
    }
}

/// Shares its route with the files of the archive, one of which may be called `keep`.
async fn keep(
    State(app): State<App>,
    caller: Caller,
    Path((project, id, action)): Path<(String, i64, String)>,
) -> ApiResult<Json<Value>> {
    let job = job(&app, &caller, &project, id, Action::RunPipeline).await?;
    if action != "keep" {
        return Err(ApiError::bare(StatusCode::METHOD_NOT_ALLOWED));
    }
    find(&app, &job, ARCHIVE).await?;
    store::artifacts::keep(&app.db, job.id).await?;
    Ok(Json(super::job_entity::job_json(&app, &job).await?))
}

async fn delete_of_job(
    State(app): State<App>,
    caller: Caller,
    Path((project, id)): Path<(String, i64)>,
) -> ApiResult<StatusCode> {
    let job = job(&app, &caller, &project, id, Action::ManageCi).await?;
    store::artifacts::discard(&app.db, job.id, false).await?;
    app.events.publish(Event::Wake(artifacts::WORKER));
    Ok(StatusCode::NO_CONTENT)
}

async fn delete_all(
    State(app): State<App>,
    caller: Caller,
    Path(project): Path<String>,
) -> ApiResult {
    let project = access::project(&app, &caller, &project, Action::ManageCi).await?;
    store::artifacts::discard_of_project(&app.db, project.id).await?;
    app.events.publish(Event::Wake(artifacts::WORKER));
    Ok((StatusCode::ACCEPTED, Json(serde_json::json!({ "message": "202 Accepted" })))
        .into_response())
}

async fn find(app: &App, job: &Job, file_type: &str) -> ApiResult<Artifact> {
    let file = store::artifacts::find(&app.db, job.id, file_type).await?;
    // A job token may read artifacts, and not logs.
    let file = file
        .filter(|file| file.file_type != TRACE && file.expire_at.is_none_or(|at| at > time::now()));
    file.ok_or_else(|| ApiError::not_found("Artifacts"))
}

pub async fn send_artifact(
    app: &App,
    job: &Job,
    file_type: &str,
    request: &HeaderMap,
) -> ApiResult {
    let file = find(app, job, file_type).await?;
    let size = file.size as u64;
    let range = request.get(RANGE).and_then(|value| byte_range(value.to_str().ok()?, size));
    if range.as_ref().is_some_and(Range::is_empty) {
        let refusal = ApiError::bare(StatusCode::RANGE_NOT_SATISFIABLE);
        return Ok(([(CONTENT_RANGE, format!("bytes */{size}"))], refusal).into_response());
    }
    let body = Body::from_stream(app.objects.stream(&file.object_key, range.clone()).await?);
    let (status, length) = match &range {
        Some(range) => (StatusCode::PARTIAL_CONTENT, range.end - range.start),
        None => (StatusCode::OK, size),
    };
    let part = range
        .map(|range| [(CONTENT_RANGE, format!("bytes {}-{}/{size}", range.start, range.end - 1))]);
    Ok((status, attachment(&file.filename, length), part, [(ACCEPT_RANGES, "bytes")], body)
        .into_response())
}

async fn send_entry(app: &App, job: &Job, path: &str) -> ApiResult {
    let file =
        artifacts::extract(app, &find(app, job, ARCHIVE).await?, path, MAX_EXTRACTED).await?;
    let Extracted { file, size, turn } = file.ok_or_else(|| ApiError::not_found("File"))?;
    let parts = ReaderStream::with_capacity(file, 64 << 10);
    let body = Body::from_stream(parts.inspect(move |_| {
        let _held = &turn;
    }));
    Ok((attachment(path.rsplit('/').next().unwrap_or(path), size), body).into_response())
}

/// Always a download: a page that a job wrote must not run on this origin.
fn attachment(filename: &str, size: u64) -> [(HeaderName, String); 3] {
    let is_safe = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
    let plain = filename.replace(|c| !is_safe(c), "_");
    let exact = utf8_percent_encode(filename, NON_ALPHANUMERIC);
    [
        (CONTENT_TYPE, "application/octet-stream".into()),
        (
            CONTENT_DISPOSITION,
            format!("attachment; filename=\"{plain}\"; filename*=UTF-8''{exact}"),
        ),
        (CONTENT_LENGTH, size.to_string()),
    ]
}

/// One range of a `Range` header. Anything else is `None`, and gets the whole file.
fn byte_range(header: &str, size: u64) -> Option<Range<u64>> {
    Some(match header.strip_prefix("bytes=")?.split_once('-')? {
        ("", last) => size.saturating_sub(last.parse().ok()?)..size,
        (first, "") => first.parse().ok()?..size,
        (first, last) => first.parse().ok()?..size.min(last.parse::<u64>().ok()?.saturating_add(1)),
    })
}
