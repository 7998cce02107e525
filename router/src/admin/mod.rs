//! The admin listener.

use std::sync::Arc;

use axum::routing::get;
use http::StatusCode;

use crate::dispatch::Event;
use crate::shared::Shared;

pub(crate) struct Metrics;

impl Metrics {
    pub fn new() -> Metrics {
        Metrics
    }

    pub fn count_egress(&self, _: &str) {}

    pub fn record(&self, _: &Event) {}
}

pub(crate) fn routes(router: Arc<Shared>) -> axum::Router {
    let ready = move || async move {
        if router.is_ready() { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE }
    };
    axum::Router::new().route("/healthz", get(|| async { "ok" })).route("/readyz", get(ready))
}
