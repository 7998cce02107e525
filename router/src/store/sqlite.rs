//! The journal of a single router: SQLite on a thread of its own.

use std::collections::HashMap;
use std::fs::{DirBuilder, File, TryLockError};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::sync::{Arc, mpsc};

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use ci_proto::Token;
use ci_proto::daemon::Sealer;
use parking_lot::Mutex;
use rusqlite::{Connection, OptionalExtension, params};
use tokio::sync::oneshot;

use super::FORMAT;
use super::records::{self, Records, Write};
use crate::dispatch::{Change, Snapshot};
use crate::model::JobKey;

const SCHEMA: &str = "
    CREATE TABLE jobs (key INTEGER PRIMARY KEY, sealed BLOB NOT NULL);
    CREATE TABLE payloads (key INTEGER PRIMARY KEY, sealed BLOB NOT NULL);
    CREATE TABLE logs (key INTEGER NOT NULL, until INTEGER NOT NULL, sealed BLOB NOT NULL, PRIMARY KEY (key, until));
    CREATE TABLE meta (name TEXT PRIMARY KEY, sealed BLOB NOT NULL);";

/// A job that is offered soon after its claim needs no read, which would queue behind a commit.
const CACHED_PAYLOAD_BYTES: usize = 4 << 20;

/// Free pages beyond this many go back to the file system.
const SPARE_PAGES: i64 = 1024;

type Task = Box<dyn FnOnce(&mut Database) + Send>;

#[derive(Clone)]
pub(crate) struct Journal {
    pub(super) sealer: Sealer,
    tasks: mpsc::Sender<Task>,
    cache: Arc<Mutex<PayloadCache>>,
}

struct Database {
    connection: Connection,
    records: Records,
    _lock: File,
}

#[derive(Default)]
struct PayloadCache {
    payloads: HashMap<JobKey, Bytes>,
    bytes: usize,
}

impl Journal {
    pub(super) fn open(folder: &Path, key: Option<&Token>) -> Result<Journal> {
        let mut database = Database::open(folder, key)?;
        let sealer = database.records.sealer.clone();
        let (tasks, queue) = mpsc::channel::<Task>();
        std::thread::Builder::new()
            .name("journal".into())
            .spawn(move || queue.iter().for_each(|task| task(&mut database)))?;
        Ok(Journal { sealer, tasks, cache: Arc::default() })
    }

    async fn run<T: Send + 'static>(
        &self,
        task: impl FnOnce(&mut Database) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (reply, result) = oneshot::channel();
        self.tasks
            .send(Box::new(|database| drop(reply.send(task(database)))))
            .ok()
            .context("the journal is closed")?;
        result.await.context("the journal is closed")?
    }

    pub(super) async fn load(&self) -> Result<Snapshot> {
        *self.cache.lock() = PayloadCache::default();
        self.run(Database::load).await
    }

    pub(super) async fn commit(&self, changes: Vec<Change>) -> Result<()> {
        self.cache.lock().follow(&changes);
        self.run(|database| database.commit(changes)).await
    }

    pub(super) async fn payload(&self, key: JobKey) -> Result<Option<Bytes>> {
        let cached = self.cache.lock().take(key);
        if cached.is_some() {
            Ok(cached)
        } else {
            self.run(move |database| database.payload(key)).await
        }
    }

    pub(super) async fn log(&self, key: JobKey, from: u64) -> Result<Bytes> {
        self.run(move |database| database.log(key, from)).await
    }
}

impl PayloadCache {
    fn follow(&mut self, changes: &[Change]) {
        for change in changes {
            match change {
                Change::Payload { key, bytes }
                    if self.bytes + bytes.len() <= CACHED_PAYLOAD_BYTES =>
                {
                    self.bytes += bytes.len();
                    self.payloads.insert(*key, bytes.clone());
                }
                Change::Remove { key } => drop(self.take(*key)),
                _ => {}
            }
        }
    }

    fn take(&mut self, key: JobKey) -> Option<Bytes> {
        self.payloads.remove(&key).inspect(|payload| self.bytes -= payload.len())
    }
}

impl Database {
    fn open(folder: &Path, key: Option<&Token>) -> Result<Database> {
        let cannot_use = || format!("cannot use the data folder {}", folder.display());
        DirBuilder::new().recursive(true).mode(0o700).create(folder).with_context(cannot_use)?;
        let lock = File::create(folder.join("lock")).with_context(cannot_use)?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => bail!(
                "another router is using the data folder {}; give each its own, or set redis_url to run replicas",
                folder.display()
            ),
            Err(TryLockError::Error(error)) => return Err(error).with_context(cannot_use),
        }
        let records = key.map_or_else(
            || Records::with_key_file(&folder.join("secret.key")),
            Records::with_key,
        )?;
        let path = folder.join("journal.db");
        let place = format!("the journal {}", path.display());
        let connection = Self::connect(&path, &records, &place)
            .with_context(|| format!("cannot open {place}"))?;
        Ok(Database { connection, records, _lock: lock })
    }

    fn connect(path: &Path, records: &Records, place: &str) -> Result<Connection> {
        let mut connection = Connection::open(path)?;
        let format: u32 = connection.pragma_query_value(None, "user_version", |row| row.get(0))?;
        records::check_format(format, place)?;
        // FULL syncs each commit, which is what an acknowledgement promises.
        connection.execute_batch(
            "PRAGMA auto_vacuum = INCREMENTAL; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;
             PRAGMA journal_size_limit = 8388608;",
        )?;
        if format == 0 {
            let transaction = connection.transaction()?;
            transaction.execute_batch(SCHEMA)?;
            transaction
                .execute("INSERT INTO meta VALUES ('key-check', ?1)", [records.key_check()])?;
            transaction.pragma_update(None, "user_version", FORMAT)?;
            transaction.commit()?;
        }
        records.check(format, &meta(&connection, "key-check")?.unwrap_or_default(), place)?;
        Ok(connection)
    }

    fn load(&mut self) -> Result<Snapshot> {
        // A journal that can be read but not written must not look healthy.
        self.connection
            .execute("REPLACE INTO meta VALUES ('key-check', ?1)", [self.records.key_check()])?;
        let mut snapshot = Snapshot::default();
        if let Some(sealed) = meta(&self.connection, "notes")? {
            snapshot.notes = self.records.open_json("notes", &sealed)?;
        }
        let mut statement = self.connection.prepare("SELECT key, sealed FROM jobs")?;
        let mut rows = statement.query([])?;
        while let Some(row) = rows.next()? {
            self.records.load_job(
                &mut snapshot,
                row.get::<_, i64>(0)?.cast_unsigned(),
                row.get_ref(1)?.as_blob()?,
            );
        }
        Ok(snapshot)
    }

    fn commit(&mut self, changes: Vec<Change>) -> Result<()> {
        let transaction = self.connection.transaction()?;
        let run = |sql: &str, values: &[&dyn rusqlite::ToSql]| {
            transaction.prepare_cached(sql)?.execute(values)
        };
        for change in changes {
            match self.records.seal(change)? {
                Write::Job { key, sealed } => {
                    run("REPLACE INTO jobs VALUES (?1, ?2)", params![int(key.0), sealed])?
                }
                Write::Payload { key, sealed } => {
                    run("REPLACE INTO payloads VALUES (?1, ?2)", params![int(key.0), sealed])?
                }
                Write::Log { key, end, sealed } => run(
                    "REPLACE INTO logs VALUES (?1, ?2, ?3)",
                    params![int(key.0), int(end), sealed],
                )?,
                Write::TrimLog { key, until } => run(
                    "DELETE FROM logs WHERE key = ?1 AND until <= ?2",
                    params![int(key.0), int(until)],
                )?,
                Write::Remove { key } => {
                    run("DELETE FROM jobs WHERE key = ?1", params![int(key.0)])?;
                    run("DELETE FROM payloads WHERE key = ?1", params![int(key.0)])?;
                    run("DELETE FROM logs WHERE key = ?1", params![int(key.0)])?
                }
                // The notes come every few seconds while there is work, which is often enough to tidy up.
                Write::Notes { sealed } => {
                    shrink(&transaction)?;
                    run("REPLACE INTO meta VALUES ('notes', ?1)", params![sealed])?
                }
            };
        }
        Ok(transaction.commit()?)
    }

    fn payload(&mut self, key: JobKey) -> Result<Option<Bytes>> {
        let mut statement =
            self.connection.prepare_cached("SELECT sealed FROM payloads WHERE key = ?1")?;
        let sealed: Option<Vec<u8>> =
            statement.query_row([int(key.0)], |row| row.get(0)).optional()?;
        sealed.map(|sealed| self.records.open_payload(key, &sealed)).transpose()
    }

    fn log(&mut self, key: JobKey, from: u64) -> Result<Bytes> {
        let sql = "SELECT until, sealed FROM logs WHERE key = ?1 AND until > ?2 ORDER BY until";
        let mut statement = self.connection.prepare_cached(sql)?;
        let mut rows = statement.query([int(key.0), int(from)])?;
        let mut log = Vec::new();
        while let Some(row) = rows.next()? {
            let end = row.get::<_, i64>(0)?.cast_unsigned();
            if !self.records.extend_log(&mut log, key, from, end, row.get_ref(1)?.as_blob()?)? {
                break;
            }
        }
        Ok(log.into())
    }
}

fn meta(connection: &Connection, name: &str) -> Result<Option<Vec<u8>>> {
    Ok(connection
        .query_row("SELECT sealed FROM meta WHERE name = ?1", [name], |row| row.get(0))
        .optional()?)
}

fn shrink(connection: &Connection) -> rusqlite::Result<()> {
    let free: i64 = connection.pragma_query_value(None, "freelist_count", |row| row.get(0))?;
    if free > SPARE_PAGES {
        connection.pragma(
            None,
            "incremental_vacuum",
            (free - SPARE_PAGES).min(4 * SPARE_PAGES),
            |_| Ok(()),
        )?;
    }
    Ok(())
}

fn int(value: u64) -> i64 {
    value.cast_signed()
}
