//! Personal access tokens. Only their digests are stored.

use super::scope::{Purpose, Scope};
use crate::api::{ApiError, ApiResult};
use crate::app::App;
use crate::projects::names;
use crate::store::Tx;
use crate::{secrets, store, time};

pub(super) const PREFIX: &str = "glpat-";
/// As in GitLab, a token for which no date is given lasts a year.
const DEFAULT_LIFETIME_MS: i64 = 365 * 24 * 60 * 60 * 1000;

#[derive(Clone, Debug, Default)]
pub struct Token {
    pub id: i64,
    pub user_id: i64,
    pub name: String,
    pub scopes: Vec<Scope>,
    pub revoked: bool,
    pub created_at: i64,
    pub expires_at: Option<i64>,
    pub last_used_at: Option<i64>,
}

impl Token {
    pub fn is_active(&self, now: i64) -> bool {
        !self.revoked && self.expires_at.is_none_or(|end| now < end)
    }

    pub fn permits(&self, purpose: Purpose<'_>) -> bool {
        self.scopes.iter().any(|scope| scope.permits(purpose))
    }
}

/// Stores a token like `wanted`, and returns it with its secret, which is never seen again.
pub async fn issue(app: &App, wanted: Token) -> ApiResult<(Token, String)> {
    let tx = app.db.begin().await?;
    let issued = issue_in(&tx, wanted).await?;
    tx.commit().await?;
    Ok(issued)
}

/// Revokes a token and issues its successor, both or neither.
pub async fn rotate(app: &App, old: Token, expires_at: Option<i64>) -> ApiResult<(Token, String)> {
    let tx = app.db.begin().await?;
    if !store::tokens::revoke(&tx, old.id).await? {
        return Err(ApiError::bad_request("Token already revoked"));
    }
    let issued = issue_in(&tx, Token { expires_at, last_used_at: None, ..old }).await?;
    tx.commit().await?;
    Ok(issued)
}

async fn issue_in(tx: &Tx, wanted: Token) -> ApiResult<(Token, String)> {
    let now = time::now();
    names::check_name("name", &wanted.name)?;
    if wanted.scopes.is_empty() {
        return Err(ApiError::missing("scopes"));
    }
    let expires_at = wanted.expires_at.unwrap_or_else(|| start_of_day(now + DEFAULT_LIFETIME_MS));
    if expires_at <= now {
        return Err(ApiError::validation("expires_at", "must be in the future"));
    }
    let secret = secrets::random_token(PREFIX);
    let token = Token { created_at: now, expires_at: Some(expires_at), revoked: false, ..wanted };
    Ok((store::tokens::insert(tx, token, &secrets::digest(&secret)).await?, secret))
}

fn start_of_day(ms: i64) -> i64 {
    ms - ms % (24 * 60 * 60 * 1000)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_ends_when_it_expires_or_is_revoked() {
        let token = Token { expires_at: Some(1000), ..Token::default() };
        assert!(token.is_active(999));
        assert!(!token.is_active(1000));
        assert!(!Token { revoked: true, ..token }.is_active(0));
    }
}
