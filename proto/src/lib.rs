//! The GitLab runner API: typed requests, the job payload and an async client.
//!
//! Wire types accept and keep fields they do not know, and nothing here prints a secret.
//!
//! ```no_run
//! use ci_proto::{Client, JobRequest, JobState, JobUpdate, Token};
//!
//! # async fn poll() -> Result<(), Box<dyn std::error::Error>> {
//! let client = Client::new(reqwest::Client::new(), &"https://gitlab.example.com".parse()?);
//! let answer = client.request_job(&JobRequest::new(Token::new("glrt-…"))).await?;
//! if answer.status() == 201 {
//!     let job = answer.payload()?;
//!     client.update_job(job.id(), &JobUpdate::new(job.token().clone(), JobState::Success)).await?;
//! }
//! # Ok(())
//! # }
//! ```

mod client;
#[cfg(feature = "daemon")]
#[doc(hidden)]
pub mod daemon;
mod failure;
mod features;
pub mod header;
mod id;
mod json;
mod payload;
mod requests;
mod runners;
mod state;
mod token;

pub use client::{Answer, ArtifactUpload, Client, ClientError};
pub use failure::FailureReason;
pub use features::Features;
pub use id::JobId;
pub use json::{DecodeError, OtherFields};
pub use payload::{
    Artifact, ArtifactsFile, Dependency, GitInfo, JobInfo, JobPayload, Step, Variable,
};
pub use requests::{
    CurrentJob, ErrorMessage, JobRequest, JobUpdate, ProvisioningRequest, TraceOutput,
};
pub use runners::{RegisterRequest, RunnerCredentials, RunnerInfo, VerifyRequest};
pub use state::{JobState, JobStatus, ProvisioningStatus, UnknownState};
pub use token::{Token, TokenDigest};
