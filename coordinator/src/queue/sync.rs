//! Keeps this replica's queue true to the database when events are missed.

use std::sync::atomic::{AtomicI64, Ordering};

use anyhow::Result;

use super::Sighting;
use crate::app::App;
use crate::store::jobs;
use crate::time::now;

/// A change is stamped before it commits, and by another machine's clock.
const OVERLAP_MS: i64 = 5_000;

/// When the queue last caught up.
#[derive(Default)]
pub struct Cursor(AtomicI64);

/// Reads every pending and taken job. This is also how deleted jobs are noticed.
pub async fn reload(app: App) -> Result<()> {
    let start = now();
    observe(&app, jobs::in_queue(&app.db).await?).await;
    app.queue.reconcile(start);
    app.queue_cursor.0.fetch_max(start, Ordering::Relaxed);
    Ok(())
}

/// Reads what other replicas have changed lately.
pub async fn catch_up(app: App) -> Result<()> {
    let (start, cursor) = (now(), &app.queue_cursor.0);
    let changed = jobs::changed_since(&app.db, cursor.load(Ordering::Relaxed) - OVERLAP_MS).await?;
    observe(&app, changed).await;
    cursor.fetch_max(start, Ordering::Relaxed);
    Ok(())
}

async fn observe(app: &App, sightings: Vec<Sighting>) {
    for sighting in sightings {
        app.queue.observe(sighting);
        tokio::task::coop::consume_budget().await;
    }
}
