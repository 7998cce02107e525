//! Both programs' logs at their most talkative.

use base64::prelude::{BASE64_STANDARD, Engine};
use ci_proto::{Client, Token};
use ci_tests::sim::{Kind, SimRunner};
use ci_tests::{Api, Coordinator, Reply, Repo, RouterConfig, http, until};
use reqwest::{Method, multipart};
use serde_json::{Value, json};

use super::access::TOKEN;

const REQUEST_ID: &str = "story-request-0123456789";
const VARIABLE: &str = "a-variable-that-stays-secret";

/// The complete lines: the program may be writing one more.
fn lines(log: &str) -> Vec<Value> {
    log.split_inclusive('\n')
        .filter(|line| line.ends_with('\n'))
        .map(|line| serde_json::from_str(line).unwrap_or_else(|_| panic!("not JSON: {line}")))
        .collect()
}

fn field<'a>(line: &'a Value, name: &str) -> &'a Value {
    line.get(name).unwrap_or(&line["span"][name])
}

#[tokio::test]
async fn they_follow_a_job_and_a_request_and_hold_no_secret() {
    let server = Coordinator::config()
        .env("CI_COORDINATOR_LOG_FORMAT", "json")
        .env("CI_COORDINATOR_LOG_LEVEL", "trace");
    let mut server = server.start().await;
    let runner_token = server.runner_token(Value::Null).await;
    let router =
        RouterConfig::new(&server.url(), &runner_token).top(&format!("admin_token = '{TOKEN}'"));
    let router = router
        .env("CI_ROUTER_LOG_FORMAT", "json")
        .env("CI_ROUTER_LOG_LEVEL", "trace")
        .start()
        .await;
    let app = server.project("team/app").await;
    app.api.post("/variables", json!({ "key": "PASSWORD", "value": VARIABLE })).await;
    let pipeline = app.run("test: { script: 'true' }").await;

    let client = Client::new(http(), &router.url()).request_id(REQUEST_ID);
    let mut job = SimRunner::over(client, &router.token(), Kind::Modern).start().await;
    assert_eq!(job.variable("PASSWORD").as_deref(), Some(VARIABLE));
    let (offer_token, job_token) =
        (job.token().expose().to_owned(), job.variable("CI_JOB_TOKEN").unwrap());
    let (api, artifacts) =
        (Api::new(&router.url()), format!("/api/v4/jobs/{}/artifacts", job.id()));
    Repo::clone_from(&job.payload.git_info().repo_url).await;
    let form = multipart::Form::new()
        .part("file", multipart::Part::bytes(b"zip").file_name("artifacts.zip"));
    Reply::of(
        api.request(Method::POST, &format!("{artifacts}?token={offer_token}")).multipart(form),
    )
    .await;
    api.text(&format!("/api/v4/job?job_token={job_token}")).await;

    // Refusals and failures are where secrets usually slip out.
    let wrong = Token::generate("glrt-");
    SimRunner::new(&router.url(), &wrong, Kind::Modern).poll().await;
    SimRunner::new(&server.url(), &wrong, Kind::Modern).poll().await;
    for url in [router.url(), server.url()] {
        let malformed =
            json!({ "token": offer_token, "state": { "nested": job_token }, "info": VARIABLE });
        Api::new(&url).call("PUT", &format!("/api/v4/jobs/{}", job.id()), malformed).await;
    }
    let admin =
        |token: &str| router.admin().with_header("authorization", &format!("Bearer {token}"));
    admin(wrong.expose()).call("POST", "/api/pause", Value::Null).await;
    admin(TOKEN).post("/api/resume", Value::Null).await;
    let mut shown = String::new();
    for path in
        ["/metrics", "/api/status", "/api/queue?state=running", &format!("/api/jobs/{}", job.id())]
    {
        shown += &admin(TOKEN).text(path).await;
    }
    job.log(VARIABLE).await;
    server.kill();
    let mut server_log = server.log();
    shown +=
        &api.call("GET", &format!("{artifacts}?job_token={job_token}"), Value::Null).await.text();
    job.complete(VARIABLE).await;
    server.restart().await;
    app.wait_for_pipeline(pipeline, "success").await;
    until("the last audit line", async || router.log().contains("\"finished\"")).await;
    server_log += &server.log();
    shown += &Api::new(&server.url()).text("/-/metrics").await;

    let login = |token: &str| BASE64_STANDARD.encode(format!("gitlab-ci-token:{token}"));
    let (logins, group_token) = ([login(&offer_token), login(&job_token)], router.token());
    let tokens =
        [runner_token.expose(), group_token.expose(), wrong.expose(), &offer_token, &job_token];
    let others = [TOKEN, Coordinator::ROOT_TOKEN, VARIABLE, &logins[0], &logins[1]];
    for text in [router.log(), server_log.clone(), shown] {
        for secret in tokens.iter().chain(&others) {
            assert_eq!(text.lines().find(|line| line.contains(secret)), None);
        }
    }

    let is_of_job = |line: &&Value| field(line, "job_id") == job.id().0;
    for log in [router.log(), server_log] {
        assert!(
            lines(&log)
                .iter()
                .filter(is_of_job)
                .any(|line| field(line, "request_id") == REQUEST_ID)
        );
    }
    let router_lines = lines(&router.log());
    let audit = router_lines.iter().filter(is_of_job).filter(|line| line["target"] == "audit");
    let steps: Vec<_> = audit.map(|line| line["message"].as_str().unwrap()).collect();
    assert_eq!(steps, ["claimed", "queued", "offered", "accepted", "finished"]);
}
