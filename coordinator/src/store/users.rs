use anyhow::Result;

use super::filter::Filter;
use super::{Row, Sql, Tx, args};
use crate::access::User;

#[derive(Default)]
pub struct Query {
    pub username: Option<String>,
    pub search: Option<String>,
    pub blocked: Option<bool>,
}

pub async fn insert(tx: &Tx, user: User) -> Result<User> {
    let sql = "INSERT INTO users (username, name, email, is_admin, blocked, created_at)
               VALUES ($1, $2, $3, $4, $5, $6) RETURNING id";
    let values = args![
        &user.username,
        &user.name,
        &user.email,
        user.is_admin,
        user.blocked,
        user.created_at
    ];
    Ok(User { id: tx.one(sql, values).await?.at(0)?, ..user })
}

pub async fn update(tx: &Tx, user: &User) -> Result<()> {
    let sql = "UPDATE users SET name = $2, email = $3, is_admin = $4, blocked = $5 WHERE id = $1";
    tx.execute(sql, args![user.id, &user.name, &user.email, user.is_admin, user.blocked])
        .await
        .map(drop)
}

pub async fn find(db: &dyn Sql, id: i64) -> Result<Option<User>> {
    db.optional("SELECT * FROM users WHERE id = $1", args![id])
        .await?
        .as_ref()
        .map(user)
        .transpose()
}

pub async fn find_by_username(db: &dyn Sql, username: &str) -> Result<Option<User>> {
    let sql = "SELECT * FROM users WHERE lower(username) = lower($1)";
    db.optional(sql, args![username]).await?.as_ref().map(user).transpose()
}

/// One page, and how many there are in all.
pub async fn list(
    db: &dyn Sql,
    query: &Query,
    limit: i64,
    offset: i64,
) -> Result<(Vec<User>, i64)> {
    let mut filter = Filter::from("users");
    filter.when("lower(username) = lower(?)", query.username.as_ref());
    filter.when("blocked = ?", query.blocked);
    filter.search(&["username", "name"], query.search.as_deref());
    filter.page(db, "id DESC", limit, offset, user).await
}

pub(super) fn user(row: &Row) -> Result<User> {
    Ok(User {
        id: row.get("id")?,
        username: row.get("username")?,
        name: row.get("name")?,
        email: row.get("email")?,
        is_admin: row.get("is_admin")?,
        blocked: row.get("blocked")?,
        created_at: row.get("created_at")?,
    })
}
