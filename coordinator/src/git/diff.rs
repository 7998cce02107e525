//! What differs between two commits.

use super::{GitError, Repository, Sha};

const EMPTY_TREE: &str = "4b825dc642cb6eb9a060e54bf8d69288fbee4904";
/// Beyond this, files are listed without their patches.
const MAX_PATCH_BYTES: u64 = 16 << 20;

#[derive(Clone, Debug)]
pub struct FileDiff {
    pub old_path: String,
    pub new_path: String,
    pub old_mode: String,
    pub new_mode: String,
    /// Git's letter: `A`dded, `D`eleted, `M`odified, `R`enamed or changed in `T`ype.
    pub status: char,
    /// The hunks, or `None` if the whole difference is too large.
    pub patch: Option<String>,
}

impl Repository {
    /// Every path that differs. A renamed file counts under both of its names.
    pub async fn changed_paths(&self, from: &Sha, to: &Sha) -> Result<Vec<String>, GitError> {
        let diff = self.git("diff-tree").args(&[
            "-r",
            "-z",
            "--name-only",
            "--no-renames",
            from.as_str(),
            to.as_str(),
        ]);
        Ok(diff.text().await?.split_terminator('\0').map(str::to_owned).collect())
    }

    /// The patch of each file. Without `from`, everything in `to` is new.
    pub async fn diff(&self, from: Option<&Sha>, to: &Sha) -> Result<Vec<FileDiff>, GitError> {
        let diff_tree = || {
            self.git("diff-tree").args(&[
                "-r",
                "-M",
                from.map_or(EMPTY_TREE, Sha::as_str),
                to.as_str(),
            ])
        };
        let listing = diff_tree().args(&["-z", "--raw"]).text().await?;
        let mut files =
            parse_listing(&listing).ok_or(GitError::Unreadable { command: "diff-tree" })?;
        let patches = match diff_tree().arg("--patch").limit(MAX_PATCH_BYTES).text().await {
            Err(GitError::TooLarge { .. }) => return Ok(files),
            patches => patches?,
        };
        let mut patches = patches.split("\ndiff --git ").map(hunks);
        for file in &mut files {
            // A change of type is written as a deletion and an addition.
            file.patch =
                Some(patches.by_ref().take(if file.status == 'T' { 2 } else { 1 }).collect());
        }
        Ok(files)
    }
}

fn hunks(patch: &str) -> String {
    let start = patch.find("\n@@ ").or_else(|| patch.find("\nBinary files "));
    let hunks = start.and_then(|start| patch.get(start + 1..));
    hunks.map(|hunks| format!("{}\n", hunks.trim_end_matches('\n'))).unwrap_or_default()
}

fn parse_listing(listing: &str) -> Option<Vec<FileDiff>> {
    let mut fields = listing.split_terminator('\0');
    let mut files = Vec::new();
    while let Some(details) = fields.next() {
        let mut details = details.strip_prefix(':')?.split(' ');
        let (old_mode, new_mode) = (details.next()?.to_owned(), details.next()?.to_owned());
        let status = details.nth(2)?.chars().next()?;
        let old_path = fields.next()?.to_owned();
        let new_path = if status == 'R' { fields.next()?.to_owned() } else { old_path.clone() };
        files.push(FileDiff { old_path, new_path, old_mode, new_mode, status, patch: None });
    }
    Some(files)
}
