//! The shell runner as a program.

use std::{num::NonZeroUsize, time::Duration};

use ci_proto::{Client, Token};
use ci_tests::shell::ShellRunner;
use clap::Parser;
use tokio::signal::unix::{SignalKind, signal};
use url::Url;

/// Runs CI jobs in a shell on this machine, with two-phase commit and no isolation.
#[derive(Parser)]
#[command(name = "ci-shell-runner", version)]
struct Args {
    /// The router or the server
    #[arg(long, env = "CI_SHELL_RUNNER_URL")]
    url: Url,
    /// The runner's token
    #[arg(long, env = "CI_SHELL_RUNNER_TOKEN", hide_env_values = true)]
    token: String,
    /// The name that the server sees [default: a random one]
    #[arg(long)]
    name: Option<String>,
    /// How many jobs run at once
    #[arg(long, default_value = "1")]
    concurrency: NonZeroUsize,
    /// A shell command to run before accepting each job; if it fails, the job is declined
    #[arg(long, value_name = "COMMAND")]
    prepare: Option<String>,
    /// The longest silence about a job
    #[arg(long, value_name = "SECONDS", default_value_t = 10)]
    keep_alive: u64,
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let args = Args::parse();
    tracing_subscriber::fmt().with_target(false).with_writer(std::io::stderr).init();
    let client = Client::new(reqwest::Client::builder().build()?, &args.url);
    let mut runner = ShellRunner::over(client, &Token::new(args.token))
        .concurrency(args.concurrency.get())
        .keep_alive(Duration::from_secs(args.keep_alive.max(1)));
    if let Some(name) = &args.name {
        runner = runner.named(name);
    }
    if let Some(command) = &args.prepare {
        runner = runner.prepare(command);
    }
    // Returning drops the jobs, which kills their processes.
    let mut terminate = signal(SignalKind::terminate())?;
    tokio::select! {
        stopped = runner.run() => stopped,
        _ = tokio::signal::ctrl_c() => Ok(()),
        _ = terminate.recv() => Ok(()),
    }
}
