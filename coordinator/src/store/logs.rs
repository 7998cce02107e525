//! The chunks of logs that are still being written, or not archived yet.

use anyhow::Result;

use super::{Db, Sql, args};
use crate::job::Job;

pub struct Chunk {
    pub first_byte: i64,
    pub content: Vec<u8>,
}

/// Stores a chunk, if the log ends at `offset` and the job has not changed since it was read.
pub async fn append(db: &Db, job: &Job, offset: i64, content: &[u8]) -> Result<bool> {
    let lock = if db.is_shared() { "FOR SHARE" } else { "" };
    let sql = format!(
        "INSERT INTO log_chunks (job_id, first_byte, end_byte, content)
         SELECT id, $3, $4, $5 FROM jobs WHERE id = $1 AND lock_version = $2 AND $3 = COALESCE(
             (SELECT end_byte FROM log_chunks WHERE job_id = $1 ORDER BY first_byte DESC LIMIT 1), 0)
         {lock} ON CONFLICT DO NOTHING"
    );
    let end = offset.saturating_add(content.len() as i64);
    Ok(db.execute(&sql, args![job.id, job.lock_version, offset, end, content]).await? > 0)
}

pub async fn last(db: &dyn Sql, job_id: i64) -> Result<Option<Chunk>> {
    let sql = "SELECT first_byte, content FROM log_chunks WHERE job_id = $1
               ORDER BY first_byte DESC LIMIT 1";
    let row = db.optional(sql, args![job_id]).await?;
    row.map(|row| Ok(Chunk { first_byte: row.at(0)?, content: row.at(1)? })).transpose()
}

/// The chunks that overlap the bytes from `start` up to `end`, in order.
pub async fn overlapping(db: &dyn Sql, job_id: i64, start: i64, end: i64) -> Result<Vec<Chunk>> {
    let sql = "SELECT first_byte, content FROM log_chunks
               WHERE job_id = $1 AND first_byte < $3 AND end_byte > $2 AND first_byte >= COALESCE(
                   (SELECT MAX(first_byte) FROM log_chunks WHERE job_id = $1 AND first_byte <= $2), 0)
               ORDER BY first_byte";
    let rows = db.all(sql, args![job_id, start, end]).await?;
    rows.iter().map(|row| Ok(Chunk { first_byte: row.at(0)?, content: row.at(1)? })).collect()
}

/// In bytes, wherever the log is.
pub async fn size(db: &dyn Sql, job_id: i64) -> Result<i64> {
    let sql = "SELECT COALESCE(
                   (SELECT end_byte FROM log_chunks WHERE job_id = $1 ORDER BY first_byte DESC LIMIT 1),
                   (SELECT size FROM artifacts WHERE job_id = $1 AND file_type = 'trace'), 0)";
    db.one(sql, args![job_id]).await?.at(0)
}

/// False if there were no chunks.
pub async fn delete(db: &dyn Sql, job_id: i64) -> Result<bool> {
    Ok(db.execute("DELETE FROM log_chunks WHERE job_id = $1", args![job_id]).await? > 0)
}

/// Finished jobs that still have chunks.
pub async fn unarchived(db: &dyn Sql, limit: i64) -> Result<Vec<i64>> {
    let sql = "SELECT job_id FROM log_chunks WHERE first_byte = 0
               AND (SELECT finished_at FROM jobs WHERE id = job_id) IS NOT NULL LIMIT $1";
    db.all(sql, args![limit]).await?.iter().map(|row| row.at(0)).collect()
}
