//! Priorities, and the two ways in which a job that has waited long is kept from starving.

use super::Scheduler;
use crate::model::{JobKey, Time};
use crate::policy::lanes::{LaneId, LaneKey, Tier, Watch};

/// A whole dispatch, in the hundredths that lanes earn.
const TURN: u32 = 100;
/// A job is not overdue until the policy has preferred others this often, however long their turns take.
const MAX_TURNS_MISSED: u32 = 20;

impl Scheduler {
    /// Narrows the lanes that have a free runner to the highest tier, or now and then to the aged lanes below it.
    /// Accounts are kept by lane, so that dispatches to other runners cannot use up a lane's turns.
    pub(super) fn keep_those_whose_turn_it_is(&mut self, open: &mut Vec<LaneId>) {
        let lanes = &mut self.lanes;
        let Some(top) = open.iter().map(|&id| lanes[id].key.tier).max() else { return };
        let passed_over = |key: &LaneKey| key.aged && key.tier < top;
        let mut aged_turn = false;
        for &id in open.iter().filter(|_| top != Tier::Expedited) {
            let lane = &mut lanes[id];
            let earned = lane.owed + self.settings.scheduling.aging_percent;
            lane.owed = if passed_over(&lane.key) { earned } else { 0 };
            // A turn that was earned behind ordinary jobs does not come before a hotfix that has just arrived.
            let is_newcomer = lane.passed_by.replace(top) < Some(top);
            aged_turn |= lane.owed >= if is_newcomer { 2 * TURN } else { TURN };
        }
        if aged_turn {
            open.retain(|&id| passed_over(&lanes[id].key));
            open.iter().for_each(|&id| lanes[id].owed = lanes[id].owed.saturating_sub(TURN));
        } else {
            open.retain(|&id| lanes[id].key.tier == top);
        }
    }

    /// A job that was the oldest of one of these lanes a whole `aging_after` ago, and has missed every turn since.
    ///
    /// Fair share alone can starve a job, when its share uses more than its due at a higher priority or on other runners.
    pub(super) fn overdue(&mut self, open: &[LaneId], now: Time) -> Option<JobKey> {
        let is_on = self.settings.scheduling.aging_percent > 0;
        open.iter().filter(|_| is_on).find_map(|&lane| self.overdue_in(lane, now))
    }

    fn overdue_in(&mut self, id: LaneId, now: Time) -> Option<JobKey> {
        let (lane, patience) = (&mut self.lanes[id], self.settings.scheduling.aging_after);
        if !lane.key.aged {
            return None;
        }
        let mut overdue = None;
        if let Some(watch) = &mut lane.watch {
            watch.turns = watch.turns.saturating_add(1);
            let has_lasted = |periods| {
                watch.turns >= MAX_TURNS_MISSED * periods && now >= watch.since + patience * periods
            };
            if !has_lasted(1) {
                return None;
            }
            let queued = self.queued.get(&watch.job).filter(|queued| queued.lane == id);
            match queued.map(|queued| self.tree.headroom(queued.share, now)) {
                // Its share is at a limit. That may lift soon, but must not keep the lane's other jobs unwatched for ever.
                Some(0) if !has_lasted(2) => return None,
                Some(0) | None => {}
                Some(_) => overdue = Some(watch.job),
            }
        }
        let oldest = overdue.is_none().then(|| self.tree.oldest_startable(id)).flatten();
        lane.watch = oldest.map(|job| Watch { job, since: now, turns: 0 });
        overdue
    }
}
