//! Resource groups.

use super::*;

async fn start_pipeline(scene: &Scene) -> u64 {
    id(&scene.app.api.post("/pipeline", json!({ "ref": "main" })).await)
}

#[tokio::test]
async fn one_job_at_a_time_has_the_resource_however_the_last_one_ended() {
    let scene = Scene::new().await;
    let first = scene.app.run("deploy: {script: x, resource_group: production}").await;
    scene.shows(first, "deploy:pending => pending").await;
    let (second, third) = (start_pipeline(&scene).await, start_pipeline(&scene).await);
    let running = scene.start("deploy").await;
    scene.shows(second, "deploy:waiting_for_resource => waiting_for_resource").await;
    assert_eq!(
        id(&scene.app.api.get("/resource_groups/production/current_job").await),
        running.id().0
    );
    assert_eq!(scene.app.api.list("/resource_groups/production/upcoming_jobs").await.len(), 2);

    running.fail(FailureReason::SCRIPT_FAILURE).await;
    scene.shows(second, "deploy:pending => pending").await;
    scene.shows(third, "deploy:waiting_for_resource => waiting_for_resource").await;
    scene.app.api.delete(&format!("/pipelines/{second}")).await;
    scene.succeed("deploy").await;
    scene.shows(third, "deploy:success => success").await;
}

#[tokio::test]
async fn oldest_first_keeps_the_resource_for_a_slower_pipeline() {
    let scene = Scene::new().await;
    let older = scene
        .app
        .run("build: {stage: build, script: x}\ndeploy: {script: x, resource_group: db}")
        .await;
    scene.app.api.put("/resource_groups/db", json!({ "process_mode": "oldest_first" })).await;
    let mut slow = scene.start("build").await;
    let newer = start_pipeline(&scene).await;
    scene.succeed("build").await;
    scene.shows(newer, "build:success deploy:waiting_for_resource => waiting_for_resource").await;
    slow.complete("").await;
    for pipeline in [older, newer] {
        assert_eq!(
            scene.succeed("deploy").await.variable("CI_PIPELINE_ID").unwrap(),
            pipeline.to_string()
        );
    }
}
