//! Building the two programs that the demo runs.

use std::{env, path::Path, process::Command};

use anyhow::{Context, ensure};

/// What `cargo run` sets for this program. Some build scripts watch these variables, and would
/// run again if the inner Cargo saw them.
const SET_BY_CARGO_RUN: [&str; 4] = ["CARGO_PKG_", "CARGO_MANIFEST_", "CARGO_BIN_", "CARGO_CRATE_"];

/// Builds the workspace's programs beside this one, if Cargo started it.
pub fn build() -> anyhow::Result<()> {
    let (Some(cargo), Some(package)) = (env::var_os("CARGO"), env::var_os("CARGO_MANIFEST_DIR"))
    else {
        return Ok(());
    };
    if env::var_os("E2E_ROUTER_BIN").is_some() && env::var_os("E2E_COORDINATOR_BIN").is_some() {
        return Ok(());
    }
    let mut command = Command::new(cargo);
    command.args(["build", "--workspace", "--bins", "--manifest-path"]);
    command.arg(Path::new(&package).join("Cargo.toml"));
    command.args((!cfg!(debug_assertions)).then_some("--release"));
    for (name, _) in env::vars_os() {
        if SET_BY_CARGO_RUN.iter().any(|prefix| name.to_string_lossy().starts_with(prefix)) {
            command.env_remove(name);
        }
    }
    ensure!(command.status().context("cannot run cargo")?.success(), "the build failed");
    Ok(())
}
