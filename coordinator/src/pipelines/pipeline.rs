//! A pipeline's row, and how it follows its jobs. No IO.

use serde::{Deserialize, Serialize};

use crate::app::App;
use crate::ci_config::{AutoCancel, Semantics};
use crate::git::RefKind;
use crate::processing::{self, Run, Source, Status, StopReason};
use crate::projects::Project;

#[derive(Debug, Clone)]
pub struct Pipeline {
    pub id: i64,
    pub iid: i64,
    pub project_id: i64,
    pub user_id: i64,
    pub source: Source,
    /// A branch or a tag, or for a merge request a full ref such as `refs/merge-requests/1/head`.
    pub ref_name: String,
    /// The branch or tag; for a merge request, its source branch.
    pub source_ref: String,
    pub tag: bool,
    pub protected: bool,
    pub sha: String,
    pub before_sha: Option<String>,
    pub merge_request_id: Option<i64>,
    pub source_sha: Option<String>,
    pub target_sha: Option<String>,
    pub schedule_id: Option<i64>,
    /// The pipeline and the job that triggered this one.
    pub upstream_id: Option<i64>,
    pub upstream_job_id: Option<i64>,
    pub root_id: Option<i64>,
    pub semantics: Semantics,
    pub auto_cancel: AutoCancel,
    pub yaml_errors: Option<String>,
    pub created_at: i64,

    pub name: Option<String>,
    pub status: Status,
    pub stages: Vec<Stage>,
    /// Whether a job failed that was allowed to.
    pub has_warnings: bool,
    /// It has heard of a newer commit, and need not hear of more until somebody starts a job in it.
    pub superseded: bool,
    /// The number of the last processing pass.
    pub pass: i64,
    pub started_at: Option<i64>,
    pub finished_at: Option<i64>,
    /// Seconds during which at least one job ran.
    pub duration: Option<i64>,
    pub updated_at: i64,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stage {
    pub name: String,
    pub status: Status,
}

/// What another pipeline asks of this one. It is stored, as neither may take the other's lock.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Request {
    Cancel {
        reason: StopReason,
    },
    /// A newer commit of the same ref has a pipeline.
    Supersede,
    /// The pipeline that a trigger job started has been created, has finished or is `reopened`.
    DownstreamChanged {
        job_id: i64,
        reopened: bool,
    },
}

impl Pipeline {
    pub fn ref_kind(&self) -> RefKind {
        if self.tag { RefKind::Tag } else { RefKind::Branch }
    }

    pub fn is_child(&self) -> bool {
        self.source == Source::ParentPipeline
    }

    pub fn is_merge_train(&self) -> bool {
        self.merge_request_id.is_some() && self.ref_name.ends_with("/train")
    }

    /// The top of its chain of triggers.
    pub fn root(&self) -> i64 {
        self.root_id.unwrap_or(self.id)
    }

    /// Takes the statuses of a run that has no step left.
    pub(super) fn follow(&mut self, run: &Run, now: i64) {
        // A skipped push or a broken file leaves a pipeline with a status but no jobs.
        if run.job_count() == 0 {
            return;
        }
        for (stage, composite) in self.stages.iter_mut().zip(run.stage_statuses()) {
            stage.status = processing::next_stage_status(stage.status, composite);
        }
        self.has_warnings = run.has_warnings();
        let status = processing::next_pipeline_status(self.status, run.status());
        if status != self.status {
            self.status = status;
            self.updated_at = now;
            self.finished_at = status.is_finished().then_some(now);
            self.started_at = self.started_at.or((status == Status::Running).then_some(now));
        }
    }

    /// Records when its jobs ran, as pairs of start and end.
    pub(super) fn measure(&mut self, mut periods: Vec<(i64, i64)>) {
        periods.sort_unstable();
        let Some(&(first, _)) = periods.first() else { return };
        // One pass can see a job both start and finish, so the pipeline may never have been running.
        self.started_at = Some(self.started_at.map_or(first, |started| started.min(first)));
        self.duration = Some(covered(&periods) / 1000);
    }
}

/// The length of the union of periods that are sorted by their start.
fn covered(periods: &[(i64, i64)]) -> i64 {
    let (mut total, mut reached) = (0, i64::MIN);
    for &(start, end) in periods {
        total += (end - start.max(reached)).max(0);
        reached = reached.max(end);
    }
    total
}

pub fn web_url(app: &App, project: &Project, pipeline_id: i64) -> String {
    format!("{}/-/pipelines/{pipeline_id}", project.web_url(app))
}

#[cfg(test)]
mod tests {
    #[test]
    fn overlapping_jobs_count_once_and_gaps_not_at_all() {
        assert_eq!(super::covered(&[(1, 3), (2, 4), (2, 3), (6, 7)]), 4);
    }
}
