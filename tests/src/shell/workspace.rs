//! A job's folder and environment, and the scripts that run there.

use std::{
    collections::BTreeMap,
    env, fs, io,
    path::{Path, PathBuf},
    process::Stdio,
};

use anyhow::Context;
use ci_proto::{GitInfo, JobPayload};
use rustix::process::{Pid, Signal, kill_process_group};
use tempfile::TempDir;
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, BufReader},
    process::{Child, Command},
};

use super::log::Log;

const MAX_LINE_BYTES: u64 = 1 << 20;

/// A process and all that it starts. Dropping it kills them.
pub(super) struct Group {
    pub leader: Child,
    id: Option<Pid>,
}

impl Group {
    pub fn spawn(command: &mut Command) -> io::Result<Self> {
        let leader = command.process_group(0).spawn()?;
        let id = leader.id().and_then(|id| Pid::from_raw(id.try_into().ok()?));
        Ok(Self { leader, id })
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        let _ = self.id.map(|id| kill_process_group(id, Signal::KILL));
    }
}

pub(super) struct Workspace {
    project_dir: PathBuf,
    env: BTreeMap<String, String>,
    _root: TempDir,
}

impl Workspace {
    pub fn create(job: &JobPayload) -> anyhow::Result<Self> {
        let root = tempfile::Builder::new().prefix("job-").tempdir()?;
        let project_dir = root.path().join("project");
        fs::create_dir(&project_dir)?;
        let mut env = BTreeMap::from([
            ("PATH".to_owned(), env::var("PATH").unwrap_or_default()),
            ("HOME".to_owned(), root.path().display().to_string()),
            ("CI_PROJECT_DIR".to_owned(), project_dir.display().to_string()),
            ("GIT_TERMINAL_PROMPT".to_owned(), "0".to_owned()),
        ]);
        for (index, variable) in job.variables().into_iter().enumerate() {
            let mut value =
                if variable.raw { variable.value } else { expand(&variable.value, &env) };
            if variable.file {
                let path = root.path().join(format!("variable-{index}"));
                fs::write(&path, value)?;
                value = path.display().to_string();
            }
            env.insert(variable.key, value);
        }
        Ok(Self { project_dir, env, _root: root })
    }

    pub fn project_dir(&self) -> &Path {
        &self.project_dir
    }

    pub fn variable(&self, key: &str) -> Option<&str> {
        self.env.get(key).map(String::as_str)
    }

    pub fn set_variable(&mut self, key: &str, value: &str) {
        self.env.insert(key.to_owned(), value.to_owned());
    }

    pub fn expand(&self, text: &str) -> String {
        expand(text, &self.env)
    }

    /// Runs a job's lines, showing each, until one fails. Returns the exit code.
    pub async fn run_lines(&self, lines: &[String], log: &Log) -> anyhow::Result<i32> {
        let shown = |line: &String| format!("printf '$ %s\\n' {}\n{line}\n", quote(line));
        self.run(&lines.iter().map(shown).collect::<String>(), log).await
    }

    pub async fn check_out(&self, git: &GitInfo, log: &Log) -> anyhow::Result<i32> {
        let depth = if git.depth > 0 { format!("--depth {}", git.depth) } else { String::new() };
        let refspecs: Vec<_> = git.refspecs.iter().map(|refspec| quote(refspec)).collect();
        let (url, sha, refspecs) = (quote(&git.repo_url), quote(&git.sha), refspecs.join(" "));
        let script = format!(
            "git init --quiet --template= --initial-branch=main\n\
             git remote add origin {url}\n\
             git -c maintenance.auto=false fetch --quiet {depth} origin {refspecs}\n\
             git checkout --quiet --detach {sha}\n"
        );
        self.run(&script, log).await
    }

    async fn run(&self, script: &str, log: &Log) -> anyhow::Result<i32> {
        let mut command = Command::new("sh");
        command.args(["-ec", &format!("exec 2>&1\n{script}")]).current_dir(&self.project_dir);
        command.env_clear().envs(&self.env).stdin(Stdio::null()).stdout(Stdio::piped());
        let mut group = Group::spawn(&mut command).context("cannot start a shell")?;
        let mut output = BufReader::new(group.leader.stdout.take().context("no output")?);
        let copy = async {
            let mut line = Vec::new();
            while (&mut output).take(MAX_LINE_BYTES).read_until(b'\n', &mut line).await? > 0 {
                log.write(&String::from_utf8_lossy(&std::mem::take(&mut line)));
            }
            Ok(())
        };
        // The group is dropped when the shell ends, or what it left behind would hold the pipe.
        let wait = async move {
            let mut group = group;
            group.leader.wait().await
        };
        let ((), status) = tokio::try_join!(copy, wait)?;
        Ok(status.code().unwrap_or(1))
    }
}

fn quote(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}

/// Replaces `$NAME` and `${NAME}`; `$$` is a dollar sign.
fn expand(mut text: &str, env: &BTreeMap<String, String>) -> String {
    let mut expanded = String::new();
    while let Some((before, after)) = text.split_once('$') {
        expanded.push_str(before);
        let plain = after.find(|c: char| c != '_' && !c.is_ascii_alphanumeric());
        let braced = after.strip_prefix('{').and_then(|inner| inner.split_once('}'));
        let (name, rest) = braced.unwrap_or_else(|| after.split_at(plain.unwrap_or(after.len())));
        if name.is_empty() {
            expanded.push('$');
            text = rest.strip_prefix('$').unwrap_or(rest);
        } else {
            expanded.push_str(env.get(name).map_or("", String::as_str));
            text = rest;
        }
    }
    expanded + text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn references_are_expanded() {
        let env = BTreeMap::from([("A".to_owned(), "1".to_owned())]);
        assert_eq!(expand("$A-${A}x-$Ax-$$A-$", &env), "1-1x--$A-$");
    }
}
