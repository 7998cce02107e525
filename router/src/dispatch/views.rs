//! What an operator sees of the dispatcher. These types are the admin API's JSON, and each has a bounded size.

use std::cmp::Reverse;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Dispatcher;
use super::claims::ClaimLimit;
use super::job::Phase;
use super::server::{Mode, Server};
use crate::model::Time;
use crate::policy::{GroupView, Holds, ShareView};

const MAX_SHARES: usize = 500;
const MAX_HOSTS_PER_GROUP: usize = 200;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Status {
    pub time: Time,
    pub jobs: JobCounts,
    pub waits: Waits,
    pub waiting_runners: usize,
    pub undelivered_log_bytes: u64,
    pub max_spool: u64,
    /// What needs an operator's eye, in words.
    pub warnings: Vec<String>,
    pub holds: Holds,
    pub upstreams: Vec<UpstreamView>,
    pub groups: Vec<GroupSummary>,
    /// In tree order. Of too many, the configured, the highest and the busiest are kept.
    pub shares: Vec<ShareView>,
    pub shares_total: usize,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct JobCounts {
    pub waiting: usize,
    pub offered: usize,
    pub running: usize,
    /// Finished here, with a result that the server does not have yet.
    pub finishing: usize,
}

/// How long the jobs that wait now have waited.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Waits {
    pub median_seconds: f64,
    pub oldest_seconds: f64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct UpstreamView {
    pub name: Arc<str>,
    pub url: String,
    /// Unknown until the server has shown what kind it is.
    pub mode: Option<Mode>,
    pub up: bool,
    pub down_seconds: Option<f64>,
    /// Gone from the settings, and kept for its remaining jobs.
    pub retired: bool,
    pub held: usize,
    pub lookahead: usize,
    pub max_held: usize,
    /// The limit that stops claims while a runner is idle.
    pub blocked_by: Option<ClaimLimit>,
    pub last_error: Option<LastError>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct LastError {
    pub kind: String,
    pub seconds_ago: f64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct GroupSummary {
    /// Of too many hosts, the drained and the busiest are kept.
    #[serde(flatten)]
    pub view: GroupView,
    pub hosts_total: usize,
}

impl JobCounts {
    pub fn total(&self) -> usize {
        self.waiting + self.offered + self.running + self.finishing
    }
}

impl Dispatcher {
    pub(super) fn status(&self, now: Time) -> Status {
        let (mut jobs, mut arrivals) = (JobCounts::default(), Vec::new());
        for job in self.jobs.values() {
            match job.phase {
                Phase::Admitting { .. } | Phase::Held => arrivals.push(job.ticket.arrived),
                Phase::Offered(_) => jobs.offered += 1,
                Phase::Running(_) => jobs.running += 1,
                Phase::Finishing(_) | Phase::Closed(_) => jobs.finishing += 1,
            }
        }
        jobs.waiting = arrivals.len();
        let shares = self.scheduler.shares(now);
        let mut status = Status {
            time: now,
            jobs,
            waits: waits(arrivals, now),
            waiting_runners: self.polls.len(),
            undelivered_log_bytes: self.spooled_bytes,
            max_spool: self.settings.limits.max_spool,
            warnings: Vec::new(),
            holds: self.notes.holds.clone(),
            upstreams: self
                .servers
                .values()
                .map(|server| self.upstream_view(server, now))
                .collect(),
            groups: self.scheduler.groups(now).into_iter().map(summarise).collect(),
            shares_total: shares.len(),
            shares: foremost(shares, MAX_SHARES, share_rank),
        };
        status.warnings = super::warnings::of(&status);
        status
    }

    fn upstream_view(&self, server: &Server, now: Time) -> UpstreamView {
        let seconds_since = |at: Time| now.since(at).as_secs_f64();
        UpstreamView {
            name: server.settings.name.clone(),
            url: server.settings.url.to_string(),
            mode: server.mode(),
            up: server.greeted && server.down_since.is_none(),
            down_seconds: server.down_since.map(seconds_since),
            retired: server.retired,
            held: server.waiting(),
            lookahead: server.lookahead(),
            max_held: server.settings.max_held,
            blocked_by: self.claim_limit(server, now),
            last_error: (server.last_trouble).map(|(at, trouble)| LastError {
                kind: trouble.kind.as_str().to_owned(),
                seconds_ago: seconds_since(at),
            }),
        }
    }
}

fn waits(mut arrivals: Vec<Time>, now: Time) -> Waits {
    let Some(&oldest) = arrivals.iter().min() else { return Waits::default() };
    let middle = arrivals.len() / 2;
    let median = *arrivals.select_nth_unstable(middle).1;
    Waits {
        median_seconds: now.since(median).as_secs_f64(),
        oldest_seconds: now.since(oldest).as_secs_f64(),
    }
}

fn summarise(mut view: GroupView) -> GroupSummary {
    let hosts_total = view.hosts.len();
    view.hosts =
        foremost(view.hosts, MAX_HOSTS_PER_GROUP, |host| (!host.drained, Reverse(host.running)));
    GroupSummary { view, hosts_total }
}

/// Lower is more worth showing.
pub(crate) fn share_rank(share: &ShareView) -> (bool, usize, Reverse<usize>) {
    (!share.configured, share.depth, Reverse(share.queued + share.running))
}

/// The `count` items of lowest rank, in the order that they came in.
pub(crate) fn foremost<T, K: Ord>(items: Vec<T>, count: usize, rank: impl Fn(&T) -> K) -> Vec<T> {
    let mut numbered: Vec<_> = items.into_iter().enumerate().collect();
    if numbered.len() > count {
        numbered.select_nth_unstable_by_key(count, |(index, item)| (rank(item), *index));
        numbered.truncate(count);
        numbered.sort_unstable_by_key(|(index, _)| *index);
    }
    numbered.into_iter().map(|(_, item)| item).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_list_keeps_its_foremost_in_order() {
        assert_eq!(foremost(vec![5, 1, 9, 7, 3], 3, |&n| Reverse(n)), [5, 9, 7]);
        assert_eq!(foremost(vec![2, 1], 3, |&n| n), [2, 1]);
    }
}
