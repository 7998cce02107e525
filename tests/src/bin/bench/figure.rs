//! One measured figure, beside its peer and its target.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Unit {
    Seconds,
    Bytes,
    Count,
    PerSecond,
}

impl Unit {
    pub fn show(self, value: f64) -> String {
        let (scaled, suffix) = match self {
            Unit::Seconds if value < 1e-3 => (value * 1e6, " µs"),
            Unit::Seconds if value < 1.0 => (value * 1e3, " ms"),
            Unit::Seconds => (value, " s"),
            Unit::Bytes if value < MIB => (value / 1024.0, " KiB"),
            Unit::Bytes => (value / MIB, " MiB"),
            Unit::Count => (value, ""),
            Unit::PerSecond => (value, "/s"),
        };
        let decimals =
            usize::from(scaled < 100.0 && scaled.fract() != 0.0) + usize::from(scaled < 1.0);
        format!("{scaled:.decimals$}{suffix}")
    }
}

pub const MIB: f64 = 1024.0 * 1024.0;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Target {
    AtMost(f64),
    /// At most this multiple of the peer's figure.
    AtMostTimes(f64),
    /// At most this much above the peer's figure.
    Within(f64),
    AtLeastTimes(f64),
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Figure {
    pub work: String,
    pub unit: Unit,
    pub ours: f64,
    pub peer: Option<(String, f64)>,
    pub target: Option<Target>,
    /// Our figure for a tenth of the work.
    pub tenth: Option<f64>,
}

impl Figure {
    pub fn new(work: impl Into<String>, unit: Unit, ours: f64) -> Self {
        Self { work: work.into(), unit, ours, peer: None, target: None, tenth: None }
    }

    pub fn beside(self, peer: impl Into<String>, value: impl Into<Option<f64>>) -> Self {
        Self { peer: value.into().map(|value| (peer.into(), value)), ..self }
    }

    pub fn target(self, target: Target) -> Self {
        Self { target: Some(target), ..self }
    }

    /// The value at which the target is just met, unless it depends on a peer that did not run.
    pub fn limit(&self) -> Option<f64> {
        let peer = self.peer.as_ref().map(|(_, value)| *value);
        match self.target? {
            Target::AtMost(limit) => Some(limit),
            Target::AtMostTimes(factor) | Target::AtLeastTimes(factor) => Some(peer? * factor),
            Target::Within(margin) => Some(peer? + margin),
        }
    }

    pub fn is_met(&self) -> Option<bool> {
        let is_floor = matches!(self.target, Some(Target::AtLeastTimes(_)));
        self.limit().map(|limit| if is_floor { self.ours >= limit } else { self.ours <= limit })
    }

    pub fn target_in_words(&self) -> String {
        match self.target {
            None => String::new(),
            Some(Target::AtMost(limit)) => format!("≤ {}", self.unit.show(limit)),
            Some(Target::AtMostTimes(factor)) => format!("≤ {factor} × peer"),
            Some(Target::Within(margin)) => format!("≤ peer + {}", self.unit.show(margin)),
            Some(Target::AtLeastTimes(factor)) => format!("≥ {factor} × peer"),
        }
    }
}

/// `100,000`.
pub fn grouped(number: usize) -> String {
    match number / 1000 {
        0 => number.to_string(),
        thousands => format!("{},{:03}", grouped(thousands), number % 1000),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_target_is_met_missed_or_not_judged() {
        let judge = |peer: Option<f64>, target| {
            Figure::new("", Unit::Count, 10.0).beside("", peer).target(target).is_met()
        };
        assert_eq!(judge(Some(4.0), Target::AtMostTimes(3.0)), Some(true));
        assert_eq!(judge(Some(3.0), Target::AtMostTimes(3.0)), Some(false));
        assert_eq!(judge(Some(20.0), Target::AtLeastTimes(0.6)), Some(false));
        assert_eq!(judge(Some(8.0), Target::Within(1.0)), Some(false));
        assert_eq!(judge(None, Target::Within(1.0)), None);
    }
}
