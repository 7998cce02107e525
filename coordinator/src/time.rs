//! Times are milliseconds since the Unix epoch, which both databases store and compare alike.

use std::time::Duration;

use jiff::Timestamp;

pub fn now() -> i64 {
    Timestamp::now().as_millisecond()
}

pub fn millis(duration: Duration) -> i64 {
    i64::try_from(duration.as_millis()).unwrap_or(i64::MAX)
}

/// The form that GitLab's API uses: `2025-12-03T19:07:34.120Z`.
pub fn iso(time: i64) -> String {
    format!("{:.3}", Timestamp::from_millisecond(time).unwrap_or(Timestamp::MAX))
}

pub fn iso_opt(time: Option<i64>) -> Option<String> {
    time.map(iso)
}

/// Never negative, though the clocks of replicas may disagree.
pub fn seconds_between(from: i64, to: i64) -> f64 {
    to.saturating_sub(from).max(0) as f64 / 1000.0
}
