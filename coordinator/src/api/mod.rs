//! HTTP: the runner API and GitLab's REST API. Handlers translate, and hold no rules.

mod error;
mod form;
mod health;
mod layers;
mod page;
mod params;

use axum::Router;
use axum::extract::{DefaultBodyLimit, Request, State};
use axum::middleware::from_fn_with_state;
use http::StatusCode;

pub use axum::extract::Path;
pub use error::{ApiError, ApiResult};
pub use page::Page;
pub use params::{Params, patiently, read_body};

use crate::app::App;

pub fn routes(app: App) -> Router {
    Router::new()
        .merge(health::routes())
        .fallback(fallback)
        // `Params` and the upload routes each have a limit of their own.
        .layer(DefaultBodyLimit::disable())
        .layer(from_fn_with_state(app.clone(), layers::around_request))
        .with_state(app)
}

/// Paths that no pattern can describe, because they begin with a project's full path.
async fn fallback(State(_app): State<App>, _request: Request) -> ApiResult {
    Err(ApiError::bare(StatusCode::NOT_FOUND))
}
