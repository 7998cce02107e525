//! All the SQL. Each statement is written once and runs on SQLite and PostgreSQL alike.

mod db;
mod driver;
mod exclusive;
mod failure;
mod migrate;
mod tx;
mod value;
mod writer;

pub mod artifacts;
pub mod installation;
pub mod jobs;
pub mod logs;
pub mod runners;

pub use db::{Db, Sql};
pub use failure::{is_transient, is_unique_violation, is_unstorable_text};
pub use migrate::{migrate, schema_version};
pub use tx::Tx;
pub(crate) use value::args;
pub use value::{Row, Value, in_list, json};
