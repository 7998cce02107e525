//! The API that runners and routers call.

mod artifacts;
mod identity;
mod request;
mod trace;
mod update;

use axum::Router;
use axum::extract::{FromRequestParts, Path};
use axum::response::{IntoResponse, Response};
use axum::routing::{delete, get, patch, post, put};
use ci_proto::header::{JOB_STATUS, JOB_TOKEN};
use http::request::Parts;
use http::{HeaderMap, HeaderValue};

use super::{ApiError, ApiResult, Params};
use crate::app::App;
use crate::queue::Holding;

/// Of a JSON or form body; the same as GitLab's Workhorse allows a job request.
const MAX_BODY: usize = 32 << 10;

pub fn routes() -> Router<App> {
    Router::new()
        .route("/api/v4/runners", post(identity::register).delete(identity::unregister))
        .route("/api/v4/runners/verify", post(identity::verify))
        .route("/api/v4/runners/managers", delete(identity::unregister_manager))
        .route("/api/v4/runners/reset_authentication_token", post(identity::reset_token))
        .route("/api/v4/runners/router/discovery", get(identity::discover_router))
        .route("/api/v4/jobs/request", post(request::request_job))
        .route("/api/v4/jobs/{job_id}", put(update::update))
        .route("/api/v4/jobs/{job_id}/runner_provisioning", post(update::provision))
        .route("/api/v4/jobs/{job_id}/trace", patch(trace::append))
        .route("/api/v4/jobs/{job_id}/artifacts", post(artifacts::upload).get(artifacts::download))
        .route("/api/v4/job", get(update::current_job))
}

struct JobId(i64);

impl FromRequestParts<App> for JobId {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> ApiResult<Self> {
        let id = Path::from_request_parts(parts, app).await.map_err(|_| ApiError::invalid("id"))?;
        Ok(Self(id.0))
    }
}

fn job_token(headers: &HeaderMap, params: &Params) -> ApiResult<Option<String>> {
    let header = headers.get(JOB_TOKEN).and_then(|value| value.to_str().ok()).map(str::to_owned);
    Ok(params.string("token")?.or(header).or(params.string("job_token")?))
}

/// An unknown job is a 403 like a wrong token, never a 404.
async fn hold(app: &App, id: i64, token: Option<String>) -> ApiResult<Holding> {
    let token = token.ok_or_else(ApiError::forbidden)?;
    Holding::find(app, id, token).await?.ok_or_else(ApiError::forbidden)
}

/// `Job-Status` is the runner's only news of a cancellation, so errors carry it too.
fn with_job_status(answer: ApiResult, holding: &Holding) -> Response {
    let mut response = answer.into_response();
    response
        .headers_mut()
        .insert(JOB_STATUS, HeaderValue::from_static(holding.job.status.as_str()));
    response
}
