//! The part of a job that only the runner acts on.
//!
//! [`Image`], [`Artifact`], [`Cache`] and [`Hook`] serialise as the runner's payload has them.

use serde::{Deserialize, Serialize};

use super::variables::Variable;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct RunnerOptions {
    pub before_script: Vec<String>,
    pub script: Vec<String>,
    pub after_script: Vec<String>,
    /// The `run` keyword, as the JSON text that the payload carries in place of steps.
    pub run: Option<String>,
    pub hooks: Vec<Hook>,
    pub image: Option<Image>,
    pub services: Vec<Image>,
    /// The archive, if there is one, and then each report.
    pub artifacts: Vec<Artifact>,
    pub artifacts_access: ArtifactsAccess,
    pub cache: Vec<Cache>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hook {
    pub name: String,
    pub script: Vec<String>,
}

/// A job's image or one of its services.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Image {
    pub name: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub alias: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub entrypoint: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub command: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pull_policy: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub variables: Vec<Variable>,
    #[serde(skip_serializing_if = "serde_json::Map::is_empty")]
    pub executor_opts: serde_json::Map<String, serde_json::Value>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Artifact {
    pub name: Option<String>,
    pub untracked: bool,
    pub paths: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub exclude: Vec<String>,
    pub when: String,
    pub artifact_type: String,
    pub artifact_format: String,
    /// As written: `never`, or what [`super::parse_duration`] reads.
    pub expire_in: Option<String>,
}

/// Who may download a job's artifacts through the API and the pages.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ArtifactsAccess {
    #[default]
    All,
    Developer,
    Maintainer,
    None,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Cache {
    /// Final: `key:files` is resolved and the suffix for protected refs is added.
    pub key: String,
    pub untracked: bool,
    pub paths: Vec<String>,
    pub policy: String,
    pub when: String,
    pub fallback_keys: Vec<String>,
}
