//! Registering and managing runners.

use ci_proto::{Client, RegisterRequest, RunnerCredentials, Token, VerifyRequest};
use ci_tests::sim::{Kind, SimRunner};
use ci_tests::{Coordinator, http, until};
use serde_json::{Value, json};

use super::{jobs, pending};

async fn verify(client: &Client, token: &Token) -> u16 {
    client.verify(&VerifyRequest::new(token.clone())).await.unwrap().status().as_u16()
}

#[tokio::test]
async fn a_registration_token_makes_runners_until_it_is_reset() {
    let (server, app, _) = pending(&[], "job: {script: x, tags: [linux], timeout: 2h}").await;
    let client = Client::new(http(), &server.url());
    let reset = async || app.api.post("/runners/reset_registration_token", Value::Null).await;
    let request = RegisterRequest {
        tag_list: Some("linux, docker".into()),
        maximum_timeout: Some(900),
        ..RegisterRequest::new(Token::new(reset().await["token"].as_str().unwrap()))
    };
    let runner: RunnerCredentials = client.register(&request).await.unwrap().json().unwrap();
    let shown = server.api().get(&format!("/runners/{}", runner.id)).await;
    assert_eq!(
        (&shown["runner_type"], &shown["tag_list"]),
        (&json!("project_type"), &json!(["docker", "linux"]))
    );
    let job = SimRunner::new(&server.url(), &runner.token, Kind::Legacy).take().await;
    assert_eq!(job.payload.timeout().unwrap().as_secs(), 900);

    reset().await;
    assert_eq!(client.register(&request).await.unwrap().status(), 403);
    assert_eq!(client.unregister(&runner.token).await.unwrap().status(), 204);
    assert_eq!(verify(&client, &runner.token).await, 403);
    assert_eq!(job.succeed().await.status(), 200);
}

#[tokio::test]
async fn each_system_id_is_a_manager() {
    let server = Coordinator::start().await;
    let token = server.runner_token(Value::Null).await;
    assert_eq!(server.api().get("/runners/1").await["status"], "never_contacted");
    for name in ["s_one", "s_two", "s_one"] {
        SimRunner::new(&server.url(), &token, Kind::Modern).named(name).poll().await;
    }
    assert_eq!(server.api().get("/runners/1").await["status"], "online");
    assert_eq!(server.api().list("/runners/1/managers").await.len(), 2);

    let client = Client::new(http(), &server.url());
    assert_eq!(client.unregister_manager(&token, "s_one").await.unwrap().status(), 204);
    assert_eq!(client.unregister_manager(&token, "s_one").await.unwrap().status(), 404);
    let left = server.api().list("/runners/1/managers").await;
    assert_eq!(
        (left.len(), &left[0]["system_id"], &left[0]["version"]),
        (1, &json!("s_two"), &json!("19.4.0"))
    );
}

#[tokio::test]
async fn a_token_can_be_renewed_until_it_expires() {
    let server = Coordinator::config().args(&["--runner-token-lifetime", "7s"]).start().await;
    let (client, old) =
        (Client::new(http(), &server.url()), server.runner_token(Value::Null).await);
    let new: RunnerCredentials = client.reset_token(&old).await.unwrap().json().unwrap();
    assert_eq!((verify(&client, &old).await, verify(&client, &new.token).await), (403, 200));
    until("the token to expire", async || verify(&client, &new.token).await == 403).await;
    assert!(jiff::Timestamp::now() >= new.token_expires_at.unwrap());
    assert_eq!(client.reset_token(&new.token).await.unwrap().status(), 403);
}

#[tokio::test]
async fn a_maintainer_manages_the_runners_of_their_projects_only() {
    let (server, app, _) = pending(&[], &jobs(1)).await;
    let (root, second) = (server.api(), server.project("team/second").await);
    let user = root
        .post("/users", json!({"username": "kim", "name": "Kim", "email": "kim@example.com"}))
        .await["id"]
        .clone();
    let token = root
        .post(
            &format!("/users/{user}/personal_access_tokens"),
            json!({"name": "t", "scopes": ["api"]}),
        )
        .await;
    let kim = root.anonymous().with_token(token["token"].as_str().unwrap());
    second.api.post("/members", json!({"user_id": user, "access_level": 40})).await;
    server.runner_token(Value::Null).await;

    let own = kim
        .post("/user/runners", json!({"runner_type": "project_type", "project_id": second.id}))
        .await;
    let enable = json!({"runner_id": own["id"]});
    for (method, path, body, status) in [
        ("POST", "/user/runners".into(), json!({"runner_type": "instance_type"}), 403),
        (
            "POST",
            "/user/runners".into(),
            json!({"runner_type": "project_type", "project_id": app.id}),
            404,
        ),
        ("POST", format!("/projects/{}/runners", app.id), enable.clone(), 404),
        ("PUT", "/runners/1".into(), json!({"paused": true}), 403),
        ("PUT", "/runners/2".into(), json!({"run_untagged": false}), 400),
        ("PUT", "/runners/2".into(), json!({"description": "mine"}), 200),
        ("GET", "/runners/all".into(), Value::Null, 403),
    ] {
        assert_eq!(kim.call(method, &path, body).await.status, status, "{method} {path}");
    }
    assert_eq!(kim.list("/runners").await.len(), 1);
    assert_eq!(second.api.list("/runners").await.len(), 2);
    assert_eq!(root.list("/runners/all?type=project_type").await[0]["description"], "mine");

    app.api.post("/runners", enable).await;
    let runner =
        SimRunner::new(&server.url(), &Token::new(own["token"].as_str().unwrap()), Kind::Modern);
    assert_eq!(runner.take().await.project(), "team/app");
    assert_eq!(root.list("/runners/2/jobs").await.len(), 1);
    assert_eq!(kim.list("/runners/2/jobs").await.len(), 0);
    app.api.delete("/runners/2").await;
    assert_eq!(app.api.list("/runners").await.len(), 1);
}
