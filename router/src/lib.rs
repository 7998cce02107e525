//! A fair, durable job router between a GitLab-compatible server and a fleet of runners.
//!
//! The library exists so that you can build a router with a scheduling policy of your own: implement [`Policy`] and
//! pass it to [`cli::main_with_policy`]. The `examples` folder has a whole one.

mod admin;
mod admission;
pub mod cli;
mod config;
mod daemon;
mod dispatch;
mod downstream;
mod egress;
mod engine;
mod model;
mod policy;
mod shared;
mod simulate;
mod store;
mod upstream;

pub use model::{JobFacts, JobKey, Terms, Ticket, Time};
pub use policy::{Policy, PolicyFactory, Standing};
