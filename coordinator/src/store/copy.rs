//! Copies a whole database, from either engine to either, as it was at one moment.

use std::collections::HashMap;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode};
use sqlx::{ConnectOptions, PgConnection, SqliteConnection};

use super::db::{connect_postgres, postgres_options};
use super::driver::Connection;
use super::migrate::{self, MIGRATIONS};
use super::{Row, Value, args, in_list};

/// Rows read and written at a time. Log chunks are large.
const BATCH: usize = 64;

/// A connection of its own, outside any server.
pub enum Link {
    Sqlite(SqliteConnection),
    Postgres(Box<PgConnection>),
}

impl Link {
    pub async fn read_sqlite(file: &Path) -> Result<Self> {
        ensure!(file.exists(), "there is no database at {}", file.display());
        Self::sqlite(SqliteConnectOptions::new().filename(file).read_only(true)).await
    }

    /// Without a write-ahead log, so that the result is one file and can be read on any medium.
    pub async fn create_sqlite(file: &Path) -> Result<Self> {
        let options = SqliteConnectOptions::new().filename(file).create_if_missing(true);
        Self::sqlite(options.journal_mode(SqliteJournalMode::Delete).foreign_keys(false)).await
    }

    async fn sqlite(options: SqliteConnectOptions) -> Result<Self> {
        let connection = options.clone().disable_statement_logging().connect().await;
        Ok(Self::Sqlite(
            connection
                .with_context(|| format!("cannot open {}", options.get_filename().display()))?,
        ))
    }

    pub async fn postgres(url: &str) -> Result<Self> {
        Ok(Self::Postgres(Box::new(connect_postgres(&postgres_options(url)?).await?)))
    }

    fn is_postgres(&self) -> bool {
        matches!(self, Self::Postgres(_))
    }

    fn connection(&mut self) -> Connection<'_> {
        match self {
            Self::Sqlite(connection) => Connection::Sqlite(connection),
            Self::Postgres(connection) => Connection::Postgres(connection),
        }
    }

    async fn run(&mut self, sql: &str) -> Result<()> {
        self.connection().script(sql).await
    }

    async fn all(&mut self, sql: &str, args: Vec<Value>) -> Result<Vec<Row>> {
        self.connection().all(sql, args).await
    }

    async fn names(&mut self, sql: &str) -> Result<Vec<String>> {
        self.all(sql, args![]).await?.iter().map(|row| row.at(0)).collect()
    }

    async fn tables(&mut self) -> Result<Vec<String>> {
        let sql = match self.is_postgres() {
            true => "SELECT tablename FROM pg_tables WHERE schemaname = current_schema()",
            false => {
                "SELECT name FROM sqlite_schema WHERE type = 'table' AND name NOT LIKE 'sqlite_%'"
            }
        };
        self.names(sql).await
    }

    pub async fn ensure_empty(&mut self) -> Result<()> {
        let tables = self.tables().await?;
        ensure!(
            tables.is_empty(),
            "the target database is not empty; give a new one that no server has started on"
        );
        Ok(())
    }

    pub async fn key_fingerprint(&mut self) -> Result<Option<String>> {
        Ok(self.names("SELECT value FROM installation WHERE name = 'key_fingerprint'").await?.pop())
    }

    /// The keys and SHA-256 digests of the objects that jobs own.
    pub async fn objects(&mut self) -> Result<Vec<(String, String)>> {
        let sql = "SELECT object_key, sha256 FROM artifacts WHERE job_id IS NOT NULL";
        self.all(sql, args![]).await?.iter().map(|row| Ok((row.at(0)?, row.at(1)?))).collect()
    }

    /// Copies into an empty database, in one transaction, and returns the number of rows.
    /// The schema keeps its version; a server migrates it when it starts.
    pub async fn copy_to(&mut self, target: &mut Self) -> Result<usize> {
        let snapshot = if self.is_postgres() {
            "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY"
        } else {
            "BEGIN"
        };
        self.run(snapshot).await?;
        let version = self
            .all(migrate::VERSION, args![])
            .await
            .context("this is not a coordinator's database")?;
        let version = version.first().context("no schema version")?.at(0)?;
        migrate::ensure_known(version, MIGRATIONS)?;

        target.run("BEGIN").await?;
        target.ensure_empty().await?;
        for sql in [migrate::HISTORY].iter().chain(MIGRATIONS.iter().take(version as usize)) {
            target.run(&migrate::in_dialect(sql, target.is_postgres())).await?;
        }
        let foreign_keys = target.drop_foreign_keys().await?;
        let mut rows = 0;
        for table in target.tables().await? {
            rows += self
                .copy_table(target, &table)
                .await
                .with_context(|| format!("cannot copy {table}"))?;
        }
        for statement in foreign_keys {
            target.run(&statement).await?;
        }
        target.run("COMMIT").await?;
        self.run("COMMIT").await?;
        Ok(rows)
    }

    /// So that tables can be filled in any order. Returns the statements that restore them.
    async fn drop_foreign_keys(&mut self) -> Result<Vec<String>> {
        if !self.is_postgres() {
            return Ok(Vec::new());
        }
        let sql = "SELECT format('ALTER TABLE %s DROP CONSTRAINT %I', conrelid::regclass, conname),
                       format('ALTER TABLE %s ADD CONSTRAINT %I %s', conrelid::regclass, conname, pg_get_constraintdef(oid))
                   FROM pg_constraint WHERE contype = 'f'
                   AND connamespace = (SELECT oid FROM pg_namespace WHERE nspname = current_schema())";
        let mut restorers = Vec::new();
        for row in self.all(sql, args![]).await? {
            self.run(&row.at::<String>(0)?).await?;
            restorers.push(row.at(1)?);
        }
        Ok(restorers)
    }

    async fn copy_table(&mut self, target: &mut Self, table: &str) -> Result<usize> {
        let types = target.column_types(table).await?;
        let columns =
            types.iter().map(|(name, _)| format!("\"{name}\"")).collect::<Vec<_>>().join(", ");
        target.run(&format!("DELETE FROM {table}")).await?;
        if self.is_postgres() {
            self.run(&format!("DECLARE all_{table} CURSOR FOR SELECT {columns} FROM {table}"))
                .await?;
        }
        let (mut copied, mut position) = (0, i64::MIN);
        loop {
            let rows = if self.is_postgres() {
                self.all(&format!("FETCH {BATCH} FROM all_{table}"), args![]).await?
            } else {
                let sql = format!(
                    "SELECT {columns}, rowid FROM {table} WHERE rowid > $1 ORDER BY rowid LIMIT {BATCH}"
                );
                let rows = self.all(&sql, args![position]).await?;
                position = rows.last().map_or(Ok(position), |row| row.at(types.len()))?;
                rows
            };
            if rows.is_empty() {
                break;
            }
            copied += rows.len();
            let tuples =
                (0..rows.len()).map(|n| format!("({})", in_list(n * types.len() + 1, types.len())));
            let sql = format!(
                "INSERT INTO {table} ({columns}) VALUES {}",
                tuples.collect::<Vec<_>>().join(", ")
            );
            let values = rows
                .iter()
                .flat_map(|row| types.iter().enumerate().map(|(n, (_, kind))| typed(row, n, kind)));
            target.connection().execute(&sql, values.collect::<Result<_>>()?).await?;
        }
        // The ids of deleted rows must not be given out again.
        if let Some(id) = self.last_ids().await?.remove(table) {
            target.set_last_id(table, id).await?;
        }
        Ok(copied)
    }

    async fn column_types(&mut self, table: &str) -> Result<Vec<(String, String)>> {
        let sql = match self.is_postgres() {
            true => {
                "SELECT column_name::text, data_type::text FROM information_schema.columns
                     WHERE table_schema = current_schema() AND table_name::text = $1"
            }
            false => "SELECT name, lower(type) FROM pragma_table_info($1)",
        };
        self.all(sql, args![table]).await?.iter().map(|row| Ok((row.at(0)?, row.at(1)?))).collect()
    }

    async fn last_ids(&mut self) -> Result<HashMap<String, i64>> {
        let sql = match self.is_postgres() {
            true => {
                "SELECT regexp_replace(sequencename, '_id_seq$', ''), last_value FROM pg_sequences
                     WHERE schemaname = current_schema() AND last_value IS NOT NULL"
            }
            false => "SELECT name, seq FROM sqlite_sequence WHERE seq > 0",
        };
        self.all(sql, args![]).await?.iter().map(|row| Ok((row.at(0)?, row.at(1)?))).collect()
    }

    async fn set_last_id(&mut self, table: &str, id: i64) -> Result<()> {
        if self.is_postgres() {
            return self
                .all("SELECT setval(pg_get_serial_sequence($1, 'id'), $2)", args![table, id])
                .await
                .map(drop);
        }
        self.all("DELETE FROM sqlite_sequence WHERE name = $1", args![table]).await?;
        self.all("INSERT INTO sqlite_sequence VALUES ($1, $2)", args![table, id]).await.map(drop)
    }
}

/// SQLite's booleans and nulls have no type of their own, so the target column gives it.
fn typed(row: &Row, index: usize, column_type: &str) -> Result<Value> {
    Ok(match column_type {
        "boolean" => Value::Bool(row.at(index)?),
        "bigint" | "integer" => Value::Int(row.at(index)?),
        "double precision" => Value::Real(row.at(index)?),
        "bytea" | "blob" => Value::Blob(row.at(index)?),
        _ => Value::Text(row.at(index)?),
    })
}
