//! The arithmetic of fair share: slot time that fades, and the length of a typical job.

use std::f64::consts::LN_2;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::model::Time;

/// Exponential decay with a given half-life.
#[derive(Clone, Copy, Debug)]
pub(super) struct Fading {
    half_life: f64,
    epoch: Time,
}

impl Fading {
    pub fn new(half_life: Duration, epoch: Time) -> Self {
        Self { half_life: half_life.as_secs_f64(), epoch }
    }

    /// The part that is left of something after `age`.
    pub fn remainder(self, age: Duration) -> f64 {
        (-age.as_secs_f64() / self.half_life).exp2()
    }

    /// The faded slot time of a slot that has been held for `duration` until now.
    pub fn slot_time(self, duration: Duration) -> f64 {
        let mean_life = self.half_life / LN_2;
        -mean_life * (-duration.as_secs_f64() / mean_life).exp_m1()
    }

    /// Orders amounts measured at different times. All fade alike, so an idle share never needs ranking again.
    pub fn rank(self, amount: f64, now: Time) -> f64 {
        amount.log2() + now.since(self.epoch).as_secs_f64() / self.half_life
    }
}

/// One share's account, in slot seconds as of `at`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Usage {
    pub used: f64,
    /// Credit beyond the bound, which the share gave up. It counts as use when shares are compared.
    pub forfeited: f64,
    pub at: Time,
}

impl Usage {
    /// The account at `now`, if `running` jobs have run since it was last written.
    pub fn at(self, now: Time, running: usize, fading: Fading) -> Usage {
        if now <= self.at {
            return self;
        }
        let elapsed = now.since(self.at);
        let remainder = fading.remainder(elapsed);
        Usage {
            used: self.used * remainder + running as f64 * fading.slot_time(elapsed),
            forfeited: self.forfeited * remainder,
            at: now,
        }
    }

    pub fn total(self) -> f64 {
        self.used + self.forfeited
    }
}

/// The length of the job that a busy slot typically holds. Long jobs weigh more in it, as they fill more of the slots.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct JobLength {
    sum: f64,
    sum_of_squares: f64,
}

impl JobLength {
    /// About the last 64 jobs count.
    const RETAINED: f64 = 1.0 - 1.0 / 64.0;

    pub fn record(&mut self, length: Duration) {
        let seconds = length.as_secs_f64().max(0.001);
        self.sum = self.sum * Self::RETAINED + seconds;
        self.sum_of_squares = self.sum_of_squares * Self::RETAINED + seconds * seconds;
    }

    pub fn seconds(self) -> Option<f64> {
        (self.sum > 0.0).then(|| self.sum_of_squares / self.sum)
    }
}
