//! Reads runners' requests and writes the answers that they expect.

use axum::body::Body;
use axum::extract::Request;
use axum::response::Response;
use bytes::Bytes;
use ci_proto::daemon::{busy, message};
use ci_proto::header;
use http::{HeaderValue, StatusCode};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use crate::dispatch::{FinalStatus, Standing};
use crate::engine::Unavailable;

/// Twice what GitLab allows a job request, the largest of these bodies.
const PARAMETERS_LIMIT: usize = 64 << 10;

pub(super) enum Problem {
    BadRequest(String),
    TooLarge(usize),
    /// No runner group has this token.
    UnknownRunner,
    /// The token holds no job. This stops a runner at once.
    Refused(FinalStatus),
    OutOfTurn(Standing),
    /// The router's own trouble, which must never look like a refusal.
    Unavailable,
}

impl From<Unavailable> for Problem {
    fn from(_: Unavailable) -> Problem {
        Problem::Unavailable
    }
}

impl Problem {
    pub fn into_response(self) -> Response {
        match self {
            Problem::BadRequest(why) => {
                message(StatusCode::BAD_REQUEST, &format!("400 Bad request - {why}"))
            }
            Problem::TooLarge(limit) => message(
                StatusCode::PAYLOAD_TOO_LARGE,
                &format!("413 Request Entity Too Large - the limit is {limit} bytes"),
            ),
            Problem::UnknownRunner => message(StatusCode::FORBIDDEN, "403 Forbidden"),
            Problem::Refused(status) => with_status(
                message(StatusCode::FORBIDDEN, "403 Forbidden - Job is not running"),
                status.as_str(),
            ),
            Problem::OutOfTurn(standing) => {
                let why =
                    format!("400 Bad request - not possible while the job is {}", name(standing));
                with_status(message(StatusCode::BAD_REQUEST, &why), name(standing))
            }
            Problem::Unavailable => busy(),
        }
    }
}

pub(super) fn name(standing: Standing) -> &'static str {
    match standing {
        Standing::Waiting => "waiting_for_runner_ack",
        Standing::Running => "running",
        Standing::Canceling => "canceling",
    }
}

pub(super) fn with_status(mut response: Response, job_status: &'static str) -> Response {
    response.headers_mut().insert(header::JOB_STATUS, HeaderValue::from_static(job_status));
    response
}

pub(super) fn empty(status: StatusCode) -> Response {
    let mut response = Response::default();
    *response.status_mut() = status;
    response
}

pub(super) fn json(status: StatusCode, body: impl Into<Body>) -> Response {
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    response
        .headers_mut()
        .insert(http::header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
    response
}

/// GitLab's answer to a job call: the bare status number.
pub(super) fn job_answer(status: StatusCode, job_status: &'static str) -> Response {
    with_status(json(status, status.as_str().to_owned()), job_status)
}

pub(super) async fn body(body: Body, limit: usize) -> Result<Bytes, Problem> {
    if http_body::Body::size_hint(&body).lower() > limit as u64 {
        return Err(Problem::TooLarge(limit));
    }
    match Limited::new(body, limit).collect().await {
        Ok(collected) => Ok(collected.to_bytes()),
        Err(error) if error.is::<LengthLimitError>() => Err(Problem::TooLarge(limit)),
        Err(_) => Err(Problem::BadRequest("the body was cut short".into())),
    }
}

/// Parameters come in a JSON body, a form or the query, as on GitLab.
pub(super) async fn parameters<T: DeserializeOwned>(request: Request) -> Result<T, Problem> {
    let (parts, rest) = request.into_parts();
    let bytes = body(rest, PARAMETERS_LIMIT).await?;
    let kind = parts.headers.get(http::header::CONTENT_TYPE).map_or(&[][..], HeaderValue::as_bytes);
    let is_form = kind.starts_with(b"application/x-www-form-urlencoded")
        && !bytes.trim_ascii_start().starts_with(b"{");
    let query = parts.uri.query().unwrap_or_default();
    let parsed = match (is_form || bytes.is_empty(), query) {
        (false, "") if bytes.trim_ascii_start().starts_with(b"{") => serde_json::from_slice(&bytes),
        (false, _) => {
            serde_json::from_slice(&bytes).and_then(|fields| merge(fields, query.as_bytes()))
        }
        (true, _) => merge(add_pairs(Map::new(), &bytes), query.as_bytes()),
    };
    parsed.map_err(|error| Problem::BadRequest(error.to_string().chars().take(200).collect()))
}

fn merge<T: DeserializeOwned>(fields: Map<String, Value>, query: &[u8]) -> serde_json::Result<T> {
    serde_json::from_value(add_pairs(fields, query).into())
}

fn add_pairs(mut fields: Map<String, Value>, pairs: &[u8]) -> Map<String, Value> {
    for (key, text) in form_urlencoded::parse(pairs) {
        let value = match &*key {
            "include_metadata" | "run_untagged" | "locked" | "paused" => {
                matches!(&*text, "true" | "1").into()
            }
            "exit_code" | "maximum_timeout" => {
                text.parse::<i64>().map_or_else(|_| text.into(), Value::from)
            }
            _ => text.into(),
        };
        fields.insert(key.into_owned(), value);
    }
    fields
}
