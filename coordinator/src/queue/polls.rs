//! The queue as job requests meet it: take the best job, or park until there is one.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::index::{Index, Order};
use super::matching::{Filter, Sighting, Welcome};
use crate::time::now;

#[derive(Default)]
pub struct Queue(Mutex<State>);

#[derive(Default)]
struct State {
    index: Index,
    /// Wake every poll that matches a new job and give it to none, as stock GitLab does.
    stock: bool,
    parked: HashMap<Arc<Filter>, BTreeMap<u64, Waiter>>,
    parked_count: usize,
    next_ticket: u64,
}

/// Dropping the sender wakes the poll with no job.
struct Waiter {
    runner_id: i64,
    job: oneshot::Sender<i64>,
}

pub enum Turn<'a> {
    Job(Reservation<'a>),
    Parked(Parked<'a>),
    Empty { last_update: String },
    TooManyParked,
}

/// A request's wish to wait, granted if it has seen the queue as it is now.
pub struct Patience<'a> {
    /// `None` for a request that has been waiting already.
    pub last_update: Option<&'a str>,
    pub max_parked: usize,
}

pub struct Totals {
    pub queued: usize,
    pub taken: usize,
    pub parked: usize,
}

impl Queue {
    pub fn new(stock: bool) -> Self {
        let order = if stock { Order::OldestFirst } else { Order::Fair };
        Self(Mutex::new(State { index: Index::new(order), stock, ..State::default() }))
    }

    pub fn observe(&self, sighting: Sighting) {
        let (mut state, id) = (self.0.lock(), sighting.id);
        if state.index.observe(sighting, now()) {
            state.announce(id);
        }
    }

    /// Looking and parking are one step, so no job can slip in between.
    pub fn poll(&self, filter: &Filter, runner_id: i64, patience: Option<Patience>) -> Turn<'_> {
        let mut state = self.0.lock();
        if let Some(id) = state.index.best(filter, runner_id) {
            state.index.reserve(id);
            return Turn::Job(Reservation { queue: self, id });
        }
        let last_update = state.index.last_update(filter, now());
        let current = |patience: &Patience| patience.last_update.is_none_or(|v| v == last_update);
        let Some(patience) = patience.filter(current) else { return Turn::Empty { last_update } };
        if state.parked_count >= patience.max_parked {
            return Turn::TooManyParked;
        }
        let shared = state.parked.get_key_value(filter).map(|(filter, _)| filter.clone());
        let filter = shared.unwrap_or_else(|| Arc::new(filter.clone()));
        let (sender, job) = oneshot::channel();
        let ticket = state.next_ticket;
        state.next_ticket += 1;
        state.parked_count += 1;
        let waiter = Waiter { runner_id, job: sender };
        state.parked.entry(filter.clone()).or_default().insert(ticket, waiter);
        Turn::Parked(Parked { queue: self, filter, ticket, job })
    }

    pub fn size(&self, filter: &Filter) -> usize {
        self.0.lock().index.size(filter)
    }

    pub fn last_update(&self, filter: &Filter) -> String {
        self.0.lock().index.last_update(filter, now())
    }

    pub fn unmatched(&self, filters: &HashSet<Filter>, queued_before: i64) -> Vec<i64> {
        self.0.lock().index.unmatched(filters, queued_before)
    }

    /// Makes the runner's parked polls look again.
    pub fn runner_changed(&self, runner_id: i64) {
        self.0.lock().parked.retain(|_, waiters| {
            waiters.retain(|_, waiter| waiter.runner_id != runner_id);
            !waiters.is_empty()
        });
    }

    /// [`Welcome::ALL`] is always safe: a claim checks, and corrects it.
    pub fn set_welcome(&self, project_id: i64, welcome: Welcome) {
        let mut state = self.0.lock();
        if state.index.set_welcome(project_id, welcome) {
            state.index.queued_in(project_id).into_iter().for_each(|id| state.announce(id));
        }
    }

    pub fn forget_project(&self, project_id: i64) {
        self.0.lock().index.forget_project(project_id);
    }

    pub fn forget(&self, id: i64) {
        self.0.lock().index.forget(id);
    }

    /// Ends a full reading of the database that began at `time`.
    pub fn reconcile(&self, time: i64) {
        let index = &mut self.0.lock().index;
        index.forget_unseen_since(time);
        index.welcome_all();
        index.prune(now());
    }

    pub fn totals(&self) -> Totals {
        let state = self.0.lock();
        let (queued, taken) = state.index.totals();
        Totals { queued, taken, parked: state.parked_count }
    }
}

impl State {
    /// Hands a queued job to the poll that has waited longest, and to one it avoids only last.
    fn announce(&mut self, id: i64) {
        let Some((scopes, demand)) = self.index.audience(id) else { return };
        let matches = |filter: &Filter| filter.covers(scopes) && filter.meets(demand);
        if self.stock {
            return self.parked.retain(|filter, _| !matches(filter));
        }
        let polls = self.parked.iter().filter(|(filter, _)| matches(filter));
        let candidates = polls.filter_map(|(filter, waiters)| {
            let welcome = waiters.iter().find(|(_, w)| Some(w.runner_id) != demand.avoid_runner_id);
            let (ticket, _) = welcome.or(waiters.first_key_value())?;
            Some(((welcome.is_none(), *ticket), filter))
        });
        let Some(((_, ticket), filter)) = candidates.min_by_key(|(rank, _)| *rank) else { return };
        if let Some(waiter) = self.unpark(&filter.clone(), ticket) {
            self.index.reserve(id);
            // Cannot fail: a poll unparks itself before it drops its receiver.
            let _ = waiter.job.send(id);
        }
    }

    fn unpark(&mut self, filter: &Filter, ticket: u64) -> Option<Waiter> {
        let waiters = self.parked.get_mut(filter)?;
        let waiter = waiters.remove(&ticket);
        if waiters.is_empty() {
            self.parked.remove(filter);
        }
        waiter
    }

    fn release(&mut self, id: i64) {
        if self.index.release(id) {
            self.announce(id);
        }
    }
}

/// A job that no other request on this replica will try. Dropped unclaimed, it goes to the next.
pub struct Reservation<'a> {
    queue: &'a Queue,
    pub id: i64,
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        self.queue.0.lock().release(self.id);
    }
}

pub struct Parked<'a> {
    queue: &'a Queue,
    filter: Arc<Filter>,
    ticket: u64,
    job: oneshot::Receiver<i64>,
}

impl<'a> Parked<'a> {
    /// A job, or `None` if something else changed. Cancel safe.
    pub async fn woken(mut self) -> Option<Reservation<'a>> {
        let id = (&mut self.job).await.ok()?;
        Some(Reservation { queue: self.queue, id })
    }
}

impl Drop for Parked<'_> {
    fn drop(&mut self) {
        let mut state = self.queue.0.lock();
        state.parked_count -= 1;
        state.unpark(&self.filter, self.ticket);
        if let Ok(id) = self.job.try_recv() {
            state.release(id);
        }
    }
}
