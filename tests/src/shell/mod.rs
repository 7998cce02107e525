//! A small real runner with a shell executor and the whole two-phase exchange.
//!
//! It clones, runs scripts, streams logs and moves artifacts. It has no cache, images or services,
//! and gives jobs no isolation.

mod artifacts;
mod execution;
mod log;
mod negotiation;
mod workspace;

use std::{sync::Arc, time::Duration};

use anyhow::{Context, bail};
use ci_proto::{Answer, Client, ClientError, Features, JobRequest, RunnerInfo, Token};
use tokio::{task::JoinSet, time::sleep};
use tokio_util::task::AbortOnDropHandle;
use url::Url;

const FEATURES: [&str; 11] = [
    Features::JOB_NEGOTIATION,
    Features::CANCEL_GRACEFULLY,
    "variables",
    "raw_variables",
    "masking",
    "refspecs",
    "artifacts",
    "artifacts_exclude",
    "upload_multiple_artifacts",
    "multi_build_steps",
    "return_exit_code",
];

/// The pause after a job request that got no job, and before a call is repeated.
const PAUSE: Duration = Duration::from_millis(250);
/// How long one call is repeated through an outage.
const PATIENCE: Duration = Duration::from_secs(600);

#[derive(Clone)]
pub struct ShellRunner {
    client: Client,
    token: Token,
    name: String,
    concurrency: usize,
    prepare: Option<String>,
    keep_alive: Duration,
}

impl ShellRunner {
    /// A runner for a server on loopback.
    pub fn new(url: &Url, token: &Token) -> Self {
        Self::over(Client::new(crate::http(), url), token)
    }

    pub fn over(client: Client, token: &Token) -> Self {
        Self {
            client,
            token: token.clone(),
            name: format!("s_{:012x}", rand::random::<u64>() >> 16),
            concurrency: 1,
            prepare: None,
            keep_alive: Duration::from_secs(1),
        }
    }

    /// Its `system_id`.
    pub fn named(self, name: &str) -> Self {
        Self { name: name.to_owned(), ..self }
    }

    pub fn concurrency(self, concurrency: usize) -> Self {
        Self { concurrency, ..self }
    }

    /// A shell command that stands for provisioning. It runs before each job is accepted, and if
    /// it fails the job is declined.
    pub fn prepare(self, command: &str) -> Self {
        Self { prepare: Some(command.to_owned()), ..self }
    }

    /// The longest that it stays silent about a job.
    pub fn keep_alive(self, keep_alive: Duration) -> Self {
        Self { keep_alive, ..self }
    }

    /// Runs in the background. Dropping the handle makes it vanish, as a machine that loses power.
    pub fn spawn(self) -> AbortOnDropHandle<()> {
        AbortOnDropHandle::new(tokio::spawn(async {
            if let Err(error) = self.run().await {
                eprintln!("the shell runner stopped: {error:#}");
            }
        }))
    }

    /// Takes jobs until its token is refused.
    pub async fn run(self) -> anyhow::Result<()> {
        let runner = Arc::new(self);
        let mut slots = JoinSet::new();
        for _ in 0..runner.concurrency {
            slots.spawn(runner.clone().serve());
        }
        slots.join_next().await.context("the concurrency must be at least 1")??
    }

    async fn serve(self: Arc<Self>) -> anyhow::Result<()> {
        let mut request = self.job_request();
        loop {
            match self.client.request_job(&request).await {
                Ok(answer) if answer.status() == 201 => {
                    if let Err(error) = self.handle(&answer).await {
                        tracing::warn!("gave up on a job: {error:#}");
                    }
                    continue;
                }
                Ok(answer) if answer.status() == 403 => {
                    bail!("the server refuses the runner token")
                }
                Ok(answer) => {
                    request.last_update =
                        answer.last_update().map(Into::into).or(request.last_update);
                    sleep(answer.retry_after().unwrap_or_default()).await;
                }
                Err(error) => tracing::warn!("cannot ask for a job: {error}"),
            }
            sleep(PAUSE).await;
        }
    }

    async fn handle(&self, offer: &Answer) -> anyhow::Result<()> {
        let offered = offer.payload().context("unreadable payload")?;
        let id = offered.id();
        let Some(job) = negotiation::negotiate(self, offered).await? else {
            tracing::info!(job = %id, "not accepted");
            return Ok(());
        };
        tracing::info!(job = %id, name = job.job_info().name, "accepted");
        execution::execute(self, &job).await
    }

    fn job_request(&self) -> JobRequest {
        let info = RunnerInfo {
            name: Some("ci-shell-runner".to_owned()),
            version: Some(env!("CARGO_PKG_VERSION").to_owned()),
            platform: Some(std::env::consts::OS.to_owned()),
            executor: Some("shell".to_owned()),
            features: Features::from_iter(FEATURES),
            ..RunnerInfo::default()
        };
        JobRequest {
            system_id: Some(self.name.clone()),
            info,
            ..JobRequest::new(self.token.clone())
        }
    }
}

/// Repeats a call that is safe to repeat, until the server has an opinion on it.
async fn persist<F>(call: impl Fn() -> F) -> anyhow::Result<Answer>
where
    F: Future<Output = Result<Answer, ClientError>>,
{
    let attempts = async {
        loop {
            match call().await {
                Ok(answer) if answer.status().is_server_error() || answer.status() == 429 => {
                    sleep(answer.retry_after().unwrap_or(PAUSE)).await;
                }
                Ok(answer) => return answer,
                Err(_) => sleep(PAUSE).await,
            }
        }
    };
    tokio::time::timeout(PATIENCE, attempts).await.context("the server stayed away")
}
