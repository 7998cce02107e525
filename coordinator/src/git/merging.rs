//! Merging and rebasing in the object store. No ref moves here.

use super::command::Exit;
use super::{GitError, Repository, Sha, Signature};

/// The result of putting two lines of history together.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Combined {
    Clean(Sha),
    /// The files that conflict. None if the two share no history at all.
    Conflict(Vec<String>),
}

impl Repository {
    /// The tree that merging `theirs` into `ours` gives.
    pub async fn merge_trees(&self, ours: &Sha, theirs: &Sha) -> Result<Combined, GitError> {
        const COMMAND: &str = "merge-tree";
        let merge = self.git(COMMAND).args(&["--write-tree", "-z", "--name-only", "--no-messages"]);
        let Exit { code, stdout, stderr } =
            merge.args(&[ours.as_str(), theirs.as_str()]).exit().await?;
        let output = String::from_utf8_lossy(&stdout);
        let mut fields = output.split_terminator('\0');
        match (code, fields.next().and_then(Sha::parse)) {
            (Some(0), Some(tree)) => Ok(Combined::Clean(tree)),
            (Some(1), Some(_)) => Ok(Combined::Conflict(fields.map(str::to_owned).collect())),
            _ if stderr.contains("unrelated histories") => Ok(Combined::Conflict(Vec::new())),
            _ => Err(GitError::Failed { command: COMMAND, stderr }),
        }
    }

    /// The tip of `source` replayed on `onto`, as `git rebase` would leave it: merge commits and
    /// commits that no longer change anything are dropped. A source that is already on top of
    /// `onto` is returned as it is.
    pub async fn rebase(
        &self,
        source: &Sha,
        onto: &Sha,
        committer: &Signature,
    ) -> Result<Combined, GitError> {
        match self.merge_base(source, onto).await? {
            None => return Ok(Combined::Conflict(Vec::new())),
            Some(base) if base == *onto => return Ok(Combined::Clean(source.clone())),
            Some(_) => {}
        }
        let list = self.git("rev-list").args(&[
            "--reverse",
            "--topo-order",
            "--no-merges",
            "--cherry-pick",
            "--right-only",
        ]);
        let ids: Vec<Sha> = list
            .arg(format!("{onto}...{source}"))
            .text()
            .await?
            .lines()
            .filter_map(Sha::parse)
            .collect();
        let mut tip = onto.clone();
        let mut tree =
            self.commit(onto).await?.ok_or(GitError::Unreadable { command: "log" })?.tree;
        for commit in self.commits(&ids.iter().collect::<Vec<_>>()).await? {
            // A stand-in with the tip's files and the commit's parent turns a merge into a
            // cherry-pick, also in versions of git whose `merge-tree` cannot be given a base.
            let parents: Vec<&Sha> = commit.parents.iter().collect();
            let stand_in = self.write_commit(&tree, &parents, committer, committer, "").await?;
            match self.merge_trees(&stand_in, &commit.id).await? {
                Combined::Clean(picked) if picked == tree => {}
                Combined::Clean(picked) => {
                    tip = self
                        .write_commit(&picked, &[&tip], &commit.author, committer, &commit.message)
                        .await?;
                    tree = picked;
                }
                conflict => return Ok(conflict),
            }
        }
        Ok(Combined::Clean(tip))
    }
}
