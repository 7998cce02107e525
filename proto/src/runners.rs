//! The bodies of the calls about a runner's identity.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::{Features, OtherFields, Token, json::null_as_default};

/// How a runner describes itself (`info`).
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct RunnerInfo {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub version: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub revision: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub platform: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub architecture: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub executor: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub shell: Option<String>,
    pub features: Features,
    #[serde(flatten)]
    pub other: OtherFields,
}

/// `POST /runners/verify`. The calls that unregister and that reset a token send a subset of it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct VerifyRequest {
    pub token: Token,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub system_id: Option<String>,
    #[serde(default, deserialize_with = "null_as_default")]
    pub info: RunnerInfo,
}

impl VerifyRequest {
    pub fn new(token: Token) -> Self {
        Self { token, system_id: None, info: RunnerInfo::default() }
    }
}

/// `POST /runners`, with a registration token.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RegisterRequest {
    pub token: Token,
    #[serde(default, deserialize_with = "null_as_default")]
    pub info: RunnerInfo,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub description: Option<String>,
    /// Separated by commas.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tag_list: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub run_untagged: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub locked: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub paused: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub access_level: Option<String>,
    /// In seconds.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub maximum_timeout: Option<u64>,
    #[serde(flatten)]
    pub other: OtherFields,
}

impl RegisterRequest {
    pub fn new(token: Token) -> Self {
        Self {
            token,
            info: RunnerInfo::default(),
            description: None,
            tag_list: None,
            run_untagged: None,
            locked: None,
            paused: None,
            access_level: None,
            maximum_timeout: None,
            other: OtherFields::default(),
        }
    }
}

/// The answer to a registration, a verification or a token reset.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RunnerCredentials {
    /// 0 in the answer to a token reset, which names no runner.
    #[serde(default, deserialize_with = "null_as_default")]
    pub id: u64,
    pub token: Token,
    pub token_expires_at: Option<Timestamp>,
}
