//! Commits made from a list of edits, without a work tree.

use std::io::Write;

use super::{GitError, Repository, Sha, Signature};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum FileEdit {
    Put { path: String, mode: String, content: Content },
    Remove { path: String },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Content {
    New(Vec<u8>),
    Stored(Sha),
}

impl Repository {
    /// Writes a commit that is `parent` with `edits` applied in order. No ref points at it yet.
    pub async fn commit_edits(
        &self,
        parent: Option<&Sha>,
        edits: &[FileEdit],
        author: &Signature,
        committer: &Signature,
        message: &str,
    ) -> Result<Sha, GitError> {
        // `fast-import` takes any number of files in one process. It wants a branch to build on,
        // and does not write one that is reset before the end.
        const SCRATCH: &str = "refs/scratch";
        let mut script = Vec::new();
        write!(script, "commit {SCRATCH}\nmark :1\nauthor {author}\ncommitter {committer}\n")?;
        write_data(&mut script, message.replace('\0', "").as_bytes())?;
        if let Some(parent) = parent {
            writeln!(script, "from {parent}")?;
        }
        for edit in edits {
            match edit {
                FileEdit::Remove { path } => writeln!(script, "D {}", quote(path))?,
                FileEdit::Put { path, mode, content: Content::Stored(blob) } => {
                    writeln!(script, "M {mode} {blob} {}", quote(path))?;
                }
                FileEdit::Put { path, mode, content: Content::New(bytes) } => {
                    writeln!(script, "M {mode} inline {}", quote(path))?;
                    write_data(&mut script, bytes)?;
                }
            }
        }
        write!(script, "\nget-mark :1\nreset {SCRATCH}\n\ndone\n")?;
        self.git("fast-import").args(&["--quiet", "--done"]).input(script).sha().await
    }
}

fn write_data(script: &mut Vec<u8>, data: &[u8]) -> std::io::Result<()> {
    writeln!(script, "data {}", data.len())?;
    script.extend_from_slice(data);
    writeln!(script)
}

fn quote(path: &str) -> String {
    format!("\"{}\"", path.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n"))
}
