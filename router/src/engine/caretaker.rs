//! Keeps waiting jobs alive while the store is away and nobody can decide anything about them.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio_util::task::AbortOnDropHandle;

use crate::dispatch::{Errand, Target};
use crate::shared::Shared;
use crate::upstream;

const CALLS_AT_ONCE: usize = 16;

/// A keep-alive changes no job's state, so it is safe even if another replica leads by now. Dropping this stops them.
pub(super) struct Caretaker {
    _task: AbortOnDropHandle<()>,
}

impl Caretaker {
    pub fn start(
        router: &Arc<Shared>,
        jobs: Vec<(Target, Errand)>,
        interval: Option<Duration>,
    ) -> Caretaker {
        let router = router.clone();
        let task = tokio::spawn(async move {
            let Some(interval) = interval else { return };
            // Most faults pass within moments, and the next term then sends these itself.
            tokio::time::sleep(interval.min(Duration::from_secs(5))).await;
            loop {
                let round = join_all(
                    jobs.chunks(jobs.len().div_ceil(CALLS_AT_ONCE).max(1))
                        .map(|part| keep_alive(&router, part)),
                );
                tokio::join!(round, tokio::time::sleep(interval));
            }
        });
        Caretaker { _task: AbortOnDropHandle::new(task) }
    }
}

async fn keep_alive(router: &Shared, jobs: &[(Target, Errand)]) {
    for (target, errand) in jobs {
        upstream::keep_alive(router, target, *errand == Errand::KeepRunning).await;
    }
}
