//! `git push -o merge_request.create` and its kin.

use super::{Accepted, Changes, MergeRequest, NewMergeRequest, Wish, accept, create, update};
use crate::access::User;
use crate::api::{ApiError, ApiResult};
use crate::app::App;
use crate::git::{RefChange, RefKind};
use crate::projects::Project;
use crate::store;

#[derive(Debug, Default)]
struct Options {
    create: bool,
    draft: bool,
    auto_merge: bool,
    changes: Changes,
}

impl Options {
    /// `None` if none of them is about merge requests.
    fn parse(options: &[String]) -> ApiResult<Option<Self>> {
        let mut parsed = None;
        for option in options {
            let Some(rest) =
                option.strip_prefix("merge_request.").or_else(|| option.strip_prefix("mr."))
            else {
                continue;
            };
            let Self { create, draft, auto_merge, changes } = parsed.get_or_insert_default();
            match rest
                .split_once('=')
                .map_or((rest, None), |(key, value)| (key, Some(value.to_owned())))
            {
                ("create", _) => *create = true,
                ("draft", _) => *draft = true,
                ("auto_merge" | "merge_when_pipeline_succeeds", _) => *auto_merge = true,
                ("squash", value) => {
                    changes.squash = Some(value.is_none_or(|value| value != "false"))
                }
                ("remove_source_branch", value) => {
                    changes.remove_source_branch = Some(value.is_none_or(|value| value != "false"))
                }
                ("target", Some(branch)) => changes.target_branch = Some(branch),
                ("title", Some(title)) => changes.title = Some(title),
                ("description", Some(text)) => {
                    changes.description = Some(text.replace("\\n", "\n"))
                }
                ("label", Some(label)) => changes.add_labels.push(label),
                ("unlabel", Some(label)) => changes.remove_labels.push(label),
                _ => {
                    return Err(ApiError::unprocessable(format!(
                        "{option} is not known, or lacks its value"
                    )));
                }
            }
        }
        Ok(parsed)
    }
}

/// Carries out the options for one pushed ref, and returns its open merge request if it has one.
pub async fn apply_push_options(
    app: &App,
    project: &Project,
    user: &User,
    change: &RefChange,
    options: &[String],
) -> ApiResult<Option<MergeRequest>> {
    let (Some((RefKind::Branch, branch)), Some(tip)) = (RefKind::split(&change.name), &change.new)
    else {
        return Ok(None);
    };
    let open = store::merge_requests::unfinished_from(&app.db, project.id, branch)
        .await?
        .into_iter()
        .next();
    let Some(Options { create: may_create, draft, auto_merge, mut changes }) =
        Options::parse(options)?
    else {
        return Ok(open);
    };

    if changes.title.is_none() {
        changes.title = match &open {
            Some(open) => Some(open.title.clone()),
            None => app
                .repositories
                .open(project.id)
                .commit(tip)
                .await?
                .map(|commit| commit.title().chars().take(200).collect()),
        };
    }
    if draft {
        changes.title =
            changes.title.map(|title| format!("Draft: {}", title.trim_start_matches("Draft: ")));
    }
    let request = match open {
        Some(open) => update(app, project, user, &open, &changes).await?,
        None if may_create => {
            let target_branch =
                changes.target_branch.take().unwrap_or_else(|| project.default_branch.clone());
            create(
                app,
                project,
                user,
                NewMergeRequest {
                    source_branch: branch.to_owned(),
                    target_branch,
                    details: changes,
                },
            )
            .await?
        }
        None => {
            return Err(ApiError::unprocessable(format!(
                "{branch} has no merge request; add -o merge_request.create"
            )));
        }
    };
    let wish = Wish { when_green: true, sha: Some(tip.to_string()), ..Wish::default() };
    if auto_merge
        && let Accepted::Blocked(blocker) = accept(app, project, user, request.id, wish).await?
    {
        return Err(ApiError::unprocessable(format!(
            "!{} cannot be merged because {blocker}",
            request.iid
        )));
    }
    Ok(Some(request))
}
