//! The one place where git is started.

use std::ffi::OsStr;
use std::path::Path;
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::process::{Child, Command};
use tokio::sync::Semaphore;

use super::{GitError, Sha};

const TIMEOUT: Duration = Duration::from_secs(120);
/// Holds the listing of a tree with a million files.
const MAX_OUTPUT: u64 = 256 << 20;
const MAX_STDERR: u64 = 8 << 10;

const SETTINGS: &[&str] = &[
    "core.hooksPath=/dev/null",
    // An acknowledged push or merge survives a power cut.
    "core.fsync=objects,reference",
    // Another replica may hold a ref's lock for a moment.
    "core.filesRefLockTimeout=5000",
    "core.packedRefsTimeout=5000",
    "gc.autoDetach=false",
    // Every push is a pack, and gathering them up should not rewrite a large history each time.
    "gc.bigPackThreshold=256m",
];

/// One run of git, cut off from the configuration and environment of whoever started the server.
pub(super) struct Git {
    name: &'static str,
    command: Command,
    input: Vec<u8>,
    limit: u64,
    timeout: Duration,
    slots: Arc<Semaphore>,
}

pub(super) struct Exit {
    pub code: Option<i32>,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl Git {
    pub fn new(
        git_dir: &Path,
        settings: &[&str],
        name: &'static str,
        slots: Arc<Semaphore>,
    ) -> Self {
        let mut command = Command::new("git");
        command
            .env_clear()
            .envs(std::env::var_os("PATH").map(|path| ("PATH", path)))
            .env("GIT_DIR", git_dir)
            .envs([
                ("GIT_CONFIG_NOSYSTEM", "1"),
                ("GIT_CONFIG_GLOBAL", "/dev/null"),
                ("GIT_ATTR_NOSYSTEM", "1"),
                ("GIT_LITERAL_PATHSPECS", "1"),
                ("GIT_NO_REPLACE_OBJECTS", "1"),
                ("LC_ALL", "C"),
            ])
            .args(SETTINGS.iter().chain(settings).flat_map(|setting| ["-c", setting]))
            .arg(name)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .kill_on_drop(true);
        Self { name, command, input: Vec::new(), limit: MAX_OUTPUT, timeout: TIMEOUT, slots }
    }

    pub fn arg(mut self, arg: impl AsRef<OsStr>) -> Self {
        self.command.arg(arg);
        self
    }

    pub fn args(mut self, args: &[&str]) -> Self {
        self.command.args(args);
        self
    }

    pub fn env(mut self, key: &str, value: &str) -> Self {
        self.command.env(key, value);
        self
    }

    pub fn input(mut self, input: impl Into<Vec<u8>>) -> Self {
        self.input = input.into();
        self
    }

    pub fn limit(mut self, bytes: u64) -> Self {
        self.limit = bytes;
        self
    }

    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// For commands that take lock files: killed halfway, they would leave them behind.
    pub fn outlive_caller(mut self) -> Self {
        self.command.kill_on_drop(false);
        self
    }

    /// Starts git with all three streams piped. The caller bounds how many run and for how long.
    pub fn spawn(mut self) -> Result<Child, GitError> {
        Ok(self.command.spawn()?)
    }

    /// Runs to the end, whatever the exit code.
    pub async fn exit(mut self) -> Result<Exit, GitError> {
        let run = async {
            let _slot = self.slots.acquire().await;
            let mut child = self.command.spawn()?;
            let (stdin, stdout, stderr) =
                (child.stdin.take(), child.stdout.take(), child.stderr.take());
            let write = async {
                if let Some(mut stdin) = stdin {
                    // Git may exit without reading; its exit code then tells why.
                    let _ = stdin.write_all(&self.input).await;
                }
                Ok(())
            };
            let ((), stdout, stderr) =
                tokio::try_join!(write, read_all(stdout, self.limit), read_stderr(stderr))?;
            Ok(Exit { code: child.wait().await?.code(), stdout, stderr })
        };
        tokio::time::timeout(self.timeout, run)
            .await
            .map_err(|_| GitError::TimedOut { command: self.name })?
    }

    pub async fn bytes(self) -> Result<Vec<u8>, GitError> {
        let command = self.name;
        match self.exit().await? {
            Exit { code: Some(0), stdout, .. } => Ok(stdout),
            Exit { stderr, .. } => Err(GitError::Failed { command, stderr }),
        }
    }

    pub async fn run(self) -> Result<(), GitError> {
        self.bytes().await.map(drop)
    }

    pub async fn text(self) -> Result<String, GitError> {
        Ok(String::from_utf8_lossy(&self.bytes().await?).into_owned())
    }

    pub async fn sha(self) -> Result<Sha, GitError> {
        let command = self.name;
        Sha::parse(self.text().await?.trim()).ok_or(GitError::Unreadable { command })
    }

    /// For commands whose exit code 1 means "no": their output, or `None`.
    pub async fn answer(self) -> Result<Option<String>, GitError> {
        let command = self.name;
        match self.exit().await? {
            Exit { code: Some(0), stdout, .. } => {
                Ok(Some(String::from_utf8_lossy(&stdout).into_owned()))
            }
            Exit { code: Some(1), .. } => Ok(None),
            Exit { stderr, .. } => Err(GitError::Failed { command, stderr }),
        }
    }
}

async fn read_all(stream: Option<impl AsyncRead + Unpin>, limit: u64) -> Result<Vec<u8>, GitError> {
    let mut bytes = Vec::new();
    if let Some(stream) = stream {
        stream.take(limit.saturating_add(1)).read_to_end(&mut bytes).await?;
    }
    if bytes.len() as u64 > limit { Err(GitError::TooLarge { limit }) } else { Ok(bytes) }
}

/// Keeps the start, and reads on so that git never blocks on a full pipe.
pub(super) async fn read_stderr(
    stream: Option<impl AsyncRead + Unpin>,
) -> Result<String, GitError> {
    let mut bytes = Vec::new();
    if let Some(mut stream) = stream {
        (&mut stream).take(MAX_STDERR).read_to_end(&mut bytes).await?;
        tokio::io::copy(&mut stream, &mut tokio::io::sink()).await?;
    }
    Ok(String::from_utf8_lossy(&bytes).trim().to_owned())
}
