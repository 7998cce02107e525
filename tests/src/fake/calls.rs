//! The record of what a [`FakeGitLab`](super::FakeGitLab) was asked.

use std::{fmt, time::Instant};

use axum::http::{HeaderMap, Method, StatusCode, Uri};
use ci_proto::JobId;
use serde_json::Value;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Endpoint {
    Register,
    Verify,
    Unregister,
    ResetToken,
    Discovery,
    /// `POST /jobs/request`.
    Request,
    /// `PUT /jobs/:id` with `state=pending`.
    Pending,
    /// The same with `state=running`.
    Running,
    /// The same with any other state.
    Finish,
    Provisioning,
    Trace,
    /// `GET /job`.
    CurrentJob,
    Upload,
    Download,
    Other,
}

impl Endpoint {
    /// Every PUT is [`Self::Finish`] until its body is read.
    pub(super) fn of(method: &Method, path: &str) -> (Self, Option<JobId>) {
        let Some(path) = path.strip_prefix("/api/v4/") else { return (Self::Other, None) };
        let segments: Vec<_> = path.split('/').collect();
        let endpoint = match (method.as_str(), segments.as_slice()) {
            ("POST", ["runners"]) => Self::Register,
            ("POST", ["runners", "verify"]) => Self::Verify,
            ("DELETE", ["runners"] | ["runners", "managers"]) => Self::Unregister,
            ("POST", ["runners", "reset_authentication_token"]) => Self::ResetToken,
            ("GET", ["runners", "router", "discovery"]) => Self::Discovery,
            ("POST", ["jobs", "request"]) => Self::Request,
            ("PUT", ["jobs", _]) => Self::Finish,
            ("POST", ["jobs", _, "runner_provisioning"]) => Self::Provisioning,
            ("PATCH", ["jobs", _, "trace"]) => Self::Trace,
            ("GET", ["job"]) => Self::CurrentJob,
            ("POST", ["jobs", _, "artifacts"]) => Self::Upload,
            ("GET", ["jobs", _, "artifacts"]) => Self::Download,
            _ => return (Self::Other, None),
        };
        (endpoint, segments.get(1).and_then(|id| id.parse().ok()))
    }
}

#[derive(Clone, Debug)]
pub struct Call {
    /// When it arrived.
    pub at: Instant,
    pub endpoint: Endpoint,
    /// The job in its path.
    pub job: Option<JobId>,
    pub method: Method,
    pub uri: Uri,
    pub headers: HeaderMap,
    /// `null` unless the body was JSON.
    pub json: Value,
    /// What was answered.
    pub status: StatusCode,
}

impl Call {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    /// A parameter of the body or of the query.
    pub fn param(&self, name: &str) -> Option<String> {
        let mut query = url::form_urlencoded::parse(self.uri.query().unwrap_or("").as_bytes());
        let in_query = query.find(|(key, _)| key == name).map(|(_, value)| value.into_owned());
        self.json[name].as_str().map(str::to_owned).or(in_query)
    }

    pub fn has_feature(&self, name: &str) -> bool {
        self.json["info"]["features"][name] == true
    }
}

impl fmt::Display for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { method, uri, endpoint, status, .. } = self;
        write!(f, "{:>8.2?} ago  {method} {uri} ({endpoint:?}): {status}", self.at.elapsed())
    }
}
