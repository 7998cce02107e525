//! Waiting for conditions.

use std::time::Duration;

use tokio::time::{Instant, sleep, timeout_at};

/// Far beyond what anything takes, so that a busy machine fails no story.
pub const DEADLINE: Duration = Duration::from_secs(60);

/// Waits until `check` is true. `what` completes "waiting for …".
pub async fn until(what: &str, mut check: impl AsyncFnMut() -> bool) {
    wait_for(what, async || check().await.then_some(())).await;
}

/// Waits until `check` gives a value.
pub async fn wait_for<T>(what: &str, check: impl AsyncFnMut() -> Option<T>) -> T {
    wait_for_within(DEADLINE, what, check).await
}

pub async fn wait_for_within<T>(
    limit: Duration,
    what: &str,
    mut check: impl AsyncFnMut() -> Option<T>,
) -> T {
    let deadline = Instant::now() + limit;
    let mut pause = Duration::from_millis(5);
    while Instant::now() < deadline {
        if let Ok(Some(value)) = timeout_at(deadline, check()).await {
            return value;
        }
        sleep(pause).await;
        pause = (pause * 2).min(Duration::from_millis(100));
    }
    panic!("gave up after {limit:?} waiting for {what}");
}

/// Checks that `what` is true throughout `period`: the way to show that something does not happen.
pub async fn stays(what: &str, period: Duration, mut check: impl AsyncFnMut() -> bool) {
    let start = Instant::now();
    loop {
        assert!(check().await, "no longer true after {:?}: {what}", start.elapsed());
        if start.elapsed() >= period {
            return;
        }
        sleep(Duration::from_millis(50)).await;
    }
}
