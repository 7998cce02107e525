//! A working copy, driven with the real `git`.

use std::{fs, path::Path, process::Output};

use tempfile::TempDir;
use tokio::process::Command;

use crate::{
    Launch,
    tools::{run, run_ok, temp_dir},
};

pub struct Repo {
    dir: TempDir,
}

impl Repo {
    /// An empty repository on `main`, whose `origin` is `url`.
    pub async fn init(url: &str) -> Self {
        let repo = Self { dir: temp_dir("repo") };
        repo.git(&["init", "--quiet", "--initial-branch=main"]).await;
        repo.git(&["remote", "add", "origin", url]).await;
        repo
    }

    pub async fn clone_from(url: &str) -> Self {
        let repo = Self { dir: temp_dir("repo") };
        repo.git(&["clone", "--quiet", url, "."]).await;
        repo
    }

    pub fn path(&self) -> &Path {
        self.dir.path()
    }

    /// Writes the files, commits all changes, and returns the commit's id.
    pub async fn commit(&self, message: &str, files: &[(&str, &str)]) -> String {
        for (name, content) in files {
            let path = self.path().join(name);
            fs::create_dir_all(path.parent().expect("a folder")).expect("the file's folder");
            fs::write(path, content).expect("a writable file");
        }
        self.git(&["add", "--all"]).await;
        self.git(&["commit", "--quiet", "--allow-empty", "--message", message]).await;
        self.git(&["rev-parse", "HEAD"]).await
    }

    /// Pushes the current branch.
    pub async fn push(&self) {
        self.git(&["push", "--quiet", "origin", "HEAD"]).await;
    }

    /// Runs a command that must succeed, and returns its output.
    pub async fn git(&self, args: &[&str]) -> String {
        run_ok(&mut self.command(args)).await
    }

    pub async fn try_git(&self, args: &[&str]) -> Output {
        run(&mut self.command(args)).await
    }

    /// The user's own configuration and credentials play no part.
    fn command(&self, args: &[&str]) -> Command {
        let mut command = Command::from(Launch::new("git").args(args).command());
        command.current_dir(self.path()).envs([
            ("GIT_CONFIG_GLOBAL", "/dev/null"),
            ("GIT_CONFIG_NOSYSTEM", "1"),
            ("GIT_TERMINAL_PROMPT", "0"),
            ("GIT_AUTHOR_NAME", "Test"),
            ("GIT_AUTHOR_EMAIL", "test@example.com"),
            ("GIT_COMMITTER_NAME", "Test"),
            ("GIT_COMMITTER_EMAIL", "test@example.com"),
        ]);
        command
    }
}
