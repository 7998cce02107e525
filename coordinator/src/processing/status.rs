//! The names that jobs, stages and pipelines go by, and the job state machine.

/// A name that is not one of an enum's.
#[derive(Debug, thiserror::Error)]
#[error("{name:?} is not a valid {kind}")]
pub struct UnknownName {
    kind: &'static str,
    name: String,
}

/// Declares an enum whose variants have a name in the API and the database.
macro_rules! named_enum {
    ($(#[$doc:meta])* $name:ident, $kind:literal { $($(#[$variant_doc:meta])* $variant:ident = $text:literal,)+ }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
        pub enum $name {
            $($(#[$variant_doc])* #[serde(rename = $text)] $variant,)+
        }

        impl $name {
            pub fn as_str(self) -> &'static str {
                match self {
                    $(Self::$variant => $text,)+
                }
            }
        }

        impl std::str::FromStr for $name {
            type Err = UnknownName;

            fn from_str(name: &str) -> Result<Self, UnknownName> {
                match name {
                    $($text => Ok(Self::$variant),)+
                    _ => Err(UnknownName { kind: $kind, name: name.to_owned() }),
                }
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str(self.as_str())
            }
        }
    };
}

named_enum! {
    /// The status of a job, a stage or a pipeline.
    #[derive(Default)]
    Status, "status" {
        #[default]
        Created = "created",
        WaitingForResource = "waiting_for_resource",
        Pending = "pending",
        /// Claimed by a runner that has not accepted it yet. Stages and pipelines count it as pending.
        WaitingForRunnerAck = "waiting_for_runner_ack",
        Running = "running",
        Canceling = "canceling",
        Success = "success",
        Failed = "failed",
        Canceled = "canceled",
        Skipped = "skipped",
        Manual = "manual",
        Scheduled = "scheduled",
    }
}

named_enum! {
    /// Why a job was canceled. A failed job's stop reason is its failure reason.
    StopReason, "stop reason" {
        CanceledByUser = "canceled_by_user",
        NewerPipeline = "canceled_by_newer_pipeline",
        /// `workflow:auto_cancel:on_job_failure`.
        JobFailed = "canceled_by_job_failure",
        UpstreamCanceled = "canceled_by_upstream_pipeline",
        /// A trigger job that took over the status of its pipeline.
        DownstreamCanceled = "downstream_pipeline_canceled",
        MergeTrain = "canceled_by_merge_train",
        PipelineDeleted = "pipeline_deleted",
    }
}

named_enum! {
    /// What started a pipeline: `CI_PIPELINE_SOURCE`.
    Source, "pipeline source" {
        Push = "push",
        Api = "api",
        Web = "web",
        Trigger = "trigger",
        Schedule = "schedule",
        /// A job of another pipeline, usually in another project.
        Pipeline = "pipeline",
        ParentPipeline = "parent_pipeline",
        MergeRequestEvent = "merge_request_event",
    }
}

named_enum! {
    /// Which waiting job a resource group admits next.
    ProcessMode, "process mode" {
        Unordered = "unordered",
        OldestFirst = "oldest_first",
        NewestFirst = "newest_first",
        NewestReadyFirst = "newest_ready_first",
    }
}

impl Status {
    pub fn is_finished(self) -> bool {
        matches!(self, Self::Success | Self::Failed | Self::Canceled | Self::Skipped)
    }

    /// Whether a job can be retried. A skipped job has not run, so there is nothing to repeat.
    pub fn is_retryable(self) -> bool {
        matches!(self, Self::Success | Self::Failed | Self::Canceled)
    }

    /// Whether canceling its pipeline stops a job. Manual jobs stay playable.
    pub fn is_cancelable(self) -> bool {
        !self.is_finished() && !matches!(self, Self::Manual | Self::Canceling)
    }

    /// The job state machine. A trigger job that follows its pipeline is not bound by it.
    pub fn can_become(self, next: Self) -> bool {
        use Status::*;
        match self {
            Created => {
                matches!(
                    next,
                    WaitingForResource | Pending | Manual | Scheduled | Skipped | Failed | Canceled
                )
            }
            Manual => matches!(next, WaitingForResource | Pending | Failed | Canceled),
            Scheduled => matches!(next, WaitingForResource | Pending | Manual | Failed | Canceled),
            WaitingForResource => matches!(next, Pending | Failed | Canceled),
            // A trigger job that does not wait for its pipeline succeeds without running.
            Pending => matches!(next, WaitingForRunnerAck | Running | Success | Failed | Canceled),
            WaitingForRunnerAck => matches!(next, Pending | Running | Failed | Canceled),
            Running => matches!(next, Success | Failed | Canceling | Canceled),
            Canceling => matches!(next, Canceled),
            Skipped => matches!(next, Created),
            Success | Failed | Canceled => false,
        }
    }
}
