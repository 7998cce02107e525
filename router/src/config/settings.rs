//! The settings once they are read and checked.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use ci_proto::Token;
use url::Url;

use crate::egress::EgressSettings;
use crate::policy::SchedulingSettings;

#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub listen: SocketAddr,
    pub admin_listen: SocketAddr,
    pub admin_token: Option<Token>,
    /// Where runners and jobs reach the router. Without it, each runner is told the address that it called.
    pub external_url: Option<Url>,
    pub data_dir: PathBuf,
    pub tls: Option<TlsSettings>,
    pub redis: Option<RedisSettings>,
    /// 64 hex digits. A single router makes its own.
    pub secret_key: Option<Token>,
    pub upstreams: Vec<UpstreamSettings>,
    pub runner_groups: Vec<GroupSettings>,
    pub dispatch: DispatchSettings,
    pub limits: LimitSettings,
    pub egress: EgressSettings,
    pub scheduling: SchedulingSettings,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct TlsSettings {
    pub cert_file: PathBuf,
    pub key_file: PathBuf,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct RedisSettings {
    /// `redis://`, `rediss://`, or either with `+sentinel`. It may hold a password.
    pub url: Token,
    pub prefix: String,
    /// PEM certificates to trust instead of the system's.
    pub ca_pem: Option<Vec<u8>>,
    /// How long a silent leader stays the leader.
    pub leader_lease: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ModeSetting {
    Auto,
    TwoPhase,
    Immediate,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct UpstreamSettings {
    pub name: Arc<str>,
    pub url: Url,
    pub token: Token,
    pub mode: ModeSetting,
    /// Unset means 1,000 on a two-phase server and 0 on a stock one.
    pub lookahead: Option<usize>,
    pub max_held: usize,
    pub keep_alive: Duration,
    pub max_hold: Duration,
    /// The share that all of this upstream's jobs belong to.
    pub path: Option<Arc<str>>,
    /// PEM certificates to trust besides the system's.
    pub ca_pem: Option<Vec<u8>>,
    /// Features to advertise instead of those that the runners have in common.
    pub features: Option<Vec<String>>,
    /// The least time between job requests that find nothing.
    pub poll_interval: Duration,
    /// The budget of job requests on a stock server.
    pub claims_per_minute: u32,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct GroupSettings {
    pub name: Arc<str>,
    pub token: Token,
    /// Always filled in: every upstream, unless the file names some.
    pub upstreams: Vec<Arc<str>>,
    /// Unset means that the group takes a job whatever its tags.
    pub tags: Option<Vec<String>>,
    pub run_untagged: bool,
    /// Whether the group takes only jobs on protected refs.
    pub protected: bool,
    /// How long a job waits for other groups before it may come here.
    pub spill_after: Duration,
    pub slots: Option<u32>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct DispatchSettings {
    pub long_poll: Duration,
    pub accept_timeout: Duration,
    pub max_offers: u32,
    /// How long a running job's runner may be silent before the job fails.
    pub silence_timeout: Duration,
    /// How long a stopping router waits for claims in flight and hand-backs.
    pub shutdown_timeout: Duration,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct LimitSettings {
    pub max_connections: usize,
    pub max_parked_polls: usize,
    /// Undelivered log bytes, over all jobs.
    pub max_spool: u64,
}

impl Settings {
    pub fn upstream(&self, name: &str) -> Option<&UpstreamSettings> {
        self.upstreams.iter().find(|upstream| &*upstream.name == name)
    }

    pub fn group(&self, name: &str) -> Option<&GroupSettings> {
        self.runner_groups.iter().find(|group| &*group.name == name)
    }
}
