//! Making and deleting branches and tags through the API.

use super::{Project, names};
use crate::access::User;
use crate::api::{ApiError, ApiResult};
use crate::app::App;
use crate::git::{Ref, RefChange, RefKind, is_valid_ref_name};
use crate::pushes::{self, Outcome};

pub fn noun(kind: RefKind) -> &'static str {
    match kind {
        RefKind::Branch => "Branch",
        RefKind::Tag => "Tag",
    }
}

pub async fn find(app: &App, project: &Project, kind: RefKind, name: &str) -> ApiResult<Ref> {
    app.repositories
        .open(project.id)
        .get_ref(kind, name)
        .await?
        .ok_or_else(|| ApiError::not_found(noun(kind)))
}

/// A tag with a `message` is annotated.
pub async fn create(
    app: &App,
    project: &Project,
    user: &User,
    (kind, name): (RefKind, &str),
    revision: &str,
    message: &str,
) -> ApiResult<Ref> {
    let refuse = |reason: String| ApiError::new(http::StatusCode::BAD_REQUEST, reason);
    if !is_valid_ref_name(name) {
        return Err(refuse(format!("{} name is invalid", noun(kind))));
    }
    names::check_text("message", message)?;
    let repo = app.repositories.open(project.id);
    let commit = repo
        .resolve(revision)
        .await?
        .ok_or_else(|| refuse(format!("Invalid reference name: {revision}")))?;
    let message = if kind == RefKind::Tag { message.trim() } else { "" };
    let target = match message {
        "" => commit.clone(),
        message => repo.write_tag(name, &commit, &user.signature(), message).await?,
    };
    let change = RefChange { name: kind.qualify(name), old: None, new: Some(target.clone()) };
    match pushes::change_ref(app, project, user, change).await? {
        Outcome::Moved(_) => {
            Ok(Ref { kind, name: name.to_owned(), commit, target, message: message.to_owned() })
        }
        Outcome::Overtaken if repo.get_ref(kind, name).await?.is_some() => {
            Err(refuse(format!("{} already exists", noun(kind))))
        }
        Outcome::Overtaken => Err(refuse(format!(
            "{name} collides with another {}, as a/b does with a",
            kind.as_str()
        ))),
    }
}

pub async fn delete(
    app: &App,
    project: &Project,
    user: &User,
    kind: RefKind,
    name: &str,
) -> ApiResult<()> {
    let old = find(app, project, kind, name).await?.target;
    match pushes::change_ref(
        app,
        project,
        user,
        RefChange { name: kind.qualify(name), old: Some(old), new: None },
    )
    .await?
    {
        Outcome::Moved(_) => Ok(()),
        Outcome::Overtaken => {
            Err(ApiError::conflict(format!("{name} was pushed to just now, and was not deleted")))
        }
    }
}
