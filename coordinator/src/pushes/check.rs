//! Finds out what each change of a push amounts to, and asks the rules about it.

use std::collections::HashSet;

use crate::access::protection::{Move, Refusal};
use crate::access::{self, Caller, User};
use crate::api::ApiResult;
use crate::app::App;
use crate::git::{RefChange, RefKind, Sha};
use crate::projects::Project;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Via {
    /// A push whose objects have yet to arrive. What is refused now would be refused later too.
    GitBeforePack,
    Git,
    Api,
}

/// For each change, why the user may not make it.
pub async fn check(
    app: &App,
    project: &Project,
    user: &User,
    changes: &[RefChange],
    via: Via,
) -> ApiResult<Vec<Option<Refusal>>> {
    let repo = app.repositories.open(project.id);
    let rules = access::ref_rules(app, &Caller::User(user.clone()), project).await?;
    let mut first_branch = rules.check_first_branch();
    if first_branch.is_err()
        && changes.iter().any(|change| created_branch(change).is_some())
        && repo.has_branches().await?
    {
        first_branch = Ok(());
    }
    let tips: Vec<&Sha> = changes
        .iter()
        .filter(|change| is_branch(change))
        .filter_map(|change| change.new.as_ref())
        .collect();
    // The API only ever names commits.
    let commits: HashSet<Sha> = match via {
        Via::Git => repo.commits(&tips).await?.into_iter().map(|commit| commit.id).collect(),
        Via::GitBeforePack | Via::Api => tips.into_iter().cloned().collect(),
    };

    let pushed: HashSet<&String> = changes.iter().map(|change| &change.name).collect();

    let mut refusals = Vec::new();
    for change in changes {
        let ask = |step| rules.check(&change.name, step);
        let verdict = match (&change.old, &change.new) {
            (_, None) => ask(if via == Via::Api { Move::DeleteByName } else { Move::DeleteByPush }),
            (_, Some(new)) if is_branch(change) && !commits.contains(new) => {
                Err(Refusal::NotACommit)
            }
            (None, Some(_)) if is_branch(change) => ask(Move::Create).and(first_branch),
            (None, Some(_)) => ask(Move::Create),
            // History is walked only where the answer depends on it.
            (Some(old), Some(new)) => match (ask(Move::FastForward), ask(Move::Rewrite)) {
                (Ok(()), Err(rewrite)) if via != Via::GitBeforePack => {
                    let keeps_history =
                        repo.commit(old).await?.is_some() && repo.is_ancestor(old, new).await?;
                    if keeps_history { Ok(()) } else { Err(rewrite) }
                }
                (fast_forward, _) => fast_forward,
            },
        };
        let namesake = rules
            .forbidden_namesake(&change.name)
            .filter(|_| verdict.is_ok() && change.old.is_none());
        let has_namesake = match namesake {
            Some(name) => pushed.contains(&name) || repo.ref_target(&name).await?.is_some(),
            None => false,
        };
        refusals.push(verdict.err().or(has_namesake.then_some(Refusal::Namesake)));
    }
    Ok(refusals)
}

pub(super) fn created_branch(change: &RefChange) -> Option<&str> {
    change
        .name
        .strip_prefix(RefKind::Branch.prefix())
        .filter(|_| change.old.is_none() && change.new.is_some())
}

fn is_branch(change: &RefChange) -> bool {
    change.name.starts_with(RefKind::Branch.prefix())
}
