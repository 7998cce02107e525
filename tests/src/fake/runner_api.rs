//! What Rails answers. It reads plain JSON, so that it shares no mistake with `ci-proto`.

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use axum::{
    Json,
    http::StatusCode,
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use ci_proto::{JobId, JobStatus, Token};
use jiff::Timestamp;
use serde_json::{Value, json};
use tokio::sync::watch;
use url::Url;

use super::{Call, Endpoint, FakeJob, JobSpec, Options};

pub(super) struct State {
    pub two_phase: bool,
    pub runner_token: Token,
    announces_two_phase: bool,
    ack_timeout: Duration,
    external_url: Url,
    token_lifetime: Option<Duration>,
    token_expires_at: Option<Timestamp>,
    /// Stored at the runner's first contact, as GitLab stores it.
    cancels_gracefully: Option<bool>,
    last_update: watch::Sender<String>,
    pending: BTreeSet<JobId>,
    jobs: Vec<FakeJob>,
}

impl State {
    pub fn new(options: &Options, url: &Url) -> Self {
        Self {
            two_phase: options.two_phase,
            runner_token: Token::generate("glrt-"),
            announces_two_phase: options.announces_two_phase,
            ack_timeout: options.ack_timeout,
            external_url: options.external_url.clone().unwrap_or_else(|| url.clone()),
            token_lifetime: options.token_lifetime,
            token_expires_at: options.token_lifetime.map(|lifetime| Timestamp::now() + lifetime),
            cancels_gracefully: None,
            last_update: watch::Sender::new(queue_version()),
            pending: BTreeSet::new(),
            jobs: Vec::new(),
        }
    }

    pub fn add_job(&mut self, spec: JobSpec, announce: bool) -> JobId {
        let id = JobId(self.jobs.len() as u64 + 1);
        self.jobs.push(FakeJob::new(id, spec));
        self.pending.insert(id);
        if announce {
            self.last_update.send_replace(queue_version());
        }
        id
    }

    pub fn job(&mut self, id: JobId) -> Option<&mut FakeJob> {
        let job = self.jobs.get_mut(usize::try_from(id.0).ok()?.checked_sub(1)?)?;
        expire(job, self.ack_timeout);
        Some(job)
    }

    pub fn jobs(&mut self) -> impl Iterator<Item = &FakeJob> {
        self.jobs.iter_mut().for_each(|job| expire(job, self.ack_timeout));
        self.jobs.iter()
    }

    pub fn cancel(&mut self, id: JobId) {
        self.pending.remove(&id);
        let gracefully = self.cancels_gracefully == Some(true);
        let Some(job) = self.job(id).filter(|job| !job.status.is_finished()) else { return };
        let winds_down = gracefully && job.status == JobStatus::Running;
        job.status = if winds_down { JobStatus::Canceling } else { JobStatus::Canceled };
    }

    /// Changes of the queue, if the call is the runner's and its `last_update` is current.
    pub fn watch_queue(&self, call: &Call) -> Option<watch::Receiver<String>> {
        let current = call.json["last_update"] == **self.last_update.borrow();
        (current && self.is_runner(call)).then(|| self.last_update.subscribe())
    }

    pub fn answer(&mut self, call: &Call, body: Bytes) -> Response {
        match call.endpoint {
            Endpoint::Register => refusal(StatusCode::GONE),
            Endpoint::Discovery => refusal(StatusCode::NOT_IMPLEMENTED),
            Endpoint::Verify | Endpoint::Unregister | Endpoint::ResetToken | Endpoint::Request => {
                self.answer_runner(call)
            }
            Endpoint::Provisioning if !self.two_phase => refusal(StatusCode::NOT_FOUND),
            Endpoint::CurrentJob | Endpoint::Download => self.answer_reader(call),
            _ => self.answer_holder(call, body),
        }
    }

    fn is_runner(&self, call: &Call) -> bool {
        call.json["token"] == self.runner_token.expose()
            && self.token_expires_at.is_none_or(|expiry| Timestamp::now() < expiry)
    }

    fn answer_runner(&mut self, call: &Call) -> Response {
        if !self.is_runner(call) {
            return refusal(StatusCode::FORBIDDEN);
        }
        self.cancels_gracefully.get_or_insert(call.has_feature("cancel_gracefully"));
        match call.endpoint {
            Endpoint::Request => self.give_job(call),
            Endpoint::Verify if self.two_phase && self.announces_two_phase => {
                ([("x-two-phase-commit", "yes")], self.credentials()).into_response()
            }
            Endpoint::Verify => self.credentials().into_response(),
            Endpoint::ResetToken => {
                self.runner_token = Token::generate("glrt-");
                self.token_expires_at = self.token_lifetime.map(|life| Timestamp::now() + life);
                (StatusCode::CREATED, self.credentials()).into_response()
            }
            _ => {
                self.runner_token = Token::generate("deleted-");
                StatusCode::NO_CONTENT.into_response()
            }
        }
    }

    fn credentials(&self) -> Json<Value> {
        Json(
            json!({ "id": 1, "token": self.runner_token, "token_expires_at": self.token_expires_at }),
        )
    }

    fn give_job(&mut self, call: &Call) -> Response {
        let version = self.last_update.borrow().clone();
        let negotiated = call.has_feature("supports_job_negotiation");
        let waits = self.two_phase && (negotiated || call.has_feature("two_phase_job_commit"));
        let server = self.external_url.clone();
        while call.json["last_update"] != *version
            && let Some(job) = self.pending.pop_first().and_then(|id| self.job(id))
        {
            if !job.spec.required_features.iter().all(|name| call.has_feature(name)) {
                job.fail("runner_unsupported");
                continue;
            }
            job.claims += 1;
            job.token = Some(Token::generate("glcbt-"));
            (job.status, job.heard_at) = (JobStatus::WaitingForRunnerAck, Instant::now());
            job.negotiated = negotiated;
            if !waits {
                job.start();
            }
            return (StatusCode::CREATED, json_text(job.payload(&server))).into_response();
        }
        (StatusCode::NO_CONTENT, [("x-gitlab-last-update", version)]).into_response()
    }

    /// Calls that take the token of any live job.
    fn answer_reader(&mut self, call: &Call) -> Response {
        let found = self.jobs().find(|job| holds_token(job, call) && !job.status.is_finished());
        let Some(job) = found else { return refusal(StatusCode::UNAUTHORIZED) };
        let Some(producer) = call.job else {
            let FakeJob { id, spec, status, .. } = job;
            let entity = json!({
                "id": id, "name": spec.name, "status": status, "ref": spec.ref_name,
                "tag_list": spec.tags, "user": { "id": 1, "username": "root" },
                "pipeline": { "id": 1, "source": "push" },
            });
            return Json(entity).into_response();
        };
        let artifacts = self.job(producer).and_then(|job| job.artifacts.clone());
        artifacts.map_or_else(|| refusal(StatusCode::NOT_FOUND), IntoResponse::into_response)
    }

    /// Calls that take the job's own token.
    fn answer_holder(&mut self, call: &Call, body: Bytes) -> Response {
        let (two_phase, server) = (self.two_phase, self.external_url.clone());
        let job = call.job.and_then(|id| self.job(id)).filter(|job| holds_token(job, call));
        let Some(job) = job else { return refusal(StatusCode::FORBIDDEN) };
        let mut response = match call.endpoint {
            Endpoint::Running
                if job.status.is_finished() && two_phase && job.started_at.is_none() =>
            {
                refusal(StatusCode::CONFLICT)
            }
            _ if job.status.is_finished() => refusal(StatusCode::FORBIDDEN),
            Endpoint::Trace => append(job, call, &body),
            Endpoint::Upload => {
                job.artifacts = Some(body);
                (StatusCode::CREATED, Json(json!({ "id": job.id }))).into_response()
            }
            _ => update(job, call, two_phase.then_some(&server)),
        };
        if response.status() != StatusCode::RANGE_NOT_SATISFIABLE {
            response
                .headers_mut()
                .insert("job-status", job.status.as_str().parse().expect("ASCII"));
        }
        if job.status == JobStatus::Pending {
            let id = job.id;
            self.pending.insert(id);
            self.last_update.send_replace(queue_version());
        }
        response
    }
}

/// `metadata_from` is the server's address, if it can answer an acceptance with the payload.
fn update(job: &mut FakeJob, call: &Call, metadata_from: Option<&Url>) -> Response {
    let is_put = call.endpoint != Endpoint::Provisioning;
    if is_put && call.param("token").is_none() {
        return refusal(StatusCode::BAD_REQUEST);
    }
    match call.param(if is_put { "state" } else { "status" }).as_deref().unwrap_or("") {
        "pending" if job.is_waiting() => (job.heard_at, job.negotiated) = (Instant::now(), true),
        "running" | "accepted" => {
            if job.is_waiting() {
                job.start();
            }
            if let Some(server) = metadata_from.filter(|_| call.param("include_metadata").is_some())
            {
                return json_text(job.payload(server)).into_response();
            }
        }
        "declined" if job.is_waiting() => {
            (job.status, job.token) = (JobStatus::Pending, None);
            job.log.clear();
        }
        "success" if job.is_waiting() && job.negotiated => return refusal(StatusCode::BAD_REQUEST),
        state @ ("success" | "failed") => {
            job.result = call.json.clone();
            match (job.status, state) {
                (JobStatus::Canceling, _) => job.status = JobStatus::Canceled,
                (_, "success") => job.status = JobStatus::Success,
                _ => job.fail(call.param("failure_reason").as_deref().unwrap_or("unknown_failure")),
            }
        }
        _ => return refusal(StatusCode::BAD_REQUEST),
    }
    Json(200).into_response()
}

fn append(job: &mut FakeJob, call: &Call, chunk: &[u8]) -> Response {
    let first = call.header("content-range").and_then(|range| range.split('-').next());
    let Some(offset) = first.and_then(|first| first.parse::<usize>().ok()) else {
        return refusal(StatusCode::BAD_REQUEST);
    };
    if job.is_waiting() && !job.negotiated {
        job.start();
    }
    if offset == job.log.len() {
        job.log.extend_from_slice(chunk);
    }
    let range = ("range", format!("0-{}", job.log.len()));
    if job.log.get(offset..) != Some(chunk) {
        return (StatusCode::RANGE_NOT_SATISFIABLE, [range]).into_response();
    }
    let interval = ("x-gitlab-trace-update-interval", "3".to_owned());
    (StatusCode::ACCEPTED, [range, interval]).into_response()
}

fn expire(job: &mut FakeJob, ack_timeout: Duration) {
    if job.is_waiting() && job.heard_at.elapsed() > ack_timeout {
        job.fail("runner_provisioning_timeout");
    }
}

fn holds_token(job: &FakeJob, call: &Call) -> bool {
    let given = call.param("token").or_else(|| call.header("job-token").map(str::to_owned));
    job.token.as_ref().is_some_and(|token| given.as_deref() == Some(token.expose()))
}

fn queue_version() -> String {
    format!("{:032x}", rand::random::<u128>())
}

fn json_text(text: String) -> impl IntoResponse {
    ([("content-type", "application/json")], text)
}

fn refusal(status: StatusCode) -> Response {
    (status, Json(json!({ "message": status.to_string() }))).into_response()
}
