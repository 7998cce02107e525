//! Creating and processing pipelines.

/// Hears which pipelines need processing.
#[derive(Default)]
pub struct Driver(tokio::sync::Notify);

impl Driver {
    pub fn wake(&self, _pipeline_id: i64) {
        self.0.notify_one();
    }
}

// What pushes and merge requests ask of pipelines. Nothing creates one yet.

use crate::access::User;
use crate::app::App;
use crate::git::Sha;
use crate::processing::{Source, Status, StopReason};
use crate::projects::Project;

#[derive(Debug)]
pub struct Pipeline {
    pub id: i64,
    pub ref_name: String,
    pub sha: String,
    pub status: Status,
    pub yaml_errors: Option<String>,
}
pub struct PushedRef {
    pub name: String,
    pub before: Option<Sha>,
    pub after: Option<Sha>,
    pub key: Option<String>,
    pub predefined: Vec<(String, String)>,
}
pub enum MergeRequestKind {
    Detached,
    MergedResult,
    MergeTrain,
}
pub struct MergeRequestContext {
    pub id: i64,
    pub iid: i64,
    pub kind: MergeRequestKind,
    pub git_ref: String,
    pub target_branch: String,
    pub protected: bool,
    pub source_sha: Sha,
    pub target_sha: Option<Sha>,
    pub diff_base_sha: Option<Sha>,
    pub variables: Vec<(String, String)>,
}
#[derive(Default)]
pub struct NewPipeline {
    pub idempotency_key: Option<String>,
    pub predefined: Vec<(String, String)>,
    pub merge_request: Option<MergeRequestContext>,
}
impl NewPipeline {
    pub fn new(_: &Project, _: &User, _: Source, _: &str, _: Sha) -> Self {
        Self::default()
    }
}
#[derive(Debug, thiserror::Error)]
pub enum CreateError {
    #[error("{0}")]
    Filtered(String),
    #[error("Missing CI config file")]
    NoConfig,
    #[error(transparent)]
    Internal(anyhow::Error),
}
pub async fn create(_: &App, _: NewPipeline) -> Result<Pipeline, CreateError> {
    Err(CreateError::NoConfig)
}
pub async fn cancel(_: &App, _: i64, _: StopReason) -> anyhow::Result<()> {
    Ok(())
}
pub async fn on_push(
    _: &App,
    _: &Project,
    _: &User,
    _: &[PushedRef],
    _: &[String],
) -> anyhow::Result<Vec<Pipeline>> {
    Ok(Vec::new())
}
pub fn web_url(app: &App, project: &Project, id: i64) -> String {
    format!("{}/-/pipelines/{id}", project.web_url(app))
}
