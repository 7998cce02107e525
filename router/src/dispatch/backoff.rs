//! How long to wait after a failure.

use std::time::Duration;

use super::work::Trouble;

const FIRST: Duration = Duration::from_millis(200);

/// A `Retry-After` beyond this is more likely a fault than a wish.
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(3600);

/// Doubles with each failure up to `cap`. The upper half is jitter, drawn from `salt` so that a run can be replayed.
pub(super) fn backoff(failures: u32, cap: Duration, salt: u64) -> Duration {
    let full = FIRST.saturating_mul(1 << failures.saturating_sub(1).min(16)).min(cap);
    full / 2 + jitter(full / 2, salt)
}

/// The backoff, or what the server asked for if that is longer.
pub(super) fn after(trouble: Trouble, failures: u32, cap: Duration, salt: u64) -> Duration {
    backoff(failures, cap, salt)
        .max(trouble.retry_after.unwrap_or_default().min(LONGEST_RETRY_AFTER))
}

/// A part of `range`, spread evenly even for consecutive salts.
pub(super) fn jitter(range: Duration, salt: u64) -> Duration {
    let thousandths = (salt.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 54) as u32;
    range / 1024 * thousandths
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dispatch::work::TroubleKind;

    #[test]
    fn grows_to_the_cap_with_jitter() {
        let cap = Duration::from_secs(8);
        assert!(backoff(1, cap, 7) <= FIRST);
        let waits: std::collections::BTreeSet<_> =
            (0..100).map(|salt| backoff(u32::MAX, cap, salt)).collect();
        assert!(waits.iter().all(|wait| (cap / 2..=cap).contains(wait)));
        assert!(waits.len() > 90);
    }

    #[test]
    fn obeys_retry_after_beyond_the_cap() {
        let trouble =
            Trouble { kind: TroubleKind::Throttled, retry_after: Some(Duration::from_secs(60)) };
        assert_eq!(after(trouble, 1, Duration::from_secs(8), 0), Duration::from_secs(60));
    }
}
