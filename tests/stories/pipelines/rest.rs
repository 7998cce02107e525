//! Lists, lint, and who may do what.

use super::*;

#[tokio::test]
async fn pipelines_and_jobs_can_be_filtered_and_paged() {
    let scene = Scene::new().await;
    let api = &scene.app.api;
    let main = scene.app.run("a: {script: x}\nb: {script: x, when: manual}").await;
    scene.succeed("a").await;
    scene.app.wait_for_pipeline(main, "success").await;
    let topic = scene.app.pipeline_for(&scene.app.commit("topic", &[("f", "")]).await).await;
    let asked = id(&api.post("/pipeline?ref=topic", Value::Null).await);
    let broken = scene.app.pipeline_for(&scene.app.commit("broken", &[(CONFIG, "[")]).await).await;
    for (query, expected) in [
        ("sort=asc", vec![main, topic, asked, broken]),
        ("ref=topic", vec![asked, topic]),
        ("status=success", vec![main]),
        ("scope=finished", vec![broken, main]),
        ("scope=branches&order_by=ref", vec![asked, main, broken]),
        ("source=api&username=root", vec![asked]),
        ("yaml_errors=true", vec![broken]),
        ("updated_before=2001-01-01T00:00:00Z", vec![]),
        ("per_page=3&page=2", vec![main]),
    ] {
        let found = api.get(&format!("/pipelines?{query}")).await;
        assert_eq!(
            found.as_array().unwrap().iter().map(id).collect::<Vec<_>>(),
            expected,
            "{query}"
        );
    }
    refused(api, "GET", "/pipelines?status=green", Value::Null, 400, "status").await;
    assert_eq!(id(&api.get("/pipelines/latest").await), main);

    let reply =
        api.call("GET", "/jobs?scope[]=manual&scope[]=success&per_page=1", Value::Null).await;
    assert_eq!([reply.header("x-total"), reply.header("x-next-page")], [Some("4"), Some("2")]);
    let job = scene.app.job_named(main, "a").await;
    let seen = [
        &job["ref"],
        &job["commit"]["title"],
        &job["user"]["username"],
        &job["pipeline"]["status"],
    ];
    assert_eq!(seen, ["main", "Change", "root", "success"]);

    let renamed =
        api.put(&format!("/pipelines/{main}/metadata"), json!({ "name": "Release" })).await;
    assert_eq!(renamed["name"], "Release");
    api.delete(&format!("/pipelines/{main}")).await;
    refused(api, "GET", &format!("/jobs/{}", job["id"]), Value::Null, 404, "Not Found").await;
}

#[tokio::test]
async fn each_action_takes_its_role() {
    let scene = Scene::new().await;
    let pipeline = scene.app.run("job: {script: x, when: manual}").await;
    let job = id(&find(&scene.app, pipeline, "job").await);
    let (reporter, developer) =
        (scene.member("ann", REPORTER).await, scene.member("bob", DEVELOPER).await);
    let elsewhere = scene.server.project("team/other").await;
    assert_eq!(reporter.job(job).await["status"], "manual");
    // A developer may not push to `main`, so may not steer its pipelines either.
    for (method, path) in [
        ("POST", format!("/jobs/{job}/play")),
        ("POST", format!("/jobs/{job}/retry")),
        ("POST", format!("/jobs/{job}/cancel")),
        ("POST", format!("/pipelines/{pipeline}/retry")),
        ("POST", format!("/pipelines/{pipeline}/cancel")),
        ("GET", format!("/pipelines/{pipeline}/variables")),
        ("DELETE", format!("/pipelines/{pipeline}")),
    ] {
        refused(&reporter.api, method, &path, Value::Null, 403, "Forbidden").await;
        refused(&developer.api, method, &path, Value::Null, 403, "Forbidden").await;
        refused(&elsewhere.api, method, &path, Value::Null, 404, "Not Found").await;
    }
    for (method, path) in
        [("POST", "/pipeline?ref=main"), ("GET", "/variables"), ("GET", "/triggers")]
    {
        refused(&developer.api, method, path, Value::Null, 403, "Forbidden").await;
    }
    scene.shows(pipeline, "job:manual => skipped").await;

    let own = developer.pipeline_for(&developer.commit("topic", &[("f", "")]).await).await;
    let play = format!("/jobs/{}/play", find(&developer, own, "job").await["id"]);
    refused(&reporter.api, "POST", &play, Value::Null, 403, "Forbidden").await;
    assert_eq!(developer.api.post(&play, Value::Null).await["status"], "pending");
}

#[tokio::test]
async fn lint_answers_as_the_command_does() {
    let scene = Scene::new().await;
    let broken = "job:\n  script: x\n  stage: tset\n";
    let answer =
        scene.app.api.post("/ci/lint", json!({ "content": broken, "include_jobs": true })).await;
    let checkout = tempfile::tempdir().unwrap();
    std::fs::write(checkout.path().join(CONFIG), broken).unwrap();
    let mut command = tokio::process::Command::new(ci_tests::coordinator_bin());
    let printed =
        ci_tests::run(command.args(["lint", "--json"]).current_dir(checkout.path())).await;
    assert_eq!(answer["valid"], false);
    assert_eq!(answer, serde_json::from_slice::<Value>(&printed.stdout).unwrap());

    scene
        .app
        .commit(
            "main",
            &[
                (CONFIG, "include: more.yml\na: {script: x}"),
                ("more.yml", "b: {script: x, only: [tags]}"),
            ],
        )
        .await;
    let names = async |query: &str| {
        let answer = scene.app.api.get(&format!("/ci/lint?include_jobs=true&{query}")).await;
        answer["jobs"]
            .as_array()
            .unwrap()
            .iter()
            .map(|job| job["name"].to_string())
            .collect::<String>()
    };
    assert_eq!(names("").await, r#""b""a""#);
    assert_eq!(names("dry_run=true").await, r#""a""#);
}
