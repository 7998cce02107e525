//! The harness that the end-to-end stories, the demo and the benchmark share.
//!
//! It runs the real programs on loopback. Whatever goes wrong is a panic that says what was
//! expected, followed by the end of each program's log.
//!
//! | Variable | Effect |
//! | --- | --- |
//! | `E2E_ROUTER_BIN`, `E2E_COORDINATOR_BIN` | the programs to run, instead of those built beside the tests |
//! | `E2E_ROUTER_STORE=redis` | every router keeps its state in Redis |
//! | `E2E_COORDINATOR_STORE=postgres` | every coordinator keeps its state in PostgreSQL |
//! | `E2E_SCREENSHOTS` | a folder for pictures of the pages that the browser stories open |
//! | `E2E_LOG_LINES` | how much of each log a failure shows (60 lines) |

mod api;
mod browser;
mod certificates;
pub mod checker;
mod coordinator;
pub mod fake;
mod git;
mod port;
mod postgres;
mod process;
mod redis;
mod relay;
mod router;
mod s3;
pub mod shell;
pub mod sim;
mod tools;
mod wait;

pub use api::{Api, Reply, http, metric};
pub use browser::Browser;
pub use certificates::Certificates;
pub use coordinator::{Coordinator, CoordinatorConfig, Project};
pub use git::Repo;
pub use port::Port;
pub use postgres::Postgres;
pub use process::{Launch, Process};
pub use redis::Redis;
pub use relay::Relay;
pub use router::{Router, RouterConfig};
pub use s3::S3;
pub use tools::{available, coordinator_bin, find_tool, router_bin, run, skip};
pub use wait::{DEADLINE, stays, until, wait_for, wait_for_within};
