//! What a share's use counts for: its load, and the bound on its credit.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{ROOT, ShareId, Tree};
use crate::model::Time;
use crate::policy::order::{Rank, Standing};
use crate::policy::usage::Usage;

/// What a start is charged until a job has finished. While all starts cost the same, any figure gives the same order.
const FIRST_CHARGE_SECONDS: f64 = 60.0;
/// Running jobs raise a share's use all the time. Each decision ranks this many of the stalest shares again,
const RERANKED_PER_DECISION: usize = 4;
/// and all whose rank is older than this.
const MAX_RANK_AGE: Duration = Duration::from_secs(10);

impl Tree {
    /// What each running job is charged on top of the time that it has run, so that a burst of starts counts at once.
    fn charge(&self) -> f64 {
        self.share(ROOT).job_length.seconds().unwrap_or(FIRST_CHARGE_SECONDS)
    }

    pub(super) fn usage(&self, id: ShareId, now: Time) -> Usage {
        let share = self.share(id);
        share.usage.at(now, share.running, self.fading)
    }

    pub(super) fn rank(&self, id: ShareId, now: Time) -> Rank {
        self.rank_with(id, self.usage(id, now).total(), self.share(id).running, now)
    }

    fn rank_with(&self, id: ShareId, past_use: f64, running: usize, now: Time) -> Rank {
        let share = self.share(id);
        let load = past_use + running as f64 * self.charge();
        Rank::new(self.policy.rank_share(&Standing {
            path: &share.path,
            weight: share.weight(),
            queued: share.queued,
            running,
            fair_rank: self.fading.rank(load / share.weight(), now),
        }))
    }

    /// The credit that `id` must give up so that `rival` owes it no more than the bound.
    ///
    /// The default bound is two of the rival's jobs, which taking turns needs, and a job on a quarter of the slots.
    pub(super) fn excess_credit(&self, id: ShareId, rival: ShareId, now: Time) -> f64 {
        let (share, debtor) = (self.share(id), self.share(rival));
        let max_debt = self.max_debt.map(|debt| debt.as_secs_f64()).unwrap_or_else(|| {
            let own_length = debtor.job_length.seconds().unwrap_or(0.0).max(self.charge());
            2.0 * own_length + (share.running + debtor.running) as f64 / 4.0 * self.charge()
        });
        let floor = (self.usage(rival, now).total() - max_debt) / debtor.weight() * share.weight();
        (floor - self.usage(id, now).total()).max(0.0)
    }

    /// Of the children whose backlog may wait on their upstreams, the one that has used most for its weight.
    pub(super) fn heaviest_unseen_rival(&self, parent: ShareId, now: Time) -> Option<ShareId> {
        let used = |id| Rank::new(self.usage(id, now).total() / self.share(id).weight());
        self.share(parent).upstream_children.iter().copied().max_by_key(|&id| used(id))
    }

    pub fn outlook(
        &self,
        claims: impl Iterator<Item = (ShareId, usize)>,
        now: Time,
    ) -> Outlook<'_> {
        let mut claims_within = BTreeMap::new();
        for (id, count) in claims.filter(|&(_, count)| count > 0) {
            self.lineage(id).for_each(|id| *claims_within.entry(id).or_default() += count);
        }
        Outlook { tree: self, claims: claims_within, rivals: BTreeMap::new(), now }
    }

    pub(super) fn rerank_stalest(&mut self, now: Time) {
        for done in 0.. {
            let due = |at: Time| {
                at < now && (done < RERANKED_PER_DECISION || now.since(at) > MAX_RANK_AGE)
            };
            let Some((_, id)) = self.accruing.first().filter(|&(at, _)| due(at)) else { return };
            self.settle(id, now);
        }
    }
}

/// The tree as it will be once the claims under way have started.
pub(in crate::policy) struct Outlook<'a> {
    tree: &'a Tree,
    claims: BTreeMap<ShareId, usize>,
    rivals: BTreeMap<ShareId, Option<ShareId>>,
    now: Time,
}

impl Outlook<'_> {
    /// The ranks on the way down to a share. They order shares as a decision would, if each had a job.
    pub fn ranks(&mut self, id: ShareId) -> Vec<Rank> {
        let (tree, now) = (self.tree, self.now);
        let mut ranks = Vec::new();
        for (id, parent) in tree.lineage(id).zip(tree.lineage(id).skip(1)) {
            let rival = *self
                .rivals
                .entry(parent)
                .or_insert_with(|| tree.heaviest_unseen_rival(parent, now));
            let excess = rival.map_or(0.0, |rival| tree.excess_credit(id, rival, now));
            let running = tree.share(id).running + self.claims.get(&id).unwrap_or(&0);
            ranks.push(tree.rank_with(id, tree.usage(id, now).total() + excess, running, now));
        }
        ranks.reverse();
        ranks
    }
}
