//! The time that the dispatcher is given.

use std::sync::LazyLock;
use std::time::{SystemTime, UNIX_EPOCH};

use tokio::time::Instant;

use crate::model::Time;

static START: LazyLock<(Instant, Time)> = LazyLock::new(|| {
    (Instant::now(), Time(0) + SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default())
});

/// The wall clock at start plus the monotonic time since, so that setting the clock expires no lease.
pub(crate) fn now() -> Time {
    START.1 + START.0.elapsed()
}

pub(super) fn instant(time: Time) -> Instant {
    const FAR: std::time::Duration = std::time::Duration::from_secs(365 * 24 * 3600);
    let now = now();
    START.0 + time.min(now + FAR).since(START.1)
}
