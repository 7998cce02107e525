//! What survives a restart: a SQLite journal, or Redis for replicas. Both hold the same sealed records.

mod records;
mod redis;
mod sqlite;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use anyhow::{Context, Result};
use bytes::Bytes;
use ci_proto::daemon::Sealer;

pub(crate) use self::records::Records;
pub(crate) use self::redis::{Fence, Redis, Roll, Seat};
pub(crate) use self::sqlite::Journal;
use crate::config::Settings;
use crate::dispatch::{Change, Snapshot};
use crate::model::JobKey;

/// The version of the tables, keys and records. A store with a higher one is refused.
const FORMAT: u32 = 1;

/// The most log bytes that one read returns, which is what the official runner sends at once.
const LOG_BATCH: usize = 1 << 20;

#[derive(Clone)]
pub(crate) enum Store {
    Journal(Journal),
    Redis(Arc<Redis>),
}

/// A store, as the one router that may write to it holds it.
#[derive(Clone)]
pub(crate) enum Writer {
    Journal(Journal),
    Redis(Arc<Redis>, Fence),
}

impl Store {
    pub async fn open(settings: Arc<Settings>) -> Result<Store> {
        match &settings.redis {
            Some(redis) => {
                let key =
                    settings.secret_key.as_ref().context("replicas need CI_ROUTER_SECRET_KEY")?;
                Ok(Store::Redis(Redis::open(redis, Records::with_key(key)?).await?))
            }
            None => {
                let open = move || Journal::open(&settings.data_dir, settings.secret_key.as_ref());
                Ok(Store::Journal(tokio::task::spawn_blocking(open).await??))
            }
        }
    }

    /// Seals with the store's key, which every replica has and which outlives a restart.
    pub fn sealer(&self) -> Sealer {
        match self {
            Store::Journal(journal) => journal.sealer.clone(),
            Store::Redis(redis) => redis.records.sealer.clone(),
        }
    }

    /// The payload as the server sent it.
    pub async fn payload(&self, key: JobKey) -> Result<Bytes> {
        let payload = match self {
            Store::Journal(journal) => journal.payload(key).await?,
            Store::Redis(redis) => redis.payload(key).await?,
        };
        payload.context("the job's payload is not in the store")
    }

    /// The next spooled bytes from this offset on; none if the store has lost them.
    pub async fn log(&self, key: JobKey, from: u64) -> Result<Bytes> {
        match self {
            Store::Journal(journal) => journal.log(key, from).await,
            Store::Redis(redis) => redis.log(key, from).await,
        }
    }
}

impl Writer {
    pub async fn load(&self) -> Result<Snapshot> {
        match self {
            Writer::Journal(journal) => journal.load().await,
            Writer::Redis(redis, _) => redis.load().await,
        }
    }

    /// Stores all of the changes or none. After an error it is unknown which.
    pub async fn commit(&self, changes: Vec<Change>) -> Result<()> {
        match self {
            Writer::Journal(journal) => journal.commit(changes).await,
            Writer::Redis(redis, fence) => redis.commit(fence, changes).await,
        }
    }
}
