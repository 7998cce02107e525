//! Typed views of the payload's fields. They leave out what they do not name, so they are for
//! reading: writing one back would lose a newer server's fields.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{JobId, Token, json::lenient};

/// Who a job belongs to. None of it comes from variables, so it can be trusted.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct JobInfo {
    #[serde(deserialize_with = "lenient")]
    pub name: String,
    #[serde(deserialize_with = "lenient")]
    pub stage: String,
    #[serde(deserialize_with = "lenient")]
    pub project_id: Option<u64>,
    #[serde(deserialize_with = "lenient")]
    pub project_name: String,
    /// Since GitLab 18.5, like the namespace and user ids.
    #[serde(deserialize_with = "lenient")]
    pub project_full_path: Option<String>,
    #[serde(deserialize_with = "lenient")]
    pub namespace_id: Option<u64>,
    #[serde(deserialize_with = "lenient")]
    pub root_namespace_id: Option<u64>,
    #[serde(deserialize_with = "lenient")]
    pub user_id: Option<u64>,
    /// Since GitLab 19.0.
    #[serde(deserialize_with = "lenient")]
    pub pipeline_id: Option<u64>,
    #[serde(deserialize_with = "lenient")]
    pub time_in_queue_seconds: Option<f64>,
    /// The jobs that this runner could take, this one included.
    #[serde(deserialize_with = "lenient")]
    pub queue_size: Option<u64>,
}

/// What to check out.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct GitInfo {
    /// Holds the job's token.
    #[serde(deserialize_with = "lenient")]
    pub repo_url: String,
    #[serde(rename = "ref", deserialize_with = "lenient")]
    pub ref_name: String,
    /// `branch` or `tag`.
    #[serde(deserialize_with = "lenient")]
    pub ref_type: String,
    #[serde(deserialize_with = "lenient")]
    pub sha: String,
    #[serde(deserialize_with = "lenient")]
    pub before_sha: String,
    #[serde(deserialize_with = "lenient")]
    pub refspecs: Vec<String>,
    /// 0 for the whole history.
    #[serde(deserialize_with = "lenient")]
    pub depth: u32,
    /// Since GitLab 18.4.
    #[serde(deserialize_with = "lenient")]
    pub protected: Option<bool>,
}

impl fmt::Debug for GitInfo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("GitInfo")
            .field("ref_name", &self.ref_name)
            .field("sha", &self.sha)
            .field("protected", &self.protected)
            .finish_non_exhaustive()
    }
}

#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Variable {
    pub key: String,
    /// Empty when the server sent `null`.
    #[serde(default, deserialize_with = "lenient")]
    pub value: String,
    #[serde(default, deserialize_with = "lenient")]
    pub public: bool,
    #[serde(default, deserialize_with = "lenient")]
    pub masked: bool,
    /// The value goes into a file, and the variable holds that file's path.
    #[serde(default, deserialize_with = "lenient")]
    pub file: bool,
    /// References to other variables are not expanded.
    #[serde(default, deserialize_with = "lenient")]
    pub raw: bool,
}

impl fmt::Debug for Variable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Variable").field("key", &self.key).finish_non_exhaustive()
    }
}

#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Step {
    /// `script`, `release` or `after_script`.
    #[serde(deserialize_with = "lenient")]
    pub name: String,
    #[serde(deserialize_with = "lenient")]
    pub script: Vec<String>,
    /// In seconds.
    #[serde(deserialize_with = "lenient")]
    pub timeout: u64,
    #[serde(deserialize_with = "lenient")]
    pub when: String,
    #[serde(deserialize_with = "lenient")]
    pub allow_failure: bool,
}

impl fmt::Debug for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Step").field("name", &self.name).finish_non_exhaustive()
    }
}

/// Files to upload after the script.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Artifact {
    #[serde(deserialize_with = "lenient")]
    pub name: Option<String>,
    #[serde(deserialize_with = "lenient")]
    pub untracked: bool,
    #[serde(deserialize_with = "lenient")]
    pub paths: Vec<String>,
    #[serde(deserialize_with = "lenient")]
    pub exclude: Vec<String>,
    #[serde(deserialize_with = "lenient")]
    pub when: Option<String>,
    #[serde(deserialize_with = "lenient")]
    pub artifact_type: Option<String>,
    #[serde(deserialize_with = "lenient")]
    pub artifact_format: Option<String>,
    #[serde(deserialize_with = "lenient")]
    pub expire_in: Option<String>,
}

/// An earlier job whose artifacts this one gets.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Dependency {
    pub id: JobId,
    #[serde(default, deserialize_with = "lenient")]
    pub name: String,
    /// This job's token; old servers sent the producer's.
    #[serde(default, deserialize_with = "lenient")]
    pub token: Option<Token>,
    /// Absent when there is nothing to download.
    #[serde(default, deserialize_with = "lenient")]
    pub artifacts_file: Option<ArtifactsFile>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ArtifactsFile {
    pub filename: String,
    #[serde(default, deserialize_with = "lenient")]
    pub size: u64,
}
