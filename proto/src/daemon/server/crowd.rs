//! Who gets a connection when there are not enough.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::Shared;

/// Connections past the limit that are kept just long enough to be told 503. Any more are closed unanswered.
const OVERFLOW: usize = 128;
const WARNING_INTERVAL: Duration = Duration::from_secs(10);

/// A place in the line of idle connections: since when, and a number to break ties.
type Place = (Instant, u64);

/// The count of a server's connections.
pub(super) struct Crowd {
    limit: usize,
    /// How long a connection may be idle before it must give way.
    patience: Duration,
    open: AtomicUsize,
    next_number: AtomicU64,
    idle: Mutex<BTreeMap<Place, Arc<Notify>>>,
    warned: Mutex<Option<Instant>>,
}

impl Crowd {
    pub fn new(limit: usize, patience: Duration) -> Self {
        Self {
            limit,
            patience,
            open: 0.into(),
            next_number: 0.into(),
            idle: Mutex::default(),
            warned: Mutex::default(),
        }
    }

    /// Whether only the room kept for running jobs is left.
    pub fn is_crowded(&self) -> bool {
        self.open.load(Relaxed) > self.limit - self.limit / 10
    }

    pub fn is_over_limit(&self) -> bool {
        self.open.load(Relaxed) > self.limit
    }

    /// Closes the connections that have been idle longest, until the crowd is gone, and says whether it did enough.
    pub fn make_room(&self) -> bool {
        let excess = self.open.load(Relaxed).saturating_sub(self.limit - self.limit / 10).max(1);
        let mut idle = self.idle.lock();
        for _ in 0..excess {
            match idle.first_entry().filter(|oldest| oldest.key().0.elapsed() >= self.patience) {
                Some(oldest) => oldest.remove().notify_one(),
                None => return false,
            }
        }
        true
    }

    pub fn warn_of_shedding(&self) {
        let mut warned = self.warned.lock();
        if warned.is_none_or(|at| at.elapsed() >= WARNING_INTERVAL) {
            *warned = Some(Instant::now());
            tracing::warn!(
                open = self.open.load(Relaxed),
                limit = self.limit,
                "too many connections; refusing new work"
            );
        }
    }
}

/// One connection's part in the count, given back on drop.
pub(super) struct Seat {
    pub server: Arc<Shared>,
    number: u64,
    idle_since: Mutex<Option<Instant>>,
    eviction: Arc<Notify>,
}

impl Seat {
    /// Counts a new connection, unless there is no room even to refuse it politely.
    pub fn take(server: &Arc<Shared>) -> Option<Arc<Self>> {
        let crowd = &server.crowd;
        let open = crowd.open.fetch_add(1, Relaxed) + 1;
        let number = crowd.next_number.fetch_add(1, Relaxed);
        let seat = Self {
            server: server.clone(),
            number,
            idle_since: Mutex::default(),
            eviction: Arc::default(),
        };
        if crowd.is_crowded() && !crowd.make_room() && open > crowd.limit.saturating_add(OVERFLOW) {
            crowd.warn_of_shedding();
            return None;
        }
        seat.set_idle();
        Some(Arc::new(seat))
    }

    /// The connection waits for a request, and may be closed to make room.
    pub fn set_idle(&self) {
        let mut since = self.idle_since.lock();
        if since.is_none() {
            let place = (*since.insert(Instant::now()), self.number);
            self.server.crowd.idle.lock().insert(place, self.eviction.clone());
        }
    }

    pub fn set_busy(&self) {
        if let Some(since) = self.idle_since.lock().take() {
            self.server.crowd.idle.lock().remove(&(since, self.number));
        }
    }

    /// Resolves when the connection must give way. One that has begun a request since it was chosen is spared.
    pub async fn evicted(&self) {
        loop {
            self.eviction.notified().await;
            if self
                .idle_since
                .lock()
                .is_some_and(|since| since.elapsed() >= self.server.crowd.patience)
            {
                return;
            }
        }
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.set_busy();
        self.server.crowd.open.fetch_sub(1, Relaxed);
    }
}
