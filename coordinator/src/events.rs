//! News that makes things prompt. Timers make them correct, so a lost event costs only delay.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::{Notify, mpsc, watch};

use crate::pipelines::Driver;
use crate::queue::{Queue, Sighting, Welcome};

type WorkerName = &'static str;

#[derive(Clone, Serialize, Deserialize)]
pub enum Event {
    /// A job has a new status.
    Job(Sighting),
    /// A job's log grew.
    Log(i64),
    /// A runner changed, or was deleted.
    Runner(i64),
    /// A project's settings changed, perhaps those that say which runners it allows.
    Project(i64),
    /// A project was deleted, and its jobs with it.
    ProjectDeleted(i64),
    /// A pipeline needs processing. Stays on this replica.
    #[serde(skip)]
    Pipeline(i64),
    /// The worker of this name has something to do. Stays on this replica.
    #[serde(skip)]
    Wake(WorkerName),
}

#[derive(Default)]
pub struct Events {
    queue: Arc<Queue>,
    pipelines: Arc<Driver>,
    workers: Mutex<HashMap<&'static str, Arc<Notify>>>,
    watched_jobs: Arc<Mutex<HashMap<i64, watch::Sender<()>>>>,
    replicas: OnceLock<mpsc::Sender<Event>>,
}

impl Events {
    pub fn new(queue: Arc<Queue>, pipelines: Arc<Driver>) -> Self {
        Self { queue, pipelines, ..Self::default() }
    }

    pub fn publish(&self, event: Event) {
        let travels = !matches!(event, Event::Pipeline(_) | Event::Wake(_));
        if let Some(replicas) = self.replicas.get().filter(|_| travels) {
            let _ = replicas.try_send(event.clone());
        }
        self.deliver(event);
    }

    /// Acts on an event on this replica alone.
    pub fn deliver(&self, event: Event) {
        match event {
            Event::Job(sighting) => {
                self.tell_watchers(sighting.id);
                self.queue.observe(sighting);
            }
            Event::Log(job_id) => self.tell_watchers(job_id),
            Event::Runner(id) => self.queue.runner_changed(id),
            Event::Project(id) => self.queue.set_welcome(id, Welcome::ALL),
            Event::ProjectDeleted(id) => self.queue.forget_project(id),
            Event::Pipeline(id) => self.pipelines.wake(id),
            Event::Wake(worker) => self.alarm(worker).notify_one(),
        }
    }

    /// From now on, what other replicas should hear is also sent here.
    pub fn forward_to(&self, replicas: mpsc::Sender<Event>) {
        let _ = self.replicas.set(replicas);
    }

    pub fn alarm(&self, worker: &'static str) -> Arc<Notify> {
        self.workers.lock().entry(worker).or_default().clone()
    }

    /// Watch first and then read, so that no change falls in between.
    pub fn watch_job(&self, id: i64) -> JobWatch {
        let changes = self.watched_jobs.lock().entry(id).or_default().subscribe();
        JobWatch { id, changes: Some(changes), watched_jobs: self.watched_jobs.clone() }
    }

    fn tell_watchers(&self, job_id: i64) {
        if let Some(watchers) = self.watched_jobs.lock().get(&job_id) {
            watchers.send_replace(());
        }
    }
}

pub struct JobWatch {
    id: i64,
    changes: Option<watch::Receiver<()>>,
    watched_jobs: Arc<Mutex<HashMap<i64, watch::Sender<()>>>>,
}

impl JobWatch {
    /// Waits until the job's log or status changes. Use it with a timeout: events can be lost.
    pub async fn changed(&mut self) {
        if let Some(changes) = &mut self.changes {
            let _ = changes.changed().await;
        }
    }
}

impl Drop for JobWatch {
    fn drop(&mut self) {
        let mut watched_jobs = self.watched_jobs.lock();
        self.changes = None;
        if watched_jobs.get(&self.id).is_some_and(watch::Sender::is_closed) {
            watched_jobs.remove(&self.id);
        }
    }
}
