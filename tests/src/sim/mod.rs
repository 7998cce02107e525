//! Simulated runners: they speak the protocol as the real ones do, and run no script.

mod fleet;
mod history;
mod job;

use std::sync::Arc;

use ci_proto::{Answer, Client, ClientError, Features, JobRequest, RunnerInfo, Token};
pub use fleet::{Fleet, Work};
pub use history::{Event, History, Step};
pub use job::SimJob;
use parking_lot::Mutex;
use url::Url;

use crate::{http, wait_for};

/// What gitlab-runner 14 with the shell executor can do.
const LEGACY_FEATURES: [&str; 13] = [
    "variables",
    "artifacts",
    "cache",
    "shared",
    "upload_multiple_artifacts",
    "upload_raw_artifacts",
    "refspecs",
    "masking",
    "raw_variables",
    "artifacts_exclude",
    "multi_build_steps",
    "trace_checksum",
    "return_exit_code",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// gitlab-runner 19: it accepts a job at once, and runs it unless it is told to abort.
    Modern,
    /// gitlab-runner 14: no acceptance, no graceful cancellation.
    Legacy,
    /// The whole two-phase exchange: it runs a job only once its acceptance is confirmed.
    Negotiating,
}

impl Kind {
    pub const ALL: [Self; 3] = [Self::Modern, Self::Legacy, Self::Negotiating];

    fn info(self) -> RunnerInfo {
        let legacy = Features::from_iter(LEGACY_FEATURES);
        let recent = ["fallback_cache_keys", "job_inputs", Features::CANCEL_GRACEFULLY];
        let recent = recent.into_iter().fold(legacy.clone(), Features::with);
        let (version, features) = match self {
            Self::Legacy => ("14.7.1", legacy),
            Self::Modern => ("19.4.0", recent.with(Features::TWO_PHASE_COMMIT)),
            Self::Negotiating => ("19.4.0", recent.with(Features::JOB_NEGOTIATION)),
        };
        RunnerInfo {
            name: Some("gitlab-runner".to_owned()),
            version: Some(version.to_owned()),
            executor: Some("shell".to_owned()),
            features,
            ..RunnerInfo::default()
        }
    }
}

/// One runner process. A clone is the same runner, with the same `system_id`.
#[derive(Clone)]
pub struct SimRunner {
    kind: Kind,
    client: Client,
    request: JobRequest,
    last_update: Arc<Mutex<Option<String>>>,
}

impl SimRunner {
    pub fn new(url: &Url, token: &Token, kind: Kind) -> Self {
        Self::over(Client::new(http(), url), token, kind)
    }

    pub fn over(client: Client, token: &Token, kind: Kind) -> Self {
        let request = JobRequest {
            system_id: Some(format!("s_{:012x}", rand::random::<u64>() >> 16)),
            info: kind.info(),
            ..JobRequest::new(token.clone())
        };
        Self { kind, client, request, last_update: Arc::default() }
    }

    pub fn named(mut self, system_id: &str) -> Self {
        self.request.system_id = Some(system_id.to_owned());
        self
    }

    pub fn with_feature(mut self, name: &str, enabled: bool) -> Self {
        self.request.info.features.set(name, enabled);
        self
    }

    pub fn client(&self) -> &Client {
        &self.client
    }

    /// The body of its next job request.
    pub fn job_request(&self) -> JobRequest {
        JobRequest { last_update: self.last_update.lock().clone(), ..self.request.clone() }
    }

    /// One job request.
    pub async fn poll(&self) -> Answer {
        self.poll_at(&self.client).await.expect("an answer to the job request")
    }

    async fn poll_at(&self, client: &Client) -> Result<Answer, ClientError> {
        let answer = client.request_job(&self.job_request()).await?;
        if let Some(version) = answer.last_update() {
            *self.last_update.lock() = Some(version.to_owned());
        }
        Ok(answer)
    }

    /// One job request, which must get a job, a 204 or a 409.
    pub async fn try_take(&self) -> Option<SimJob> {
        let answer = self.poll().await;
        match answer.status().as_u16() {
            201 => {
                Some(SimJob::new(self.client.clone(), answer.payload().expect("a job"), self.kind))
            }
            204 | 409 => None,
            status => panic!("a job request got {status}: {:?}", answer.message()),
        }
    }

    /// Polls until it is given a job, which it has not yet accepted.
    pub async fn take(&self) -> SimJob {
        wait_for("a job", async || self.try_take().await).await
    }

    /// Takes a job and begins it the way its kind does.
    pub async fn start(&self) -> SimJob {
        let job = self.take().await;
        job.begin().await;
        job
    }

    /// Takes a job and runs it to success with this log.
    pub async fn run(&self, log: &str) -> SimJob {
        let mut job = self.start().await;
        job.complete(log).await;
        job
    }
}
