//! Processing survives crashes, and replicas share it.

use ci_tests::{Postgres, available};

use super::*;

#[tokio::test]
async fn no_pipeline_stays_stuck_when_the_server_is_killed_after_every_event() {
    let mut scene = Scene::new().await;
    let parent = "
stages: [one, two, three, four]
flaky: {stage: one, script: x, retry: 1, resource_group: db}
wait: {stage: two, script: x, when: delayed, start_in: 1 second}
bridge: {stage: three, trigger: {include: child.yml, strategy: depend}}
last: {stage: four, script: x, resource_group: db}";
    let sha =
        scene.app.commit("main", &[(CONFIG, parent), ("child.yml", "inner: {script: x}")]).await;
    scene.server.restart().await;
    scene.fail("flaky").await;
    for name in ["flaky", "wait", "inner", "last"] {
        scene.server.restart().await;
        scene.succeed(name).await;
    }
    scene.server.restart().await;
    let pipeline = id(&scene.app.api.get(&format!("/pipelines?sha={sha}")).await[0]);
    scene
        .shows(pipeline, "bridge:success flaky:success last:success wait:success => success")
        .await;
    assert_eq!(scene.app.api.list("/pipelines?source=parent_pipeline").await.len(), 1);
    assert_eq!(scene.app.api.list("/jobs").await.len(), 5);
}

/// The gap is too short to hit with a signal, so the story leaves the database as a crash in it would.
#[tokio::test]
async fn a_result_that_was_stored_but_never_processed_is_found_after_a_restart() {
    let mut scene = Scene::on(Coordinator::config().sqlite().start().await).await;
    let pipeline = scene.app.run("a: {stage: build, script: x, retry: 1}\nb: {script: x}").await;
    for (result, expected) in [
        ("failed", "a:pending b:created => running"),
        ("success", "a:success b:pending => running"),
    ] {
        let job = scene.start("a").await;
        scene.shows(pipeline, "a:running b:created => running").await;
        scene.server.kill();
        let database =
            rusqlite::Connection::open(scene.server.data_dir().join("coordinator.db")).unwrap();
        let store = "UPDATE jobs SET status = ?1, finished_at = started_at, pass = 0 WHERE id = ?2";
        assert_eq!(database.execute(store, (result, job.id().0 as i64)).unwrap(), 1);
        drop(database);
        scene.server.restart().await;
        scene.shows(pipeline, expected).await;
    }
}

#[tokio::test]
async fn replicas_take_turns_at_one_pipeline() {
    if !available(&["initdb"]) {
        return;
    }
    let (url, folder) = (Postgres::shared().await.database().await, tempfile::tempdir().unwrap());
    let replica =
        || Coordinator::config().args(&["--database-url", &url]).data_dir(folder.path()).start();
    let scene = Scene::on(replica().await).await;
    let other = replica().await;
    let yaml = "build: {stage: build, script: x, parallel: 20}\ntest: {script: x, retry: 1}";
    let pipeline = scene.app.run(yaml).await;
    let mut jobs = Vec::new();
    for index in 0..20 {
        let mut job = scene.runner.start().await;
        if index % 2 == 0 {
            job.via(&other.url());
        }
        jobs.push(job);
    }
    futures_util::future::join_all(jobs.iter_mut().map(|job| job.complete(""))).await;
    scene.start("test").await.via(&other.url()).fail(FailureReason::SCRIPT_FAILURE).await;
    scene.succeed("test").await;
    scene.app.wait_for_pipeline(pipeline, "success").await;
    assert_eq!(scene.app.api.list("/jobs").await.len(), 22);
}
