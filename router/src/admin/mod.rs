//! The admin listener (API, metrics, probes and dashboard), and the commands that call it.

mod access;
mod api;
mod cli;
mod dashboard;
mod metrics;
mod timeline;

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{DefaultBodyLimit, State};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Router, middleware};
use ci_proto::daemon::message;
use http::StatusCode;
use http::header::CONTENT_TYPE;
use tokio::sync::Mutex;
use tokio::time::Instant;

pub(crate) use self::cli::AdminCommand;
pub(crate) use self::metrics::Metrics;
use self::timeline::Timeline;
use crate::dispatch::{AdminReply, AdminRequest, Command, Reply, Status};
use crate::shared::Shared;

/// Making a status visits every job while dispatch waits, so one is reused for this long per job: 2 s at 100,000.
const REUSE_PER_JOB: Duration = Duration::from_micros(20);
/// A scrape that gets no status in this time goes without the queue's gauges.
const SCRAPE_PATIENCE: Duration = Duration::from_secs(3);

struct Admin {
    router: Arc<Shared>,
    /// The last status, and until when it may be reused.
    recent: Mutex<Option<(Arc<Status>, Instant)>>,
    timeline: Timeline,
}

/// An answer other than 200.
struct Problem(StatusCode, String);

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        message(self.0, &self.1)
    }
}

/// Also starts sampling for the dashboard's charts, until the router stops.
pub(crate) fn routes(router: Arc<Shared>) -> Router {
    let admin = Arc::new(Admin { router, recent: Mutex::default(), timeline: Timeline::default() });
    tokio::spawn(
        admin.router.stopping.clone().run_until_cancelled_owned(timeline::keep(admin.clone())),
    );
    Router::new()
        .route("/api/status", get(api::status))
        .route("/api/timeline", get(api::timeline))
        .route("/api/queue", get(api::queue))
        .route("/api/jobs/{job}", get(api::explain))
        .route("/api/jobs/{job}/bump", post(api::bump))
        .route("/api/pause", post(api::pause))
        .route("/api/drain", post(api::drain))
        .route("/api/resume", post(api::resume))
        .route("/metrics", get(scrape))
        .route_layer(middleware::from_fn_with_state(admin.clone(), access::guard))
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(readiness))
        .fallback(get(dashboard::serve))
        .layer(DefaultBodyLimit::max(4096))
        .layer(middleware::map_response(access::harden))
        .with_state(admin)
}

impl Admin {
    /// Asks the leader, wherever it is.
    async fn ask(&self, request: AdminRequest) -> Result<AdminReply, Problem> {
        match self.router.engine.call(Command::Admin(Box::new(request))).await {
            Ok(Reply::Admin(AdminReply::NotFound(text))) => {
                Err(Problem(StatusCode::NOT_FOUND, text))
            }
            Ok(Reply::Admin(AdminReply::Conflict(text))) => {
                Err(Problem(StatusCode::CONFLICT, text))
            }
            Ok(Reply::Admin(reply)) => Ok(reply),
            _ => Err(Problem::no_leader()),
        }
    }

    async fn status(&self) -> Result<Arc<Status>, Problem> {
        let mut recent = self.recent.lock().await;
        if let Some((status, _)) = recent.as_ref().filter(|(_, until)| Instant::now() < *until) {
            return Ok(status.clone());
        }
        let AdminReply::Status(status) = self.ask(AdminRequest::Status).await? else {
            return Err(Problem::no_leader());
        };
        let until =
            Instant::now() + REUSE_PER_JOB * u32::try_from(status.jobs.total()).unwrap_or(u32::MAX);
        Ok(recent.insert((status.into(), until)).0.clone())
    }
}

impl Problem {
    fn no_leader() -> Problem {
        Problem(
            StatusCode::SERVICE_UNAVAILABLE,
            "no dispatcher answers: the router cannot use its store".to_owned(),
        )
    }
}

async fn readiness(State(admin): State<Arc<Admin>>) -> (StatusCode, &'static str) {
    match (admin.router.is_ready(), admin.router.stopping.is_cancelled()) {
        (true, _) => (StatusCode::OK, "ok\n"),
        (false, true) => (StatusCode::SERVICE_UNAVAILABLE, "stopping\n"),
        (false, false) => (StatusCode::SERVICE_UNAVAILABLE, "the store is unavailable\n"),
    }
}

async fn scrape(State(admin): State<Arc<Admin>>) -> Response {
    // Only the leader reports the queue, so that a sum over replicas counts each job once.
    let status = match admin.router.is_leader() {
        true => {
            tokio::time::timeout(SCRAPE_PATIENCE, admin.status()).await.ok().and_then(Result::ok)
        }
        false => None,
    };
    match metrics::render(&admin.router, status.as_deref()) {
        Ok(text) => {
            ([(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], text)
                .into_response()
        }
        Err(_) => message(StatusCode::INTERNAL_SERVER_ERROR, "cannot write the metrics"),
    }
}
