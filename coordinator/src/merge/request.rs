//! A merge request, and the rules that hold whichever way it changes. No IO.

use serde::{Deserialize, Serialize};

use crate::app::App;
use crate::git::Sha;
use crate::projects::Project;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Opened,
    Closed,
    /// Its [`Landing`] is decided, and nothing else may change until that is carried out.
    Locked,
    Merged,
}

impl State {
    pub fn parse(text: &str) -> Option<Self> {
        [Self::Opened, Self::Closed, Self::Locked, Self::Merged]
            .into_iter()
            .find(|state| state.as_str() == text)
    }

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Opened => "opened",
            Self::Closed => "closed",
            Self::Locked => "locked",
            Self::Merged => "merged",
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct MergeRequest {
    pub id: i64,
    pub project_id: i64,
    pub iid: i64,
    pub author_id: i64,
    pub state: State,
    pub title: String,
    pub description: String,
    pub labels: Vec<String>,
    pub source_branch: String,
    pub target_branch: String,
    /// The tip of the source branch, as last seen while the merge request was open.
    pub source_sha: Sha,
    /// Counts the occasions for a pipeline, and so makes the key of each.
    pub revision: i64,
    pub squash: bool,
    pub remove_source_branch: bool,
    /// The merge request pipeline of this revision, if the configuration has one.
    pub pipeline_id: Option<i64>,
    /// The user for whom the pipeline of this revision has yet to be made.
    pub pipeline_due_for: Option<i64>,
    /// Carried out when the pipeline succeeds.
    pub auto_merge: Option<Intent>,
    pub landing: Option<Landing>,
    pub comparison: Option<Comparison>,
    /// Why the last attempt to merge was given up.
    pub merge_error: Option<String>,
    /// Who merged or closed it.
    pub finished_by: Option<i64>,
    pub finished_at: Option<i64>,
    pub created_at: i64,
    pub updated_at: i64,
}

/// Somebody's decision to merge, and how.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Intent {
    pub user_id: i64,
    pub squash: bool,
    pub remove_source_branch: bool,
    pub merge_message: Option<String>,
    pub squash_message: Option<String>,
}

/// The commits that put a merge request on top of `base`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Candidate {
    pub base: Sha,
    pub tip: Sha,
    pub merge_commit: Option<Sha>,
    pub squash_commit: Option<Sha>,
}

/// The decision to move the target from the candidate's base to its tip.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Landing {
    pub intent: Intent,
    pub candidate: Candidate,
    /// The car of the train that tested it.
    pub car_id: Option<i64>,
}

/// How `source` stands to `target`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Comparison {
    pub source: Sha,
    pub target: Sha,
    /// `None` if they share no history.
    pub base: Option<Sha>,
    pub conflicts: Option<Vec<String>>,
}

impl MergeRequest {
    pub fn is_draft(&self) -> bool {
        let title = self.title.trim_start().to_lowercase();
        ["draft:", "[draft]", "(draft)"].iter().any(|mark| title.starts_with(mark))
    }

    /// `head`, `merge` or `train`.
    pub fn ref_path(&self, leaf: &str) -> String {
        format!("refs/merge-requests/{}/{leaf}", self.iid)
    }

    pub fn reference(&self, project: &Project) -> String {
        format!("{}!{}", project.full_path, self.iid)
    }

    pub fn web_url(&self, app: &App, project: &Project) -> String {
        format!("{}/-/merge_requests/{}", project.web_url(app), self.iid)
    }

    /// What earlier pipelines showed no longer counts, and a new one is due.
    pub fn start_revision(&mut self, user_id: i64) {
        self.revision += 1;
        self.pipeline_id = None;
        self.pipeline_due_for = Some(user_id);
    }

    pub fn finish(&mut self, state: State, user_id: i64, now: i64) {
        self.state = state;
        self.finished_by = Some(user_id);
        self.finished_at = Some(now);
        self.pipeline_due_for = None;
    }

    /// Why a decision to merge `before` does not cover what it has become.
    pub fn departs_from(&self, before: &Self) -> Option<&'static str> {
        if self.state == State::Closed {
            Some("it was closed")
        } else if self.state == State::Merged {
            Some("it was merged")
        } else if self.source_sha != before.source_sha {
            Some("its source branch was pushed to")
        } else if self.target_branch != before.target_branch {
            Some("its target branch was changed")
        } else if self.is_draft() {
            Some("it was marked as a draft")
        } else {
            None
        }
    }
}
