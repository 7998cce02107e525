//! Jobs that nobody takes or finishes.

use ci_proto::JobStatus::Failed;
use ci_tests::sim::Kind;
use ci_tests::until;
use serde_json::Value;

use super::{expect, jobs, pending, prompt};

#[tokio::test]
async fn a_job_past_its_timeout_fails_and_a_waiting_one_spends_none() {
    let yaml = "waits: {script: x, timeout: 1s}\nruns: {script: x, timeout: 1s}";
    let (server, app, _) = pending(&["--timeout-grace", "500ms"], yaml).await;
    let runner = server.runner(Kind::Negotiating).await;
    let (waiting, running) = (runner.take().await, runner.start().await);
    assert_eq!(
        app.wait_for_job(running.id(), "failed").await["failure_reason"],
        "job_execution_timeout"
    );
    expect(running.succeed().await, 403, Failed);
    assert_eq!(app.job(waiting.id()).await["status"], "waiting_for_runner_ack");
}

#[tokio::test]
async fn a_silent_job_ends_and_one_that_logs_runs_on() {
    let (server, app, _) = pending(&["--silence-timeout", "6s"], &jobs(3)).await;
    let runner = server.runner(Kind::Modern).await;
    let (mut lively, canceling, silent) =
        (runner.start().await, runner.start().await, runner.start().await);
    app.api.post(&format!("/jobs/{}/cancel", canceling.id()), Value::Null).await;
    until("the silent jobs to end", async || {
        assert_eq!(lively.log(".").await.status(), 202);
        app.job(canceling.id()).await["status"] == "canceled"
    })
    .await;
    assert_eq!(
        app.wait_for_job(silent.id(), "failed").await["failure_reason"],
        "stuck_or_timeout_failure"
    );
}

#[tokio::test]
async fn a_job_that_no_runner_matches_fails_before_one_that_merely_waits() {
    let server = ci_tests::Coordinator::config()
        .args(&["--unmatched-timeout", "500ms", "--pending-timeout", "6s"])
        .start()
        .await;
    prompt(&server, Kind::Modern, Value::Null).await.poll().await;
    let app = server.project("team/app").await;
    let pipeline = app.run("waits: {script: x}\nexotic: {script: x, tags: [mainframe]}").await;
    app.wait_for_pipeline(pipeline, "failed").await;
    let (waits, exotic) =
        (app.job_named(pipeline, "waits").await, app.job_named(pipeline, "exotic").await);
    assert_eq!(exotic["failure_reason"], "stuck_or_timeout_failure");
    let queued = |job: &Value| job["queued_duration"].as_f64().unwrap();
    assert!(queued(&exotic) < 6.0 && queued(&waits) >= 6.0, "{exotic} {waits}");
}
