//! Runs processing passes in the background, and keeps unfinished pipelines in memory for them.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use indexmap::IndexSet;
use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedMutexGuard, Semaphore};

use super::{actions, coverage, downstream, launch, resources, schedules};
use crate::app::App;
use crate::processing::Run;
use crate::store;
use crate::workers::Worker;

const PASSES_AT_ONCE: usize = 8;
/// Each compilation may take 200 MB.
const COMPILERS: usize = 8;
/// About 100 MB. The pipelines that were quiet for longest make room, and cost one load later.
const MAX_KEPT_JOBS: usize = 250_000;
const FORGET_AFTER: Duration = Duration::from_secs(60 * 60);

/// Events wake these at once. Their periods bound the delay after a crash or a lost event.
pub const WORKERS: [Worker; 7] = [
    Worker {
        name: "orphaned_trigger_jobs",
        every: Duration::from_secs(5),
        exclusive: true,
        run: |app| Box::pin(downstream::release_orphans(app)),
    },
    Worker {
        name: "coverage",
        every: Duration::from_secs(1),
        exclusive: true,
        run: |app| Box::pin(coverage::measure_finished(app)),
    },
    Worker {
        name: "pipeline_sweep",
        every: Duration::from_secs(2),
        exclusive: false,
        run: |app| Box::pin(sweep(app)),
    },
    Worker {
        name: "delayed_jobs",
        every: Duration::from_secs(1),
        exclusive: true,
        run: |app| Box::pin(actions::end_delays(app)),
    },
    Worker {
        name: resources::WORKER,
        every: Duration::from_secs(5),
        exclusive: false,
        run: |app| Box::pin(resources::admit_waiting(app)),
    },
    Worker {
        name: launch::WORKER,
        every: Duration::from_secs(5),
        exclusive: true,
        run: |app| Box::pin(launch::launch_pending(app)),
    },
    Worker {
        name: "schedules",
        every: Duration::from_secs(2),
        exclusive: true,
        run: |app| Box::pin(schedules::run_due(app)),
    },
];

/// A pipeline as it was after the pass with this number.
pub(super) struct Kept {
    pub run: Run,
    pub pass: i64,
}

struct Entry {
    kept: Arc<tokio::sync::Mutex<Option<Kept>>>,
    used: Instant,
}

/// This process's turn at a pipeline. Take it before the transaction: it is held until the commit
/// is on disk, so that the next pass finds the run in memory.
pub(super) struct Slot {
    pub pipeline_id: i64,
    kept: OwnedMutexGuard<Option<Kept>>,
}

impl Slot {
    pub(super) fn take(&mut self) -> Option<Kept> {
        self.kept.take()
    }
}

pub struct Driver {
    entries: Mutex<HashMap<i64, Entry>>,
    woken: Mutex<IndexSet<i64>>,
    wake: Notify,
    pub(super) compilers: Arc<Semaphore>,
}

impl Default for Driver {
    fn default() -> Self {
        Self {
            entries: Mutex::default(),
            woken: Mutex::default(),
            wake: Notify::new(),
            compilers: Arc::new(Semaphore::new(COMPILERS)),
        }
    }
}

impl Driver {
    /// Asks for a pass soon.
    pub fn wake(&self, pipeline_id: i64) {
        self.woken.lock().insert(pipeline_id);
        self.wake.notify_one();
    }

    fn entry(&self, pipeline_id: i64) -> Arc<tokio::sync::Mutex<Option<Kept>>> {
        let mut entries = self.entries.lock();
        let used = Instant::now();
        let entry =
            entries.entry(pipeline_id).or_insert_with(|| Entry { kept: Arc::default(), used });
        entry.used = used;
        entry.kept.clone()
    }

    pub(super) async fn slot(&self, pipeline_id: i64) -> Slot {
        Slot { pipeline_id, kept: self.entry(pipeline_id).lock_owned().await }
    }

    pub(super) fn keep(&self, pipeline_id: i64, slot: Option<Slot>, kept: Kept) {
        let place = slot.map(|slot| slot.kept);
        if let Some(mut place) = place.or_else(|| self.entry(pipeline_id).try_lock_owned().ok()) {
            *place = Some(kept);
        }
    }

    /// Drops what is finished, long quiet or over the limit. Entries in use stay.
    fn forget(&self) {
        let mut entries = self.entries.lock();
        let mut idle: Vec<_> = entries
            .iter()
            .filter(|(_, entry)| Arc::strong_count(&entry.kept) == 1)
            .filter_map(|(id, entry)| {
                let jobs = entry.kept.try_lock().ok()?.as_ref().map(|kept| kept.run.job_count());
                Some((entry.used.elapsed(), *id, jobs))
            })
            .collect();
        idle.sort_unstable();
        let mut total = 0;
        for (quiet, id, jobs) in idle {
            total += jobs.unwrap_or(0);
            if jobs.is_none() || quiet > FORGET_AFTER || total > MAX_KEPT_JOBS {
                entries.remove(&id);
            }
        }
    }

    /// A woken pipeline that has no pass under way. One that has is left for another.
    fn next_woken(&self, busy: &HashSet<i64>) -> Option<i64> {
        let mut woken = self.woken.lock();
        let position = woken.iter().position(|id| !busy.contains(id))?;
        woken.shift_remove_index(position)
    }
}

/// Processes woken pipelines until the server stops.
pub async fn run(app: App) {
    let mut busy = HashSet::new();
    let mut passes = FuturesUnordered::new();
    loop {
        while busy.len() < PASSES_AT_ONCE
            && let Some(id) = app.pipelines.next_woken(&busy)
        {
            busy.insert(id);
            let app = app.clone();
            let pass = tokio::spawn(async move { actions::process(&app, id).await });
            passes.push(async move { (id, pass.await) });
        }
        tokio::select! {
            () = app.shutdown.cancelled() => return,
            () = app.pipelines.wake.notified() => {}
            Some((id, outcome)) = passes.next() => {
                busy.remove(&id);
                if let Err(error) = outcome.unwrap_or_else(|panic| Err(panic.into())) {
                    let error = format!("{error:#}");
                    tracing::warn!(pipeline = id, error, "processing failed and will be tried again");
                }
            }
        }
    }
}

async fn sweep(app: App) -> Result<()> {
    app.pipelines.forget();
    for id in store::processing::pipelines_to_process(&app.db).await? {
        app.pipelines.wake(id);
    }
    Ok(())
}
