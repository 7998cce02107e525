//! Work that one command does from start to end.

use std::{path::Path, time::Instant};

use ci_tests::{coordinator_bin, find_tool, router_bin, run};
use serde_json::Value;
use tokio::process::Command;

use crate::{
    Size,
    figure::{Figure, Target, Unit, grouped},
    load::Latencies,
};

/// What the generated jobs extend.
const TEMPLATES: &str = r#"
stages: [build, test, deploy]
default: { image: "debian:stable", interruptible: true, retry: 1 }
.base:
  before_script: [./ci/prepare]
  cache: { key: $CI_JOB_NAME, paths: [cache/] }
  rules:
    - { if: '$CI_PIPELINE_SOURCE == "schedule" && $NIGHTLY != "yes"', when: never }
    - if: '$CI_COMMIT_BRANCH =~ /^(main|release-.*)$/ || $CI_MERGE_REQUEST_IID'
.build: { extends: .base, stage: build, script: [make], artifacts: { paths: [out/], expire_in: 1 day } }
.test: { extends: .base, stage: test, script: [!reference [.build, script], make test] }
.deploy: { extends: .base, stage: deploy, script: [make deploy] }
"#;

async fn printed(command: &mut Command) -> Vec<u8> {
    let output = run(command).await;
    assert!(
        output.status.success(),
        "{:?}: {}",
        command.as_std(),
        String::from_utf8_lossy(&output.stderr)
    );
    output.stdout
}

pub async fn decision(size: Size) -> Vec<Figure> {
    let (jobs, shares) = (size.of(100_000), size.of(10_000));
    let work =
        format!("One scheduling decision, {} jobs in {} shares", grouped(jobs), grouped(shares));
    let figure = Figure::new(work, Unit::Seconds, time_decision(jobs, shares).await);
    vec![
        figure
            .beside("1,000 in 100", time_decision(1000, 100).await)
            .target(Target::AtMostTimes(3.0)),
    ]
}

/// The median of three runs.
async fn time_decision(jobs: usize, shares: usize) -> f64 {
    let mut command = Command::new(router_bin());
    command.args(["simulate", "--time-decisions", &format!("{jobs},{shares}")]);
    let mut times = Vec::new();
    for _ in 0..3 {
        let report: Value = serde_json::from_slice(&printed(&mut command).await).expect("JSON");
        times.push(report["nanos_per_decision"].as_f64().expect("a time") / 1e9);
    }
    times.sort_by(f64::total_cmp);
    times[1]
}

pub async fn lint() -> Vec<Figure> {
    let folder = tempfile::tempdir().expect("a folder");
    let sample = std::env::var_os("LINT_SAMPLE").filter(|path| !path.is_empty());
    if let Some(sample) = &sample {
        printed(Command::new("cp").arg("-R").arg(Path::new(sample).join(".")).arg(folder.path()))
            .await;
    } else {
        std::fs::write(folder.path().join(".gitlab-ci.yml"), generated()).expect("a file");
    }
    // gitlab-ci-local asks git about the commit and the remote; it contacts neither.
    let commit = "rm -rf .git && git init -q -b main && git add . && git remote add origin http://127.0.0.1/team/app.git \
                  && git -c user.name=bench -c user.email=bench@example.com commit -qm Start";
    printed(Command::new("sh").args(["-c", commit]).current_dir(&folder)).await;

    let answer =
        printed(Command::new(coordinator_bin()).args(["lint", "--json"]).current_dir(&folder))
            .await;
    let answer: Value = serde_json::from_slice(&answer).expect("JSON");
    let jobs = answer["jobs"].as_array().expect("jobs").len();
    let kind = if sample.is_some() { "real" } else { "generated" };

    let ours = time_command(&coordinator_bin(), &["lint", "--json"], folder.path(), 21).await;
    let mut theirs = None;
    if let Some(peer) = find_tool("gitlab-ci-local") {
        theirs = Some(time_command(&peer, &["--list-json"], folder.path(), 5).await);
    }
    let figure = Figure::new(
        format!("Lint of a {kind} configuration of {jobs} jobs, median"),
        Unit::Seconds,
        ours,
    );
    vec![figure.beside("gitlab-ci-local", theirs).target(Target::AtMostTimes(1.0 / 40.0))]
}

/// Fifty targets, each built, tested and deployed.
fn generated() -> String {
    let target = |n| {
        format!(
            "build-{n}: {{ extends: .build, variables: {{ TARGET: t{n} }} }}\n\
             test-{n}: {{ extends: .test, needs: [build-{n}] }}\n\
             deploy-{n}: {{ extends: .deploy, needs: [build-{n}, test-{n}] }}\n"
        )
    };
    TEMPLATES.to_owned() + &(0..50).map(target).collect::<String>()
}

async fn time_command(program: &Path, args: &[&str], folder: &Path, runs: usize) -> f64 {
    let mut latencies = Latencies::new();
    for _ in 0..runs {
        let started = Instant::now();
        printed(Command::new(program).args(args).current_dir(folder)).await;
        latencies.record(started.elapsed());
    }
    latencies.percentile(50.0)
}
