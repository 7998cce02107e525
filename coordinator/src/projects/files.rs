//! Commits made through the API, from a list of actions on files.

use std::collections::BTreeMap;

use http::StatusCode;

use super::{Project, names};
use crate::access::protection::Move;
use crate::access::{self, Caller, User};
use crate::api::{ApiError, ApiResult};
use crate::app::App;
use crate::git::{
    Content, EXECUTABLE_MODE, FILE_MODE, FileEdit, History, RefChange, RefKind, Repository, Sha,
    Signature, TreeEntry, is_valid_path, is_valid_ref_name,
};
use crate::pushes::{self, Outcome};

/// How often a commit is made afresh because somebody else got to the branch first.
const ATTEMPTS: usize = 10;

pub struct NewCommit {
    pub branch: String,
    /// Where a new branch starts, or with `force` where an existing one starts over.
    pub start: Option<String>,
    pub force: bool,
    pub message: String,
    pub author: Signature,
    pub actions: Vec<FileAction>,
}

#[derive(Clone, Debug)]
pub struct FileAction {
    pub path: String,
    pub operation: Operation,
    pub executable: Option<bool>,
    /// Refuse if the file has changed since this commit.
    pub last_commit: Option<String>,
}

#[derive(Clone, Debug)]
pub enum Operation {
    Create(Vec<u8>),
    Update(Vec<u8>),
    Move { from: String, content: Option<Vec<u8>> },
    Delete,
    Chmod,
}

pub async fn commit(app: &App, project: &Project, user: &User, new: &NewCommit) -> ApiResult<Sha> {
    if !is_valid_ref_name(&new.branch) {
        return Err(refuse("Branch name is invalid"));
    }
    names::check_text("commit_message", &new.message)?;
    if new.message.trim().is_empty() {
        return Err(ApiError::missing("commit_message"));
    }
    // Asked early too, so that somebody who may not push leaves no objects behind.
    let rules = access::ref_rules(app, &Caller::User(user.clone()), project).await?;
    rules
        .check(&RefKind::Branch.qualify(&new.branch), Move::FastForward)
        .map_err(ApiError::forbidden_because)?;

    let repo = app.repositories.open(project.id);
    for _ in 0..ATTEMPTS {
        let tip = repo.branch_tip(&new.branch).await?;
        let parent = parent_of(&repo, project, new, tip.as_ref()).await?;
        let mut tree = Vec::new();
        if let Some(parent) = &parent {
            check_unchanged(&repo, parent, &new.actions).await?;
            tree = repo.list_tree(parent, "", true).await?;
        }
        let edits = plan(tree, &new.actions).map_err(refuse)?;
        let id = repo
            .commit_edits(parent.as_ref(), &edits, &new.author, &user.signature(), &new.message)
            .await?;
        let change = RefChange::branch(&new.branch, tip, Some(id.clone()));
        if let Outcome::Moved(_) = pushes::change_ref(app, project, user, change).await? {
            return Ok(id);
        }
    }
    Err(ApiError::conflict(format!(
        "Could not update {}: it keeps changing, or collides with another branch",
        new.branch
    )))
}

async fn parent_of(
    repo: &Repository,
    project: &Project,
    new: &NewCommit,
    tip: Option<&Sha>,
) -> ApiResult<Option<Sha>> {
    match (tip, new.start.as_ref().filter(|start| **start != new.branch)) {
        (Some(tip), None) => Ok(Some(tip.clone())),
        (Some(_), Some(_)) if !new.force => {
            Err(refuse(format!("A branch called '{}' already exists", new.branch)))
        }
        (None, _) if !repo.has_branches().await? => Ok(None),
        (_, Some(start)) => repo
            .resolve(start)
            .await?
            .map(Some)
            .ok_or_else(|| refuse(format!("Cannot find {start}"))),
        (None, None) => Err(refuse(format!(
            "You can only create or edit files when you are on a branch. To make '{}', give a start_branch such as '{}'",
            new.branch, project.default_branch
        ))),
    }
}

async fn check_unchanged(repo: &Repository, parent: &Sha, actions: &[FileAction]) -> ApiResult<()> {
    for action in actions {
        let Some(known) = &action.last_commit else { continue };
        let path = match &action.operation {
            Operation::Move { from, .. } => from,
            _ => &action.path,
        };
        let known =
            repo.resolve(known).await?.ok_or_else(|| ApiError::invalid("last_commit_id"))?;
        let since = History { path: Some(path.clone()), ..History::after(&known) };
        if repo.count_commits(parent, &since).await? > 0 {
            return Err(refuse(format!(
                "The file has changed since you started editing it: {path}"
            )));
        }
    }
    Ok(())
}

fn refuse(reason: impl std::fmt::Display) -> ApiError {
    ApiError::new(StatusCode::BAD_REQUEST, reason)
}

/// Each file's mode and content.
type Files = BTreeMap<String, (String, Content)>;

/// Plays the actions on a tree, each on the result of those before it. No IO.
fn plan(tree: Vec<TreeEntry>, actions: &[FileAction]) -> Result<Vec<FileEdit>, String> {
    let stored = tree.into_iter().filter(|entry| !entry.is_folder());
    let mut files: Files =
        stored.map(|entry| (entry.path, (entry.mode, Content::Stored(entry.id)))).collect();
    let mut edits = Vec::new();
    for FileAction { path, operation, executable, .. } in actions {
        let mut take = |path: &str| {
            files.remove(path).ok_or_else(|| format!("A file with this name doesn't exist: {path}"))
        };
        let (mode, content) = match operation {
            Operation::Create(bytes) => (FILE_MODE.to_owned(), Content::New(bytes.clone())),
            Operation::Update(bytes) => (take(path)?.0, Content::New(bytes.clone())),
            Operation::Chmod => take(path)?,
            Operation::Move { from, content } => {
                let (mode, old) = take(from)?;
                edits.push(FileEdit::Remove { path: from.clone() });
                (mode, content.clone().map_or(old, Content::New))
            }
            Operation::Delete => {
                take(path)?;
                edits.push(FileEdit::Remove { path: path.clone() });
                continue;
            }
        };
        if ![FILE_MODE, EXECUTABLE_MODE].contains(&mode.as_str()) {
            return Err(format!(
                "Links and submodules can only be deleted through the API: {path}"
            ));
        }
        check_vacant(&files, path)?;
        let mode = executable.map_or(mode, |executable| {
            if executable { EXECUTABLE_MODE } else { FILE_MODE }.to_owned()
        });
        edits.push(FileEdit::Put {
            path: path.clone(),
            mode: mode.clone(),
            content: content.clone(),
        });
        files.insert(path.clone(), (mode, content));
    }
    Ok(edits)
}

/// Git would silently replace a folder with a file of the same name, and the other way round.
fn check_vacant(files: &Files, path: &str) -> Result<(), String> {
    let folder = format!("{path}/");
    let mut parents = path.match_indices('/').filter_map(|(end, _)| path.get(..end));
    if !is_valid_path(path) {
        Err(format!("The path is invalid: {path:?}"))
    } else if let Some(file) = files
        .contains_key(path)
        .then_some(path)
        .or_else(|| parents.find(|p| files.contains_key(*p)))
    {
        Err(format!("A file with this name already exists: {file}"))
    } else if files
        .range(folder.clone()..)
        .next()
        .is_some_and(|(next, _)| next.starts_with(&folder))
    {
        Err(format!("A directory with this name already exists: {path}"))
    } else {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn run(actions: &[(&str, Operation)]) -> Result<Vec<FileEdit>, String> {
        let script = TreeEntry {
            mode: EXECUTABLE_MODE.into(),
            kind: "blob".into(),
            id: Sha::zero(),
            path: "bin/run".into(),
        };
        let action = |(path, operation): &(&str, Operation)| FileAction {
            path: (*path).to_owned(),
            operation: operation.clone(),
            executable: None,
            last_commit: None,
        };
        plan(vec![script], &actions.iter().map(action).collect::<Vec<_>>())
    }

    #[test]
    fn nothing_is_overwritten_by_accident() {
        for (path, fault) in [
            ("bin/run", "A file"),
            ("bin/run/x", "A file"),
            ("bin", "A directory"),
            ("../x", "The path"),
        ] {
            let error = run(&[(path, Operation::Create(Vec::new()))]).unwrap_err();
            assert!(error.starts_with(fault), "{path}: {error}");
        }
        assert!(run(&[("absent", Operation::Update(Vec::new()))]).is_err());
        assert!(
            run(&[("bin/run", Operation::Delete), ("bin", Operation::Create(Vec::new()))]).is_ok()
        );
    }

    #[test]
    fn a_moved_file_keeps_its_mode_and_content() {
        let edits =
            run(&[("run", Operation::Move { from: "bin/run".into(), content: None })]).unwrap();
        let put = FileEdit::Put {
            path: "run".into(),
            mode: EXECUTABLE_MODE.into(),
            content: Content::Stored(Sha::zero()),
        };
        assert_eq!(edits, [FileEdit::Remove { path: "bin/run".into() }, put]);
    }
}
