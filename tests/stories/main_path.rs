//! The whole way of a job: push, pipeline, router, runner, and back.

use std::{collections::BTreeSet, time::Duration};

use ci_proto::JobId;
use ci_tests::{
    Coordinator, Launch, Project, coordinator_bin, router_bin,
    shell::ShellRunner,
    sim::{Fleet, Kind, Work},
    stays, until,
};
use jiff::Timestamp;
use serde_json::Value;

const ONE_JOB: &str = "test:\n  script: echo started at $CI_JOB_STARTED_AT\n";

const BUILD_AND_TEST: &str = r#"
stages: [build, test]
variables: { GREETING: hello }
build:
  stage: build
  script: ["mkdir out", "tr a-z A-Z < source.txt > out/built.txt", "echo token $CI_JOB_TOKEN"]
  artifacts: { paths: [out/] }
test:
  stage: test
  script: ["echo $GREETING $(cat out/built.txt)"]
flaky:
  stage: test
  script: exit 3
  after_script: ["echo cleaning up after $CI_JOB_STATUS"]
  allow_failure: true
"#;

async fn push_and_expect_success(app: &Project) {
    let repo = app.repo().await;
    let files = [(".gitlab-ci.yml", BUILD_AND_TEST), ("source.txt", "world")];
    let sha = repo.commit("Add a pipeline", &files).await;
    repo.push().await;
    let pipeline = app.pipeline_for(&sha).await;
    app.wait_for_pipeline(pipeline, "success").await;

    let log = async |name| app.log(&app.job_named(pipeline, name).await["id"]).await;
    assert!(log("build").await.contains("\ntoken [MASKED]\n"));
    assert!(log("test").await.contains("\nhello WORLD\n"));
    assert!(log("flaky").await.contains("\ncleaning up after failed\n"));
    assert_eq!(app.job_named(pipeline, "flaky").await["failure_reason"], "script_failure");
}

async fn only_job(app: &Project, yaml: &str) -> Value {
    let pipeline = app.run(yaml).await;
    app.job_named(pipeline, "test").await["id"].clone()
}

fn time(value: &Value) -> Timestamp {
    value.as_str().expect("a time").parse().unwrap()
}

#[tokio::test]
async fn a_push_runs_through_the_router() {
    for flags in [&[][..], &["--no-two-phase"]] {
        let server = Coordinator::config().args(flags).start().await;
        let router = server.router().await.start().await;
        let _runner = Launch::new(env!("CARGO_BIN_EXE_ci-shell-runner"))
            .args(["--url", router.url().as_str(), "--concurrency", "2", "--prepare", "true"])
            .env("CI_SHELL_RUNNER_TOKEN", router.token().expose())
            .spawn("shell-runner");
        push_and_expect_success(&server.project("team/app").await).await;
    }
}

#[tokio::test]
async fn a_push_runs_without_the_router() {
    let server = Coordinator::start().await;
    let _runner = ShellRunner::new(&server.url(), &server.runner_token(Value::Null).await).spawn();
    push_and_expect_success(&server.project("team/app").await).await;
}

#[tokio::test]
async fn a_job_held_for_several_ack_timeouts_starts_when_it_is_accepted() {
    let server = Coordinator::config().args(&["--ack-timeout", "2s"]).start().await;
    let router = server.router().await.start().await;
    let app = server.project("team/app").await;
    let id = only_job(&app, ONE_JOB).await;
    app.wait_for_job(&id, "waiting_for_runner_ack").await;
    stays("the job waits, with no clock running", Duration::from_secs(7), async || {
        let job = app.job(&id).await;
        job["status"] == "waiting_for_runner_ack" && job["started_at"].is_null()
    })
    .await;

    let mut job = router.runner(Kind::Negotiating).take().await;
    assert_eq!(job.keep_alive().await.status(), 200);
    let before = Timestamp::now().as_millisecond();
    let refreshed = job.accept_with_metadata().await.payload().unwrap();
    let after = Timestamp::now().as_millisecond();

    let started_at = time(&app.job(&id).await["started_at"]);
    assert!((before..=after).contains(&started_at.as_millisecond()), "{started_at}");
    job.payload = refreshed;
    let told = time(&job.variable("CI_JOB_STARTED_AT").into());
    assert_eq!(told.as_second(), started_at.as_second());
    job.complete("done\n").await;
    app.wait_for_job(&id, "success").await;
}

#[tokio::test]
async fn a_runner_that_vanishes_while_preparing_costs_no_job() {
    let server = Coordinator::start().await;
    let router = server.router().await.dispatch("accept_timeout = '2s'").start().await;
    let app = server.project("team/app").await;
    let id = only_job(&app, ONE_JOB).await;

    let preparing = router.dir().join("preparing");
    let doomed = ShellRunner::new(&router.url(), &router.token())
        .prepare(&format!("touch '{}'; sleep 600", preparing.display()))
        .keep_alive(Duration::from_millis(100))
        .spawn();
    until("the first runner to prepare", async || preparing.exists()).await;
    let _healthy = ShellRunner::new(&router.url(), &router.token()).named("healthy").spawn();
    stays("keep-alives hold the offer", Duration::from_secs(3), async || {
        app.job(&id).await["status"] == "waiting_for_runner_ack"
    })
    .await;

    drop(doomed);
    app.wait_for_job(&id, "success").await;
    let log = app.log(&id).await;
    assert!(log.contains("on healthy\n") && log.contains("\nstarted at 2"), "{log}");
    assert_eq!(app.api.list("/jobs").await.len(), 1, "the job was retried");
}

#[tokio::test]
async fn a_runner_that_cannot_prepare_declines_and_another_runs_the_job() {
    let server = Coordinator::start().await;
    let router = server.router().await.start().await;
    let app = server.project("team/app").await;
    let id = only_job(&app, ONE_JOB).await;

    let tried = router.dir().join("tried");
    let no_capacity = format!("touch '{}'; false", tried.display());
    let _full = ShellRunner::new(&router.url(), &router.token()).prepare(&no_capacity).spawn();
    until("the first runner to try", async || tried.exists()).await;
    let _free = ShellRunner::new(&router.url(), &router.token()).named("free").spawn();
    app.wait_for_job(&id, "success").await;
    assert!(app.log(&id).await.contains("on free\n"));
}

#[tokio::test]
async fn canceling_stops_the_script_and_runs_after_script() {
    let server = Coordinator::start().await;
    let router = server.router().await.start().await;
    let _runner = ShellRunner::new(&router.url(), &router.token()).spawn();
    let app = server.project("team/app").await;
    let id = only_job(&app, "test: { script: sleep 600, after_script: echo tidied }").await;
    until("the script to run", async || app.log(&id).await.contains("$ sleep 600")).await;

    app.api.post(&format!("/jobs/{id}/cancel"), Value::Null).await;
    app.wait_for_job(&id, "canceled").await;
    assert!(app.log(&id).await.contains("\ntidied\n"));
}

#[tokio::test]
async fn fifty_runners_racing_for_500_jobs_run_each_once() {
    let server = Coordinator::start().await;
    let router = server.router().await.start().await;
    let fleet = Fleet::start(&[router.url()], &router.token(), Work::by(50));
    let mut pipelines = Vec::new();
    for team in 1..=5 {
        let app = server.project(&format!("team-{team}/app")).await;
        pipelines.push((app.run("test: { script: 'true', parallel: 100 }").await, app));
    }
    let history = fleet.wait_for_results(500).await;

    let mut on_server = BTreeSet::new();
    for (pipeline, app) in pipelines {
        app.wait_for_pipeline(pipeline, "success").await;
        for job in app.api.list("/jobs").await {
            let id = JobId(job["id"].as_u64().unwrap());
            assert_eq!(app.log(id).await.as_bytes(), history.log(id), "job {id}");
            on_server.insert(id);
        }
    }
    assert_eq!((history.accepted().len(), on_server.len()), (500, 500));
    assert_eq!(BTreeSet::from_iter(history.accepted()), on_server);
}

#[tokio::test]
async fn the_demo_shows_shorter_waits_for_the_small_teams() {
    let demo = Launch::new(env!("CARGO_BIN_EXE_ci-demo"))
        .env("E2E_ROUTER_BIN", router_bin())
        .env("E2E_COORDINATOR_BIN", coordinator_bin());
    // The demo has a time limit of its own.
    let output = tokio::process::Command::from(demo.command()).output().await.unwrap();
    let text = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success(), "{text}{}", String::from_utf8_lossy(&output.stderr));
    assert!(text.contains("Dashboard: http://127.0.0.1:"), "{text}");
    for team in ["web", "mobile"] {
        let row = text.lines().rfind(|line| line.trim_start().starts_with(team)).unwrap();
        let numbers: Vec<f64> = row.split(' ').filter_map(|word| word.parse().ok()).collect();
        let [_jobs, direct, _, routed, _] = numbers[..] else { panic!("{text}") };
        assert!(routed < direct, "{text}");
    }
}
