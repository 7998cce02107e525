//! The [`Policy`] trait and the built-in policies.

use std::cmp::Ordering;
use std::sync::Arc;
use std::time::Duration;

use crate::model::Ticket;

/// Decides the order in which queued jobs start.
///
/// Jobs wait in a tree of shares: groups, subgroups and projects. For each free runner the router walks down that tree.
/// At every level it takes the share with the lowest [`rank_share`](Self::rank_share), and at the bottom the job with the
/// lowest [`rank_job`](Self::rank_job). Shares of equal rank are compared by their first jobs, and jobs of equal rank go
/// in order of arrival. So a policy that gives all shares one rank orders the whole queue by job.
///
/// A policy only orders. The router still applies priorities, caps, rates, reservations and placement, so no policy can
/// exceed a cap or leave a runner idle. A job that it passes over again and again is started all the same, once it has
/// been the oldest of its kind for `aging_after`.
///
/// The methods run inside the dispatch loop: they must be quick, and must neither block nor panic.
///
/// ```
/// use ci_router::{Policy, Standing, Ticket};
///
/// /// Fair between teams, and the newest job first within a project.
/// struct NewestFirst;
///
/// impl Policy for NewestFirst {
///     fn rank_share(&self, share: &Standing) -> f64 {
///         share.fair_rank
///     }
///
///     fn rank_job(&mut self, job: &Ticket) -> f64 {
///         -(job.key.0 as f64)
///     }
/// }
/// ```
pub trait Policy: Send {
    /// Ranks a share among its siblings; the lowest goes first.
    ///
    /// The router asks whenever a job in the share arrives, starts or ends, and from time to time while one runs.
    /// The answer holds until it asks again.
    fn rank_share(&self, share: &Standing) -> f64;

    /// Ranks a job as it joins the queue; the lowest goes first. A job that comes back from a lost offer is ranked again.
    fn rank_job(&mut self, job: &Ticket) -> f64 {
        let _ = job;
        0.0
    }

    /// Tells the policy how long a job held its slot. Jobs that began before a restart or a failover are left out.
    fn job_finished(&mut self, job: &Ticket, held_slot_for: Duration) {
        let _ = (job, held_slot_for);
    }
}

/// Makes a policy. The router calls it at the start, and again each time that a replica becomes the leader.
pub type PolicyFactory = Arc<dyn Fn() -> Box<dyn Policy> + Send + Sync>;

/// What a [`Policy`] knows about a share. The counts include the shares below it.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Standing<'a> {
    /// The share's path, such as `team-a` or `team-a/backend/api`, in lower case.
    pub path: &'a str,
    /// Its weight from the settings, or 1.
    pub weight: f64,
    /// Its jobs that wait.
    pub queued: usize,
    /// Its jobs that hold a slot.
    pub running: usize,
    /// Its rank under fair share, which rises with recent slot time over weight. Only the order means anything.
    pub fair_rank: f64,
}

pub(super) struct Fifo;

impl Policy for Fifo {
    fn rank_share(&self, _: &Standing) -> f64 {
        0.0
    }
}

pub(super) struct FairShare;

impl Policy for FairShare {
    fn rank_share(&self, share: &Standing) -> f64 {
        share.fair_rank
    }
}

/// A policy's answer, in a total order that even NaN cannot upset.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Rank(f64);

impl Rank {
    pub fn new(value: f64) -> Self {
        // Adding zero turns -0 into 0, which `total_cmp` would tell apart.
        Rank(value + 0.0)
    }
}

impl Ord for Rank {
    fn cmp(&self, other: &Self) -> Ordering {
        self.0.total_cmp(&other.0)
    }
}

impl PartialOrd for Rank {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Rank {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Rank {}
