use anyhow::Result;

use super::filter::Filter;
use super::{Row, Sql, Tx, args, json};
use crate::access::scope::Scope;
use crate::access::tokens::Token;

#[derive(Default)]
pub struct Query {
    pub user_id: Option<i64>,
    pub revoked: Option<bool>,
    pub active: Option<bool>,
    pub search: Option<String>,
}

pub async fn insert(tx: &Tx, token: Token, digest: &str) -> Result<Token> {
    let sql =
        "INSERT INTO personal_access_tokens (user_id, name, digest, scopes, created_at, expires_at)
               VALUES ($1, $2, $3, $4, $5, $6) RETURNING id";
    let values = args![
        token.user_id,
        &token.name,
        digest,
        json(&token.scopes),
        token.created_at,
        token.expires_at
    ];
    Ok(Token { id: tx.one(sql, values).await?.at(0)?, ..token })
}

pub async fn find(db: &dyn Sql, id: i64) -> Result<Option<Token>> {
    db.optional("SELECT * FROM personal_access_tokens WHERE id = $1", args![id])
        .await?
        .as_ref()
        .map(token)
        .transpose()
}

pub async fn find_by_digest(db: &dyn Sql, digest: &str) -> Result<Option<Token>> {
    let sql = "SELECT * FROM personal_access_tokens WHERE digest = $1";
    db.optional(sql, args![digest]).await?.as_ref().map(token).transpose()
}

pub async fn list(
    db: &dyn Sql,
    query: &Query,
    now: i64,
    limit: i64,
    offset: i64,
) -> Result<(Vec<Token>, i64)> {
    let mut filter = Filter::from("personal_access_tokens");
    filter.when("user_id = ?", query.user_id);
    filter.when("revoked = ?", query.revoked);
    filter.search(&["name"], query.search.as_deref());
    if let Some(active) = query.active {
        let now = filter.bind(now);
        filter.when(
            &format!("(NOT revoked AND (expires_at IS NULL OR expires_at > {now})) = ?"),
            Some(active),
        );
    }
    filter.page(db, "id", limit, offset, token).await
}

pub async fn mark_used(db: &dyn Sql, id: i64, now: i64) -> Result<()> {
    db.execute("UPDATE personal_access_tokens SET last_used_at = $2 WHERE id = $1", args![id, now])
        .await
        .map(drop)
}

/// False if it was revoked already.
pub async fn revoke(db: &dyn Sql, id: i64) -> Result<bool> {
    let sql = "UPDATE personal_access_tokens SET revoked = TRUE WHERE id = $1 AND NOT revoked";
    Ok(db.execute(sql, args![id]).await? == 1)
}

pub async fn has_root_token(db: &dyn Sql) -> Result<bool> {
    Ok(db
        .optional("SELECT id FROM personal_access_tokens WHERE is_root_token", args![])
        .await?
        .is_some())
}

/// Replaces the root token that came before. One that was revoked stays so: a restart must
/// not bring back a token that leaked.
pub async fn set_root_token(tx: &Tx, user_id: i64, digest: &str, now: i64) -> Result<()> {
    let sql =
        "DELETE FROM personal_access_tokens WHERE is_root_token AND NOT revoked AND digest <> $1";
    tx.execute(sql, args![digest]).await?;
    let sql = "INSERT INTO personal_access_tokens (user_id, name, digest, scopes, is_root_token, created_at)
               VALUES ($1, 'root token', $2, $3, TRUE, $4) ON CONFLICT (digest) DO NOTHING";
    tx.execute(sql, args![user_id, digest, json(&[Scope::Api]), now]).await.map(drop)
}

fn token(row: &Row) -> Result<Token> {
    Ok(Token {
        id: row.get("id")?,
        user_id: row.get("user_id")?,
        name: row.get("name")?,
        scopes: row.json("scopes")?,
        revoked: row.get("revoked")?,
        created_at: row.get("created_at")?,
        expires_at: row.get("expires_at")?,
        last_used_at: row.get("last_used_at")?,
    })
}
