//! Writes the commits that a merge would add to its target. No ref moves here.

use super::request::Candidate;
use super::{Blocker, Intent, MergeRequest, load_user};
use crate::api::ApiResult;
use crate::app::App;
use crate::git::{Combined, Sha};
use crate::projects::{MergeMethod, Project};

pub async fn compose(
    app: &App,
    project: &Project,
    request: &MergeRequest,
    intent: &Intent,
    method: MergeMethod,
    base: &Sha,
) -> ApiResult<Result<Candidate, Blocker>> {
    let repo = app.repositories.open(project.id);
    let merger = load_user(app, intent.user_id).await?.signature();
    let mut candidate = Candidate {
        base: base.clone(),
        tip: request.source_sha.clone(),
        merge_commit: None,
        squash_commit: None,
    };

    let rebases = method != MergeMethod::Merge && !intent.squash;
    if rebases {
        match repo.rebase(&candidate.tip, base, &merger).await? {
            Combined::Clean(tip) => candidate.tip = tip,
            Combined::Conflict(paths) => return Ok(Err(Blocker::Conflict(paths))),
        }
        if method == MergeMethod::Ff || candidate.tip == *base {
            return Ok(Ok(candidate));
        }
    }
    let tree = match repo.merge_trees(base, &candidate.tip).await? {
        Combined::Clean(tree) => tree,
        Combined::Conflict(paths) => return Ok(Err(Blocker::Conflict(paths))),
    };
    if intent.squash {
        let author = load_user(app, request.author_id).await?.signature();
        let message = terminated(intent.squash_message.as_deref().unwrap_or(&request.title));
        candidate.tip = repo.write_commit(&tree, &[base], &author, &merger, &message).await?;
        candidate.squash_commit = Some(candidate.tip.clone());
    }
    if method != MergeMethod::Ff {
        let message = intent
            .merge_message
            .as_deref()
            .map_or_else(|| merge_message(project, request), terminated);
        candidate.tip =
            repo.write_commit(&tree, &[base, &candidate.tip], &merger, &merger, &message).await?;
        candidate.merge_commit = Some(candidate.tip.clone());
    }
    Ok(Ok(candidate))
}

/// In GitLab's form, which tools that write change logs look for.
fn merge_message(project: &Project, request: &MergeRequest) -> String {
    let MergeRequest { source_branch, target_branch, title, .. } = request;
    let reference = request.reference(project);
    format!(
        "Merge branch '{source_branch}' into '{target_branch}'\n\n{title}\n\nSee merge request {reference}\n"
    )
}

fn terminated(message: &str) -> String {
    format!("{}\n", message.trim_end())
}
