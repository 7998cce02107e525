//! One story for each row of the table in docs/two-phase-commit.md.

use std::time::Duration;

use ci_proto::JobStatus::{
    Canceled, Canceling, Failed, Pending, Running, Success, WaitingForRunnerAck as Waiting,
};
use ci_proto::{FailureReason, ProvisioningStatus, VerifyRequest};
use ci_tests::sim::{Kind, SimJob};
use ci_tests::{Coordinator, stays};
use serde_json::{Value, json};

use super::{expect, jobs, operations, pending, prompt, upload};

#[tokio::test]
async fn either_feature_opts_in_and_other_runners_see_no_change() {
    let (server, app, pipeline) = pending(&[], &jobs(3)).await;
    for kind in [Kind::Modern, Kind::Negotiating] {
        let job = server.runner(kind).await.take().await;
        let shown = app.job(job.id()).await;
        assert_eq!(
            (&shown["status"], &shown["started_at"]),
            (&json!("waiting_for_runner_ack"), &Value::Null)
        );
        assert_eq!(job.payload.timeout(), Some(Duration::from_secs(3600)));
        let own = job.client.current_job(job.token()).await.unwrap().json::<Value>().unwrap();
        assert_eq!((&own["id"], &own["tag_list"]), (&shown["id"], &json!([])));
    }
    app.wait_for_pipeline(pipeline, "pending").await;

    let legacy = server.runner(Kind::Legacy).await.take().await;
    assert_eq!(app.job(legacy.id()).await["status"], "running");
    expect(legacy.keep_alive().await, 400, Running);
    assert_eq!(operations(&server, "runner_assigned_waiting_for_ack").await, 2.0);
    assert_eq!(operations(&server, "runner_assigned_run").await, 1.0);
}

#[tokio::test]
async fn keep_alives_outlast_the_ack_timeout_and_acceptance_starts_the_clock() {
    let (server, app, _) = pending(&["--ack-timeout", "5s"], &jobs(2)).await;
    let runner = server.runner(Kind::Negotiating).await;
    let (by_put, by_post) = (runner.take().await, runner.take().await);
    stays("both jobs waiting", Duration::from_secs(7), async || {
        expect(by_put.keep_alive().await, 200, Waiting);
        by_post.provision(ProvisioningStatus::Pending).await.job_status() == Some(Waiting)
    })
    .await;

    let before = jiff::Timestamp::now().as_millisecond();
    expect(by_put.accept().await, 200, Running);
    expect(by_post.provision(ProvisioningStatus::Accepted).await, 200, Running);
    let shown = app.job(by_put.id()).await;
    let started_at: jiff::Timestamp = shown["started_at"].as_str().unwrap().parse().unwrap();
    assert!(started_at.as_millisecond() >= before);
    assert!(shown["preparation_duration"].as_f64().unwrap() >= 7.0, "{shown}");
}

#[tokio::test]
async fn metadata_brings_a_start_time_and_a_second_token_and_a_repeat_is_harmless() {
    let (server, app, _) = pending(&[], &jobs(1)).await;
    let mut first = server.runner(Kind::Negotiating).await.take().await;
    assert_eq!(first.variable("CI_JOB_STARTED_AT"), None);

    let payload = first.accept_with_metadata().await.payload().unwrap();
    let second = SimJob::new(first.client.clone(), payload, Kind::Negotiating);
    assert!(second.variable("CI_JOB_STARTED_AT").is_some());
    assert_ne!(second.token(), first.token());
    assert_eq!(second.variable("CI_JOB_TOKEN").unwrap(), second.token().expose());

    let started_at = app.job(first.id()).await["started_at"].clone();
    for job in [&first, &second] {
        assert_eq!(job.accept_with_metadata().await.payload().unwrap().token(), second.token());
    }
    assert_eq!(app.job(first.id()).await["started_at"], started_at);
    expect(first.log("with the first token").await, 202, Running);
    expect(second.succeed().await, 200, Success);
}

#[tokio::test]
async fn a_job_that_never_waited_gets_no_metadata() {
    let (server, _, _) = pending(&[], &jobs(1)).await;
    let job = server.runner(Kind::Legacy).await.take().await;
    assert_eq!(&job.accept_with_metadata().await.body()[..], b"200");
}

#[tokio::test]
async fn the_archive_of_a_declined_job_is_not_missed_by_later_stages() {
    let yaml = "build: {stage: build, script: make}\ncheck: {stage: test, script: make}";
    let (server, app, pipeline) = pending(&[], yaml).await;
    let declined = server.runner(Kind::Negotiating).await.take().await;
    expect(upload(&declined, b"early").await, 201, Waiting);
    expect(declined.decline().await, 200, Pending);

    let runner = server.runner(Kind::Modern).await;
    assert_eq!(runner.run("").await.name(), "build");
    assert_eq!(runner.run("").await.name(), "check");
    app.wait_for_pipeline(pipeline, "success").await;
}

#[tokio::test]
async fn a_failure_of_the_runner_is_retried_three_times_in_its_place() {
    let (server, app, pipeline) = pending(&[], &jobs(2)).await;
    for _ in 0..4 {
        let job = server.runner(Kind::Negotiating).await.take().await;
        assert_eq!(job.name(), "job1");
        expect(job.fail(FailureReason::RUNNER_SYSTEM_FAILURE).await, 200, Failed);
    }
    assert_eq!(server.runner(Kind::Modern).await.run("").await.name(), "job2");
    app.wait_for_pipeline(pipeline, "failed").await;
    let all = app.api.list(&format!("/pipelines/{pipeline}/jobs?include_retried=true")).await;
    assert_eq!(all.len(), 5);
}

#[tokio::test]
async fn a_failure_of_the_runner_prefers_another_and_spares_the_retry_budget() {
    let yaml = "job1: {script: make, retry: 1}\njob2: {script: make}";
    let (server, app, pipeline) = pending(&[], yaml).await;
    let runner = server.runner(Kind::Negotiating).await;
    runner.take().await.fail(FailureReason::RUNNER_SYSTEM_FAILURE).await;
    assert_eq!(runner.run("").await.name(), "job2");
    runner.start().await.fail(FailureReason::SCRIPT_FAILURE).await;
    runner.run("").await;
    app.wait_for_pipeline(pipeline, "success").await;
}

#[tokio::test]
async fn any_other_failure_is_final() {
    let (server, app, pipeline) = pending(&[], &jobs(1)).await;
    let job = server.runner(Kind::Negotiating).await.take().await;
    expect(job.fail(FailureReason::new("no_such_reason")).await, 200, Failed);
    app.wait_for_pipeline(pipeline, "failed").await;
    assert_eq!(app.job(job.id()).await["failure_reason"], "unknown_failure");
    expect(job.succeed().await, 403, Failed);
}

#[tokio::test]
async fn a_declined_job_keeps_its_id_and_place_and_loses_its_token_and_log() {
    let (server, app, _) = pending(&[], &jobs(3)).await;
    let decliner = server.runner(Kind::Negotiating).await;
    let mut declined = decliner.take().await;
    expect(declined.log("preparing").await, 202, Waiting);
    expect(upload(&declined, b"early").await, 201, Waiting);
    expect(declined.decline().await, 200, Pending);
    assert_eq!(app.log(declined.id()).await, "");
    assert_eq!(decliner.take().await.name(), "job2");

    let mut again = server.runner(Kind::Modern).await.start().await;
    assert_eq!(again.id(), declined.id());
    expect(declined.accept().await, 403, None);
    expect(declined.log_at(0, "stale").await, 403, None);
    expect(again.decline().await, 409, Running);
    expect(upload(&again, b"real").await, 201, Running);
    again.complete("real").await;
    assert_eq!(app.log(again.id()).await, "real");
}

#[tokio::test]
async fn silence_fails_the_job_and_a_late_acceptance_is_a_conflict() {
    let (server, app, pipeline) = pending(&["--ack-timeout", "1s"], &jobs(1)).await;
    let silent = server.runner(Kind::Modern).await.take().await;
    let failed = app.wait_for_job(silent.id(), "failed").await;
    assert_eq!(failed["failure_reason"], "runner_provisioning_timeout");
    expect(silent.accept().await, 409, Failed);
    expect(silent.keep_alive().await, 403, Failed);

    assert_ne!(server.runner(Kind::Legacy).await.run("").await.id(), silent.id());
    app.wait_for_pipeline(pipeline, "success").await;
    assert_eq!(operations(&server, "runner_queue_timeout").await, 1.0);
}

#[tokio::test]
async fn the_ack_timeout_starts_afresh_when_the_server_does() {
    let (mut server, app, _) = pending(&["--ack-timeout", "6s"], &jobs(1)).await;
    let job = server.runner(Kind::Negotiating).await.take().await;
    server.kill();
    tokio::time::sleep(Duration::from_secs(6)).await;
    server.restart().await;
    let is_waiting = async || app.job(job.id()).await["status"] == "waiting_for_runner_ack";
    stays("the job waiting", Duration::from_secs(1), is_waiting).await;
    app.wait_for_job(job.id(), "failed").await;
}

#[tokio::test]
async fn canceling_ends_a_waiting_job_at_once_and_a_running_one_gracefully() {
    let (server, app, pipeline) = pending(&[], &jobs(3)).await;
    let runner = server.runner(Kind::Modern).await;
    let (waiting, mut running) = (runner.take().await, runner.start().await);
    let mut legacy = server.runner(Kind::Legacy).await.take().await;
    app.api.post(&format!("/pipelines/{pipeline}/cancel"), Value::Null).await;

    expect(waiting.accept().await, 409, Canceled);
    expect(legacy.log("too late").await, 403, Canceled);
    expect(running.log("after_script").await, 202, Canceling);
    expect(running.fail(FailureReason::SCRIPT_FAILURE).await, 200, Canceled);
    expect(running.accept().await, 403, Canceled);
    app.wait_for_pipeline(pipeline, "canceled").await;
}

#[tokio::test]
async fn output_accepts_unless_the_runner_is_known_to_accept_by_itself() {
    let (server, app, _) = pending(&[], &jobs(5)).await;
    let runner = server.runner(Kind::Modern).await;
    expect(runner.take().await.log("x").await, 202, Running);
    expect(upload(&runner.take().await, b"x").await, 201, Running);
    let quick = runner.take().await;
    expect(quick.succeed().await, 200, Success);
    assert!(app.job(quick.id()).await["started_at"].is_string());

    let kept_alive = runner.take().await;
    kept_alive.keep_alive().await;
    for mut job in [kept_alive, server.runner(Kind::Negotiating).await.take().await] {
        expect(job.log("preparing").await, 202, Waiting);
        expect(job.succeed().await, 400, Waiting);
        assert_eq!(app.log(job.id()).await, "preparing");
    }
}

#[tokio::test]
async fn parameters_may_be_in_the_query_and_an_unknown_state_changes_nothing() {
    let (server, _, _) = pending(&[], &jobs(1)).await;
    let job = server.runner(Kind::Negotiating).await.take().await;
    let (api, token) =
        (server.api().anonymous().below(&format!("/jobs/{}", job.id())), job.token().expose());
    for (method, path, status, job_status) in [
        ("PUT", "?state=finished&", 400, "waiting_for_runner_ack"),
        ("PUT", "?", 400, "waiting_for_runner_ack"),
        ("POST", "/runner_provisioning?status=maybe&", 400, "waiting_for_runner_ack"),
        ("PUT", "?state=running&include_metadata=perhaps&", 400, "waiting_for_runner_ack"),
        ("POST", "/runner_provisioning?status=accepted&", 200, "running"),
    ] {
        let reply = api.call(method, &format!("{path}token={token}"), Value::Null).await;
        assert_eq!(
            (reply.status.as_u16(), reply.header("job-status")),
            (status, Some(job_status)),
            "{path}"
        );
    }
}

#[tokio::test]
async fn without_two_phase_the_server_answers_as_stock_gitlab() {
    let (server, app, _) = pending(&["--no-two-phase"], &jobs(2)).await;
    server.project("other/app").await.run(&jobs(1)).await;
    let runner = prompt(&server, Kind::Negotiating, Value::Null).await;
    let job = runner.take().await;
    assert_eq!(app.job(job.id()).await["status"], "running");
    expect(job.keep_alive().await, 400, Running);
    expect(job.decline().await, 404, None);
    assert_eq!(&job.accept_with_metadata().await.body()[..], b"200");
    assert_eq!(runner.take().await.project(), "team/app");

    for (server, announced) in [(server, false), (Coordinator::start().await, true)] {
        let runner = server.runner(Kind::Modern).await;
        let verified =
            runner.client().verify(&VerifyRequest::new(runner.job_request().token)).await.unwrap();
        assert_eq!(verified.two_phase_commit(), announced);
    }
}
