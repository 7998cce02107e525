//! Commits and their history.

use std::fmt;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{GitError, Repository, Sha, is_valid_path};

const FORMAT: &str = "--format=%H%x00%T%x00%P%x00%an%x00%ae%x00%at%x00%cn%x00%ce%x00%ct%x00%B";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Commit {
    pub id: Sha,
    pub tree: Sha,
    pub parents: Vec<Sha>,
    pub author: Signature,
    pub committer: Signature,
    pub message: String,
}

impl Commit {
    pub fn title(&self) -> &str {
        self.message.lines().next().unwrap_or_default()
    }

    /// The message without its first line.
    pub fn description(&self) -> &str {
        self.message.split_once('\n').map_or("", |(_, rest)| rest.trim())
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Signature {
    pub name: String,
    pub email: String,
    pub time: Timestamp,
}

impl Signature {
    /// The name without what would end it early in a commit's header. Git refuses an empty one.
    pub(super) fn safe_name(&self) -> String {
        let name = without_delimiters(&self.name);
        if name.chars().all(|c| c.is_ascii_punctuation() || c == ' ') {
            "unknown".to_owned()
        } else {
            name
        }
    }

    pub(super) fn safe_email(&self) -> String {
        without_delimiters(&self.email)
    }

    pub(super) fn seconds(&self) -> i64 {
        self.time.as_second().max(0)
    }
}

/// As it stands in the header of a commit or tag.
impl fmt::Display for Signature {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} <{}> {} +0000", self.safe_name(), self.safe_email(), self.seconds())
    }
}

fn without_delimiters(text: &str) -> String {
    text.trim().replace(|c: char| c.is_control() || c == '<' || c == '>', "")
}

/// Which ancestors of a commit to list. The default is all of them, newest first.
#[derive(Clone, Debug, Default)]
pub struct History {
    /// Leave out this commit and its ancestors.
    pub exclude: Option<Sha>,
    pub path: Option<String>,
    pub since: Option<Timestamp>,
    pub until: Option<Timestamp>,
    pub first_parent: bool,
    pub skip: u64,
    pub limit: Option<u64>,
}

impl History {
    /// The commits that `base` does not have.
    pub fn after(base: &Sha) -> Self {
        Self { exclude: Some(base.clone()), ..Self::default() }
    }

    /// `None` if nothing can match.
    fn arguments(&self, tip: &Sha) -> Option<Vec<String>> {
        let mut arguments = vec![tip.to_string()];
        arguments.extend(self.exclude.as_ref().map(|sha| format!("^{sha}")));
        arguments.extend(self.since.map(|time| format!("--max-age={}", time.as_second().max(0))));
        arguments.extend(self.until.map(|time| format!("--min-age={}", time.as_second().max(0))));
        arguments.extend(self.first_parent.then(|| "--first-parent".to_owned()));
        arguments.push("--".to_owned());
        if let Some(path) =
            self.path.as_deref().map(|path| path.trim_matches('/')).filter(|path| !path.is_empty())
        {
            arguments.push(is_valid_path(path).then(|| path.to_owned())?);
        }
        Some(arguments)
    }
}

impl Repository {
    pub async fn commit(&self, id: &Sha) -> Result<Option<Commit>, GitError> {
        Ok(self.commits(&[id]).await?.pop())
    }

    /// Those of `ids` that exist, each once, in one run of git.
    pub async fn commits(&self, ids: &[&Sha]) -> Result<Vec<Commit>, GitError> {
        if ids.is_empty() {
            return Ok(Vec::new());
        }
        let input: String = ids.iter().map(|id| format!("{id}\n")).collect();
        let log = self.git("log").args(&[
            "-z",
            FORMAT,
            "--no-walk=unsorted",
            "--ignore-missing",
            "--stdin",
        ]);
        parse_log(&log.input(input).text().await?)
    }

    pub async fn history(&self, tip: &Sha, history: &History) -> Result<Vec<Commit>, GitError> {
        let Some(arguments) = history.arguments(tip) else { return Ok(Vec::new()) };
        // Git reads both numbers as C integers.
        let bounded = |number: u64| number.min(i32::MAX as u64);
        let skip = format!("--skip={}", bounded(history.skip));
        let limit = format!("--max-count={}", bounded(history.limit.unwrap_or(u64::MAX)));
        let log = self.git("log").args(&["-z", FORMAT, &skip, &limit]);
        parse_log(&arguments.iter().fold(log, |log, argument| log.arg(argument)).text().await?)
    }

    /// How long `history` is without its `skip` and `limit`.
    pub async fn count_commits(&self, tip: &Sha, history: &History) -> Result<u64, GitError> {
        let Some(arguments) = history.arguments(tip) else { return Ok(0) };
        let list = arguments
            .iter()
            .fold(self.git("rev-list").arg("--count"), |list, argument| list.arg(argument));
        list.text().await?.trim().parse().map_err(|_| GitError::Unreadable { command: "rev-list" })
    }

    pub async fn merge_base(&self, one: &Sha, other: &Sha) -> Result<Option<Sha>, GitError> {
        let answer = self.git("merge-base").args(&[one.as_str(), other.as_str()]).answer().await?;
        Ok(answer.and_then(|text| Sha::parse(text.trim())))
    }

    /// A commit counts as its own ancestor.
    pub async fn is_ancestor(&self, ancestor: &Sha, descendant: &Sha) -> Result<bool, GitError> {
        if ancestor == descendant {
            return Ok(true);
        }
        let check =
            self.git("merge-base").args(&["--is-ancestor", ancestor.as_str(), descendant.as_str()]);
        Ok(check.answer().await?.is_some())
    }

    /// Writes a commit. No ref points at it yet.
    pub async fn write_commit(
        &self,
        tree: &Sha,
        parents: &[&Sha],
        author: &Signature,
        committer: &Signature,
        message: &str,
    ) -> Result<Sha, GitError> {
        let mut git = self.git("commit-tree").arg(tree.as_str());
        for parent in parents {
            git = git.args(&["-p", parent.as_str()]);
        }
        for (role, signature) in [("AUTHOR", author), ("COMMITTER", committer)] {
            git = git
                .env(&format!("GIT_{role}_NAME"), &signature.safe_name())
                .env(&format!("GIT_{role}_EMAIL"), &signature.safe_email())
                .env(&format!("GIT_{role}_DATE"), &format!("@{} +0000", signature.seconds()));
        }
        git.input(message.replace('\0', "")).sha().await
    }
}

fn parse_log(text: &str) -> Result<Vec<Commit>, GitError> {
    let fields: Vec<&str> = text.split('\0').collect();
    let commits: Option<Vec<Commit>> = fields.as_chunks().0.iter().map(parse_commit).collect();
    commits.ok_or(GitError::Unreadable { command: "log" })
}

fn parse_commit(fields: &[&str; 10]) -> Option<Commit> {
    let [
        id,
        tree,
        parents,
        author,
        author_email,
        authored,
        committer,
        committer_email,
        committed,
        message,
    ] = *fields;
    let signature = |name: &str, email: &str, seconds: &str| Signature {
        name: name.to_owned(),
        email: email.to_owned(),
        time: seconds
            .parse()
            .ok()
            .and_then(|seconds| Timestamp::from_second(seconds).ok())
            .unwrap_or_default(),
    };
    Some(Commit {
        id: Sha::parse(id)?,
        tree: Sha::parse(tree)?,
        parents: parents.split(' ').filter_map(Sha::parse).collect(),
        author: signature(author, author_email, authored),
        committer: signature(committer, committer_email, committed),
        message: message.to_owned(),
    })
}
