//! The runner API's own headers, and the formats of their values.

use std::time::Duration;

use http::HeaderName;
use jiff::{Timestamp, fmt::rfc2822::DateTimeParser};

pub const JOB_TOKEN: HeaderName = HeaderName::from_static("job-token");
pub const RUNNER_TOKEN: HeaderName = HeaderName::from_static("runner-token");
/// The job's status on the server: the only news of a cancellation.
pub const JOB_STATUS: HeaderName = HeaderName::from_static("job-status");
/// The version of a runner's queue, to be sent back as `last_update`.
pub const LAST_UPDATE: HeaderName = HeaderName::from_static("x-gitlab-last-update");
/// Seconds that the runner should wait between updates.
pub const UPDATE_INTERVAL: HeaderName = HeaderName::from_static("x-gitlab-trace-update-interval");
pub const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
/// `yes` on the answer to a verification, from a server that offers two-phase commit.
pub const TWO_PHASE_COMMIT: HeaderName = HeaderName::from_static("x-two-phase-commit");
/// Beside it: the seconds of silence after which that server gives up on an unaccepted job.
pub const ACK_TIMEOUT: HeaderName = HeaderName::from_static("x-ack-timeout");
pub const RATE_LIMIT_RESET_TIME: HeaderName = HeaderName::from_static("ratelimit-resettime");
/// `wait=N` (RFC 7240): the longest that the server should hold a job request, in seconds.
pub const PREFER: HeaderName = HeaderName::from_static("prefer");

/// The `Content-Range` of a log chunk: its first and last byte, with no unit.
pub fn content_range(offset: u64, length: usize) -> String {
    format!("{offset}-{}", offset.saturating_add(length as u64).saturating_sub(1))
}

/// The offset of a log chunk. Like GitLab, this trusts the body for the length, not the range.
pub fn parse_content_range(value: &str) -> Option<u64> {
    number(value.split_once('-')?.0)
}

/// The `Range` that tells a runner how many bytes of its log are stored.
pub fn range(size: u64) -> String {
    format!("0-{size}")
}

/// The number of stored bytes in a `Range`. It is a count, not the index of the last byte.
pub fn parse_range(value: &str) -> Option<u64> {
    number(value.split_once('-')?.1)
}

/// The `wait` preference of a `Prefer` header.
pub fn parse_prefer_wait(value: &str) -> Option<Duration> {
    let preferences = value.split([',', ';']).filter_map(|item| item.split_once('='));
    let mut waits = preferences.filter(|(name, _)| name.trim().eq_ignore_ascii_case("wait"));
    parse_seconds(waits.next()?.1)
}

/// A date as in `Date` and `RateLimit-ResetTime`.
pub fn parse_http_date(value: &str) -> Option<Timestamp> {
    // Go writes its RFC 1123 dates with `UTC`, which the RFC does not know.
    DateTimeParser::new().parse_timestamp(value.replace("UTC", "GMT")).ok()
}

pub(crate) fn parse_seconds(value: &str) -> Option<Duration> {
    // Capped so that adding it to an instant cannot overflow.
    number(value).map(|seconds| Duration::from_secs(seconds.min(u32::MAX.into())))
}

fn number(text: &str) -> Option<u64> {
    let digits = text.trim();
    digits.bytes().all(|byte| byte.is_ascii_digit()).then(|| digits.parse().ok())?
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_chunk_range_is_inclusive_and_a_stored_range_is_a_count() {
        assert_eq!(content_range(10, 5), "10-14");
        assert_eq!(parse_content_range("10-14"), Some(10));
        assert_eq!(parse_content_range("0--1"), Some(0));
        assert_eq!(parse_range(&range(15)), Some(15));
    }

    #[test]
    fn malformed_ranges_are_refused() {
        for value in ["", "7", "-1-4", "+1-4", "bytes 0-4/5", "99999999999999999999-1"] {
            assert_eq!(parse_content_range(value), None, "{value}");
        }
    }

    #[test]
    fn wait_is_found_among_other_preferences() {
        assert_eq!(parse_prefer_wait("respond-async, Wait=5"), Some(Duration::from_secs(5)));
        assert_eq!(parse_prefer_wait("wait=soon"), None);
    }
}
