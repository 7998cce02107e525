//! Runners that finish each job at once, and the timing of jobs that arrive on a schedule.

use std::{collections::HashMap, time::Duration};

use ci_proto::{Client, Token};
use ci_tests::{
    http,
    sim::{Kind, SimRunner},
};
use hdrhistogram::Histogram;
use tokio::{
    sync::mpsc,
    task::JoinSet,
    time::{Instant, sleep, timeout},
};
use url::Url;

/// The benchmark gives up when nothing has happened for this long.
pub const STALLED: Duration = Duration::from_secs(120);
/// Time for requests that are under way to arrive and be parked.
pub const SETTLE: Duration = Duration::from_secs(2);

/// Each runner asks for a job, accepts it, sends 1 KiB of log and the result, and asks again.
pub struct Runners {
    tasks: JoinSet<()>,
    finished: mpsc::UnboundedReceiver<Finished>,
}

struct Finished {
    job: u64,
    received: Instant,
}

impl Runners {
    pub fn start(url: &Url, token: &Token, count: usize) -> Self {
        let (report, finished) = mpsc::unbounded_channel();
        let client = Client::new(http(), url);
        let mut tasks = JoinSet::new();
        for _ in 0..count {
            let (runner, report) =
                (SimRunner::over(client.clone(), token, Kind::Modern), report.clone());
            tasks.spawn(async move {
                let log = "a line of the log, 32 bytes long\n".repeat(32);
                loop {
                    let Some(mut job) = runner.try_take().await else { continue };
                    let received = Instant::now();
                    job.begin().await;
                    assert_eq!(job.log(&log[..1024]).await.status(), 202, "job {}'s log", job.id());
                    assert_eq!(job.succeed().await.status(), 200, "job {}'s result", job.id());
                    let _ = report.send(Finished { job: job.id().0, received });
                }
            });
        }
        Self { tasks, finished }
    }

    async fn next(&mut self) -> Finished {
        tokio::select! {
            finished = timeout(STALLED, self.finished.recv()) => finished.ok().flatten().expect("a job to finish"),
            Some(ended) = self.tasks.join_next() => panic!("a runner failed: {ended:?}"),
        }
    }

    pub async fn finish(&mut self, jobs: usize) {
        for _ in 0..jobs {
            self.next().await;
        }
    }

    /// Creates `jobs` jobs at a fixed rate, and times each until a runner holds it. A job is timed
    /// from when it was due, so a stall counts against every job that it delays.
    pub async fn time_arrivals(
        &mut self,
        jobs: usize,
        interval: Duration,
        mut create: impl AsyncFnMut(usize) -> u64,
    ) -> Latencies {
        sleep(SETTLE).await;
        let (start, mut due_times) = (Instant::now(), HashMap::new());
        for index in 0..jobs {
            let due = start + interval * index as u32;
            // Tokio's timers are a millisecond coarse, which is as much as is being measured.
            tokio::task::block_in_place(|| {
                std::thread::sleep(due.saturating_duration_since(Instant::now()))
            });
            due_times.insert(create(index).await, due);
        }
        let mut latencies = Latencies::new();
        for _ in 0..jobs {
            let Finished { job, received } = self.next().await;
            latencies.record(received - due_times.remove(&job).expect("each job once"));
        }
        latencies
    }
}

pub struct Latencies(Histogram<u64>);

impl Latencies {
    pub fn new() -> Self {
        Self(Histogram::new(3).expect("three digits"))
    }

    pub fn record(&mut self, latency: Duration) {
        self.0.record(latency.as_micros() as u64).expect("a histogram that grows");
    }

    /// In seconds.
    pub fn percentile(&self, percentile: f64) -> f64 {
        self.0.value_at_percentile(percentile) as f64 / 1e6
    }

    /// Prints the whole distribution, of which the table has room for one point.
    pub fn shown(self, name: &str) -> Self {
        let points =
            [50.0, 90.0, 99.0, 100.0].map(|p| format!("p{p} {:.2} ms", self.percentile(p) * 1e3));
        eprintln!("  {name}, {} samples: {}", self.0.len(), points.join(", "));
        self
    }
}
