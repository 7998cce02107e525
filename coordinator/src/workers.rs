//! Background work: ticks that a timer guarantees and an event may hasten.

use std::panic::AssertUnwindSafe;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use crate::app::App;

/// How soon a worker tries again after a failure, or when it was woken while another replica ran.
const SOON: Duration = Duration::from_secs(1);

pub struct Worker {
    /// [`crate::events::Event::Wake`] with this name runs it at once.
    pub name: &'static str,
    pub every: Duration,
    /// Never runs on two replicas at the same time.
    pub exclusive: bool,
    pub run: fn(App) -> BoxFuture<'static, Result<()>>,
}

fn all(app: &App) -> Vec<Worker> {
    let mut workers = vec![
        Worker {
            name: "logs",
            every: Duration::from_secs(5),
            exclusive: true,
            run: |app| Box::pin(crate::logs::archive(app)),
        },
        Worker {
            name: crate::artifacts::WORKER,
            every: Duration::from_secs(5),
            exclusive: true,
            run: |app| Box::pin(crate::artifacts::sweep(app)),
        },
        Worker {
            name: "runners",
            every: Duration::from_secs(300),
            exclusive: true,
            run: |app| Box::pin(crate::runners::sweep(app)),
        },
        Worker {
            name: "pushes",
            every: Duration::from_secs(2),
            exclusive: true,
            run: |app| Box::pin(crate::pushes::recover(app)),
        },
        Worker {
            name: crate::merge::WORKER,
            every: Duration::from_secs(5),
            exclusive: true,
            run: |app| Box::pin(crate::merge::tick(app)),
        },
    ];
    workers.extend(crate::queue::workers(app));
    workers
}

pub fn spawn_all(app: &App) {
    tokio::spawn(crate::pipelines::run(app.clone()));
    for worker in all(app).into_iter().chain(crate::pipelines::WORKERS) {
        tokio::spawn(app.shutdown.clone().run_until_cancelled_owned(worker.repeat(app.clone())));
    }
}

impl Worker {
    async fn repeat(self, app: App) {
        let alarm = app.events.alarm(self.name);
        let mut woken = false;
        loop {
            let started = Instant::now();
            let outcome = self.tick(&app).await;
            app.metrics.worker_ran(self.name, started.elapsed(), outcome.is_ok());
            let pause = match outcome {
                Ok(ran) if ran || !woken => self.every,
                Ok(_) => self.every.min(SOON),
                Err(error) => {
                    tracing::warn!(worker = self.name, error = format!("{error:#}"), "tick failed");
                    self.every.min(SOON * 5)
                }
            };
            woken = tokio::time::timeout(pause, alarm.notified()).await.is_ok();
        }
    }

    async fn tick(&self, app: &App) -> Result<bool> {
        let work = AssertUnwindSafe((self.run)(app.clone()))
            .catch_unwind()
            .map(|outcome| outcome.unwrap_or_else(|_| Err(anyhow!("it panicked"))));
        if self.exclusive {
            app.db.exclusively(self.name, work.boxed()).await
        } else {
            work.await.map(|()| true)
        }
    }
}
