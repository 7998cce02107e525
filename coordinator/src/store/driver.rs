//! Runs one statement on one connection. Nothing else knows sqlx's per-database types.

use std::sync::Arc;

use anyhow::{Result, bail};
use sqlx::postgres::{PgConnection, PgRow};
use sqlx::sqlite::{SqliteConnection, SqliteRow};
use sqlx::{AssertSqlSafe, Column, Row as _, TypeInfo, ValueRef};

use super::{Row, Value};

pub(super) enum Connection<'a> {
    Sqlite(&'a mut SqliteConnection),
    Postgres(&'a mut PgConnection),
}

// A macro, because the bounds of a function generic over the database are longer than this.
macro_rules! query {
    ($sql:expr, $args:expr) => {
        $args.into_iter().fold(sqlx::query(AssertSqlSafe($sql)), |query, value| match value {
            Value::Int(value) => query.bind(value),
            Value::Bool(value) => query.bind(value),
            Value::Real(value) => query.bind(value),
            Value::Text(value) => query.bind(value.map(storable)),
            Value::Blob(value) => query.bind(value),
        })
    };
}

impl Connection<'_> {
    pub async fn execute(self, sql: &str, args: Vec<Value>) -> Result<u64> {
        Ok(match self {
            Self::Sqlite(conn) => query!(sql, args).execute(conn).await?.rows_affected(),
            Self::Postgres(conn) => query!(sql, args).execute(conn).await?.rows_affected(),
        })
    }

    pub async fn all(self, sql: &str, args: Vec<Value>) -> Result<Vec<Row>> {
        match self {
            Self::Sqlite(conn) => convert(query!(sql, args).fetch_all(conn).await?, sqlite_value),
            Self::Postgres(conn) => convert(query!(sql, args).fetch_all(conn).await?, pg_value),
        }
    }

    /// Several statements without parameters.
    pub async fn script(self, sql: &str) -> Result<()> {
        let script = sqlx::raw_sql(AssertSqlSafe(sql));
        match self {
            Self::Sqlite(conn) => _ = script.execute(conn).await?,
            Self::Postgres(conn) => _ = script.execute(conn).await?,
        }
        Ok(())
    }
}

/// PostgreSQL refuses NUL in text. SQLite is spared it too, so that its rows can move there.
fn storable(text: String) -> String {
    if text.contains('\0') { text.replace('\0', "\u{fffd}") } else { text }
}

fn convert<R: sqlx::Row>(rows: Vec<R>, value: fn(&R, usize) -> Result<Value>) -> Result<Vec<Row>> {
    let Some(first) = rows.first() else { return Ok(Vec::new()) };
    let columns: Arc<[String]> = first.columns().iter().map(|c| c.name().to_owned()).collect();
    rows.iter()
        .map(|row| {
            let values = (0..columns.len()).map(|i| value(row, i)).collect::<Result<_>>()?;
            Ok(Row { columns: columns.clone(), values })
        })
        .collect()
}

fn sqlite_value(row: &SqliteRow, index: usize) -> Result<Value> {
    let raw = row.try_get_raw(index)?;
    if raw.is_null() {
        return Ok(Value::Text(None));
    }
    Ok(match raw.type_info().name() {
        "TEXT" => Value::Text(row.try_get_unchecked(index)?),
        "BLOB" => Value::Blob(row.try_get_unchecked(index)?),
        "REAL" => Value::Real(row.try_get_unchecked(index)?),
        _ => Value::Int(row.try_get_unchecked(index)?),
    })
}

fn pg_value(row: &PgRow, index: usize) -> Result<Value> {
    Ok(match row.try_column(index)?.type_info().name() {
        "INT8" => Value::Int(row.try_get_unchecked(index)?),
        "INT4" => Value::Int(row.try_get_unchecked::<Option<i32>, _>(index)?.map(i64::from)),
        "BOOL" => Value::Bool(row.try_get_unchecked(index)?),
        "FLOAT8" => Value::Real(row.try_get_unchecked(index)?),
        "TEXT" | "VARCHAR" | "NAME" => Value::Text(row.try_get_unchecked(index)?),
        "BYTEA" => Value::Blob(row.try_get_unchecked(index)?),
        other => bail!("column {index} has the type {other}; cast it in the query"),
    })
}
