//! The metrics that are read afresh at each scrape, so that a group or share that is gone leaves no series behind.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;

use super::PREFIX;
use crate::dispatch::{Mode, Status, foremost, share_rank};
use crate::policy::ShareView;
use crate::shared::Shared;

/// Of the shares that are configured or at the top level.
const MAX_SHARES: usize = 100;

/// A metric's name, its help, and how to read it from one row.
type Column<T> = (&'static str, &'static str, fn(&T) -> Option<f64>);

struct Gauges(Registry);

pub(super) fn read(router: &Shared, status: Option<&Status>) -> Registry {
    let mut gauges = Gauges(Registry::with_prefix(PREFIX));
    gauges.labelled(
        "build_info",
        "The version that runs",
        "version",
        &[(env!("CARGO_PKG_VERSION"), 1.0)],
    );
    gauges.single("leader", "Whether this replica dispatches", router.is_leader().into());
    gauges.single(
        "ready",
        "Whether this replica has its store and is not stopping",
        router.is_ready().into(),
    );

    let traffic = &router.egress.traffic;
    gauges.single(
        "egress_transfers",
        "Requests of jobs in flight",
        traffic.active.load(Relaxed) as f64,
    );
    let bytes = Family::<_, Counter>::default();
    for (direction, total) in [("up", &traffic.bytes_up), ("down", &traffic.bytes_down)] {
        bytes.get_or_create(&[("direction", direction)]).inc_by(total.load(Relaxed));
    }
    gauges.0.register("egress_bytes", "Bytes that jobs sent and fetched", bytes);

    if let Some(status) = status {
        gauges.totals(status);
        gauges.groups(status);
        gauges.upstreams(status);
        gauges.shares(status);
    }
    gauges.0
}

impl Gauges {
    fn totals(&mut self, status: &Status) {
        let jobs = status.jobs;
        let states = [
            ("waiting", jobs.waiting),
            ("offered", jobs.offered),
            ("running", jobs.running),
            ("finishing", jobs.finishing),
        ];
        self.labelled(
            "jobs",
            "Jobs in the router",
            "state",
            &states.map(|(state, count)| (state, count as f64)),
        );
        self.single(
            "oldest_wait_seconds",
            "The longest that any job has waited",
            status.waits.oldest_seconds,
        );
        self.single(
            "paused",
            "Whether an operator has paused all dispatch",
            status.holds.paused.into(),
        );
        self.single(
            "undelivered_log_bytes",
            "Log bytes kept for an upstream",
            status.undelivered_log_bytes as f64,
        );
        self.single(
            "undelivered_log_limit_bytes",
            "The max_spool setting",
            status.max_spool as f64,
        );
    }

    fn groups(&mut self, status: &Status) {
        let rows: Vec<_> =
            status.groups.iter().map(|group| (&*group.view.name, &group.view)).collect();
        self.table(
            "group",
            &rows,
            &[
                ("queued_jobs", "Waiting jobs that fit the group", |group| {
                    Some(group.queued as f64)
                }),
                ("oldest_wait_seconds", "The longest wait of those jobs", |group| {
                    Some(group.oldest_wait_seconds)
                }),
                (
                    "runnable_jobs",
                    "Waiting jobs that a free runner of the group would get",
                    |group| Some(group.runnable as f64),
                ),
                ("waiting_runners", "Job requests that wait for a job", |group| {
                    Some(group.parked as f64)
                }),
                ("running_jobs", "Jobs offered to the group or running in it", |group| {
                    Some(group.running as f64)
                }),
                ("slots", "The slots setting, if the group has one", |group| {
                    group.slots.map(f64::from)
                }),
                ("drained", "Whether an operator has drained the group", |group| {
                    Some(group.drained.into())
                }),
            ],
        );
    }

    fn upstreams(&mut self, status: &Status) {
        let rows: Vec<_> =
            status.upstreams.iter().map(|upstream| (&*upstream.name, upstream)).collect();
        self.table(
            "upstream",
            &rows,
            &[
                ("up", "Whether the upstream answers", |upstream| Some(upstream.up.into())),
                ("two_phase", "Whether it has two-phase commit", |upstream| {
                    Some((upstream.mode == Some(Mode::TwoPhase)).into())
                }),
                ("held_jobs", "Its jobs that wait in the router", |upstream| {
                    Some(upstream.held as f64)
                }),
                (
                    "claims_blocked",
                    "Whether max_held or lookahead stops claims while a runner is idle",
                    |upstream| Some(upstream.blocked_by.is_some().into()),
                ),
            ],
        );
    }

    fn shares(&mut self, status: &Status) {
        let shares: Vec<&ShareView> =
            status.shares.iter().filter(|share| share.configured || share.depth == 1).collect();
        let shares = foremost(shares, MAX_SHARES, |share| share_rank(share));
        let rows: Vec<_> = shares.into_iter().map(|share| (&*share.path, share)).collect();
        self.table(
            "share",
            &rows,
            &[
                ("queued_jobs", "Waiting jobs of the share", |share| Some(share.queued as f64)),
                ("running_jobs", "Offered and running jobs of the share", |share| {
                    Some(share.running as f64)
                }),
                ("oldest_wait_seconds", "The longest wait in the share", |share| {
                    Some(share.oldest_wait_seconds)
                }),
                ("used_ratio", "The share's part of recent slot time", |share| {
                    Some(share.used_fraction)
                }),
                (
                    "due_ratio",
                    "The part that its weight earns among the shares with work",
                    |share| Some(share.due_fraction),
                ),
            ],
        );
    }

    /// One metric for each column, named and labelled after `subject`.
    fn table<T>(&mut self, subject: &'static str, rows: &[(&str, &T)], columns: &[Column<T>]) {
        for (name, help, read) in columns {
            let values: Vec<_> =
                rows.iter().filter_map(|(label, row)| Some((*label, read(row)?))).collect();
            self.labelled(&format!("{subject}_{name}"), help, subject, &values);
        }
    }

    fn labelled(&mut self, name: &str, help: &str, key: &'static str, values: &[(&str, f64)]) {
        let family = Family::<_, Gauge<f64, AtomicU64>>::default();
        for (label, value) in values {
            family.get_or_create(&[(key, (*label).to_owned())]).set(*value);
        }
        self.0.register(name, help, family);
    }

    fn single(&mut self, name: &str, help: &str, value: f64) {
        self.0.register(name, help, ConstGauge::new(value));
    }
}
