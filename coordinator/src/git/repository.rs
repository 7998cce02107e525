//! Where repositories live, and their creation, upkeep and removal.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;

use super::command::Git;
use super::{GitError, RefKind};

/// Short commands that run at once; more wait their turn.
const MAX_COMMANDS: usize = 32;
/// Clones, pushes and downloads that run at once. Apart from the above, so that slow clients
/// cannot hold up pipelines and merges.
const MAX_TRANSFERS: usize = 256;
/// `merge-tree --write-tree` merges without a work tree from this version on.
const MIN_VERSION: (u32, u32) = (2, 38);
const CONFIG: &str = "[core]\n\trepositoryformatversion = 0\n\tbare = true\n";

/// The folder with one bare repository per project. Replicas share it.
#[derive(Clone)]
pub struct Repositories {
    root: PathBuf,
    commands: Arc<Semaphore>,
    transfers: Arc<Semaphore>,
    upkeep: Arc<Semaphore>,
}

#[derive(Clone)]
pub struct Repository {
    pub(super) path: PathBuf,
    pub(super) transfers: Arc<Semaphore>,
    commands: Arc<Semaphore>,
    upkeep: Arc<Semaphore>,
}

impl Repositories {
    pub fn new(root: PathBuf) -> Self {
        Self {
            root: std::path::absolute(&root).unwrap_or(root),
            commands: Arc::new(Semaphore::new(MAX_COMMANDS)),
            transfers: Arc::new(Semaphore::new(MAX_TRANSFERS)),
            upkeep: Arc::new(Semaphore::new(1)),
        }
    }

    /// Named by id, so that no name that a user chose is ever part of a path on disk.
    pub fn open(&self, project_id: i64) -> Repository {
        Repository {
            path: self.root.join(format!("{project_id}.git")),
            commands: self.commands.clone(),
            transfers: self.transfers.clone(),
            upkeep: self.upkeep.clone(),
        }
    }

    /// Fails at start-up, and not at the first merge, if git is missing or too old.
    pub async fn check_git(&self) -> Result<(), GitError> {
        let text = Git::new(&self.root, &[], "version", self.commands.clone()).text().await?;
        let mut numbers = text.split([' ', '.', '\n']).filter_map(|part| part.parse::<u32>().ok());
        match numbers.next().zip(numbers.next()) {
            Some(version) if version >= MIN_VERSION => Ok(()),
            _ => Err(GitError::TooOld(text.trim().to_owned())),
        }
    }
}

impl Repository {
    pub(super) fn git(&self, command: &'static str) -> Git {
        self.git_with(&[], command)
    }

    pub(super) fn git_with(&self, settings: &[&str], command: &'static str) -> Git {
        Git::new(&self.path, settings, command, self.commands.clone())
    }

    /// Makes an empty repository. One that is already there belongs to a project that the database
    /// no longer knows, so it is moved aside: neither handed to the new project nor destroyed.
    pub async fn create(&self, default_branch: &str) -> Result<(), GitError> {
        let aside =
            self.path.with_extension(format!("orphan-{}", jiff::Timestamp::now().as_millisecond()));
        if tokio::fs::rename(&self.path, &aside).await.is_ok() {
            tracing::warn!(path = %aside.display(), "moved aside a repository that belongs to no project");
        }
        // The documented layout of a repository is so small that it is written without starting git.
        let (path, head) =
            (self.path.clone(), format!("ref: {}\n", RefKind::Branch.qualify(default_branch)));
        let write = tokio::task::spawn_blocking(move || {
            for folder in ["objects/pack", "refs/heads", "refs/tags"] {
                fs::create_dir_all(path.join(folder))?;
            }
            for (name, content) in [("config", CONFIG), ("HEAD", &head)] {
                let mut file = File::create(path.join(name))?;
                file.write_all(content.as_bytes())?;
                file.sync_all()?;
            }
            io::Result::Ok(())
        });
        Ok(write.await.map_err(io::Error::other)??)
    }

    pub async fn remove(&self) -> Result<(), GitError> {
        match tokio::fs::remove_dir_all(&self.path).await {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error.into()),
            _ => Ok(()),
        }
    }

    /// Sets the branch that a clone checks out.
    pub async fn set_head(&self, branch: &str) -> Result<(), GitError> {
        self.git("symbolic-ref")
            .args(&["HEAD", &RefKind::Branch.qualify(branch)])
            .outlive_caller()
            .run()
            .await
    }

    /// Repacks if git finds it worthwhile. One repository at a time: a later push asks again.
    pub async fn tidy(&self) -> Result<(), GitError> {
        let Ok(_turn) = self.upkeep.try_acquire() else { return Ok(()) };
        self.git("gc")
            .args(&["--auto", "--quiet"])
            .timeout(Duration::from_secs(3600))
            .outlive_caller()
            .run()
            .await
    }
}
