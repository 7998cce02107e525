//! The successful answers of the REST API.

use axum::Json;
use axum::response::IntoResponse;
use http::StatusCode;
use serde_json::Value;

use super::ApiResult;

pub fn with_status(status: StatusCode, body: Value) -> ApiResult {
    Ok((status, Json(body)).into_response())
}

pub fn ok(body: Value) -> ApiResult {
    with_status(StatusCode::OK, body)
}

pub fn created(body: Value) -> ApiResult {
    with_status(StatusCode::CREATED, body)
}

pub fn accepted() -> ApiResult {
    with_status(StatusCode::ACCEPTED, serde_json::json!({ "message": "202 Accepted" }))
}

pub fn no_content() -> ApiResult {
    Ok(StatusCode::NO_CONTENT.into_response())
}

/// The fields of two objects in one.
pub fn joined(mut base: Value, more: Value) -> Value {
    if let (Value::Object(base), Value::Object(more)) = (&mut base, more) {
        base.extend(more);
    }
    base
}
