//! What every request passes through: admission, uniform errors, metrics.

use std::time::Instant;

use axum::extract::{MatchedPath, Request, State};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use http::{HeaderValue, header};
use tokio::sync::SemaphorePermit;

use super::{ApiError, ApiResult};
use crate::app::App;

pub async fn around_request(State(app): State<App>, request: Request, next: Next) -> Response {
    let started = Instant::now();
    let matched = request.extensions().get::<MatchedPath>().cloned();
    let route = matched.as_ref().map_or("other", MatchedPath::as_str);
    let method = request.method().clone();
    let permit = (!is_always_admitted(route)).then(|| admit(&app)).transpose();
    let mut response = match permit {
        Ok(_permit) => with_json_error(next.run(request).await).await,
        Err(refusal) => refusal.into_response(),
    };
    response
        .headers_mut()
        .insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    let (status, took) = (response.status(), started.elapsed());
    app.metrics.request_served(route, status, took);
    // The route, not the URL, which may hold a token.
    tracing::debug!(%method, route, status = status.as_u16(), ?took, "request");
    response
}

/// Under load, work that is already running comes first. A job request takes its permit itself,
/// so as not to hold one while it is parked.
fn is_always_admitted(route: &str) -> bool {
    route.starts_with("/api/v4/jobs/") || super::health::PATHS.contains(&route)
}

pub fn admit(app: &App) -> ApiResult<SemaphorePermit<'_>> {
    app.requests.try_acquire().map_err(|_| {
        app.metrics.refused.inc();
        ApiError::unavailable("too many requests are in progress")
    })
}

/// Gives axum's own refusals, which are plain text or empty, the body that clients expect.
async fn with_json_error(response: Response) -> Response {
    let status = response.status();
    let content_type = response.headers().get(header::CONTENT_TYPE);
    let is_plain = content_type.is_none_or(|value| value.as_bytes().starts_with(b"text/plain"));
    // Git shows the plain text of a 401, 403 or 404 to its user.
    if !is_plain || !matches!(status.as_u16(), 400 | 405 | 413 | 415 | 422) {
        return response;
    }
    let (mut parts, body) = response.into_parts();
    let error = match axum::body::to_bytes(body, 4096).await {
        Ok(text) if !text.is_empty() => {
            ApiError::new(status, format!("{status} - {}", String::from_utf8_lossy(&text)))
        }
        _ => ApiError::bare(status),
    };
    parts.headers.remove(header::CONTENT_TYPE);
    parts.headers.remove(header::CONTENT_LENGTH);
    (parts.headers, error).into_response()
}
