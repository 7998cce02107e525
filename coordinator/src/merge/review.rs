//! Gathers what [`readiness`] needs to know from git and the database.

use super::readiness::{self, Blocker, Checks};
use super::{Comparison, MergeRequest, State, pipelines};
use crate::api::ApiResult;
use crate::app::App;
use crate::git::{Combined, Repository, Sha};
use crate::projects::Project;
use crate::store;

pub struct Review {
    /// `None` if the target branch is gone.
    pub comparison: Option<Comparison>,
    pub checks: Checks,
    pub blocker: Option<Blocker>,
}

pub async fn review(app: &App, project: &Project, request: &MergeRequest) -> ApiResult<Review> {
    let comparison = compare(app, request).await?;
    let checks = pipelines::checks(app, request).await?;
    let blocker = readiness::blocker(
        request.state,
        request.is_draft(),
        comparison.as_ref(),
        checks,
        &project.settings,
    );
    Ok(Review { comparison, checks, blocker })
}

/// Against the target branch as it is, or for one that is no longer open as it then was.
pub async fn compare(app: &App, request: &MergeRequest) -> ApiResult<Option<Comparison>> {
    let repo = app.repositories.open(request.project_id);
    let known = request.comparison.as_ref().filter(|known| known.source == request.source_sha);
    let target = match (request.state, &request.landing, known) {
        (_, Some(landing), _) => Some(landing.candidate.base.clone()),
        (State::Closed, _, Some(known)) => Some(known.target.clone()),
        _ => repo.branch_tip(&request.target_branch).await?,
    };
    let Some(target) = target else { return Ok(None) };
    if let Some(known) = known.filter(|known| known.target == target) {
        return Ok(Some(known.clone()));
    }
    let comparison = compare_commits(&repo, request.source_sha.clone(), target).await?;
    store::merge_requests::remember_comparison(&app.db, request.id, &comparison).await?;
    Ok(Some(comparison))
}

async fn compare_commits(repo: &Repository, source: Sha, target: Sha) -> ApiResult<Comparison> {
    let base = repo.merge_base(&source, &target).await?;
    let conflicts = match &base {
        Some(base) if *base == source || *base == target => None,
        _ => match repo.merge_trees(&target, &source).await? {
            Combined::Clean(_) => None,
            Combined::Conflict(paths) => Some(paths),
        },
    };
    Ok(Comparison { source, target, base, conflicts })
}
