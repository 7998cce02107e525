//! Holds a coordinator still just before or after it moves `main`, so that a story can kill it there.

use std::os::unix::fs::PermissionsExt;
use std::{env, fs};

use ci_tests::{Coordinator, CoordinatorConfig, find_tool, until};
use tempfile::TempDir;

/// Stands in for git on the coordinator's `PATH`.
const SCRIPT: &str = r#"#!/bin/sh
folder=${0%/*}
stall() {
    mv "$folder/$1" "$folder/stalled" 2>/dev/null || return 0
    while [ -e "$folder/stalled" ]; do sleep 0.05; done
    exit 1
}
case " $* " in *" update-ref "*) ;; *) exec "$folder/real/git" "$@" ;; esac
input=$(cat)
case $input in *" refs/heads/main "*) stall before ;; esac
printf '%s\n' "$input" | "$folder/real/git" "$@" || exit
case $input in *" refs/heads/main "*) stall after ;; esac
"#;

#[derive(Clone, Copy, Debug)]
pub enum Moment {
    BeforeMainMoves,
    AfterMainMoves,
}

pub struct StallingGit(TempDir);

impl StallingGit {
    pub fn new() -> Self {
        let folder = TempDir::new().unwrap();
        let script = folder.path().join("git");
        fs::create_dir(folder.path().join("real")).unwrap();
        std::os::unix::fs::symlink(find_tool("git").unwrap(), folder.path().join("real/git"))
            .unwrap();
        fs::write(&script, SCRIPT).unwrap();
        fs::set_permissions(script, fs::Permissions::from_mode(0o755)).unwrap();
        Self(folder)
    }

    pub fn coordinator(&self) -> CoordinatorConfig {
        Coordinator::config()
            .env("PATH", &format!("{}:{}", self.0.path().display(), env::var("PATH").unwrap()))
    }

    /// Once, the next time that the moment comes.
    pub fn stall_at(&self, moment: Moment) {
        let name = match moment {
            Moment::BeforeMainMoves => "before",
            Moment::AfterMainMoves => "after",
        };
        fs::write(self.0.path().join(name), "").unwrap();
    }

    pub fn disarm(&self) {
        for name in ["before", "after"] {
            let _ = fs::remove_file(self.0.path().join(name));
        }
    }

    pub fn is_stalled(&self) -> bool {
        self.0.path().join("stalled").exists()
    }

    /// Waits for the stall, kills the coordinator in it, and starts it again.
    pub async fn crash(&self, server: &mut Coordinator) {
        until("git to stall", async || self.is_stalled()).await;
        server.kill();
        fs::remove_file(self.0.path().join("stalled")).unwrap();
        server.restart().await;
    }
}
