//! The rows of the table.

mod commands;
mod coordinator;
mod endurance;
mod idle;
mod relay;

use serde::{Deserialize, Serialize};

use crate::{Size, figure::Figure};

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, clap::ValueEnum, Serialize, Deserialize,
)]
pub enum Row {
    /// Memory per parked long poll, beside Workhorse
    Parked,
    /// Job requests that reach the server, and pick-up time, beside Workhorse
    Herd,
    /// Pick-up time through the router, beside polling the coordinator directly
    Pickup,
    /// The router's processor time per job, beside nginx
    Relay,
    /// The router's processor time per GiB of artifacts, beside nginx
    Artifacts,
    /// One scheduling decision in a large queue, beside a small one
    Decision,
    /// The coordinator's claim in a large queue, beside a small one
    Claim,
    /// Finishing a job in a large pipeline, beside a small one
    Finish,
    /// Whole jobs a second with the router, beside the coordinator alone
    Throughput,
    /// Linting 150 jobs, beside gitlab-ci-local
    Lint,
    /// Restarting a router that holds 100,000 jobs
    Restart,
    /// Memory, descriptors and journal over 500,000 jobs
    Soak,
}

impl Row {
    pub async fn measure(self, size: Size) -> Vec<Figure> {
        match self {
            Row::Parked => idle::parked(size).await,
            Row::Herd => idle::herd(size).await,
            Row::Pickup => idle::pickup(size).await,
            Row::Relay => relay::jobs(size).await,
            Row::Artifacts => relay::artifacts(size).await,
            Row::Decision => commands::decision(size).await,
            Row::Claim => coordinator::claim(size).await,
            Row::Finish => coordinator::finish(size).await,
            Row::Throughput => coordinator::throughput(size).await,
            Row::Lint => commands::lint().await,
            Row::Restart => endurance::restart(size).await,
            Row::Soak => endurance::soak(size).await,
        }
    }

    /// The peer of two rows is their own tenth, and the linted file has one size.
    pub fn has_tenth(self) -> bool {
        !matches!(self, Row::Finish | Row::Soak | Row::Lint)
    }
}
