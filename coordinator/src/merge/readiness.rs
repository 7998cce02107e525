//! Whether a merge request can be merged. No IO.

use super::{Comparison, State};
use crate::processing::Status;
use crate::projects::Settings;

/// What the pipeline of the source branch's tip says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Checks {
    /// There is no pipeline, and none is on its way.
    Absent,
    Running,
    Passed,
    Skipped,
    Failed,
}

impl From<Status> for Checks {
    fn from(status: Status) -> Self {
        match status {
            Status::Success => Self::Passed,
            Status::Skipped => Self::Skipped,
            Status::Failed | Status::Canceled | Status::Canceling => Self::Failed,
            // Also one that waits for a manual job.
            _ => Self::Running,
        }
    }
}

impl Checks {
    pub fn are_green(self, settings: &Settings) -> bool {
        self == Self::Passed || (self == Self::Skipped && settings.allow_merge_on_skipped_pipeline)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Blocker {
    #[error("it is not open")]
    NotOpen,
    #[error("it is a draft")]
    Draft,
    #[error("its target branch does not exist")]
    NoTarget,
    #[error("its target branch has all of its commits")]
    NoCommits,
    #[error("{}", describe_conflict(.0))]
    Conflict(Vec<String>),
    #[error("its pipeline has not finished")]
    PipelineRunning,
    #[error("its pipeline must succeed first")]
    PipelineMustPass,
}

impl Blocker {
    /// GitLab's `detailed_merge_status`.
    pub fn code(&self) -> &'static str {
        match self {
            Self::NotOpen => "not_open",
            Self::Draft => "draft_status",
            Self::NoTarget | Self::NoCommits => "commits_status",
            Self::Conflict(_) => "conflict",
            Self::PipelineRunning => "ci_still_running",
            Self::PipelineMustPass => "ci_must_pass",
        }
    }
}

fn describe_conflict(paths: &[String]) -> String {
    const SHOWN: usize = 10;
    match paths.split_at_checked(SHOWN) {
        _ if paths.is_empty() => "it shares no history with its target branch".to_owned(),
        Some((shown, rest)) if !rest.is_empty() => {
            format!("it conflicts in {} and {} more", shown.join(", "), rest.len())
        }
        _ => format!("it conflicts in {}", paths.join(", ")),
    }
}

/// The first thing in the way. The pipeline comes last, as it is the only one worth waiting for.
pub fn blocker(
    state: State,
    is_draft: bool,
    comparison: Option<&Comparison>,
    checks: Checks,
    settings: &Settings,
) -> Option<Blocker> {
    let needs_green = settings.only_allow_merge_if_pipeline_succeeds && !checks.are_green(settings);
    match comparison {
        _ if state != State::Opened => Some(Blocker::NotOpen),
        _ if is_draft => Some(Blocker::Draft),
        None => Some(Blocker::NoTarget),
        Some(Comparison { base: Some(base), source, .. }) if base == source => {
            Some(Blocker::NoCommits)
        }
        Some(Comparison { conflicts: Some(paths), .. }) => Some(Blocker::Conflict(paths.clone())),
        _ if needs_green && checks == Checks::Running => Some(Blocker::PipelineRunning),
        _ if needs_green => Some(Blocker::PipelineMustPass),
        _ => None,
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Course {
    GoAhead,
    Wait,
    Refuse(Blocker),
}

/// What to do about a request to merge now, or with `when_green` once the pipeline has succeeded.
pub fn course(
    blocker: Option<Blocker>,
    checks: Checks,
    when_green: bool,
    settings: &Settings,
) -> Course {
    match (blocker, checks) {
        (None | Some(Blocker::PipelineRunning), Checks::Running) if when_green => Course::Wait,
        (Some(blocker), _) => Course::Refuse(blocker),
        (None, Checks::Failed | Checks::Skipped) if when_green && !checks.are_green(settings) => {
            Course::Refuse(Blocker::PipelineMustPass)
        }
        (None, _) => Course::GoAhead,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::git::Sha;

    #[test]
    fn the_pipeline_decides_only_where_it_is_asked_to() {
        use Checks::*;
        let clean =
            Comparison { source: Sha::zero(), target: Sha::zero(), base: None, conflicts: None };
        let must_pass = Course::Refuse(Blocker::PipelineMustPass);
        // The project requires a green pipeline; the caller asks to wait for one.
        let cases = [
            (false, false, Failed, Course::GoAhead),
            (false, false, Running, Course::GoAhead),
            (false, true, Running, Course::Wait),
            (false, true, Absent, Course::GoAhead),
            (false, true, Failed, must_pass.clone()),
            (false, true, Skipped, must_pass.clone()),
            (true, false, Running, Course::Refuse(Blocker::PipelineRunning)),
            (true, false, Absent, must_pass.clone()),
            (true, false, Skipped, must_pass),
            (true, true, Running, Course::Wait),
            (true, true, Passed, Course::GoAhead),
        ];
        for (required, when_green, checks, expected) in cases {
            let settings =
                Settings { only_allow_merge_if_pipeline_succeeds: required, ..Settings::default() };
            let blocker = blocker(State::Opened, false, Some(&clean), checks, &settings);
            assert_eq!(
                course(blocker, checks, when_green, &settings),
                expected,
                "{required} {when_green} {checks:?}"
            );
        }
    }

    #[test]
    fn nobody_waits_for_the_pipeline_of_a_draft() {
        let settings = Settings::default();
        let blocker = blocker(State::Opened, true, None, Checks::Running, &settings);
        assert_eq!(
            course(blocker, Checks::Running, true, &settings),
            Course::Refuse(Blocker::Draft)
        );
    }
}
