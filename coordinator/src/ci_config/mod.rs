//! Compiles a `.gitlab-ci.yml` and the context of an event into a pipeline plan.
//!
//! There is no IO here: files come through [`Files`].

mod context;
mod duration;
mod error;
mod plan;
mod runner_options;
mod variables;

pub use context::{Context, FileError, Files, Inputs, RefKind, Root, Tree};
pub use duration::parse_duration;
pub use error::{Diagnostic, Error, Location};
pub use plan::*;
pub use runner_options::*;
pub use variables::{Variable, expand, expand_all, slug};

/// The most that one file may hold, before and after its aliases are expanded.
pub const MAX_FILE_BYTES: usize = 2 * 1024 * 1024;
