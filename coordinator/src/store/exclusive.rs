//! Work that must not run on two replicas at once.

use std::time::Duration;

use anyhow::{Context, Result};
use futures_util::future::BoxFuture;

use super::{Db, Sql, Tx, args};

/// Well inside the time after which PostgreSQL ends a silent transaction.
const PROOF_OF_LIFE: Duration = Duration::from_secs(3);

impl Db {
    /// Runs `work` unless another replica is running work of this name, and says whether it ran.
    /// The work is dropped if the lock is lost, as it would be by a crash.
    pub async fn exclusively(&self, name: &str, work: BoxFuture<'_, Result<()>>) -> Result<bool> {
        if !self.is_shared() {
            return work.await.map(|()| true);
        }
        let lock = self.begin().await?;
        let sql = "SELECT pg_try_advisory_xact_lock(hashtextextended($1, -1))";
        if !lock.one(sql, args![name]).await?.at::<bool>(0)? {
            return Ok(false);
        }
        let outcome = tokio::select! {
            outcome = work => outcome,
            error = hold(&lock) => Err(error).context("lost the lock to the database"),
        };
        // Awaited, so that a tick that follows at once finds the lock free. If this fails, the
        // transaction is over all the same.
        let _ = lock.commit().await;
        outcome.map(|()| true)
    }
}

async fn hold(lock: &Tx) -> anyhow::Error {
    loop {
        tokio::time::sleep(PROOF_OF_LIFE).await;
        if let Err(error) = lock.execute("SELECT 1", args![]).await {
            return error;
        }
    }
}
