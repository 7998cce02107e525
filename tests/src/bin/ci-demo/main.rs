//! `cargo demo`: three teams share four runners, without the router and with it.

mod programs;
mod report;
mod round;

use std::time::Duration;

use anyhow::Context;
use ci_proto::Token;
use ci_tests::{Coordinator, Router};
use clap::Parser;
use round::{RUNNERS, Round, TEAMS};

/// Both rounds together take less than a minute. This only ends a demo that is stuck.
const TIME_LIMIT: Duration = Duration::from_secs(240);

/// Shows what the router does for teams that share runners with one that floods the queue.
#[derive(Parser)]
#[command(name = "cargo demo", bin_name = "cargo demo")]
struct Args {
    /// Leave everything running until Ctrl-C, and print the addresses and tokens
    #[arg(long)]
    keep: bool,
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let args = Args::parse();
    programs::build()?;
    // Dropping the demo stops its programs and removes their folders.
    tokio::select! {
        ended = demo(args.keep) => ended,
        _ = tokio::signal::ctrl_c() => Ok(()),
    }
}

async fn demo(keep: bool) -> anyhow::Result<()> {
    let deadline = tokio::time::Instant::now() + TIME_LIMIT;
    let too_slow = "the demo did not finish within four minutes; is the machine busy?";
    let [flood, second, third] = TEAMS;
    println!(
        "Three teams share {RUNNERS} runners. {} pushes {} jobs, then {} pushes {} and {} {}.",
        flood.name, flood.jobs, second.name, second.jobs, third.name, third.jobs
    );

    // Whoever has these tokens can run commands on this machine, so they are not the tests' own.
    let server_config = Coordinator::config().root_token(&Token::generate("glpat-"));
    let group_token = Token::generate("glrt-");

    println!("\n1. The runners poll a first-in, first-out server directly.");
    let server = server_config.clone().args(&["--no-two-phase"]).start().await;
    let token = server.runner_token(serde_json::Value::Null).await;
    let round = Round::prepare(&server, &server.url(), &token).await;
    let direct = tokio::time::timeout_at(deadline, round.play()).await.context(too_slow)??;
    drop((round, server));

    println!("\n2. The same runners poll the router.");
    let server = server_config.start().await;
    let router = server.router().await.group_token(&group_token).start().await;
    println!("   Dashboard: {}", router.admin_url());
    let round = Round::prepare(&server, &router.url(), &router.token()).await;
    let routed = tokio::time::timeout_at(deadline, round.play()).await.context(too_slow)??;

    println!("\n{}", report::table(&direct, &routed));
    if keep {
        print_addresses(&server, &router, &round);
        std::future::pending::<()>().await;
    }
    println!("`cargo demo --keep` leaves it all running, to look around and push your own jobs.");
    Ok(())
}

fn print_addresses(server: &Coordinator, router: &Router, round: &Round) {
    println!("Everything keeps running until you press Ctrl-C.\n");
    println!("  Dashboard     {}", router.admin_url());
    println!("  Router        {}  runner token {}", router.url(), router.token().expose());
    println!("  Coordinator   {}  root's token {}", server.url(), server.root_token().expose());
    println!("  Settings      {}", router.config_path().display());
    for project in round.projects() {
        println!("  git clone {}", project.git_url);
    }
}
