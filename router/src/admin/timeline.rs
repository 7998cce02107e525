//! The last hour, for the dashboard's charts. It is kept in memory only; the metrics are for anything longer.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::Serialize;
use tokio::time::MissedTickBehavior;

use super::Admin;
use crate::dispatch::{Status, Waits, foremost, share_rank};
use crate::model::Time;

const INTERVAL: Duration = Duration::from_secs(5);
const SAMPLES: usize = 720;
const SHARES_PER_SAMPLE: usize = 40;

#[derive(Default)]
pub(super) struct Timeline(Mutex<VecDeque<Arc<Sample>>>);

#[derive(Serialize)]
pub(super) struct Sample {
    time: Time,
    waiting: usize,
    running: usize,
    waits: Waits,
    /// Each share's used and due part of the fleet.
    shares: BTreeMap<Arc<str>, [f32; 2]>,
}

impl Timeline {
    pub fn after(&self, time: Time) -> Vec<Arc<Sample>> {
        self.0.lock().iter().filter(|sample| sample.time > time).cloned().collect()
    }

    fn add(&self, status: &Status) {
        let shares =
            foremost(status.shares.iter().collect(), SHARES_PER_SAMPLE, |share| share_rank(share));
        let sample = Sample {
            time: status.time,
            waiting: status.jobs.waiting,
            running: status.jobs.running + status.jobs.offered,
            waits: status.waits,
            shares: (shares.iter())
                .map(|share| {
                    (share.path.clone(), [share.used_fraction as f32, share.due_fraction as f32])
                })
                .collect(),
        };
        let mut samples = self.0.lock();
        if samples.len() == SAMPLES {
            samples.pop_front();
        }
        samples.push_back(Arc::new(sample));
    }
}

pub(super) async fn keep(admin: Arc<Admin>) {
    let mut ticks = tokio::time::interval(INTERVAL);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
    loop {
        ticks.tick().await;
        if let Ok(status) = admin.status().await {
            admin.timeline.add(&status);
        }
    }
}
