//! Reading refs, and moving them by compare-and-swap.

use std::fmt::Write;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::names::{is_hex, is_well_formed};
use super::{GitError, RefKind, Repository, Sha, Signature};

/// Git holds a ref's lock for milliseconds. One this old was left by a process that died.
pub(super) const STALE_LOCK: Duration = Duration::from_secs(20);

/// A branch or a tag.
#[derive(Clone, Debug)]
pub struct Ref {
    pub kind: RefKind,
    pub name: String,
    pub commit: Sha,
    /// What the ref holds: the commit, or the object of an annotated tag.
    pub target: Sha,
    /// The message of an annotated tag.
    pub message: String,
}

/// One ref going from `old` to `new`, where `None` means that it does not exist.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RefChange {
    /// The full name, such as `refs/heads/main`.
    pub name: String,
    pub old: Option<Sha>,
    pub new: Option<Sha>,
}

impl RefChange {
    pub fn branch(name: &str, old: Option<Sha>, new: Option<Sha>) -> Self {
        Self { name: RefKind::Branch.qualify(name), old, new }
    }
}

fn is_full_name(name: &str) -> bool {
    name.starts_with("refs/") && is_well_formed(name)
}

impl Repository {
    /// All branches or all tags, by name.
    pub async fn refs(&self, kind: RefKind) -> Result<Vec<Ref>, GitError> {
        self.list_refs(&[kind.prefix()]).await
    }

    pub async fn has_branches(&self) -> Result<bool, GitError> {
        Ok(!self
            .git("for-each-ref")
            .args(&["--count=1", RefKind::Branch.prefix()])
            .bytes()
            .await?
            .is_empty())
    }

    /// The branches or tags whose history holds `commit`.
    pub async fn refs_containing(&self, kind: RefKind, commit: &Sha) -> Result<Vec<Ref>, GitError> {
        self.list_refs(&["--contains", commit.as_str(), kind.prefix()]).await
    }

    /// The branches whose whole history is in `commit`.
    pub async fn branches_merged_into(&self, commit: &Sha) -> Result<Vec<Ref>, GitError> {
        self.list_refs(&["--merged", commit.as_str(), RefKind::Branch.prefix()]).await
    }

    pub async fn get_ref(&self, kind: RefKind, name: &str) -> Result<Option<Ref>, GitError> {
        self.first_ref(&[kind], name).await
    }

    pub async fn branch_tip(&self, name: &str) -> Result<Option<Sha>, GitError> {
        Ok(self.get_ref(RefKind::Branch, name).await?.map(|branch| branch.commit))
    }

    /// A branch or tag by its short or full name. A branch wins over a tag of the same name.
    pub async fn find_ref(&self, name: &str) -> Result<Option<Ref>, GitError> {
        match RefKind::split(name) {
            Some((kind, name)) => self.first_ref(&[kind], name).await,
            None => self.first_ref(&[RefKind::Branch, RefKind::Tag], name).await,
        }
    }

    /// The commit that a branch, tag, full ref, `HEAD` or (shortened) id names. Git's revision
    /// expressions are not understood, on purpose.
    pub async fn resolve(&self, revision: &str) -> Result<Option<Sha>, GitError> {
        if Sha::parse(revision).is_none()
            && let Some(found) = self.find_ref(revision).await?
        {
            return Ok(Some(found.commit));
        }
        let is_id = (4..=40).contains(&revision.len()) && is_hex(revision);
        if !(is_id || revision == "HEAD" || is_full_name(revision)) {
            return Ok(None);
        }
        let query = format!("{revision}^{{commit}}\n");
        let answer =
            self.git("cat-file").arg("--batch-check=%(objectname)").input(query).text().await?;
        Ok(Sha::parse(answer.trim()))
    }

    /// What any ref holds, by its full name.
    pub async fn ref_target(&self, full_name: &str) -> Result<Option<Sha>, GitError> {
        if !is_full_name(full_name) {
            return Ok(None);
        }
        let text = self
            .git("for-each-ref")
            .args(&["--format=%(objectname) %(refname)", full_name])
            .text()
            .await?;
        let mut refs = text.lines().filter_map(|line| line.split_once(' '));
        Ok(refs.find(|(_, name)| *name == full_name).and_then(|(sha, _)| Sha::parse(sha)))
    }

    /// Makes all of the changes or none. Fails with [`GitError::RefMoved`] unless every ref holds
    /// its `old` value.
    pub async fn update_refs(&self, changes: &[RefChange]) -> Result<(), GitError> {
        let zero = Sha::zero();
        let mut script = String::new();
        for RefChange { name, old, new } in changes {
            let _ = writeln!(
                script,
                "update {name} {} {}",
                new.as_ref().unwrap_or(&zero),
                old.as_ref().unwrap_or(&zero)
            );
        }
        let names: Vec<&str> = changes.iter().map(|change| change.name.as_str()).collect();
        self.transact(&names, &script).await
    }

    /// Sets or deletes one of the server's own refs, whatever it holds.
    pub async fn set_ref(&self, full_name: &str, target: Option<&Sha>) -> Result<(), GitError> {
        self.transact(
            &[full_name],
            &format!("update {full_name} {}\n", target.unwrap_or(&Sha::zero())),
        )
        .await
    }

    /// Keeps a pipeline's commit fetchable after its branch has moved on.
    pub async fn keep_pipeline_ref(&self, pipeline_id: i64, commit: &Sha) -> Result<(), GitError> {
        self.set_ref(&format!("refs/pipelines/{pipeline_id}"), Some(commit)).await
    }

    pub async fn drop_pipeline_ref(&self, pipeline_id: i64) -> Result<(), GitError> {
        self.set_ref(&format!("refs/pipelines/{pipeline_id}"), None).await
    }

    /// Writes the object of an annotated tag. No ref points at it yet.
    pub async fn write_tag(
        &self,
        name: &str,
        commit: &Sha,
        tagger: &Signature,
        message: &str,
    ) -> Result<Sha, GitError> {
        let message = message.replace('\0', "");
        let object = format!(
            "object {commit}\ntype commit\ntag {name}\ntagger {tagger}\n\n{}\n",
            message.trim_end()
        );
        self.git("mktag").input(object).sha().await
    }

    async fn transact(&self, names: &[&str], script: &str) -> Result<(), GitError> {
        const COMMAND: &str = "update-ref";
        if let Some(name) = names.iter().find(|name| !is_full_name(name)) {
            return Err(GitError::Failed {
                command: COMMAND,
                stderr: format!("{name:?} is not a ref name"),
            });
        }
        // Between `start` and `commit`, input that is cut short by a crash changes nothing.
        let run = || {
            self.git(COMMAND)
                .arg("--stdin")
                .input(format!("start\n{script}commit\n"))
                .outlive_caller()
                .run()
        };
        // Git itself waits a while for a lock. Asking again outlasts one that a crash has just left.
        let deadline = Instant::now() + STALE_LOCK * 2;
        loop {
            match run().await {
                Err(GitError::Failed { stderr, .. })
                    if is_locked(&stderr) && Instant::now() < deadline =>
                {
                    self.remove_stale_locks(names).await;
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
                Err(GitError::Failed { stderr, .. }) if is_lost_race(&stderr) => {
                    return Err(GitError::RefMoved(names.join(", ")));
                }
                result => return result,
            }
        }
    }

    async fn remove_stale_locks(&self, names: &[&str]) {
        let locks = names.iter().chain(&["packed-refs", "HEAD"]).map(|name| format!("{name}.lock"));
        // Git writes the packed refs to a file of their own, which then acts as a second lock.
        let locks: Vec<String> = locks.chain(["packed-refs.new".to_owned()]).collect();
        for lock in locks {
            let lock = self.path.join(lock);
            let modified =
                tokio::fs::metadata(&lock).await.and_then(|metadata| metadata.modified());
            let is_stale =
                modified.is_ok_and(|time| time.elapsed().is_ok_and(|age| age > STALE_LOCK));
            if is_stale && tokio::fs::remove_file(&lock).await.is_ok() {
                tracing::warn!(path = %lock.display(), "removed a lock that a crash left behind");
            }
        }
    }

    async fn first_ref(&self, kinds: &[RefKind], name: &str) -> Result<Option<Ref>, GitError> {
        if !is_well_formed(name) {
            return Ok(None);
        }
        let patterns: Vec<String> = kinds.iter().map(|kind| kind.qualify(name)).collect();
        let found =
            self.list_refs(&patterns.iter().map(String::as_str).collect::<Vec<_>>()).await?;
        // A pattern also matches the refs below it, and branches sort before tags.
        Ok(found.into_iter().find(|found| found.name == name))
    }

    async fn list_refs(&self, selection: &[&str]) -> Result<Vec<Ref>, GitError> {
        const FORMAT: &str = "--format=%(refname)%00%(objectname)%00%(objecttype)%00%(*objectname)%00%(*objecttype)%00\
                              %(if)%(*objectname)%(then)%(contents)%(end)%00";
        let text = self.git("for-each-ref").arg(FORMAT).args(selection).text().await?;
        let fields: Vec<&str> = text.split('\0').collect();
        Ok(fields.as_chunks().0.iter().filter_map(parse_ref).collect())
    }
}

fn is_locked(stderr: &str) -> bool {
    stderr.contains(": File exists")
}

fn is_lost_race(stderr: &str) -> bool {
    [
        "but expected",
        "already exists",
        "unable to resolve reference",
        "exists; cannot create",
        "at the same time",
    ]
    .iter()
    .any(|sign| stderr.contains(sign))
}

/// Leaves out tags of anything but a commit, which have no pipelines and no place in the API.
fn parse_ref([name, target, object_type, peeled, peeled_type, message]: &[&str; 6]) -> Option<Ref> {
    let (kind, name) = RefKind::split(name.trim_start_matches('\n'))?;
    let commit = match (*object_type, *peeled_type) {
        ("commit", _) => target,
        (_, "commit") => peeled,
        _ => return None,
    };
    Some(Ref {
        kind,
        name: name.to_owned(),
        commit: Sha::parse(commit)?,
        target: Sha::parse(target)?,
        message: message.trim_end().to_owned(),
    })
}
