//! How much work the scheduler could use from each upstream, for those who claim it.

use std::sync::Arc;

use super::Scheduler;
use crate::model::Time;
use crate::policy::lanes::LaneKey;

impl Scheduler {
    /// The upstream's queued jobs that could start if a runner came: those that count against its look-ahead.
    pub fn runnable(&self, upstream: &str) -> usize {
        if self.is_paused(upstream) {
            return 0;
        }
        let counts = |key: &LaneKey| &*key.upstream == upstream;
        self.tree
            .startable()
            .filter(|&(id, _)| counts(&self.lanes[id].key))
            .map(|(_, jobs)| jobs)
            .sum()
    }

    /// The parked polls that could run a new job of the upstream.
    pub fn hungry(&self, upstream: &str, now: Time) -> usize {
        if self.is_paused(upstream) {
            return 0;
        }
        let share = self.upstream_shares.get(upstream).copied();
        // A job that is not yet claimed could belong to any reserved share below the upstream's own.
        let reservations =
            self.fleet.reservations.around(share.map(|share| &**self.tree.path(share)));
        let serving = (self.settings.runner_groups.iter().enumerate())
            .filter(|(_, group)| group.upstreams.iter().any(|name| &**name == upstream));
        let polls = serving.map(|(id, _)| {
            self.fleet.groups[id].available().min(self.fleet.room(id, &reservations))
        });
        polls.sum::<usize>().min(share.map_or(usize::MAX, |share| self.tree.headroom(share, now)))
    }

    /// Sorts upstreams by their `path` shares, the most favoured first. Ties keep their order.
    /// A claim that is under way counts as a running job.
    pub fn claim_order(
        &self,
        upstreams: &mut [Arc<str>],
        claims_under_way: &dyn Fn(&str) -> usize,
        now: Time,
    ) {
        let claims = self.upstream_shares.iter().map(|(name, &id)| (id, claims_under_way(name)));
        let mut outlook = self.tree.outlook(claims, now);
        upstreams
            .sort_by_cached_key(|name| self.upstream_shares.get(name).map(|&id| outlook.ranks(id)));
    }
}
