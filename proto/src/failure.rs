use std::{borrow::Cow, fmt};

use serde::{Deserialize, Serialize};

/// Why a job failed. The set is open: GitLab adds reasons in most releases.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct FailureReason(Cow<'static, str>);

impl FailureReason {
    pub const UNKNOWN_FAILURE: Self = Self::known("unknown_failure");
    pub const SCRIPT_FAILURE: Self = Self::known("script_failure");
    pub const API_FAILURE: Self = Self::known("api_failure");
    pub const JOB_EXECUTION_TIMEOUT: Self = Self::known("job_execution_timeout");
    pub const JOB_TOKEN_EXPIRED: Self = Self::known("job_token_expired");
    pub const STUCK_OR_TIMEOUT_FAILURE: Self = Self::known("stuck_or_timeout_failure");
    pub const TRACE_SIZE_EXCEEDED: Self = Self::known("trace_size_exceeded");
    pub const NO_MATCHING_RUNNER: Self = Self::known("no_matching_runner");
    /// The only reason that GitLab retries when a job has no `retry:`.
    pub const SCHEDULER_FAILURE: Self = Self::known("scheduler_failure");
    pub const JOB_ROUTER_FAILURE: Self = Self::known("job_router_failure");
    pub const RUNNER_SYSTEM_FAILURE: Self = Self::known("runner_system_failure");
    pub const RUNNER_UNSUPPORTED: Self = Self::known("runner_unsupported");
    pub const RUNNER_INTERRUPTED: Self = Self::known("runner_interrupted");
    pub const RUNNER_CONFIGURATION_ERROR: Self = Self::known("runner_configuration_error");
    pub const RUNNER_EXTERNAL_DEPENDENCY_FAILURE: Self =
        Self::known("runner_external_dependency_failure");
    pub const RUNNER_PROVISIONING_TIMEOUT: Self = Self::known("runner_provisioning_timeout");

    const fn known(name: &'static str) -> Self {
        Self(Cow::Borrowed(name))
    }

    pub fn new(name: impl Into<String>) -> Self {
        Self(Cow::Owned(name.into()))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Whether the fault lies with the runner, so that the same job may well pass on another.
    pub fn blames_runner(&self) -> bool {
        [
            Self::RUNNER_SYSTEM_FAILURE,
            Self::RUNNER_UNSUPPORTED,
            Self::RUNNER_INTERRUPTED,
            Self::RUNNER_CONFIGURATION_ERROR,
            Self::RUNNER_EXTERNAL_DEPENDENCY_FAILURE,
            Self::RUNNER_PROVISIONING_TIMEOUT,
            Self::JOB_ROUTER_FAILURE,
        ]
        .contains(self)
    }
}

impl fmt::Display for FailureReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}
