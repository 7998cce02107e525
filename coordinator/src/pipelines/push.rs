//! The pipelines of a push.

use super::{CreateError, NewPipeline, Pipeline, create};
use crate::access::User;
use crate::app::App;
use crate::ci_config::Variable;
use crate::git::{RefKind, Sha};
use crate::processing::Source;
use crate::projects::Project;

#[derive(Debug, Clone)]
pub struct PushedRef {
    /// In full, such as `refs/heads/main`.
    pub name: String,
    pub before: Option<Sha>,
    pub after: Option<Sha>,
    /// See [`NewPipeline::idempotency_key`].
    pub key: Option<String>,
    pub predefined: Vec<(String, String)>,
}

/// Creates the pipelines that a push calls for. After an error it can be repeated.
pub async fn on_push(
    app: &App,
    project: &Project,
    user: &User,
    refs: &[PushedRef],
    options: &[String],
) -> anyhow::Result<Vec<Pipeline>> {
    let mut pipelines = Vec::new();
    for pushed in refs {
        pipelines.extend(create_for(app, project, user, pushed, options).await?);
    }
    Ok(pipelines)
}

async fn create_for(
    app: &App,
    project: &Project,
    user: &User,
    pushed: &PushedRef,
    options: &[String],
) -> anyhow::Result<Option<Pipeline>> {
    let (Some((kind, name)), Some(after)) = (RefKind::split(&pushed.name), &pushed.after) else {
        return Ok(None);
    };
    let repository = app.repositories.open(project.id);
    // An annotated tag has an id of its own, and may point to something that is no commit.
    let sha = match kind {
        RefKind::Branch => Some(after.clone()),
        RefKind::Tag => repository.resolve(after.as_str()).await?,
    };
    let Some(sha) = sha else { return Ok(None) };
    let Some(commit) = repository.commit(&sha).await? else { return Ok(None) };
    let new = NewPipeline {
        tag: kind == RefKind::Tag,
        before_sha: pushed.before.clone().filter(|_| kind == RefKind::Branch),
        variables: option_variables(options),
        predefined: pushed.predefined.clone(),
        idempotency_key: pushed.key.clone(),
        skip: asks_to_skip(&commit.message) || options.iter().any(|option| option == "ci.skip"),
        ..NewPipeline::new(project, user, Source::Push, name, sha)
    };
    match create(app, new).await {
        Ok(pipeline) => Ok(Some(pipeline)),
        Err(CreateError::Internal(error)) => Err(error),
        Err(reason) => {
            tracing::debug!(project = project.id, %reason, "a push has no pipeline");
            Ok(None)
        }
    }
}

fn asks_to_skip(message: &str) -> bool {
    let message = message.to_ascii_lowercase().replace(['_', '-'], " ");
    message.contains("[skip ci]") || message.contains("[ci skip]")
}

/// From `git push -o ci.variable=KEY=value`. As in GitLab, a malformed option is passed over.
fn option_variables(options: &[String]) -> Vec<Variable> {
    let pairs =
        options.iter().filter_map(|option| option.strip_prefix("ci.variable=")?.split_once('='));
    let last: indexmap::IndexMap<_, _> =
        pairs.filter(|(key, _)| super::variables::is_key(key)).collect();
    last.into_iter().map(|(key, value)| Variable::new(key, value)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_skip_mark_may_be_anywhere_and_in_any_case() {
        for message in ["Fix [skip ci]", "[CI SKIP] fix", "Fix\n\n[skip-ci]", "[ci_skip]"] {
            assert!(asks_to_skip(message), "{message}");
        }
        for message in ["skip ci", "[skip cinema]", "[skipci]"] {
            assert!(!asks_to_skip(message), "{message}");
        }
    }

    #[test]
    fn push_options_give_variables() {
        let options = ["ci.variable=A=1", "ci.skip", "ci.variable=no value", "ci.variable=A=x=y"];
        assert_eq!(option_variables(&options.map(String::from)), [Variable::new("A", "x=y")]);
    }
}
