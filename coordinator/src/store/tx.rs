//! A transaction, and the events that follow its commit.

use std::sync::Arc;

use anyhow::{Result, ensure};
use futures_util::future::BoxFuture;
use tokio::sync::{Mutex, MutexGuard};

use super::driver::Connection;
use super::lease::Lease;
use super::writer::Turn;
use super::{Row, Sql, Value, args};
use crate::events::{Event, Events};

/// Rolls back when dropped. After a statement fails, all else fails too.
pub struct Tx {
    session: Mutex<Session>,
    events: parking_lot::Mutex<Vec<Event>>,
    shared: bool,
}

struct Session {
    handle: Handle,
    failed: bool,
}

enum Handle {
    Sqlite(Turn),
    Postgres(Lease, Arc<Events>),
}

impl Tx {
    pub(super) fn sqlite(turn: Turn) -> Self {
        Self::new(Handle::Sqlite(turn))
    }

    pub(super) fn postgres(tx: Lease, events: Arc<Events>) -> Self {
        Self::new(Handle::Postgres(tx, events))
    }

    fn new(handle: Handle) -> Self {
        let shared = matches!(handle, Handle::Postgres(..));
        let session = Mutex::new(Session { handle, failed: false });
        Self { session, events: Default::default(), shared }
    }

    /// Publishes the event if and when the transaction commits.
    pub fn notify(&self, event: Event) {
        self.events.lock().push(event);
    }

    /// Waits for every other transaction that locked the same thing. On SQLite they have all ended.
    pub async fn lock(&self, kind: &str, id: i64) -> Result<()> {
        if self.shared {
            self.execute("SELECT pg_advisory_xact_lock(hashtextextended($1, $2))", args![kind, id])
                .await?;
        }
        Ok(())
    }

    pub async fn commit(self) -> Result<()> {
        let (session, events) = (self.session.into_inner(), self.events.into_inner());
        ensure!(!session.failed, "a statement of this transaction failed");
        match session.handle {
            Handle::Sqlite(turn) => turn.commit(events).await,
            // A task, so that the events go out even if the client has hung up.
            Handle::Postgres(tx, hub) => {
                tokio::spawn(async move {
                    tx.commit().await?;
                    events.into_iter().for_each(|event| hub.publish(event));
                    Ok(())
                })
                .await?
            }
        }
    }

    pub(super) async fn script(&self, sql: &str) -> Result<()> {
        let mut session = self.attempt().await?;
        match &mut session.handle {
            Handle::Sqlite(turn) => Connection::Sqlite(turn.connection()).script(sql).await?,
            Handle::Postgres(lease, _) => lease.connection()?.script(sql).await?,
        }
        session.failed = false;
        Ok(())
    }

    /// The statement counts as failed until it is seen to succeed.
    async fn attempt(&self) -> Result<MutexGuard<'_, Session>> {
        let mut session = self.session.lock().await;
        ensure!(!session.failed, "an earlier statement of this transaction failed");
        session.failed = true;
        Ok(session)
    }
}

impl Sql for Tx {
    fn execute<'a>(&'a self, sql: &'a str, args: Vec<Value>) -> BoxFuture<'a, Result<u64>> {
        Box::pin(async move {
            let mut session = self.attempt().await?;
            let outcome = match &mut session.handle {
                Handle::Sqlite(turn) => {
                    Connection::Sqlite(turn.connection()).execute(sql, args).await
                }
                Handle::Postgres(lease, _) => lease.execute(sql, args).await,
            };
            outcome.inspect(|_| session.failed = false)
        })
    }

    fn all<'a>(&'a self, sql: &'a str, args: Vec<Value>) -> BoxFuture<'a, Result<Vec<Row>>> {
        Box::pin(async move {
            let mut session = self.attempt().await?;
            let outcome = match &mut session.handle {
                Handle::Sqlite(turn) => Connection::Sqlite(turn.connection()).all(sql, args).await,
                Handle::Postgres(lease, _) => lease.all(sql, args).await,
            };
            outcome.inspect(|_| session.failed = false)
        })
    }
}
