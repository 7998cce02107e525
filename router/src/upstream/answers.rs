//! Reads a server's HTTP answers as what they mean for a job.

use std::time::Duration;

use ci_proto::JobStatus;
use http::StatusCode;

use crate::dispatch::{Answer, FinalStatus, Standing, Trouble, TroubleKind};

const LONGEST_REPEAT: Duration = Duration::from_secs(64);

/// For an answer that is not the one hoped for.
pub(super) fn trouble(http: &ci_proto::Answer) -> Trouble {
    let kind = match http.status() {
        StatusCode::TOO_MANY_REQUESTS => TroubleKind::Throttled,
        StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => TroubleKind::Forbidden,
        status if status.is_server_error() || status == StatusCode::REQUEST_TIMEOUT => {
            TroubleKind::ServerError
        }
        _ => TroubleKind::Unexpected,
    };
    Trouble { kind, retry_after: http.retry_after() }
}

/// `log_end` is the log's length if the call was a chunk and the server takes it.
///
/// A refusal with no `Job-Status` may come from anything in front of the server, so it counts as trouble.
pub(super) fn about_job(http: &ci_proto::Answer, log_end: Option<u64>) -> Answer {
    let standing = match http.job_status() {
        Some(JobStatus::Success) => return Answer::Over(FinalStatus::Success),
        Some(JobStatus::Failed) => return Answer::Over(FinalStatus::Failed),
        Some(JobStatus::Canceled) => return Answer::Over(FinalStatus::Canceled),
        Some(JobStatus::Running) => Some(Standing::Running),
        Some(JobStatus::Canceling) => Some(Standing::Canceling),
        Some(_) => Some(Standing::Waiting),
        None => None,
    };
    match (http.status().as_u16(), log_end) {
        (200..=299, Some(size)) => Answer::LogAt { size, standing },
        (416, Some(_)) => {
            http.range().map_or(Answer::Rejected(standing), |size| Answer::LogAt { size, standing })
        }
        (202, None) => Answer::Again(
            http.update_interval()
                .unwrap_or_default()
                .clamp(Duration::from_secs(1), LONGEST_REPEAT),
        ),
        (200..=299, None) => Answer::Taken(standing),
        (403, _) if standing.is_some() => Answer::Over(FinalStatus::Canceled),
        (401 | 403 | 404, _) => Answer::Trouble(TroubleKind::Forbidden.into()),
        (400 | 409 | 412 | 413 | 422, _) => Answer::Rejected(standing),
        _ => Answer::Trouble(trouble(http)),
    }
}
