//! A router with a policy of its own: fair between teams and projects, and within a project the shortest job first.
//! It learns how long each job takes. It has every command and setting of `ci-router`:
//!
//! ```sh
//! cargo run --example shortest_first -- run --config router.toml
//! cargo run --example shortest_first -- simulate --config router.toml --workload jobs.csv
//! ```

use std::collections::HashMap;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use ci_router::{Policy, Standing, Ticket};

/// Users choose job names, so what is remembered of them needs a bound.
const MAX_REMEMBERED: usize = 100_000;

#[derive(Default)]
struct ShortestFirst {
    /// How many seconds each job took last time, by project and name.
    seconds: HashMap<(Arc<str>, String), f64>,
}

fn identity(job: &Ticket) -> (Arc<str>, String) {
    (job.facts.project.clone(), job.facts.name.clone())
}

impl Policy for ShortestFirst {
    fn rank_share(&self, share: &Standing) -> f64 {
        share.fair_rank
    }

    /// A job that has never run goes first, so that its length is soon known.
    fn rank_job(&mut self, job: &Ticket) -> f64 {
        self.seconds.get(&identity(job)).copied().unwrap_or(0.0)
    }

    fn job_finished(&mut self, job: &Ticket, held_slot_for: Duration) {
        if self.seconds.len() >= MAX_REMEMBERED {
            self.seconds.clear();
        }
        self.seconds.insert(identity(job), held_slot_for.as_secs_f64());
    }
}

fn main() -> ExitCode {
    ci_router::cli::main_with_policy(Arc::new(|| Box::new(ShortestFirst::default())))
}
