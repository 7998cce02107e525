//! The bodies of the calls about jobs.

use serde::{Deserialize, Serialize};

use crate::{
    FailureReason, JobId, JobState, OtherFields, ProvisioningStatus, RunnerInfo, Token,
    json::null_as_default,
};

/// `POST /jobs/request`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct JobRequest {
    /// The runner's token.
    pub token: Token,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub system_id: Option<String>,
    /// The last `X-GitLab-Last-Update` seen. While it is current the server may hold the request.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_update: Option<String>,
    #[serde(default, deserialize_with = "null_as_default")]
    pub info: RunnerInfo,
    #[serde(flatten)]
    pub other: OtherFields,
}

impl JobRequest {
    pub fn new(token: Token) -> Self {
        Self {
            token,
            system_id: None,
            last_update: None,
            info: RunnerInfo::default(),
            other: OtherFields::default(),
        }
    }
}

/// `PUT /jobs/:id`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct JobUpdate {
    /// The job's token.
    pub token: Token,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub state: Option<JobState>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub failure_reason: Option<FailureReason>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub exit_code: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub output: Option<TraceOutput>,
    /// Where old runners put `output.checksum`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub checksum: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub info: Option<RunnerInfo>,
    /// Asks that an acceptance be answered with the refreshed payload.
    #[serde(default, deserialize_with = "null_as_default")]
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub include_metadata: bool,
    #[serde(flatten)]
    pub other: OtherFields,
}

impl JobUpdate {
    pub fn new(token: Token, state: JobState) -> Self {
        Self {
            token,
            state: Some(state),
            failure_reason: None,
            exit_code: None,
            output: None,
            checksum: None,
            info: None,
            include_metadata: false,
            other: OtherFields::default(),
        }
    }

    pub fn failed(token: Token, reason: FailureReason) -> Self {
        Self { failure_reason: Some(reason), ..Self::new(token, JobState::Failed) }
    }
}

/// The runner's summary of the whole log.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TraceOutput {
    /// `crc32:` and 8 hex digits.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub checksum: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bytesize: Option<u64>,
}

/// `POST /jobs/:id/runner_provisioning`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ProvisioningRequest {
    /// The job's token.
    pub token: Token,
    pub status: ProvisioningStatus,
}

/// The answer to `GET /job`: the one source of a job's tags that its author cannot forge.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CurrentJob {
    pub id: JobId,
    #[serde(default, deserialize_with = "null_as_default")]
    pub name: String,
    #[serde(default, deserialize_with = "null_as_default")]
    pub status: String,
    #[serde(default, deserialize_with = "null_as_default")]
    pub tag_list: Vec<String>,
    #[serde(flatten)]
    pub other: OtherFields,
}

/// The body of a refusal.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ErrorMessage {
    /// GitLab names it `error` when a parameter is missing or invalid.
    #[serde(alias = "error")]
    pub message: String,
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn unknown_fields_survive_and_are_not_printed() {
        let body = json!({
            "token": "glrt-secret",
            "info": {"name": "runner", "features": {"refspecs": true}, "config": {"gpus": ""}},
            "session": {"authorization": "another-secret"},
        });
        let request: JobRequest = serde_json::from_value(body.clone()).unwrap();
        assert_eq!(serde_json::to_value(&request).unwrap(), body);
        assert!(!format!("{request:?}").contains("secret"));
    }

    #[test]
    fn nulls_read_as_absent() {
        let body = r#"{"token": "t", "info": null, "last_update": null, "system_id": null}"#;
        let request: JobRequest = serde_json::from_str(body).unwrap();
        assert_eq!(request.info, RunnerInfo::default());
        assert_eq!(request.last_update, None);
    }

    #[test]
    fn a_keep_alive_holds_only_what_it_needs() {
        let update = JobUpdate::new(Token::new("t"), JobState::Pending);
        assert_eq!(
            serde_json::to_value(update).unwrap(),
            json!({"token": "t", "state": "pending"})
        );
    }
}
