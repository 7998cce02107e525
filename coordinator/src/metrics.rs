//! Prometheus metrics. Every label comes from a fixed set.

use std::time::Duration;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::{Metric, Registry};

use crate::queue::Queue;

type Labels = Vec<(&'static str, String)>;
type Counters = Family<Labels, Counter>;
type Histograms = Family<Labels, Histogram, fn() -> Histogram>;

/// The values of `operation` in `gitlab_ci_queue_operations_total`.
#[derive(Clone, Copy)]
pub enum Operation {
    AssignedWaiting,
    AssignedRunning,
    AckTimeout,
    Accepted,
    Declined,
    Conflict,
    Dropped,
}

impl Operation {
    const ALL: [Self; 7] = [
        Self::AssignedWaiting,
        Self::AssignedRunning,
        Self::AckTimeout,
        Self::Accepted,
        Self::Declined,
        Self::Conflict,
        Self::Dropped,
    ];

    fn labels(self) -> Labels {
        let name = match self {
            Self::AssignedWaiting => "runner_assigned_waiting_for_ack",
            Self::AssignedRunning => "runner_assigned_run",
            Self::AckTimeout => "runner_queue_timeout",
            Self::Accepted => "runner_accepted",
            Self::Declined => "runner_declined",
            Self::Conflict => "build_conflict_lock",
            Self::Dropped => "runner_pre_assign_checks_failed",
        };
        vec![("operation", name.into())]
    }
}

pub struct Metrics {
    registry: Registry,
    operations: Counters,
    jobs: Family<Labels, Gauge>,
    parked_polls: Gauge,
    finished: Counters,
    requests: Counters,
    request_seconds: Histograms,
    worker_seconds: Histograms,
    worker_failures: Counters,
    pub queue_seconds: Histogram,
    pub preparation_seconds: Histogram,
    pub run_seconds: Histogram,
    pub refused: Counter,
    pub log_bytes: Counter,
    pub artifact_bytes: Counter,
    pub redis_connected: Gauge,
}

impl Default for Metrics {
    fn default() -> Self {
        fn add<M: Metric + Clone>(registry: &mut Registry, name: &str, help: &str, metric: M) -> M {
            registry.register(format!("ci_coordinator_{name}"), help, metric.clone());
            metric
        }
        let short = || {
            Histograms::new_with_constructor(|| Histogram::new(exponential_buckets(0.001, 4.0, 9)))
        };
        let long = || Histogram::new(exponential_buckets(0.01, 3.0, 14));

        let mut registry = Registry::default();
        let operations = Counters::default();
        registry.register("gitlab_ci_queue_operations", "Queue operations", operations.clone());
        for operation in Operation::ALL {
            operations.get_or_create(&operation.labels()).inc_by(0);
        }
        let r = &mut registry;
        Self {
            operations,
            jobs: add(r, "jobs", "Jobs that are pending, or taken by a runner", Family::default()),
            parked_polls: add(r, "parked_polls", "Job requests that are waiting", Gauge::default()),
            finished: add(r, "jobs_finished", "Jobs that ended on a runner", Counters::default()),
            requests: add(r, "http_requests", "Requests, by route and status", Counters::default()),
            request_seconds: add(r, "http_request_seconds", "Time to the response's head", short()),
            worker_seconds: add(r, "worker_seconds", "Length of a background tick", short()),
            worker_failures: add(r, "worker_failures", "Ticks that failed", Counters::default()),
            queue_seconds: add(r, "job_queue_seconds", "From pending to taken", long()),
            preparation_seconds: add(
                r,
                "job_preparation_seconds",
                "From taken to accepted",
                long(),
            ),
            run_seconds: add(r, "job_run_seconds", "From accepted to finished", long()),
            refused: add(r, "requests_refused", "Requests past a limit", Counter::default()),
            log_bytes: add(r, "log_bytes", "Bytes of job logs stored", Counter::default()),
            artifact_bytes: add(
                r,
                "artifact_bytes",
                "Bytes of artifacts stored",
                Counter::default(),
            ),
            redis_connected: add(r, "redis_connected", "1 while Redis answers", Gauge::default()),
            registry,
        }
    }
}

impl Metrics {
    pub fn count(&self, operation: Operation) {
        self.operations.get_or_create(&operation.labels()).inc();
    }

    pub fn job_finished(&self, status: &str) {
        self.finished.get_or_create(&vec![("status", status.into())]).inc();
    }

    pub fn request_served(&self, route: &str, status: http::StatusCode, took: Duration) {
        let mut labels = vec![("route", route.to_owned())];
        self.request_seconds.get_or_create(&labels).observe(took.as_secs_f64());
        labels.push(("status", status.as_str().into()));
        self.requests.get_or_create(&labels).inc();
    }

    pub fn worker_ran(&self, worker: &str, took: Duration, succeeded: bool) {
        let labels = vec![("worker", worker.into())];
        self.worker_seconds.get_or_create(&labels).observe(took.as_secs_f64());
        self.worker_failures.get_or_create(&labels).inc_by(u64::from(!succeeded));
    }

    pub fn render(&self, queue: &Queue) -> anyhow::Result<String> {
        let totals = queue.totals();
        for (state, count) in [("pending", totals.queued), ("taken", totals.taken)] {
            self.jobs.get_or_create(&vec![("state", state.into())]).set(count as i64);
        }
        self.parked_polls.set(totals.parked as i64);
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &self.registry)?;
        Ok(text)
    }
}
