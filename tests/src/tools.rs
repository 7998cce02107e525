//! Finding and running programs.

use std::{
    env,
    io::Write,
    path::{Path, PathBuf},
    process::{Output, Stdio},
};

use crate::DEADLINE;

pub fn router_bin() -> PathBuf {
    built("ci-router", "E2E_ROUTER_BIN")
}

pub fn coordinator_bin() -> PathBuf {
    built("ci-coordinator", "E2E_COORDINATOR_BIN")
}

/// Cargo puts tests and examples one folder below the programs.
fn built(name: &str, variable: &str) -> PathBuf {
    if let Some(path) = env::var_os(variable) {
        return path.into();
    }
    let this = env::current_exe().expect("the path of this program");
    let mut nearby = this.ancestors().skip(1).take(2).map(|folder| folder.join(name));
    nearby.find(|path| path.is_file()).unwrap_or_else(|| {
        panic!("{name} is not built: run `cargo build --workspace`, or set {variable}")
    })
}

/// A program on `PATH`, or where Debian hides PostgreSQL's.
pub fn find_tool(name: &str) -> Option<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    let versions = Path::new("/usr/lib/postgresql").read_dir().into_iter().flatten().flatten();
    let folders = env::split_paths(&path).chain(versions.map(|entry| entry.path().join("bin")));
    folders.map(|folder| folder.join(name)).find(|path| path.is_file())
}

pub(crate) fn tool(name: &str) -> PathBuf {
    find_tool(name).unwrap_or_else(|| panic!("{name} is not installed; tests/run installs it"))
}

/// Whether all these programs are installed. If not, the story says that it is skipped and should
/// return; under `CI=true` it fails instead.
pub fn available(tools: &[&str]) -> bool {
    let Some(missing) = tools.iter().find(|name| find_tool(name).is_none()) else { return true };
    assert!(env::var("CI").as_deref() != Ok("true"), "{missing} is not installed, and CI=true");
    skip(&format!("{missing} is not installed"));
    false
}

/// Says that the current story is skipped, where the test runner does not capture it.
pub fn skip(reason: &str) {
    let line =
        format!("SKIPPED {}: {reason}\n", std::thread::current().name().unwrap_or("a story"));
    let _ = std::io::stderr().write_all(line.as_bytes());
}

/// Runs a command to its end, whatever its exit status.
pub async fn run(command: &mut tokio::process::Command) -> Output {
    let program = command.as_std().get_program().to_owned();
    let output = command.stdin(Stdio::null()).kill_on_drop(true).output();
    match tokio::time::timeout(DEADLINE, output).await {
        Ok(output) => output.unwrap_or_else(|error| panic!("cannot run {program:?}: {error}")),
        Err(_) => panic!("{program:?} did not end within {DEADLINE:?}"),
    }
}

/// Runs a command that must succeed, and returns what it printed.
pub(crate) async fn run_ok(command: &mut tokio::process::Command) -> String {
    let output = run(command).await;
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{:?} failed: {errors}", command.as_std());
    String::from_utf8_lossy(&output.stdout).trim_end().to_owned()
}

pub(crate) fn temp_dir(name: &str) -> tempfile::TempDir {
    tempfile::Builder::new().prefix(&format!("{name}-")).tempdir().expect("a temporary folder")
}
