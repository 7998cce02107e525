//! Variables: precedence, protection, scopes, dotenv reports and secrecy.

use super::*;

fn variable(key: &str, value: &str) -> Value {
    json!({ "key": key, "value": value })
}

fn entry(job: &SimJob, key: &str) -> Value {
    let all: Vec<Value> = job.payload.get("variables").unwrap();
    all.into_iter().rfind(|variable| variable["key"] == key).unwrap_or_default()
}

#[tokio::test]
async fn each_source_overrides_the_one_before() {
    let scene = Scene::new().await;
    let app = scene.server.project("top/sub/app").await;
    let levels = [
        "global", "job", "dotenv", "instance", "group", "subgroup", "project", "pipeline", "manual",
    ];
    // Each level sets its own variable and those of all stronger levels.
    let set_by =
        |level| levels.iter().skip_while(move |name| **name != level).map(move |key| (*key, level));
    let listed = |level| set_by(level).map(|(key, value)| variable(key, value)).collect::<Vec<_>>();
    let mapping = |level| json!(set_by(level).collect::<std::collections::BTreeMap<_, _>>());
    for (level, owner) in [
        ("project", format!("/projects/{}", app.id)),
        ("subgroup", "/groups/top%2Fsub".into()),
        ("group", "/groups/top".into()),
        ("instance", "/admin/ci".into()),
    ] {
        for variable in listed(level) {
            scene.server.api().post(&format!("{owner}/variables"), variable).await;
        }
    }
    let yaml = format!(
        "workflow: {{rules: [{{if: '$pipeline == \"pipeline\"'}}]}}\nvariables: {}
first: {{stage: build, script: x}}\nsecond: {{script: x, when: manual, variables: {}}}",
        mapping("global"),
        mapping("job"),
    );
    app.commit("main", &[(CONFIG, &yaml)]).await;
    let pipeline = id(&app
        .api
        .post("/pipeline", json!({ "ref": "main", "variables": listed("pipeline") }))
        .await);
    let mut first = scene.start("first").await;
    let report: String = set_by("dotenv").map(|(key, value)| format!("{key}={value}\n")).collect();
    assert_eq!(scene.upload_dotenv(&first, &report).await.status, 201);
    first.complete("").await;
    shows(&app, pipeline, "first:success second:manual => success").await;
    let play = format!("/jobs/{}/play", find(&app, pipeline, "second").await["id"]);
    app.api.post(&play, json!({ "job_variables_attributes": listed("manual") })).await;

    let second = scene.start("second").await;
    assert_eq!(levels.map(|key| second.variable(key).unwrap()), levels);
}

#[tokio::test]
async fn protected_variables_reach_only_protected_refs() {
    let scene = Scene::new().await;
    scene
        .app
        .api
        .post(
            "/variables",
            json!({ "key": "DEPLOY_KEY", "value": "s3cr3t-value", "protected": true }),
        )
        .await;
    let yaml = "job: {script: x}\nseen: {script: x, when: manual, rules: [{if: $DEPLOY_KEY}]}";
    let on_main = scene.app.run(yaml).await;
    assert_eq!(scene.fail("job").await.variable("DEPLOY_KEY").unwrap(), "s3cr3t-value");
    assert_eq!(scene.app.jobs(on_main).await.len(), 2);

    let on_topic = scene.app.pipeline_for(&scene.app.commit("topic", &[("f", "")]).await).await;
    assert_eq!(scene.succeed("job").await.variable("DEPLOY_KEY"), None);
    scene.shows(on_topic, "job:success => success").await;

    let ann = scene.member("ann", DEVELOPER).await;
    let probe = json!({ "content": "job: {script: x, tags: [$DEPLOY_KEY]}", "dry_run": true, "include_jobs": true });
    let answer = ann.api.post("/ci/lint", probe).await;
    assert!(answer["valid"] == true && !answer.to_string().contains("s3cr3t"), "{answer}");

    scene.app.api.delete("/protected_branches/main").await;
    scene.act(on_main, "job", "retry").await;
    assert_eq!(scene.start("job").await.variable("DEPLOY_KEY"), None);
}

#[tokio::test]
async fn the_closest_environment_scope_wins() {
    let scene = Scene::new().await;
    for scope in ["review/one", "review/*", "*"] {
        scene
            .app
            .api
            .post("/variables", json!({ "key": "DB", "value": scope, "environment_scope": scope }))
            .await;
    }
    scene.app.run("a: {script: x, environment: review/one}\nb: {script: x, environment: review/two}\nc: {script: x}").await;
    for (name, expected) in [("a", "review/one"), ("b", "review/*"), ("c", "*")] {
        assert_eq!(scene.start(name).await.variable("DB").unwrap(), expected);
    }
    refused(&scene.app.api, "GET", "/variables/DB", Value::Null, 409, "environment_scope").await;
    let chosen = "/variables/DB?filter[environment_scope]=review/one";
    assert_eq!(
        scene.app.api.put(chosen, json!({ "value": "new" })).await["environment_scope"],
        "review/one"
    );
    scene.app.api.delete(chosen).await;
    assert_eq!(scene.app.api.list("/variables").await.len(), 2);
}

#[tokio::test]
async fn references_expand_but_raw_values_files_and_commit_messages_do_not() {
    let scene = Scene::new().await;
    let api = &scene.app.api;
    api.post("/variables", json!({ "key": "TOKEN", "value": "long-secret", "masked": true })).await;
    api.post("/variables", json!({ "key": "RAW", "value": "$TOKEN", "raw": true })).await;
    api.post("/variables", json!({ "key": "CERT", "value": "content", "variable_type": "file" }))
        .await;
    let repo = scene.app.repo().await;
    repo.commit(
        "Print $TOKEN",
        &[(CONFIG, "job: {script: x, variables: {A: '$B/$CERT', B: $CI_JOB_NAME}}")],
    )
    .await;
    repo.push().await;

    let job = scene.start("job").await;
    assert_eq!(job.variable("A").unwrap(), "job/$CERT");
    assert_eq!(
        entry(&job, "TOKEN"),
        json!({ "key": "TOKEN", "value": "long-secret", "public": false, "masked": true })
    );
    assert_eq!(entry(&job, "CERT")["file"], true);
    for (key, value) in [("RAW", "$TOKEN"), ("CI_COMMIT_TITLE", "Print $TOKEN")] {
        assert_eq!(
            [&entry(&job, key)["value"], &entry(&job, key)["raw"]],
            [&json!(value), &json!(true)]
        );
    }
}

#[tokio::test]
async fn dotenv_variables_go_where_artifacts_go() {
    let scene = Scene::new().await;
    let yaml = "
build: {stage: build, script: x, artifacts: {reports: {dotenv: out.env}}}
by_stage: {script: x}
by_needs: {script: x, needs: [build]}
declined: {script: x, needs: [{job: build, artifacts: false}]}
none: {script: x, dependencies: []}";
    scene.app.run(yaml).await;
    let mut build = scene.start("build").await;
    let bad = scene.upload_dotenv(&build, "A=1\nnonsense\n").await;
    assert!(bad.status == 400 && bad.text().contains("line 2"), "{}", bad.text());
    assert_eq!(scene.upload_dotenv(&build, "\u{feff}VERSION=1.2\r\n").await.status, 201);
    build.complete("").await;
    for (name, expected) in
        [("by_stage", Some("1.2")), ("by_needs", Some("1.2")), ("declined", None), ("none", None)]
    {
        assert_eq!(scene.start(name).await.variable("VERSION").as_deref(), expected, "{name}");
    }
}

#[tokio::test]
async fn no_secret_is_stored_or_logged_in_the_clear() {
    let scene = Scene::on(Coordinator::config().sqlite().start().await).await;
    let api = &scene.app.api;
    scene
        .app
        .commit(
            "main",
            &[(CONFIG, "job: {script: marker-in-the-clear, when: manual, only: [api]}")],
        )
        .await;
    let hidden = api
        .post(
            "/variables",
            json!({ "key": "A", "value": "hunter2-project", "masked_and_hidden": true }),
        )
        .await;
    assert_eq!([&hidden["value"], &api.get("/variables/A").await["value"]], [&Value::Null; 2]);
    let pipeline = api
        .post(
            "/pipeline",
            json!({ "ref": "main", "variables": [variable("B", "hunter2-pipeline")] }),
        )
        .await;
    let play = format!("/jobs/{}/play", find(&scene.app, id(&pipeline), "job").await["id"]);
    api.post(&play, json!({ "job_variables_attributes": [variable("C", "hunter2-manual")] })).await;
    let trigger = api.post("/triggers", json!({ "description": "" })).await;
    assert_eq!(scene.start("job").await.variable("A").unwrap(), "hunter2-project");

    let files =
        std::fs::read_dir(scene.server.data_dir()).unwrap().map(|entry| entry.unwrap().path());
    let stored = files.filter_map(|path| std::fs::read(path).ok()).collect::<Vec<_>>().concat();
    let everything = String::from_utf8_lossy(&stored).into_owned() + &scene.server.log();
    assert!(
        everything.contains("marker-in-the-clear"),
        "the database was not among the files read"
    );
    assert!(
        !everything.contains("hunter2") && !everything.contains(trigger["token"].as_str().unwrap())
    );
}

#[tokio::test]
async fn a_bad_variable_is_refused_with_the_cause() {
    let scene = Scene::new().await;
    let api = &scene.app.api;
    api.post("/variables", variable("TAKEN", "1")).await;
    for (body, cause) in [
        (variable("TAKEN", "2"), "has already been taken"),
        (variable("NO SPACES", "1"), "only letters, digits"),
        (variable("BIG", &"x".repeat(200_000)), "too long"),
        (variable("NUL", "a\0b"), "NUL"),
        (json!({ "key": "SHORT", "value": "abc", "masked": true }), "8 characters"),
        (json!({ "key": "KIND", "value": "1", "variable_type": "secret" }), "variable_type"),
        (json!({ "key": "NO_VALUE" }), "value is missing"),
    ] {
        refused(api, "POST", "/variables", body, 400, cause).await;
    }
    assert_eq!(api.list("/variables").await.len(), 1);
    assert_eq!(api.get("/variables/TAKEN").await["value"], "1");
}
