//! Which runner gets which job, and when.

use std::time::Duration;

use ci_proto::JobRequest;
use ci_tests::sim::{Kind, SimRunner};
use ci_tests::{Coordinator, until};
use serde_json::{Value, json};

use super::{jobs, park, parked, pending, prompt};

async fn drain(runner: &SimRunner) -> Vec<String> {
    let mut taken = Vec::new();
    while let Some(job) = runner.try_take().await {
        taken.push(format!("{} {}", job.project(), job.name()));
    }
    taken
}

#[tokio::test]
async fn tags_and_protection_decide_who_may_take_a_job() {
    let yaml = "plain: {script: x}\nboth: {script: x, tags: [gpu, linux]}\none: {script: x, tags: [linux]}";
    let (server, app, _) = pending(&[], yaml).await;
    app.pipeline_for(&app.commit("topic", &[(".gitlab-ci.yml", "unprotected: {script: x}")]).await)
        .await;
    for (settings, expected) in [
        (json!({"paused": true}), vec![]),
        (json!({"tag_list": "linux,arm", "run_untagged": false}), vec!["team/app one"]),
        (json!({"access_level": "ref_protected"}), vec!["team/app plain"]),
        (json!({"tag_list": ["linux", "gpu"]}), vec!["team/app both", "team/app unprotected"]),
    ] {
        assert_eq!(drain(&prompt(&server, Kind::Modern, settings).await).await, expected);
    }
}

#[tokio::test]
async fn a_runner_serves_its_project_its_group_or_those_that_allow_it() {
    let server = Coordinator::start().await;
    let mut projects = Vec::new();
    for path in ["a/own", "a/sub/deep", "b/other", "b/closed"] {
        projects.push(server.project(path).await);
        projects.last().unwrap().run(&jobs(1)).await;
    }
    projects[3].api.put("", json!({"shared_runners_enabled": false})).await;
    let taken_by = async |settings| drain(&prompt(&server, Kind::Modern, settings).await).await;
    assert_eq!(
        taken_by(json!({"runner_type": "project_type", "project_id": projects[0].id})).await,
        ["a/own job1"]
    );
    assert_eq!(
        taken_by(json!({"runner_type": "group_type", "group_id": server.group("a").await})).await,
        ["a/sub/deep job1"]
    );
    assert_eq!(taken_by(Value::Null).await, ["b/other job1"]);

    let poll = park(&server, &server.runner(Kind::Modern).await).await;
    projects[3].api.put("", json!({"shared_runners_enabled": true})).await;
    assert_eq!(poll.await.unwrap().status(), 201);
}

#[tokio::test]
async fn the_project_with_the_fewest_running_and_waiting_jobs_goes_first_also_after_a_restart() {
    let (mut server, _, _) = pending(&[], &jobs(4)).await;
    let group = json!({"runner_type": "group_type", "group_id": server.group("team").await});
    let runner = prompt(&server, Kind::Negotiating, group).await;
    runner.start().await;
    runner.take().await;
    server.project("team/late").await.run(&jobs(3)).await;
    server.restart().await;
    let expected = ["late job1", "late job2", "app job3", "late job3", "app job4"];
    assert_eq!(drain(&runner).await, expected.map(|job| format!("team/{job}")));
}

#[tokio::test]
async fn a_missing_feature_fails_the_job_and_the_request_moves_on() {
    let yaml = "picky: {script: x, artifacts: {paths: [a], exclude: [b]}}\nplain: {script: x}";
    let (server, app, pipeline) = pending(&[], yaml).await;
    let runner = server.runner(Kind::Modern).await.with_feature("artifacts_exclude", false);
    assert_eq!(runner.try_take().await.unwrap().name(), "plain");
    assert_eq!(app.job_named(pipeline, "picky").await["failure_reason"], "runner_unsupported");
}

#[tokio::test]
async fn the_jobs_of_a_deleted_project_leave_the_queue() {
    let (server, app, _) = pending(&[], &jobs(100)).await;
    server.project("team/stays").await.run(&jobs(1)).await;
    app.api.delete("").await;
    assert_eq!(server.runner(Kind::Modern).await.try_take().await.unwrap().project(), "team/stays");
}

#[tokio::test]
async fn a_new_job_is_the_answer_to_one_parked_poll() {
    let mut server = Coordinator::start().await;
    let app = server.project("team/app").await;
    let mut polls = Vec::new();
    for _ in 0..3 {
        polls.push(park(&server, &server.runner(Kind::Legacy).await).await);
    }
    polls.remove(0).abort();
    until("the poll that hung up to leave", async || parked(&server).await == 2.0).await;
    app.run(&jobs(1)).await;
    assert_eq!(polls.remove(0).await.unwrap().status(), 201);
    assert_eq!(parked(&server).await, 1.0);

    assert!(server.terminate().await.success());
    assert_eq!(polls.remove(0).await.unwrap().status(), 204);
}

#[tokio::test]
async fn only_a_current_last_update_parks_and_no_longer_than_preferred() {
    let server = Coordinator::config().args(&["--long-poll", "9m"]).start().await;
    let runner = server.runner(Kind::Modern).await;
    let stale = JobRequest { last_update: Some("stale".into()), ..runner.job_request() };
    let answer = runner.client().request_job(&stale).await.unwrap();
    let current = JobRequest { last_update: answer.last_update().map(Into::into), ..stale };

    let began = std::time::Instant::now();
    let answer =
        runner.client().prefer_wait(Duration::from_secs(1)).request_job(&current).await.unwrap();
    assert!(answer.status() == 204 && began.elapsed() >= Duration::from_secs(1));
}

#[tokio::test]
async fn a_stock_server_ends_every_poll_with_a_bare_204() {
    let server = Coordinator::config().args(&["--no-two-phase"]).start().await;
    let runners = [server.runner(Kind::Modern).await, server.runner(Kind::Modern).await];
    let polls = [park(&server, &runners[0]).await, park(&server, &runners[1]).await];
    server.project("team/app").await.run(&jobs(1)).await;
    for poll in polls {
        let answer = poll.await.unwrap();
        assert!(answer.status() == 204 && answer.last_update().is_none());
    }
    assert_eq!(runners[0].poll().await.status(), 201);
    let old = runners[1].job_request().last_update;
    assert_eq!(runners[1].poll().await.status(), 204);
    assert_ne!(runners[1].job_request().last_update, old);
}

#[tokio::test]
async fn a_runner_paused_while_parked_gets_nothing_until_it_is_resumed() {
    let server = Coordinator::start().await;
    let poll = park(&server, &server.runner(Kind::Modern).await).await;
    server.api().put("/runners/1", json!({"paused": true})).await;
    let app = server.project("team/app").await;
    let pipeline = app.run(&jobs(1)).await;
    assert_eq!(app.job_named(pipeline, "job1").await["status"], "pending");
    server.api().put("/runners/1", json!({"paused": false})).await;
    assert_eq!(poll.await.unwrap().status(), 201);
}
