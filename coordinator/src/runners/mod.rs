//! Runners, and the managers (runner processes) that share a runner's token.

mod lifecycle;
mod runner;

pub use lifecycle::{
    REGISTERED_TOKEN_PREFIX, TOKEN_PREFIX, authenticate, create, delete, record_contact,
    reset_registration_token, reset_token, sweep, update,
};
pub use runner::{Manager, ONLINE_MS, Runner};
