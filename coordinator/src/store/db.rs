//! The database: embedded SQLite, or PostgreSQL for replicas.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use futures_util::future::BoxFuture;
use sqlx::postgres::{PgConnectOptions, PgPoolOptions};
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteSynchronous};
use sqlx::{ConnectOptions, Connection as _, PgConnection, PgPool, SqlitePool};

use super::driver::Connection;
use super::lease::Lease;
use super::writer::Writer;
use super::{Row, Tx, Value};
use crate::events::Events;

const SQLITE_READERS: u32 = 4;
const CACHED_STATEMENTS: usize = 512;

/// Where a statement runs: on the [`Db`], or inside a [`Tx`].
pub trait Sql: Send + Sync {
    /// Returns how many rows it changed.
    fn execute<'a>(&'a self, sql: &'a str, args: Vec<Value>) -> BoxFuture<'a, Result<u64>>;

    fn all<'a>(&'a self, sql: &'a str, args: Vec<Value>) -> BoxFuture<'a, Result<Vec<Row>>>;

    fn optional<'a>(
        &'a self,
        sql: &'a str,
        args: Vec<Value>,
    ) -> BoxFuture<'a, Result<Option<Row>>> {
        let rows = self.all(sql, args);
        Box::pin(async move { Ok(rows.await?.into_iter().next()) })
    }

    fn one<'a>(&'a self, sql: &'a str, args: Vec<Value>) -> BoxFuture<'a, Result<Row>> {
        let row = self.optional(sql, args);
        Box::pin(async move { row.await?.with_context(|| format!("no row for: {sql}")) })
    }
}

#[derive(Clone)]
pub struct Db {
    pub(super) backend: Backend,
    events: Arc<Events>,
}

#[derive(Clone)]
pub(super) enum Backend {
    Sqlite { writer: Writer, readers: SqlitePool },
    Postgres(PgPool),
}

impl Db {
    pub async fn sqlite(file: &Path, events: Arc<Events>) -> Result<Self> {
        let options = SqliteConnectOptions::new()
            .filename(file)
            .statement_cache_capacity(CACHED_STATEMENTS)
            .busy_timeout(Duration::from_secs(10))
            .disable_statement_logging();
        let writer = options
            .clone()
            .create_if_missing(true)
            .journal_mode(SqliteJournalMode::Wal)
            .synchronous(SqliteSynchronous::Full)
            .pragma("cache_size", "-32768")
            .pragma("temp_store", "memory")
            .pragma("journal_size_limit", "67108864")
            .connect()
            .await
            .with_context(|| format!("cannot open the database {}", file.display()))?;
        let readers = SqlitePoolOptions::new()
            .max_connections(SQLITE_READERS)
            .test_before_acquire(false)
            .connect_lazy_with(options.pragma("query_only", "on"));
        let writer = Writer::new(writer, events.clone());
        Ok(Self { backend: Backend::Sqlite { writer, readers }, events })
    }

    pub async fn postgres(url: &str, connections: u32, events: Arc<Events>) -> Result<Self> {
        // A replica that is frozen or cut off must not keep its locks.
        let timeouts = [("idle_in_transaction_session_timeout", "15s"), ("lock_timeout", "30s")];
        let options = postgres_options(url)?.options(timeouts);
        // The pool would hide the cause of a failure behind a timeout.
        connect_postgres(&options).await?.close().await?;
        let pool = PgPoolOptions::new()
            .max_connections(connections)
            .acquire_timeout(Duration::from_secs(10))
            .test_before_acquire(false)
            .before_acquire(|connection, about| {
                Box::pin(async move {
                    if about.idle_for > Duration::from_millis(500) {
                        let ping = tokio::time::timeout(Duration::from_secs(2), connection.ping());
                        ping.await.map_err(|_| sqlx::Error::PoolTimedOut)??;
                    }
                    Ok(true)
                })
            })
            .connect_lazy_with(options);
        Ok(Self { backend: Backend::Postgres(pool), events })
    }

    /// Whether other replicas may be using the same database.
    pub fn is_shared(&self) -> bool {
        matches!(self.backend, Backend::Postgres(_))
    }

    /// Beginning a second transaction while holding one waits in vain on SQLite.
    pub async fn begin(&self) -> Result<Tx> {
        Ok(match &self.backend {
            Backend::Sqlite { writer, .. } => Tx::sqlite(writer.begin().await?),
            Backend::Postgres(pool) => Tx::postgres(Lease::begin(pool).await?, self.events.clone()),
        })
    }
}

pub(super) fn postgres_options(url: &str) -> Result<PgConnectOptions> {
    anyhow::ensure!(
        url.starts_with("postgres://") || url.starts_with("postgresql://"),
        "the database URL must begin with postgres://; leave it out to use SQLite"
    );
    let options: PgConnectOptions = url.parse().context("the database URL is not valid")?;
    Ok(options
        .application_name("ci-coordinator")
        .statement_cache_capacity(CACHED_STATEMENTS)
        .disable_statement_logging())
}

pub(super) async fn connect_postgres(options: &PgConnectOptions) -> Result<PgConnection> {
    let attempt = tokio::time::timeout(Duration::from_secs(30), options.connect()).await;
    let context =
        || format!("cannot connect to PostgreSQL at {}:{}", options.get_host(), options.get_port());
    attempt.with_context(context)?.with_context(context)
}

/// `execute` is a transaction of one statement. The other methods can only read.
impl Sql for Db {
    fn execute<'a>(&'a self, sql: &'a str, args: Vec<Value>) -> BoxFuture<'a, Result<u64>> {
        Box::pin(async move {
            if let Backend::Postgres(pool) = &self.backend {
                return Lease::take(pool).await?.execute(sql, args).await;
            }
            let tx = self.begin().await?;
            let changed = tx.execute(sql, args).await?;
            tx.commit().await?;
            Ok(changed)
        })
    }

    fn all<'a>(&'a self, sql: &'a str, args: Vec<Value>) -> BoxFuture<'a, Result<Vec<Row>>> {
        Box::pin(async move {
            match &self.backend {
                Backend::Sqlite { readers, .. } => {
                    Connection::Sqlite(&mut *readers.acquire().await?).all(sql, args).await
                }
                Backend::Postgres(pool) => Lease::take(pool).await?.all(sql, args).await,
            }
        })
    }
}
