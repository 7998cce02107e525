//! Both programs refuse malformed and oversized runner calls in GitLab's way, and change nothing.

use ci_proto::Token;
use ci_tests::{
    Api, Coordinator, Reply,
    sim::{Kind, SimRunner},
};
use reqwest::Method;
use serde_json::{Value, json};
use url::Url;

async fn refuses_bad_requests(server: &Coordinator, url: &Url, runner_token: &Token) {
    let app = server.project("team/app").await;
    app.run("test: { script: 'true' }").await;
    let mut job = SimRunner::new(url, runner_token, Kind::Modern).start().await;
    assert_eq!(job.log("first\n").await.status(), 202);

    let api = Api::new(url).below("/api/v4");
    let (token, own) = (job.token().expose().to_owned(), format!("/jobs/{}", job.id()));
    let (trace, provisioning) = (format!("{own}/trace"), format!("{own}/runner_provisioning"));
    let json = |method, path: &str, body: String| {
        api.request(method, path).header("content-type", "application/json").body(body)
    };
    let post = |path: &str, body: Value| json(Method::POST, path, body.to_string());
    let put = |body: Value| json(Method::PUT, &own, body.to_string());
    let patch = || api.request(Method::PATCH, &trace).header("job-token", &token);
    let megabytes = |count: usize| "x".repeat(count << 20);

    let cases = [
        ("not JSON", 400, json(Method::POST, "/jobs/request", "{token".into())),
        ("deep JSON", 400, json(Method::POST, "/jobs/request", "[".repeat(20_000))),
        ("no runner token", 400, post("/jobs/request", json!({}))),
        ("a wrong runner token", 403, post("/jobs/request", json!({ "token": "glrt-wrong" }))),
        ("a wrong token to verify", 403, post("/runners/verify", json!({ "token": "glrt-wrong" }))),
        (
            "a large job request",
            413,
            post("/jobs/request", json!({ "token": runner_token, "x": "x".repeat(40_000) })),
        ),
        (
            "a cut update",
            400,
            json(Method::PUT, &own, format!(r#"{{"token":"{token}","state":"fai"#)),
        ),
        ("an unknown state", 400, put(json!({ "token": token, "state": "done" }))),
        ("a state that is a list", 400, put(json!({ "token": token, "state": ["failed"] }))),
        ("a wrong job token", 403, put(json!({ "token": "glcbt-wrong", "state": "failed" }))),
        (
            "a large update",
            413,
            put(json!({ "token": token, "state": "failed", "x": megabytes(20) })),
        ),
        (
            "an unknown provisioning status",
            400,
            post(&provisioning, json!({ "token": token, "status": "x" })),
        ),
        ("a log without a range", 400, patch().body("lost\n")),
        ("a log with a bad range", 400, patch().header("content-range", "six-ten").body("lost\n")),
        ("a log with a gap", 416, patch().header("content-range", "99-103").body("lost\n")),
        ("a large log chunk", 413, patch().header("content-range", "6-9").body(megabytes(40))),
    ];
    let mut wrong = Vec::new();
    for (what, status, request) in cases {
        let reply = Reply::of(request).await;
        let body: Value = serde_json::from_slice(&reply.body).unwrap_or_default();
        if reply.status != status || !body["message"].is_string() || reply.text().contains(&token) {
            wrong.push(format!("{what}: {} {}", reply.status, reply.text()));
        }
    }
    assert!(wrong.is_empty(), "{wrong:#?}");

    assert_eq!(app.job(job.id()).await["status"], "running");
    job.complete("second\n").await;
    app.wait_for_job(job.id(), "success").await;
    assert_eq!(app.log(job.id()).await, "first\nsecond\n");
}

#[tokio::test]
async fn the_coordinator_refuses_them() {
    let server = Coordinator::start().await;
    refuses_bad_requests(&server, &server.url(), &server.runner_token(Value::Null).await).await;
}

#[tokio::test]
async fn the_router_refuses_them() {
    let server = Coordinator::start().await;
    let router = server.router().await.start().await;
    refuses_bad_requests(&server, &router.url(), &router.token()).await;
}
