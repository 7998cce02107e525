//! Lanes: sets of queued jobs that are alike in everything but their share and their age.
//!
//! Whether a runner is free is asked once per lane, so a backlog that no runner fits costs as little as one job.

use std::collections::{BTreeSet, HashMap};
use std::ops::{Index, IndexMut};
use std::sync::Arc;
use std::time::Duration;

use super::fleet::Access;
use crate::model::{JobKey, Time};

/// A job is not overdue until the policy has preferred others this often, however long their turns take.
const MAX_TURNS_MISSED: u32 = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct LaneId(usize);

/// Higher goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Tier {
    Priority(i64),
    Expedited,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct LaneKey {
    pub tier: Tier,
    pub aged: bool,
    pub upstream: Arc<str>,
    pub access: Access,
}

pub(super) struct Lane {
    pub key: LaneKey,
    /// The hundredths of a dispatch that it has earned by being passed over while aged.
    owed: u32,
    jobs: usize,
    /// Its jobs in order of arrival, if it is aged.
    by_age: BTreeSet<JobKey>,
    /// When the first of those first missed a turn, and how many it has missed.
    missed: Option<(Time, u32)>,
}

/// A lane exists for as long as a job is in it.
#[derive(Default)]
pub(super) struct Lanes {
    lanes: Vec<Lane>,
    ids: HashMap<LaneKey, LaneId>,
    vacant: Vec<LaneId>,
}

impl Lanes {
    pub fn join(&mut self, key: LaneKey, job: JobKey) -> LaneId {
        let id = self.ids.get(&key).copied().unwrap_or_else(|| self.open(key));
        let lane = &mut self[id];
        lane.jobs += 1;
        if lane.key.aged {
            lane.by_age.insert(job);
        }
        id
    }

    pub fn leave(&mut self, id: LaneId, job: JobKey) {
        let lane = &mut self.lanes[id.0];
        if lane.by_age.first() == Some(&job) {
            lane.missed = None;
        }
        lane.by_age.remove(&job);
        lane.jobs -= 1;
        if lane.jobs == 0 {
            self.ids.remove(&lane.key);
            self.vacant.push(id);
        }
    }

    fn open(&mut self, key: LaneKey) -> LaneId {
        let lane =
            Lane { key: key.clone(), owed: 0, jobs: 0, by_age: BTreeSet::new(), missed: None };
        let id = self.vacant.pop().unwrap_or(LaneId(self.lanes.len()));
        match self.lanes.get_mut(id.0) {
            Some(vacant) => *vacant = lane,
            None => self.lanes.push(lane),
        }
        self.ids.insert(key, id);
        id
    }

    /// Narrows the lanes that have a free runner to those whose turn it is: the highest tier, or now and then the aged
    /// lanes below it. Accounts are kept by lane, so that dispatches to other runners cannot use up a lane's turns.
    pub fn take_turn(&mut self, open: &mut Vec<LaneId>, aging_percent: u32) {
        let Some(top) = open.iter().map(|&id| self[id].key.tier).max() else { return };
        let passed_over = |lane: &Lane| lane.key.aged && lane.key.tier < top;
        let mut aged_turn = false;
        if top != Tier::Expedited {
            for &id in open.iter() {
                let lane = &mut self[id];
                lane.owed = if passed_over(lane) { lane.owed + aging_percent } else { 0 };
                aged_turn |= lane.owed >= 100;
            }
        }
        if aged_turn {
            open.retain(|&id| passed_over(&self[id]));
            open.iter().for_each(|&id| self[id].owed = self[id].owed.saturating_sub(100));
        } else {
            open.retain(|&id| self[id].key.tier == top);
        }
    }

    /// A job that has been the oldest of one of these lanes for `patience`, and has missed turn after turn.
    ///
    /// Fair share alone can starve a job, when its share uses more than its due at a higher priority or on other runners.
    pub fn overdue(&mut self, open: &[LaneId], patience: Duration, now: Time) -> Option<JobKey> {
        let overdue = open.iter().filter_map(|&id| {
            let lane = &mut self[id];
            let oldest = *lane.by_age.first()?;
            let (since, turns) = lane.missed.get_or_insert((now, 0));
            *turns = turns.saturating_add(1);
            (*turns > MAX_TURNS_MISSED && now.since(*since) >= patience).then_some(oldest)
        });
        overdue.min()
    }
}

impl Index<LaneId> for Lanes {
    type Output = Lane;

    fn index(&self, id: LaneId) -> &Lane {
        &self.lanes[id.0]
    }
}

impl IndexMut<LaneId> for Lanes {
    fn index_mut(&mut self, id: LaneId) -> &mut Lane {
        &mut self.lanes[id.0]
    }
}
