//! Facts about the installation as a whole.

use anyhow::Result;

use super::{Db, Sql, args};

/// The value of `name`, which is `proposal` if nobody has set one before.
pub async fn settle(db: &Db, name: &str, proposal: &str) -> Result<String> {
    let insert = "INSERT INTO installation VALUES ($1, $2) ON CONFLICT DO NOTHING";
    db.execute(insert, args![name, proposal]).await?;
    db.one("SELECT value FROM installation WHERE name = $1", args![name]).await?.at(0)
}
