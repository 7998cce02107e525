//! The `[scheduling]` section, once it is read and checked.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use ci_proto::Token;
use url::Url;

use super::rate::Rate;
use super::rules::Rule;

#[derive(Clone, Debug)]
pub(crate) struct SchedulingSettings {
    pub policy: PolicyKind,
    pub half_life: Duration,
    /// The most slot time that a share can owe a rival. Unset, it follows the length of jobs and the size of the fleet.
    pub max_debt: Option<Duration>,
    pub split_by: SplitBy,
    pub aging_after: Duration,
    /// The part of the dispatches that goes to old jobs of lower priority.
    pub aging_percent: u32,
    pub placement: Placement,
    pub affinity: Affinity,
    pub affinity_wait: Duration,
    pub shares: Vec<ShareSettings>,
    pub rules: Vec<Rule>,
    pub webhook: Option<WebhookSettings>,
    /// A file to append finished jobs to, as a workload for `simulate`.
    pub record_workload: Option<PathBuf>,
}

impl Default for SchedulingSettings {
    fn default() -> Self {
        Self {
            policy: PolicyKind::FairShare,
            half_life: Duration::from_secs(3600),
            max_debt: None,
            split_by: SplitBy::Project,
            aging_after: Duration::from_secs(600),
            aging_percent: 10,
            placement: Placement::Spread,
            affinity: Affinity::None,
            affinity_wait: Duration::from_secs(5),
            shares: Vec::new(),
            rules: Vec::new(),
            webhook: None,
            record_workload: None,
        }
    }
}

impl SchedulingSettings {
    /// Whether anything reads the facts that cost a further request per job.
    pub fn needs_job_details(&self) -> bool {
        self.webhook.is_some()
            || self.split_by != SplitBy::Project
            || self.affinity == Affinity::Pipeline
            || self.rules.iter().any(|rule| rule.condition.needs_job_details())
    }

    /// The longest that a start rate can keep a share waiting.
    pub fn longest_start_interval(&self) -> Duration {
        let rates = self.shares.iter().filter_map(|share| share.limits.start_rate);
        rates.map(Rate::interval).max().unwrap_or_default()
    }

    pub fn judges_jobs(&self) -> bool {
        self.webhook.is_some() || !self.rules.is_empty()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum PolicyKind {
    FairShare,
    Fifo,
}

/// The lowest level of the tree of shares.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SplitBy {
    Project,
    User,
    Pipeline,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Placement {
    Spread,
    Pack,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Affinity {
    None,
    Pipeline,
    Project,
}

#[derive(Clone, Debug)]
pub(crate) struct ShareSettings {
    /// In lower case. A segment that is `*` stands for each share at that place.
    pub path: Arc<str>,
    pub limits: ShareLimits,
    pub reserved: Option<Reservation>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct ShareLimits {
    pub weight: Option<f64>,
    pub max_running: Option<u32>,
    pub start_rate: Option<Rate>,
}

impl ShareLimits {
    pub fn or(self, fallback: ShareLimits) -> ShareLimits {
        ShareLimits {
            weight: self.weight.or(fallback.weight),
            max_running: self.max_running.or(fallback.max_running),
            start_rate: self.start_rate.or(fallback.start_rate),
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Reservation {
    pub slots: u32,
    pub group: Arc<str>,
}

/// What becomes of a job when a rule or the webhook fails on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum OnError {
    Admit,
    Reject,
}

#[derive(Clone, Debug)]
pub(crate) struct WebhookSettings {
    pub url: Url,
    pub token: Option<Token>,
    pub timeout: Duration,
    pub on_error: OnError,
    /// PEM certificates to trust besides the system's.
    pub ca_pem: Option<Vec<u8>>,
}

/// Whether `path` is `ancestor` or lies below it.
pub(crate) fn is_within(path: &str, ancestor: &str) -> bool {
    path.strip_prefix(ancestor).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}
