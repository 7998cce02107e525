//! Probes and metrics.

use std::time::Duration;

use axum::extract::State;
use axum::response::IntoResponse;
use axum::routing::get;
use axum::{Json, Router};
use serde_json::{Value, json};

use super::{ApiError, ApiResult};
use crate::app::App;
use crate::store;

pub const PATHS: [&str; 3] = ["/-/liveness", "/-/readiness", "/-/metrics"];

pub fn routes() -> Router<App> {
    let [liveness_path, readiness_path, metrics_path] = PATHS;
    Router::new()
        .route(liveness_path, get(async || Json(json!({ "status": "ok" }))))
        .route(readiness_path, get(readiness))
        .route(metrics_path, get(metrics))
}

/// Redis and the object store are left out: most requests work without them.
async fn readiness(State(app): State<App>) -> ApiResult<Json<Value>> {
    if app.shutdown.is_cancelled() {
        return Err(ApiError::unavailable("shutting down"));
    }
    match tokio::time::timeout(Duration::from_secs(3), store::schema_version(&app.db)).await {
        Ok(Ok(_)) => Ok(Json(json!({ "status": "ok" }))),
        _ => Err(ApiError::unavailable("the database is unavailable")),
    }
}

async fn metrics(State(app): State<App>) -> ApiResult {
    let media_type = "application/openmetrics-text; version=1.0.0; charset=utf-8";
    Ok(([(http::header::CONTENT_TYPE, media_type)], app.metrics.render(&app.queue)?)
        .into_response())
}
