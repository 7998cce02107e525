//! Puts each queued job in its share and in the lane that it belongs in at present.

use super::{Queued, Scheduler, Waiting};
use crate::model::{JobKey, Runner, Ticket, Time};
use crate::policy::fleet::{Access, GroupId};
use crate::policy::lanes::{LaneId, LaneKey, Tier};
use crate::policy::placement::{misfit, share_path};
use crate::policy::tree::ShareId;

impl Scheduler {
    pub(super) fn add_queued(&mut self, job: Waiting, now: Time) {
        let share = self.tree.find_or_add(&share_path(&self.settings, &job.ticket));
        self.file(job, share, now);
    }

    pub(super) fn file(&mut self, job: Waiting, share: ShareId, now: Time) {
        let key = job.ticket.key;
        let (lane, moves_at) = self.lane_for(&job, share, now);
        let lane = self.lanes.join(lane);
        self.tree.insert(share, self.if_placeable(lane), job.place(), now);
        self.settle(share, now);
        self.moves.extend(moves_at.map(|at| (at, key)));
        self.queued.insert(key, Queued { job, share, lane, moves_at });
    }

    /// A lane that leads to no group is left out of the tree, where each start would have to rank it again.
    fn if_placeable(&self, lane: LaneId) -> Option<LaneId> {
        (!self.lanes[lane].key.access.groups.is_empty()).then_some(lane)
    }

    pub(super) fn settle(&mut self, share: ShareId, now: Time) {
        self.tree.settle(share, now);
        self.exhausted = false;
    }

    /// Takes a job out of the queue. The caller settles its share.
    pub(super) fn unfile(&mut self, key: JobKey, now: Time) -> Option<(Waiting, ShareId)> {
        let Queued { job, share, lane, moves_at } = self.queued.remove(&key)?;
        if let Some(at) = moves_at {
            self.moves.remove(&(at, key));
        }
        self.tree.remove(share, self.if_placeable(lane), job.place(), now);
        self.lanes.leave(lane);
        Some((job, share))
    }

    /// The groups that fit a job and are not drained, each with the time from which the job may go there.
    /// The most preferred of them is open at once, as there is nothing better to wait for.
    pub(super) fn openings(&self, ticket: &Ticket) -> Vec<(GroupId, Time)> {
        let fitting = (self.settings.runner_groups.iter().enumerate()).filter(|&(id, group)| {
            !self.fleet.groups[id].drained && misfit(group, ticket).is_none()
        });
        let preferred = fitting.clone().map(|(_, group)| group.spill_after).min();
        let opens = |delay| if Some(delay) == preferred { Time(0) } else { ticket.arrived + delay };
        fitting.map(|(id, group)| (id, opens(group.spill_after))).collect()
    }

    /// The lane that a job belongs in now, and when that next changes.
    fn lane_for(&self, job: &Waiting, share: ShareId, now: Time) -> (LaneKey, Option<Time>) {
        let (ticket, scheduling) = (&job.ticket, &self.settings.scheduling);
        let mut moves_at: Option<Time> = None;
        let mut before = |at: Time| {
            if now < at {
                moves_at = Some(moves_at.map_or(at, |earlier| earlier.min(at)));
            }
            now < at
        };
        let groups: Vec<_> = self
            .openings(ticket)
            .into_iter()
            .filter(|&(_, at)| !before(at))
            .map(|(id, _)| id)
            .collect();
        let usable = |runner: &&Runner| {
            let group = self.fleet.group_id(&runner.group).filter(|id| groups.contains(id));
            group.is_some_and(|id| !self.fleet.groups[id].is_drained(&runner.host))
        };
        let patient = !job.expedited && job.avoid.is_empty();
        let warm =
            self.warm.get(scheduling.affinity, &ticket.facts).filter(|_| patient).filter(usable);
        let only = warm.filter(|_| before(ticket.arrived + scheduling.affinity_wait)).cloned();
        let except = if before(job.avoid_until) { job.avoid.to_vec() } else { Vec::new() };
        let key = LaneKey {
            tier: if job.expedited {
                Tier::Expedited
            } else {
                Tier::Priority(ticket.terms.priority)
            },
            aged: !job.expedited && !before(ticket.arrived + scheduling.aging_after),
            upstream: ticket.facts.upstream.clone(),
            access: Access {
                groups,
                reservations: self.fleet.reservations.above(self.tree.path(share)),
                only,
                except,
            },
        };
        (key, moves_at)
    }
}
