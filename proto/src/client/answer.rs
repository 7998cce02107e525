use std::{fmt, time::Duration};

use bytes::{Bytes, BytesMut};
use http::{
    HeaderMap, HeaderName, StatusCode,
    header::{DATE, RANGE, RETRY_AFTER},
};
use jiff::Timestamp;
use serde::de::DeserializeOwned;

use crate::{ClientError, DecodeError, ErrorMessage, JobPayload, JobStatus, header};

const MAX_MESSAGE_CHARS: usize = 300;

/// What the server answered, whatever its status.
#[derive(Clone)]
pub struct Answer {
    status: StatusCode,
    headers: HeaderMap,
    body: Bytes,
}

impl Answer {
    pub fn new(status: StatusCode, headers: HeaderMap, body: Bytes) -> Self {
        Self { status, headers, body }
    }

    /// Reads at most `limit` bytes. An oversized refusal is cut short, since its status is what
    /// matters; an oversized success is an error.
    pub(super) async fn read(
        mut response: reqwest::Response,
        limit: usize,
    ) -> Result<Self, ClientError> {
        let status = response.status();
        let announced = response.content_length().and_then(|size| usize::try_from(size).ok());
        let mut body = BytesMut::with_capacity(announced.unwrap_or(0).min(limit));
        let cut = |error| ClientError::body_cut(status, error);
        while let Some(chunk) = response.chunk().await.map_err(cut)? {
            if body.len() + chunk.len() <= limit {
                body.extend_from_slice(&chunk);
            } else if status.is_success() {
                return Err(ClientError::too_large(status, limit));
            } else {
                break;
            }
        }
        Ok(Self::new(status, std::mem::take(response.headers_mut()), body.freeze()))
    }

    pub fn status(&self) -> StatusCode {
        self.status
    }

    pub fn headers(&self) -> &HeaderMap {
        &self.headers
    }

    /// The body as it arrived. It may hold secrets.
    pub fn body(&self) -> &Bytes {
        &self.body
    }

    /// The job in a 201, or in an acceptance that asked for metadata.
    pub fn payload(&self) -> Result<JobPayload, DecodeError> {
        JobPayload::parse(&self.body)
    }

    pub fn json<T: DeserializeOwned>(&self) -> Result<T, DecodeError> {
        Ok(serde_json::from_slice(&self.body)?)
    }

    /// The reason given for a refusal, on one short line.
    pub fn message(&self) -> Option<String> {
        let ErrorMessage { message } = self.json().ok()?;
        let printable = message.chars().map(|c| if c.is_control() { ' ' } else { c });
        Some(printable.take(MAX_MESSAGE_CHARS).collect())
    }

    pub fn job_status(&self) -> Option<JobStatus> {
        self.header(header::JOB_STATUS)?.parse().ok()
    }

    /// Whether this answer to an update or a log chunk tells a runner to stop the job at once.
    pub fn aborts_job(&self) -> bool {
        self.status == StatusCode::FORBIDDEN
            || self.job_status().is_some_and(JobStatus::aborts_runner)
    }

    /// How many bytes of the log the server has.
    pub fn range(&self) -> Option<u64> {
        header::parse_range(self.header(RANGE)?)
    }

    /// How long the server wants between updates.
    pub fn update_interval(&self) -> Option<Duration> {
        header::parse_seconds(self.header(header::UPDATE_INTERVAL)?)
    }

    /// The queue's version. When it is absent, the previous one still holds.
    pub fn last_update(&self) -> Option<&str> {
        self.header(header::LAST_UPDATE).filter(|value| !value.is_empty())
    }

    /// How long the server asks to be left alone: until `RateLimit-ResetTime` if that is in the
    /// future, otherwise `Retry-After`. Dates are measured against the server's own clock. The
    /// value is not capped.
    pub fn retry_after(&self) -> Option<Duration> {
        let until = |date: &str| {
            let now = self.date().unwrap_or_else(Timestamp::now);
            let wait = Duration::try_from(header::parse_http_date(date)?.duration_since(now));
            wait.ok().filter(|wait| !wait.is_zero())
        };
        self.header(header::RATE_LIMIT_RESET_TIME).and_then(until).or_else(|| {
            let value = self.header(RETRY_AFTER)?;
            header::parse_seconds(value).or_else(|| until(value))
        })
    }

    /// Whether the answer to a verification announces two-phase commit.
    pub fn two_phase_commit(&self) -> bool {
        self.header(header::TWO_PHASE_COMMIT).is_some_and(|value| value == "yes")
    }

    /// How long a two-phase server waits for word of an unaccepted job, if its answer to a
    /// verification says.
    pub fn ack_timeout(&self) -> Option<Duration> {
        let seconds = self.header(header::ACK_TIMEOUT)?.trim().parse().ok()?;
        let timeout = Duration::try_from_secs_f64(seconds).ok().filter(|time| !time.is_zero())?;
        Some(timeout.min(Duration::from_secs(u32::MAX.into())))
    }

    /// The server's clock.
    pub fn date(&self) -> Option<Timestamp> {
        header::parse_http_date(self.header(DATE)?)
    }

    fn header(&self, name: HeaderName) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }
}

impl fmt::Debug for Answer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Answer")
            .field("status", &self.status)
            .field("job_status", &self.job_status())
            .finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn retry_after(headers: &[(&'static str, &str)]) -> Option<u64> {
        let all = [("date", "Mon, 05 Jan 2026 10:00:00 GMT")].iter().chain(headers);
        let headers = all.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()));
        let answer = Answer::new(StatusCode::TOO_MANY_REQUESTS, headers.collect(), Bytes::new());
        answer.retry_after().map(|wait| wait.as_secs())
    }

    #[test]
    fn a_reset_time_in_the_future_wins_over_retry_after() {
        let seconds = ("retry-after", "60");
        let future = ("ratelimit-resettime", "Mon, 05 Jan 2026 10:00:07 UTC");
        let past = ("ratelimit-resettime", "Mon, 05 Jan 2026 09:00:00 GMT");
        assert_eq!(retry_after(&[seconds, future]), Some(7));
        assert_eq!(retry_after(&[seconds, past]), Some(60));
        assert_eq!(retry_after(&[("retry-after", "Mon, 05 Jan 2026 10:00:09 GMT")]), Some(9));
        assert_eq!(retry_after(&[("retry-after", "-1")]), None);
    }
}
