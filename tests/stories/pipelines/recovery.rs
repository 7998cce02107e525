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
