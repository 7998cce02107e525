//! Runners, and the managers (runner processes) that share a runner's token.

mod runner;

pub use runner::{Manager, Runner};
