//! The runner API that runners call. Every other request goes to the egress proxy.

mod grants;
mod holder;
mod identity;
mod payload;
mod poll;
mod trace;
mod update;
mod wire;

use std::sync::Arc;

use axum::extract::Request;
use axum::response::Response;
use futures_util::future::BoxFuture;
use http::{Method, StatusCode, Uri};

pub(crate) use self::grants::RecentGrants;
pub(crate) use self::holder::{Access, Pass};
pub(crate) use self::poll::FeatureSets;
use crate::egress;
use crate::shared::Shared;

/// Each route's future is boxed apart, so that a parked poll does not pay for the largest of them.
pub(crate) fn serve(router: Arc<Shared>, mut request: Request) -> BoxFuture<'static, Response> {
    strip_prefix(&router, &mut request);
    let endpoint = Endpoint::of(request.method(), request.uri().path());
    macro_rules! respond {
        ($handler:expr) => {
            Box::pin(async move { $handler.await.unwrap_or_else(wire::Problem::into_response) })
        };
    }
    match endpoint {
        Endpoint::Poll => poll::request_job(router, request),
        Endpoint::Update(id) => respond!(update::update(&router, id, request)),
        Endpoint::Provision(id) => respond!(update::provision(&router, id, request)),
        Endpoint::Trace(id) => respond!(trace::append(&router, id, request)),
        Endpoint::Identity(call) => respond!(identity::answer(&router, call, request)),
        Endpoint::Refused(status, text) => {
            Box::pin(std::future::ready(ci_proto::daemon::message(status, text)))
        }
        Endpoint::Egress => Box::pin(async move { egress::serve(&router, request).await }),
    }
}

#[derive(Debug, PartialEq)]
enum Endpoint {
    Poll,
    Update(u64),
    Provision(u64),
    Trace(u64),
    Identity(identity::Call),
    Refused(StatusCode, &'static str),
    Egress,
}

impl Endpoint {
    fn of(method: &Method, path: &str) -> Endpoint {
        let Some(rest) = path.strip_prefix("/api/v4/") else { return Endpoint::Egress };
        let segments: Vec<&str> = rest.trim_end_matches('/').split('/').take(4).collect();
        let job = |id: &str, endpoint: fn(u64) -> Endpoint| {
            id.parse().map_or(Endpoint::Refused(StatusCode::BAD_REQUEST, "id is invalid"), endpoint)
        };
        match (method.as_str(), segments.as_slice()) {
            ("POST", ["jobs", "request"]) => Endpoint::Poll,
            ("PUT", ["jobs", id]) => job(id, Endpoint::Update),
            ("PATCH", ["jobs", id, "trace"]) => job(id, Endpoint::Trace),
            ("POST", ["jobs", id, "runner_provisioning"]) => job(id, Endpoint::Provision),
            ("POST", ["runners"]) => Endpoint::Identity(identity::Call::Register),
            ("POST", ["runners", "verify"]) => Endpoint::Identity(identity::Call::Verify),
            ("POST", ["runners", "reset_authentication_token"]) => {
                Endpoint::Identity(identity::Call::ResetToken)
            }
            ("DELETE", ["runners"] | ["runners", "managers"]) => {
                Endpoint::Identity(identity::Call::Unregister)
            }
            // A successful discovery would send the runner past the router.
            ("GET", ["runners", "router", "discovery"]) => {
                Endpoint::Refused(StatusCode::NOT_IMPLEMENTED, "501 Not Implemented")
            }
            (_, ["runners", ..]) => Endpoint::Refused(StatusCode::NOT_FOUND, "404 Not Found"),
            (_, ["jobs", _] | ["jobs", _, "trace" | "runner_provisioning"]) => {
                Endpoint::Refused(StatusCode::METHOD_NOT_ALLOWED, "405 Method Not Allowed")
            }
            _ => Endpoint::Egress,
        }
    }
}

/// A proxy in front of the router may or may not have removed the path of `external_url` already.
fn strip_prefix(router: &Shared, request: &mut Request) {
    let settings = router.settings();
    let prefix = settings.external_url.as_ref().map_or("", |url| url.path().trim_end_matches('/'));
    let rest =
        request.uri().path_and_query().and_then(|target| target.as_str().strip_prefix(prefix));
    if let Some(Ok(uri)) =
        rest.filter(|rest| !prefix.is_empty() && rest.starts_with('/')).map(str::parse::<Uri>)
    {
        *request.uri_mut() = uri;
    }
}
