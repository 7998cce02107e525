//! The compiler's files, read from folders instead of a server.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::ci_config::{FileError, Files, Tree};
use crate::includes::{ExternalIncludes, read_below};

const MAX_LISTED_FILES: usize = 1_000_000;

pub struct Folders {
    /// Each project's path and folder. A folder stands for all of its project's refs.
    pub projects: Vec<(String, PathBuf)>,
    pub external: ExternalIncludes,
}

impl Folders {
    fn folder(&self, project: &str) -> Result<&Path, FileError> {
        let found = self
            .projects
            .iter()
            .find(|(path, _)| path.trim_matches('/').eq_ignore_ascii_case(project));
        found.map(|(_, folder)| folder.as_path()).ok_or_else(|| {
            FileError::Unavailable(format!(
                "without a server, name its checkout: `--project {project}=DIR`"
            ))
        })
    }
}

impl Files for Folders {
    fn resolve(&self, project: &str, _reference: Option<&str>) -> Result<Tree, FileError> {
        self.folder(project).map(|_| working_tree(project))
    }

    fn read(&self, tree: &Tree, path: &str) -> Result<Vec<u8>, FileError> {
        read_below(self.folder(&tree.project)?, path)
    }

    fn paths(&self, tree: &Tree) -> Result<Vec<String>, FileError> {
        let folder = self.folder(&tree.project)?;
        known_to_git(folder)
            .map_or_else(|| walk(folder), Ok)
            .map_err(|error| FileError::Failed(error.to_string()))
    }

    /// One release, so that `~latest` finds the folder.
    fn tags(&self, project: &str) -> Result<Vec<String>, FileError> {
        self.folder(project).map(|_| vec!["0.0.0".to_owned()])
    }

    /// As for the push of a new branch, every `changes` matches.
    fn changed_paths(&self, _compare_to: Option<&str>) -> Result<Option<Vec<String>>, FileError> {
        Ok(None)
    }

    fn last_commit(&self, _path: &str) -> Result<Option<String>, FileError> {
        Ok(None)
    }

    fn remote(&self, url: &str) -> Result<Vec<u8>, FileError> {
        self.external.remote(url)
    }

    fn template(&self, name: &str) -> Result<Vec<u8>, FileError> {
        self.external.template(name)
    }

    fn artifact(&self, _job: &str, _path: &str) -> Result<Vec<u8>, FileError> {
        Err(FileError::Unavailable("artifacts exist only on a server".to_owned()))
    }

    fn out_of_time(&self) -> bool {
        self.external.out_of_time()
    }
}

/// Files on disk belong to no commit.
pub fn working_tree(project: &str) -> Tree {
    Tree { project: project.to_owned(), sha: "0".repeat(40) }
}

/// What a commit of everything would hold: no build output, and nothing that was deleted.
fn known_to_git(folder: &Path) -> Option<Vec<String>> {
    folder.join(".git").exists().then_some(())?;
    let arguments = [
        "-c",
        "core.fsmonitor=false",
        "ls-files",
        "-z",
        "--cached",
        "--others",
        "--exclude-standard",
    ];
    let output = Command::new("git").args(arguments).current_dir(folder).output().ok()?;
    let listing = String::from_utf8_lossy(&output.stdout);
    let present =
        listing.split_terminator('\0').filter(|path| folder.join(path).symlink_metadata().is_ok());
    output.status.success().then(|| present.map(str::to_owned).collect())
}

fn walk(root: &Path) -> io::Result<Vec<String>> {
    let (mut files, mut folders) = (Vec::new(), vec![String::new()]);
    while let Some(folder) = folders.pop() {
        let entries = match fs::read_dir(root.join(&folder)) {
            Err(_) if !folder.is_empty() => continue,
            entries => entries?,
        };
        for entry in entries {
            let entry = entry?;
            let path = format!("{folder}{}", entry.file_name().to_string_lossy());
            if !entry.file_type()?.is_dir() {
                files.push(path);
            } else if entry.file_name() != ".git" {
                folders.push(path + "/");
            }
        }
        if files.len() > MAX_LISTED_FILES {
            return Err(io::Error::other(format!("there are more than {MAX_LISTED_FILES} files")));
        }
    }
    Ok(files)
}
