//! Keeps calls to a stock server below GitLab's rate limits, which a router would otherwise concentrate on one token.

use std::num::NonZeroU32;
use std::sync::atomic::{AtomicU32, Ordering};

use governor::clock::Clock;
use governor::{DefaultDirectRateLimiter, DefaultKeyedRateLimiter, Quota, RateLimiter};

/// GitLab allows each job token 200 log calls and 200 other calls a minute. A full minute here is 190 with the burst.
const JOB_CALLS_PER_MINUTE: u32 = 152;
const CALLS_BETWEEN_SWEEPS: u32 = 4096;

pub(super) struct Budget {
    claims: DefaultDirectRateLimiter,
    jobs: DefaultKeyedRateLimiter<u64>,
    calls: AtomicU32,
}

/// A quarter of a minute's calls may come at once.
fn quota(per_minute: u32) -> Quota {
    let positive = |count| NonZeroU32::new(count).unwrap_or(NonZeroU32::MIN);
    Quota::per_minute(positive(per_minute)).allow_burst(positive(per_minute / 4))
}

impl Budget {
    pub fn new(claims_per_minute: u32) -> Budget {
        Budget {
            claims: RateLimiter::direct(quota(claims_per_minute)),
            jobs: RateLimiter::keyed(quota(JOB_CALLS_PER_MINUTE)),
            calls: AtomicU32::new(0),
        }
    }

    pub async fn wait_for_claim(&self) {
        while let Err(until) = self.claims.check() {
            tokio::time::sleep(until.wait_time_from(self.claims.clock().now())).await;
        }
    }

    pub fn try_job_call(&self, job_id: u64) -> bool {
        if self.calls.fetch_add(1, Ordering::Relaxed).is_multiple_of(CALLS_BETWEEN_SWEEPS) {
            self.jobs.retain_recent();
            self.jobs.shrink_to_fit();
        }
        self.jobs.check_key(&job_id).is_ok()
    }

    pub async fn wait_for_job_call(&self, job_id: u64) {
        while !self.try_job_call(job_id) {
            tokio::time::sleep(quota(JOB_CALLS_PER_MINUTE).replenish_interval()).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_whole_minute_stays_below_gitlabs_limits() {
        let most = |per_minute| per_minute + quota(per_minute).burst_size().get();
        assert!(most(JOB_CALLS_PER_MINUTE) < 200);
        assert!(most(1500) < 2000);
    }

    #[test]
    fn one_chatty_job_spends_only_its_own_budget() {
        let budget = Budget::new(1500);
        assert!((0..1000).filter(|_| budget.try_job_call(1)).count() < 200);
        assert!(budget.try_job_call(2));
    }
}
