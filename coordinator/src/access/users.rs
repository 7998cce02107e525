//! Users, and the administrator that every server starts with.

use std::path::Path;

use anyhow::Context;
use tokio::io::AsyncWriteExt;

use super::members::Scope;
use super::{Role, Visibility, tokens};
use crate::api::{ApiError, ApiResult};
use crate::app::App;
use crate::projects::{Namespace, NamespaceKind, names};
use crate::store::Tx;
use crate::{secrets, store, time};

const ROOT: &str = "root";
const ROOT_TOKEN_FILE: &str = "root-token";

/// Users are blocked and never deleted, so that what they did keeps its author.
#[derive(Clone, Debug, Default)]
pub struct User {
    pub id: i64,
    pub username: String,
    pub name: String,
    pub email: String,
    pub is_admin: bool,
    pub blocked: bool,
    pub created_at: i64,
}

impl User {
    /// For a commit or tag made now.
    pub fn signature(&self) -> crate::git::Signature {
        crate::git::Signature {
            name: self.name.clone(),
            email: self.email.clone(),
            time: jiff::Timestamp::now(),
        }
    }

    fn validate(&self) -> ApiResult<()> {
        names::check_top_level_path("username", &self.username)?;
        names::check_name("name", &self.name)?;
        names::check_name("email", &self.email)?;
        if !self.email.contains('@') || self.email.contains([' ', '<', '>']) {
            return Err(ApiError::validation("email", "is invalid"));
        }
        if self.username == ROOT && (self.blocked || !self.is_admin) {
            return Err(ApiError::forbidden_because(
                "The root user stays an active administrator.",
            ));
        }
        Ok(())
    }
}

pub async fn create(app: &App, user: User) -> ApiResult<User> {
    let tx = app.db.begin().await?;
    let user = create_in(&tx, user).await?;
    tx.commit().await?;
    Ok(user)
}

/// Changes a user under a lock, so that an edit cannot undo a block that came in between.
pub async fn update(
    app: &App,
    id: i64,
    change: &(dyn Fn(&mut User) -> ApiResult<()> + Sync),
) -> ApiResult<User> {
    let tx = app.db.begin().await?;
    tx.lock("user", id).await?;
    let mut user = store::users::find(&tx, id).await?.ok_or_else(|| ApiError::not_found("User"))?;
    change(&mut user)?;
    user.validate()?;
    store::users::update(&tx, &user).await?;
    tx.commit().await?;
    Ok(user)
}

async fn create_in(tx: &Tx, user: User) -> ApiResult<User> {
    let user = User { created_at: time::now(), ..user };
    if !store::namespaces::claim_path(tx, None, &user.username).await? {
        return Err(ApiError::conflict("Username has already been taken"));
    }
    user.validate()?;
    let user = store::users::insert(tx, user).await?;
    let home = Namespace {
        id: 0,
        parent_id: None,
        kind: NamespaceKind::User,
        name: user.name.clone(),
        path: user.username.clone(),
        full_path: user.username.clone(),
        description: String::new(),
        visibility: Visibility::Private,
        created_at: user.created_at,
    };
    let home = store::namespaces::insert(tx, home).await?;
    store::members::put(tx, Scope::group(&home), user.id, Role::Owner, None, user.created_at)
        .await?;
    Ok(user)
}

/// Makes sure that `root` exists and has a token. A given token replaces the one of the previous
/// start. Without one, the first start makes it and leaves it in the data folder.
pub async fn ensure_root(app: &App, given: Option<&str>) -> anyhow::Result<()> {
    let given = given.map(str::trim);
    anyhow::ensure!(
        given != Some(""),
        "the root token is empty: give one, or leave the setting out"
    );
    let tx = app.db.begin().await?;
    tx.lock("root", 0).await?;
    let root = match store::users::find_by_username(&tx, ROOT).await? {
        Some(root) => root,
        None => {
            let (name, email) = ("Administrator".to_owned(), "root@localhost".to_owned());
            create_in(
                &tx,
                User { username: ROOT.to_owned(), name, email, is_admin: true, ..User::default() },
            )
            .await?
        }
    };
    let secret = match given {
        Some(secret) => secret.to_owned(),
        None if store::tokens::has_root_token(&tx).await? => return Ok(()),
        None => {
            let (secret, path) = (
                secrets::random_token(tokens::PREFIX),
                app.settings.storage.data_dir.join(ROOT_TOKEN_FILE),
            );
            write_private(&path, &secret)
                .await
                .with_context(|| format!("cannot write {}", path.display()))?;
            tracing::info!(file = %path.display(), "made the administrator's token");
            secret
        }
    };
    store::tokens::set_root_token(&tx, root.id, &secrets::digest(&secret), time::now()).await?;
    tx.commit().await
}

async fn write_private(path: &Path, secret: &str) -> std::io::Result<()> {
    let mut file = tokio::fs::OpenOptions::new()
        .write(true)
        .create(true)
        .truncate(true)
        .mode(0o600)
        .open(path)
        .await?;
    file.write_all(format!("{secret}\n").as_bytes()).await?;
    file.sync_all().await
}
