//! The store that replicas share, and their messages to each other.

mod address;
mod lease;

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use parking_lot::Mutex;
use redis::aio::{MultiplexedConnection, PubSubStream};
use redis::{AsyncConnectionConfig, RedisError, Script, cmd};

use self::address::Address;
pub(crate) use self::lease::{Fence, Roll, Seat};
use super::FORMAT;
use super::records::{Records, Write};
use crate::config::RedisSettings;
use crate::dispatch::{Change, Snapshot};
use crate::model::JobKey;

static COMMIT: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("commit.lua")));

const TIMEOUT: Duration = Duration::from_secs(3);
/// Log chunks fetched at once. Most are a few lines, but each may be a whole batch.
const LOG_PAGE: usize = 8;

pub(crate) struct Redis {
    pub replica: Arc<str>,
    pub lease: Duration,
    pub records: Records,
    address: Address,
    prefix: String,
    connection: Mutex<Option<MultiplexedConnection>>,
}

impl Redis {
    /// Waits for a Redis that is away, but fails on one that will never do: a wrong password, key or format.
    pub(super) async fn open(settings: &RedisSettings, records: Records) -> Result<Arc<Redis>> {
        // Another crate may have chosen already, and any choice will do.
        drop(rustls::crypto::aws_lc_rs::default_provider().install_default());
        let redis = Redis {
            replica: hex::encode(rand::random::<[u8; 8]>()).into(),
            lease: settings.leader_lease,
            records,
            address: Address::parse(settings)?,
            prefix: settings.prefix.clone(),
            connection: Mutex::default(),
        };
        for attempt in 0u64.. {
            match redis.connect().await {
                Ok(_) => break,
                Err(error) if !may_pass(&error) => return Err(error.context("cannot use Redis")),
                Err(error) if attempt % 20 == 0 => tracing::warn!("waiting for Redis: {error:#}"),
                Err(_) => {}
            }
            tokio::time::sleep(Duration::from_millis(500)).await;
        }
        Ok(Arc::new(redis))
    }

    /// Replaces the connection, and returns this replica's inbox.
    pub async fn connect(&self) -> Result<PubSubStream> {
        *self.connection.lock() = None;
        let connect = async {
            let client = self.address.primary().await?;
            let config = AsyncConnectionConfig::new()
                .set_connection_timeout(None)
                .set_response_timeout(Some(TIMEOUT));
            let mut connection =
                client.get_multiplexed_async_connection_with_config(&config).await?;
            self.check(&mut connection).await?;
            let mut inbox = client.get_async_pubsub().await?;
            inbox.subscribe(self.inbox(&self.replica)).await?;
            *self.connection.lock() = Some(connection);
            Ok(inbox.into_on_message())
        };
        tokio::time::timeout(TIMEOUT, connect).await.context("Redis does not answer")?
    }

    async fn check(&self, connection: &mut MultiplexedConnection) -> Result<()> {
        let key = format!("{}:meta", self.prefix);
        let mut pipe = redis::pipe();
        pipe.atomic().cmd("HSETNX").arg(&key).arg("format").arg(FORMAT).ignore();
        pipe.cmd("HSETNX").arg(&key).arg("key-check").arg(self.records.key_check()).ignore();
        pipe.cmd("HGET").arg(&key).arg("format").cmd("HGET").arg(&key).arg("key-check");
        let (format, key_check): (u32, Vec<u8>) = pipe.query_async(connection).await?;
        self.records.check(format, &key_check, &format!("the Redis data under `{}`", self.prefix))
    }

    fn connection(&self) -> Result<MultiplexedConnection> {
        self.connection.lock().clone().context("Redis is away")
    }

    fn key(&self, name: &str) -> String {
        format!("{}:v{FORMAT}:{name}", self.prefix)
    }

    fn inbox(&self, replica: &str) -> String {
        self.key(&format!("inbox:{replica}"))
    }

    /// Returns whether that replica is listening.
    pub async fn send(&self, replica: &str, message: Vec<u8>) -> Result<bool> {
        let publish = cmd("PUBLISH").arg(self.inbox(replica)).arg(message).to_owned();
        Ok(publish.query_async::<u32>(&mut self.connection()?).await? > 0)
    }

    pub(super) async fn load(self: &Arc<Self>) -> Result<Snapshot> {
        let mut connection = self.connection()?;
        let mut snapshot = Snapshot::default();
        let notes: Option<Vec<u8>> =
            cmd("GET").arg(self.key("notes")).query_async(&mut connection).await?;
        if let Some(sealed) = notes {
            snapshot.notes = self.records.open_json("notes", &sealed)?;
        }
        let mut cursor = 0u64;
        loop {
            let scan =
                cmd("HSCAN").arg(self.key("jobs")).arg(cursor).arg("COUNT").arg(1000).to_owned();
            let (next, page): (u64, Vec<(u64, Vec<u8>)>) =
                scan.query_async(&mut connection).await?;
            let redis = self.clone();
            let read = move || {
                page.iter()
                    .for_each(|(key, sealed)| redis.records.load_job(&mut snapshot, *key, sealed));
                snapshot
            };
            (snapshot, cursor) = (tokio::task::spawn_blocking(read).await?, next);
            if cursor == 0 {
                // A scan may return an entry twice.
                snapshot.jobs.sort_by_key(|job| job.key());
                snapshot.jobs.dedup_by_key(|job| job.key());
                return Ok(snapshot);
            }
        }
    }

    pub(super) async fn commit(&self, fence: &Fence, changes: Vec<Change>) -> Result<()> {
        let mut call = COMMIT.prepare_invoke();
        call.key(self.key("leader"))
            .key(self.key("jobs"))
            .key(self.key("payloads"))
            .key(self.key("notes"));
        call.arg(fence.as_str()).arg(self.key("log:"));
        for change in changes {
            let (kind, key, offset, sealed) = match self.records.seal(change)? {
                Write::Job { key, sealed } => ("job", key.0, 0, sealed),
                Write::Payload { key, sealed } => ("payload", key.0, 0, sealed),
                Write::Log { key, end, sealed } => ("log", key.0, end, sealed),
                Write::TrimLog { key, until } => ("trim", key.0, until, Vec::new()),
                Write::Remove { key } => ("remove", key.0, 0, Vec::new()),
                Write::Notes { sealed } => ("notes", 0, 0, sealed),
            };
            call.arg(kind).arg(key).arg(offset).arg(sealed);
            tokio::task::coop::consume_budget().await;
        }
        let applied: bool = call.invoke_async(&mut self.connection()?).await?;
        ensure!(applied, "another replica has taken the lead");
        Ok(())
    }

    pub(super) async fn payload(&self, key: JobKey) -> Result<Option<Bytes>> {
        let get = cmd("HGET").arg(self.key("payloads")).arg(key.0).to_owned();
        let sealed: Option<Vec<u8>> = get.query_async(&mut self.connection()?).await?;
        sealed.map(|sealed| self.records.open_payload(key, &sealed)).transpose()
    }

    pub(super) async fn log(&self, key: JobKey, from: u64) -> Result<Bytes> {
        let mut connection = self.connection()?;
        let mut log = Vec::new();
        loop {
            let mut range = cmd("ZRANGEBYSCORE");
            range
                .arg(self.key(&format!("log:{}", key.0)))
                .arg(format!("({}", from + log.len() as u64))
                .arg("+inf");
            range.arg("WITHSCORES").arg("LIMIT").arg(0).arg(LOG_PAGE);
            let page: Vec<(Vec<u8>, u64)> = range.query_async(&mut connection).await?;
            for (sealed, end) in &page {
                if !self.records.extend_log(&mut log, key, from, *end, sealed)? {
                    return Ok(log.into());
                }
            }
            if page.len() < LOG_PAGE {
                return Ok(log.into());
            }
        }
    }
}

/// Whether waiting could cure the error.
fn may_pass(error: &anyhow::Error) -> bool {
    let is_refusal = |error: &RedisError| {
        error.kind() == redis::ErrorKind::AuthenticationFailed
            || matches!(error.code(), Some("NOAUTH" | "WRONGPASS" | "NOPERM"))
            || error.to_string().contains("certificate")
    };
    error.is::<tokio::time::error::Elapsed>()
        || error.downcast_ref().is_some_and(|error| !is_refusal(error))
}
