//! A server that costs next to nothing and remembers no job, so that what stands before it can be
//! measured alone. It counts what arrives, so that a relay that loses work cannot look fast.

use std::{convert::Infallible, sync::Arc, time::Duration};

use axum::{
    Json,
    body::{Body, Bytes},
    extract::{Path, State},
    http::{HeaderMap, StatusCode},
    response::{IntoResponse, Response},
    routing::{patch, post, put},
    serve::ListenerExt,
};
use ci_proto::{Token, header};
use ci_tests::RouterConfig;
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::json;
use tokio::{net::TcpListener, sync::watch};
use tokio_util::task::AbortOnDropHandle;
use url::Url;

const PROJECTS: usize = 100;
const LONG_POLL: Duration = Duration::from_secs(50);
static MEBIBYTE: [u8; 1 << 20] = [0x5a; 1 << 20];

#[derive(Clone, Copy, PartialEq)]
pub enum Manner {
    /// GitLab's application alone, which answers every job request at once.
    Bare,
    /// GitLab as it is deployed: a request with a current `last_update` waits, then gets a bare 204.
    Stock,
    /// The same, with two-phase commit.
    TwoPhase,
}

#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub added: usize,
    pub claimed: usize,
    pub logged: usize,
    pub succeeded: usize,
    pub job_requests: usize,
    pub uploaded_bytes: usize,
}

struct Shared {
    manner: Manner,
    counts: Mutex<Counts>,
    /// The queue's version, which is the number of jobs ever added.
    version: watch::Sender<usize>,
    payload: String,
}

pub struct Origin {
    pub url: Url,
    shared: Arc<Shared>,
    _server: AbortOnDropHandle<()>,
}

impl Origin {
    pub const TOKEN: &str = "glrt-origin";

    pub async fn start(manner: Manner) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.expect("a free port");
        let url = format!("http://{}", listener.local_addr().expect("an address"))
            .parse()
            .expect("a URL");
        let shared = Arc::new(Shared {
            manner,
            counts: <_>::default(),
            version: <_>::default(),
            payload: payload(&url),
        });
        let routes = axum::Router::new()
            .route("/api/v4/runners/verify", post(verify))
            .route("/api/v4/jobs/request", post(request))
            .route("/api/v4/jobs/{id}", put(update))
            .route("/api/v4/jobs/{id}/trace", patch(trace))
            .route("/api/v4/jobs/{id}/artifacts", post(upload).get(download))
            .with_state(shared.clone());
        let listener = listener.tap_io(|socket| socket.set_nodelay(true).expect("TCP_NODELAY"));
        let server = tokio::spawn(async { axum::serve(listener, routes).await.expect("serving") });
        Self { url, shared, _server: AbortOnDropHandle::new(server) }
    }

    /// A router on its journal, without the budget of claims that protects a real GitLab.
    pub fn router(&self) -> RouterConfig {
        RouterConfig::new(&self.url, &Token::new(Self::TOKEN))
            .journal()
            .upstream("claims_per_minute = 10000000")
    }

    /// Queues jobs. Ids count up from 1, so the last id is returned; it is also the queue's version.
    pub fn add_jobs(&self, count: usize) -> usize {
        let mut counts = self.shared.counts.lock();
        counts.added += count;
        self.shared.version.send_replace(counts.added);
        counts.added
    }

    pub fn counts(&self) -> Counts {
        *self.shared.counts.lock()
    }
}

pub fn mebibytes(count: usize) -> impl stream::Stream<Item = Result<Bytes, Infallible>> {
    stream::repeat(Ok(Bytes::from_static(&MEBIBYTE))).take(count)
}

/// About 9 KiB with 80 variables, like a payload of GitLab's. `@ID@` and the like are filled in for each job.
fn payload(server: &Url) -> String {
    let (token, path) = ("glcbt-64_0123456789abcdef-@ID@", "team-@TEAM@/app-@PROJECT@");
    let repo_url = format!("http://gitlab-ci-token:{token}@{}/{path}.git", server.authority());
    let named = [("CI_JOB_ID", "@ID@"), ("CI_JOB_TOKEN", token), ("CI_REPOSITORY_URL", &repo_url)];
    let named = named.into_iter().map(|(key, value)| (key.to_owned(), value.to_owned()));
    let others = (0..77).map(|n| {
        (format!("CI_SOME_VARIABLE_{n}"), format!("a value of ordinary length, number {n}"))
    });
    let variable =
        |(key, value)| json!({ "key": key, "value": value, "public": true, "masked": false });
    let payload = json!({
        "id": "#ID#", "token": token, "allow_git_fetch": true,
        "job_info": {
            "id": "#ID#", "name": "test", "stage": "test", "project_id": 1, "project_name": "app",
            "project_full_path": path, "user_id": 1, "pipeline_id": 1,
        },
        "git_info": {
            "repo_url": repo_url, "ref": "main", "ref_type": "branch", "sha": "1".repeat(40),
            "before_sha": "0".repeat(40), "refspecs": ["+refs/heads/main:refs/remotes/origin/main"],
            "depth": 20, "protected": false,
        },
        "runner_info": { "timeout": 3600 },
        "variables": named.chain(others).map(variable).collect::<Vec<_>>(),
        "steps": [{ "name": "script", "script": ["make test"], "timeout": 3600, "when": "on_success" }],
        "image": { "name": "debian:stable" }, "services": [], "artifacts": null, "cache": [],
        "credentials": [], "dependencies": [], "features": { "trace_sections": true },
    });
    payload.to_string().replace("\"#ID#\"", "@ID@")
}

#[derive(Deserialize)]
struct Call {
    last_update: Option<String>,
    state: Option<String>,
}

async fn verify(State(shared): State<Arc<Shared>>) -> Response {
    let two_phase = if shared.manner == Manner::TwoPhase { "yes" } else { "no" };
    ([(header::TWO_PHASE_COMMIT, two_phase)], Json(json!({ "id": 1, "token": Origin::TOKEN })))
        .into_response()
}

async fn request(State(shared): State<Arc<Shared>>, Json(call): Json<Call>) -> Response {
    let (claimed, version) = {
        let mut counts = shared.counts.lock();
        counts.job_requests += 1;
        let has_job = counts.claimed < counts.added;
        counts.claimed += usize::from(has_job);
        (has_job.then_some(counts.claimed), counts.added)
    };
    if let Some(id) = claimed {
        let fields = [("@ID@", id), ("@TEAM@", id % 10), ("@PROJECT@", id % PROJECTS)];
        let fill =
            |text: String, (mark, value): &(&str, usize)| text.replace(mark, &value.to_string());
        let payload = fields.iter().fold(shared.payload.clone(), fill);
        return (StatusCode::CREATED, [("content-type", "application/json")], payload)
            .into_response();
    }
    if shared.manner != Manner::Bare && call.last_update == Some(version.to_string()) {
        let mut changes = shared.version.subscribe();
        let _ = tokio::time::timeout(LONG_POLL, changes.wait_for(|now| *now != version)).await;
        return StatusCode::NO_CONTENT.into_response();
    }
    (StatusCode::NO_CONTENT, [(header::LAST_UPDATE, version.to_string())]).into_response()
}

async fn update(State(shared): State<Arc<Shared>>, Json(call): Json<Call>) -> Response {
    let status = match call.state.as_deref() {
        Some("pending") if shared.manner == Manner::TwoPhase => "waiting_for_runner_ack",
        Some("running") => "running",
        Some("success") => {
            shared.counts.lock().succeeded += 1;
            "success"
        }
        _ => return StatusCode::BAD_REQUEST.into_response(),
    };
    [(header::JOB_STATUS, status)].into_response()
}

/// Each job sends its log in one piece.
async fn trace(State(shared): State<Arc<Shared>>, log: Bytes) -> Response {
    shared.counts.lock().logged += 1;
    let headers =
        [("job-status", "running".to_owned()), ("range", header::range(log.len() as u64))];
    (StatusCode::ACCEPTED, headers).into_response()
}

async fn upload(State(shared): State<Arc<Shared>>, body: Body) -> StatusCode {
    let mut chunks = body.into_data_stream();
    while let Some(Ok(chunk)) = chunks.next().await {
        shared.counts.lock().uploaded_bytes += chunk.len();
    }
    StatusCode::CREATED
}

/// The artifacts of job N are N MiB long.
async fn download(Path(id): Path<usize>) -> (HeaderMap, Body) {
    let length = (axum::http::header::CONTENT_LENGTH, (id << 20).into());
    (HeaderMap::from_iter([length]), Body::from_stream(mebibytes(id)))
}
