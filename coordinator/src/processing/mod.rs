//! How jobs move along. No IO.

mod status;

pub use status::{ProcessMode, Source, Status, StopReason};
