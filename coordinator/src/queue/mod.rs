//! Matching jobs to runners, two-phase commit, and timeouts.

mod index;
mod matching;
mod polls;

pub use matching::{Filter, Scope, Sighting};
pub use polls::Queue;
