use bytes::Bytes;
use ci_proto::{
    Answer, Client, FailureReason, JobId, JobPayload, JobState, JobUpdate, ProvisioningStatus,
    Token, TraceOutput,
};
use url::Url;

use super::Kind;
use crate::{http, until};

/// A job in a simulated runner's hands. Each method that returns an [`Answer`] makes one call.
#[derive(Clone)]
pub struct SimJob {
    pub payload: JobPayload,
    pub client: Client,
    kind: Kind,
    /// The part of the log that was acknowledged.
    sent: Vec<u8>,
}

impl SimJob {
    pub fn new(client: Client, payload: JobPayload, kind: Kind) -> Self {
        Self { payload, client, kind, sent: Vec::new() }
    }

    pub fn id(&self) -> JobId {
        self.payload.id()
    }

    pub fn token(&self) -> &Token {
        self.payload.token()
    }

    pub fn name(&self) -> String {
        self.payload.job_info().name
    }

    pub fn project(&self) -> String {
        self.payload.job_info().project_full_path.unwrap_or_default()
    }

    /// The value that the script would see.
    pub fn variable(&self, key: &str) -> Option<String> {
        let last = self.payload.variables().into_iter().rfind(|variable| variable.key == key);
        last.map(|variable| variable.value)
    }

    /// Sends the next calls to another replica.
    pub fn via(&mut self, url: &Url) -> &mut Self {
        self.client = Client::new(http(), url);
        self
    }

    /// PUT `pending`.
    pub async fn keep_alive(&self) -> Answer {
        self.update(&JobUpdate::new(self.token().clone(), JobState::Pending)).await
    }

    /// PUT `running`: an acceptance or, later, a sign of life.
    pub async fn accept(&self) -> Answer {
        self.update(&JobUpdate::new(self.token().clone(), JobState::Running)).await
    }

    pub async fn accept_with_metadata(&self) -> Answer {
        let update = JobUpdate::new(self.token().clone(), JobState::Running);
        self.update(&JobUpdate { include_metadata: true, ..update }).await
    }

    pub async fn decline(&self) -> Answer {
        self.provision(ProvisioningStatus::Declined).await
    }

    pub async fn provision(&self, status: ProvisioningStatus) -> Answer {
        self.client.provision(self.id(), self.token(), status).await.expect("an answer")
    }

    /// Sends the next piece of the log.
    pub async fn log(&mut self, text: impl AsRef<[u8]>) -> Answer {
        let answer = self.log_at(self.sent.len() as u64, text.as_ref()).await;
        if answer.status() == 202 {
            self.sent.extend_from_slice(text.as_ref());
        }
        answer
    }

    pub async fn log_at(&self, offset: u64, text: impl AsRef<[u8]>) -> Answer {
        let chunk = Bytes::copy_from_slice(text.as_ref());
        self.client.append_trace(self.id(), self.token(), offset, chunk).await.expect("an answer")
    }

    /// The log that was acknowledged.
    pub fn sent(&self) -> &[u8] {
        &self.sent
    }

    pub async fn succeed(&self) -> Answer {
        self.update(&final_update(self.token(), JobState::Success, &self.sent)).await
    }

    pub async fn fail(&self, reason: FailureReason) -> Answer {
        let update = final_update(self.token(), JobState::Failed, &self.sent);
        let exit_code = (reason == FailureReason::SCRIPT_FAILURE).then_some(1);
        self.update(&JobUpdate { failure_reason: Some(reason), exit_code, ..update }).await
    }

    pub async fn update(&self, update: &JobUpdate) -> Answer {
        self.client.update_job(self.id(), update).await.expect("an answer")
    }

    /// Does what its kind of runner does before the script, and expects that to work.
    pub async fn begin(&self) {
        if self.kind == Kind::Negotiating {
            assert_eq!(self.keep_alive().await.status(), 200, "job {}'s keep-alive", self.id());
        }
        if self.kind != Kind::Legacy {
            assert_eq!(self.accept().await.status(), 200, "job {}'s acceptance", self.id());
        }
    }

    /// Sends the rest of the log and success, and expects both to be taken.
    pub async fn complete(&mut self, log: &str) {
        if !log.is_empty() {
            assert_eq!(self.log(log).await.status(), 202, "job {}'s log", self.id());
        }
        until("the result to be taken", async || {
            let answer = self.succeed().await;
            assert!(answer.status().is_success(), "job {}'s result: {answer:?}", self.id());
            answer.status() == 200
        })
        .await;
    }
}

pub(super) fn final_update(token: &Token, state: JobState, log: &[u8]) -> JobUpdate {
    let checksum = Some(format!("crc32:{:08x}", crc32fast::hash(log)));
    let output = Some(TraceOutput { checksum: checksum.clone(), bytesize: Some(log.len() as u64) });
    JobUpdate { checksum, output, ..JobUpdate::new(token.clone(), state) }
}
