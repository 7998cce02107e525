//! The words that dispatch and the policies share.

use std::ops::Add;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// A moment, in milliseconds since the Unix epoch. The parts with no IO receive it as an argument.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(transparent)]
pub struct Time(pub u64);

impl Time {
    /// The time from `earlier` until this moment, or zero if `earlier` is later.
    pub fn since(self, earlier: Time) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0))
    }
}

impl Add<Duration> for Time {
    type Output = Time;

    fn add(self, duration: Duration) -> Time {
        Time(self.0.saturating_add(u64::try_from(duration.as_millis()).unwrap_or(u64::MAX)))
    }
}

/// The router's own number for a job. Upstream ids can collide; keys cannot, and they rise in order of arrival.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct JobKey(pub u64);

/// One parked job request. Ids rise in order of arrival.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct PollId(pub u64);

/// What the server says about a job. Nothing here comes from a variable, which a job could set.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct JobFacts {
    /// The name of the upstream that the job came from.
    pub upstream: Arc<str>,
    /// The job's id on that upstream.
    pub id: u64,
    /// The job's name.
    pub name: String,
    /// The job's stage.
    pub stage: String,
    /// The branch or tag.
    pub git_ref: String,
    /// Whether that branch or tag is protected.
    pub protected: bool,
    /// The job's tags. The router asks for them only if the settings use them.
    pub tags: Vec<String>,
    /// The project's full path, such as `team-a/backend/api`.
    pub project: Arc<str>,
    /// Who started the job, or 0 if the server does not say.
    pub user_id: u64,
    /// The job's pipeline, or 0 if the server does not say.
    pub pipeline_id: u64,
    /// What started the pipeline, such as `push` or `schedule`. Asked for like `tags`.
    pub source: String,
    /// The job's timeout, in seconds.
    pub timeout: u64,
}

/// What the rules and the admission webhook decided about a job that they let in.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Terms {
    /// Higher goes first.
    pub priority: i64,
    /// The share to charge, if not the project's own.
    pub share: Option<Arc<str>>,
    /// The only runner groups that may run the job, if limited.
    pub groups: Option<Vec<Arc<str>>>,
    /// The rules that matched, in words, for `explain`.
    pub matched: Vec<String>,
}

/// The outcome of admission.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Verdict {
    Admit(Terms),
    /// The reason is written to the job's log.
    Reject(String),
}

/// A job as the scheduler knows it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Ticket {
    /// The job's key, which is also its place in the order of arrival.
    pub key: JobKey,
    /// When the router claimed the job.
    pub arrived: Time,
    /// What the server says about it.
    pub facts: JobFacts,
    /// What admission decided.
    pub terms: Terms,
}

/// Where a job can run: one runner process in one group.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Runner {
    /// The runner group, known from the token.
    pub group: Arc<str>,
    /// The runner's `system_id`, which stands for its host.
    pub host: Arc<str>,
}
