//! The event that a pipeline is for: what its creator knows, and what is kept of it.

use serde::{Deserialize, Serialize};

use super::Pipeline;
use crate::access::{self, Action, Caller, User};
use crate::api::{ApiError, ApiResult};
use crate::app::App;
use crate::ci_config::{Inputs, Variable};
use crate::git::{Commit, RefKind, Sha};
use crate::processing::Source;
use crate::projects::Project;

#[derive(Clone)]
pub struct NewPipeline {
    pub project: Project,
    pub user: User,
    pub source: Source,
    /// A branch or a tag, without `refs/…`; for a merge request, its source branch.
    pub ref_name: String,
    pub tag: bool,
    pub sha: Sha,
    /// Where the ref was before a push.
    pub before_sha: Option<Sha>,
    pub merge_request: Option<MergeRequestContext>,
    /// Pipeline variables, which override all but a played job's.
    pub variables: Vec<Variable>,
    /// Predefined variables that only the creator knows.
    pub predefined: Vec<(String, String)>,
    pub inputs: Inputs,
    /// Creating a pipeline again with the same key returns the first one.
    pub idempotency_key: Option<String>,
    pub(super) schedule_id: Option<i64>,
    pub(super) upstream: Option<Upstream>,
    /// Store it as skipped, with no jobs.
    pub(super) skip: bool,
}

/// The job that triggers a pipeline.
#[derive(Clone)]
pub(super) struct Upstream {
    pub pipeline: Pipeline,
    pub job_id: i64,
    /// A child pipeline's configuration.
    pub config: Option<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct MergeRequestContext {
    pub id: i64,
    pub iid: i64,
    pub kind: MergeRequestKind,
    /// `refs/merge-requests/<iid>/head`, `merge` or `train`.
    pub git_ref: String,
    pub target_branch: String,
    /// Whether its jobs may have protected variables and runners.
    pub protected: bool,
    pub source_sha: Sha,
    pub target_sha: Option<Sha>,
    /// `rules:changes` looks at what differs between this and `source_sha`.
    pub diff_base_sha: Option<Sha>,
    /// The `CI_MERGE_REQUEST_*` variables.
    pub variables: Vec<(String, String)>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum MergeRequestKind {
    Detached,
    MergedResult,
    MergeTrain,
}

/// What was true when a pipeline was created. It is kept so that handing out a job needs no git.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Facts {
    pub commit: Commit,
    pub merge_request: Option<MergeRequestContext>,
    pub predefined: Vec<(String, String)>,
}

#[derive(Debug, Clone)]
pub struct Details {
    pub facts: Facts,
    pub variables: Vec<Variable>,
}

impl NewPipeline {
    pub fn new(
        project: &Project,
        user: &User,
        source: Source,
        ref_name: impl Into<String>,
        sha: Sha,
    ) -> Self {
        Self {
            project: project.clone(),
            user: user.clone(),
            source,
            ref_name: ref_name.into(),
            tag: false,
            sha,
            before_sha: None,
            merge_request: None,
            variables: Vec::new(),
            predefined: Vec::new(),
            inputs: Inputs::new(),
            idempotency_key: None,
            schedule_id: None,
            upstream: None,
            skip: false,
        }
    }

    /// For the tip of a branch or a tag, if the user may run pipelines there.
    pub async fn authorized(
        app: &App,
        project: &Project,
        user: &User,
        source: Source,
        ref_name: &str,
    ) -> ApiResult<Self> {
        if user.blocked {
            return Err(ApiError::forbidden_because("the user is blocked"));
        }
        let caller = Caller::User(user.clone());
        access::authorize(app, &caller, project, Action::RunPipeline).await?;
        let found = app.repositories.open(project.id).find_ref(ref_name).await?;
        let found = found.ok_or_else(|| ApiError::validation("base", "Reference not found"))?;
        access::authorize_ref(app, &caller, project, found.kind, &found.name).await?;
        let tag = found.kind == RefKind::Tag;
        Ok(Self { tag, ..Self::new(project, user, source, found.name, found.commit) })
    }

    pub(super) fn child_config(&self) -> Option<&str> {
        self.upstream.as_ref()?.config.as_deref()
    }
}
