//! One use of a pooled PostgreSQL connection.
//!
//! A caller can be dropped at any moment, and a server can vanish without closing its sockets.
//! Neither may leave a connection in the pool with an open transaction, or out of it for ever.

use std::time::Duration;

use anyhow::{Context, Result};
use sqlx::pool::PoolConnection;
use sqlx::{Connection as _, Executor, PgPool, Postgres};
use tokio::time::timeout;

use super::driver::Connection;
use super::{Row, Value};

/// Far beyond any statement, so that it ends only the wait for a server that is gone.
const LONGEST_STATEMENT: Duration = Duration::from_secs(120);
const LONGEST_CLEANUP: Duration = Duration::from_secs(3);

pub(super) struct Lease {
    connection: Option<PoolConnection<Postgres>>,
    in_statement: bool,
    in_transaction: bool,
}

impl Lease {
    pub async fn take(pool: &PgPool) -> Result<Self> {
        let connection = Some(pool.acquire().await?);
        Ok(Self { connection, in_statement: false, in_transaction: false })
    }

    pub async fn begin(pool: &PgPool) -> Result<Self> {
        let mut lease = Self::take(pool).await?;
        lease.in_transaction = true;
        lease.execute("BEGIN", Vec::new()).await?;
        Ok(lease)
    }

    pub async fn commit(mut self) -> Result<()> {
        self.execute("COMMIT", Vec::new()).await?;
        self.in_transaction = false;
        Ok(())
    }

    pub async fn execute(&mut self, sql: &str, args: Vec<Value>) -> Result<u64> {
        let changed = bounded(self.connection()?.execute(sql, args)).await?;
        self.in_statement = false;
        Ok(changed)
    }

    pub async fn all(&mut self, sql: &str, args: Vec<Value>) -> Result<Vec<Row>> {
        let rows = bounded(self.connection()?.all(sql, args)).await?;
        self.in_statement = false;
        Ok(rows)
    }

    /// For a statement with no time limit.
    pub fn connection(&mut self) -> Result<Connection<'_>> {
        self.in_statement = true;
        Ok(Connection::Postgres(self.connection.as_mut().context("the lease is over")?))
    }
}

async fn bounded<T>(statement: impl Future<Output = Result<T>>) -> Result<T> {
    let silence = |_| sqlx::Error::Io(std::io::ErrorKind::TimedOut.into());
    timeout(LONGEST_STATEMENT, statement).await.map_err(silence)?
}

impl Drop for Lease {
    fn drop(&mut self) {
        let (in_transaction, is_dirty) =
            (self.in_transaction, self.in_transaction || self.in_statement);
        let Some(mut connection) = self.connection.take().filter(|_| is_dirty) else { return };
        tokio::spawn(async move {
            let cleanup = async {
                match in_transaction {
                    true => connection.execute("ROLLBACK").await.map(drop),
                    false => connection.ping().await,
                }
            };
            if !matches!(timeout(LONGEST_CLEANUP, cleanup).await, Ok(Ok(()))) {
                drop(connection.detach());
            }
        });
    }
}
