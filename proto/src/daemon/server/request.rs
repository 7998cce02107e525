//! What the server learns about a request before the handler sees it: its urgency and its ids.

use std::net::SocketAddr;

use axum::extract::ConnectInfo;
use http::{HeaderName, HeaderValue, Method};
use tracing::Instrument;

use super::{Request, Response, Shared};

const X_REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");

tokio::task_local! {
    static REQUEST_ID: HeaderValue;
}

/// The id of the request that this task is handling, to pass on to the next server.
pub fn request_id() -> Option<HeaderValue> {
    REQUEST_ID.try_with(HeaderValue::clone).ok()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// A job request, which may wait long.
    LongPoll,
    /// A running job's report, or a health check: the last to be refused.
    Vital,
    Other,
}

impl Kind {
    pub fn of(method: &Method, path: &str) -> Self {
        const PROBES: [&str; 4] = ["/healthz", "/readyz", "/-/liveness", "/-/readiness"];
        if method == Method::POST && path.ends_with("/api/v4/jobs/request") {
            Self::LongPoll
        } else if (method != Method::GET && job_id(path).is_some()) || PROBES.contains(&path) {
            Self::Vital
        } else {
            Self::Other
        }
    }
}

fn job_id(path: &str) -> Option<u64> {
    path.split_once("/api/v4/jobs/")?.1.split('/').next()?.parse().ok()
}

/// Calls the handler in a span that carries the request's ids.
pub(super) fn handle(
    server: &Shared,
    mut request: Request,
    peer: SocketAddr,
) -> impl Future<Output = Response> + use<> {
    let id = choose_id(request.headers().get(X_REQUEST_ID));
    // At the highest level, so that the ids are there whichever lines the filter lets through.
    let span = tracing::error_span!(
        "request",
        request_id = %id.to_str().unwrap_or_default(),
        job_id = job_id(request.uri().path())
    );
    // The query is left out: it can hold a token.
    tracing::debug!(parent: &span, method = %request.method(), path = request.uri().path(), %peer, "received");
    request.headers_mut().insert(X_REQUEST_ID, id.clone());
    request.extensions_mut().insert(ConnectInfo(peer));
    let answer = (server.handler)(request);
    let answer = async move {
        let mut response = answer.await;
        tracing::debug!(status = response.status().as_u16(), "answered");
        response.headers_mut().extend(request_id().map(|id| (X_REQUEST_ID, id)));
        response
    };
    REQUEST_ID.scope(id, answer).instrument(span)
}

/// Keeps the client's id if it is safe to log. The value is copied, so that it does not pin the read buffer.
fn choose_id(given: Option<&HeaderValue>) -> HeaderValue {
    let is_plain = |id: &&[u8]| {
        (1..=64).contains(&id.len())
            && id.iter().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(byte))
    };
    match given.map(HeaderValue::as_bytes).filter(is_plain) {
        Some(id) => HeaderValue::from_bytes(id),
        None => HeaderValue::try_from(format!("{:032x}", rand::random::<u128>())),
    }
    .unwrap_or(HeaderValue::from_static("unknown"))
}
