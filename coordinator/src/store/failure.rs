//! What a database error means to the caller.

use std::sync::Arc;

/// The transaction was sound, but the database could not take or keep it.
#[derive(Debug, Clone, thiserror::Error)]
#[error("the database did not commit: {0}")]
pub(super) struct NotCommitted(pub Arc<str>);

fn cause(error: &anyhow::Error) -> Option<&sqlx::Error> {
    error.chain().find_map(|cause| cause.downcast_ref())
}

fn postgres_code(error: &anyhow::Error) -> Option<&str> {
    let error = cause(error)?.as_database_error()?;
    Some(error.try_downcast_ref::<sqlx::postgres::PgDatabaseError>()?.code())
}

pub fn is_unique_violation(error: &anyhow::Error) -> bool {
    cause(error).and_then(sqlx::Error::as_database_error).is_some_and(|e| e.is_unique_violation())
}

/// Whether the same request may succeed later.
pub fn is_transient(error: &anyhow::Error) -> bool {
    use sqlx::Error::{Io, PoolClosed, PoolTimedOut, Protocol, Tls};
    // Connection lost, transaction ended by the server, deadlock, out of resources, lock timeout,
    // shutdown.
    const CLASSES: [&str; 6] = ["08", "25", "40", "53", "55", "57"];
    error.chain().any(|cause| cause.is::<NotCommitted>())
        || matches!(cause(error), Some(Io(_) | Tls(_) | Protocol(_) | PoolTimedOut | PoolClosed))
        || postgres_code(error).is_some_and(|code| CLASSES.iter().any(|c| code.starts_with(c)))
}
