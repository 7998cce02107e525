//! Bare repositories, read and written through the `git` binary.
//!
//! Nothing here knows about users or the database. Text from users reaches git only on its
//! standard input, in its environment, behind `--`, or as a checked name below `refs/`, so it can
//! never be taken for an option.

mod command;
mod commits;
mod diff;
mod edit;
mod error;
mod merging;
mod names;
mod refs;
mod repository;
mod transport;
mod trees;
pub mod wire;

#[cfg(test)]
mod tests;

pub use commits::{Commit, History, Signature};
pub use diff::FileDiff;
pub use edit::{Content, FileEdit};
pub use error::GitError;
pub use merging::Combined;
pub use names::{RefKind, Sha, is_valid_path, is_valid_ref_name};
pub use refs::{Ref, RefChange};
pub use repository::{Repositories, Repository};
pub use transport::{ArchiveFormat, Output, Reader};
pub use trees::{EXECUTABLE_MODE, FILE_MODE, TreeEntry};
