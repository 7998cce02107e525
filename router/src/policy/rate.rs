//! Start rates: governor's algorithm on the scheduler's time, with a state that can be saved.

use std::cell::Cell;
use std::fmt;
use std::num::NonZeroU32;
use std::time::Duration;

use governor::clock::Clock;
use governor::middleware::NoOpMiddleware;
use governor::nanos::Nanos;
use governor::state::{NotKeyed, StateStore};
use governor::{Quota, RateLimiter};
use serde::{Deserialize, Serialize};

use super::views::Span;
use crate::model::Time;

const NANOS_PER_MILLI: u64 = 1_000_000;

/// `count` starts in each `period`, evenly spaced, of which `burst` may come at once.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Rate {
    pub count: NonZeroU32,
    pub period: Duration,
    pub burst: NonZeroU32,
}

impl Rate {
    pub fn interval(self) -> Duration {
        self.period / self.count.get()
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} per {}", self.count, Span::from(self.period))
    }
}

/// When a share's allowance is whole again, in nanoseconds since the Unix epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub(super) struct Allowance(u64);

impl Allowance {
    /// The allowance after one more start, or the time from which that start is allowed.
    pub fn spend(self, rate: Rate, now: Time) -> Result<Allowance, Time> {
        let Some(quota) = Quota::with_period(rate.interval()) else { return Ok(self) };
        let state = State(Cell::new(Nanos::new(self.0)));
        let limiter: RateLimiter<_, _, _, NoOpMiddleware<Duration>> =
            RateLimiter::new(quota.allow_burst(rate.burst), state, GivenTime::default());
        // The limiter counts from the time of its making, so it is made at the epoch.
        limiter.clock().0.set(Duration::from_millis(now.0));
        match limiter.check() {
            Ok(()) => Ok(Allowance(limiter.into_state_store().0.get().as_u64())),
            Err(wait) => Err(round_up(Nanos::from(wait.earliest_possible()).as_u64())),
        }
    }

    pub fn refund(self, rate: Rate) -> Allowance {
        Allowance(self.0.saturating_sub(Nanos::from(rate.interval()).as_u64()))
    }

    /// Forgets what was spent under a slower rate than this one.
    pub fn limit_to(self, rate: Rate, now: Time) -> Allowance {
        let whole_again =
            now + rate.interval().saturating_mul(rate.burst.get()) + Duration::from_millis(1);
        Allowance(self.0.min(whole_again.0.saturating_mul(NANOS_PER_MILLI)))
    }

    pub fn whole_at(self) -> Time {
        round_up(self.0)
    }
}

fn round_up(nanos: u64) -> Time {
    Time(nanos.div_ceil(NANOS_PER_MILLI))
}

#[derive(Default)]
struct GivenTime(Cell<Duration>);

impl Clock for GivenTime {
    type Instant = Duration;

    fn now(&self) -> Duration {
        self.0.get()
    }
}

struct State(Cell<Nanos>);

impl StateStore for State {
    type Key = NotKeyed;

    fn measure_and_replace<T, F, E>(&self, _: &NotKeyed, measure: F) -> Result<T, E>
    where
        F: Fn(Option<Nanos>) -> Result<(T, Nanos), E>,
    {
        let (outcome, next) = measure(Some(self.0.get()))?;
        self.0.set(next);
        Ok(outcome)
    }
}
