//! Runners' own identities end at the router, and the router looks after its own.

use std::{fs, time::Duration};

use ci_proto::{RegisterRequest, RunnerCredentials, Token, VerifyRequest};
use ci_tests::{
    Api, Launch, Port,
    fake::{Endpoint, FakeGitLab, Fault, JobSpec, Options},
    router_bin,
    sim::{Kind, SimRunner},
    until,
};
use serde_json::Value;

/// The server's runner is as it was, and heard of nobody but the router.
pub fn assert_identity_untouched(gitlab: &FakeGitLab, token: &Token) {
    assert_eq!(gitlab.token(), *token);
    for endpoint in
        [Endpoint::Register, Endpoint::Unregister, Endpoint::ResetToken, Endpoint::Discovery]
    {
        assert!(gitlab.calls_to(endpoint).is_empty(), "{endpoint:?} was forwarded");
    }
}

#[tokio::test]
async fn identity_calls_are_answered_by_the_router() {
    let gitlab = FakeGitLab::stock().await;
    let upstream_token = gitlab.token();
    let router = gitlab.router().start().await;
    let (runner, token) = (router.runner(Kind::Modern), router.token());
    let client = runner.client();

    for (answer, status) in [
        (client.verify(&VerifyRequest::new(token.clone())).await.unwrap(), 200),
        (client.register(&RegisterRequest::new(token.clone())).await.unwrap(), 201),
        (client.reset_token(&token).await.unwrap(), 201),
    ] {
        let credentials: RunnerCredentials = answer.json().unwrap();
        assert_eq!((answer.status().as_u16(), credentials.token), (status, token.clone()));
        assert!(status != 200 || credentials.id != 0, "`register` with a glrt- token needs an id");
    }
    assert_eq!(client.unregister_manager(&token, "s_1").await.unwrap().status(), 204);
    assert_eq!(client.unregister(&token).await.unwrap().status(), 204);
    let api = Api::new(&router.url()).with_header("runner-token", token.expose());
    assert_eq!(api.call("GET", "/api/v4/runners/router/discovery", Value::Null).await.status, 501);
    let with_upstream_token = VerifyRequest::new(upstream_token.clone());
    assert_eq!(client.verify(&with_upstream_token).await.unwrap().status(), 403);

    assert_identity_untouched(&gitlab, &upstream_token);
    gitlab.add_job("team/app");
    runner.run("").await;
}

#[tokio::test]
async fn an_expiring_token_is_rotated_and_the_new_one_survives_a_crash() {
    let lifetime = Some(Duration::from_secs(20));
    let gitlab =
        FakeGitLab::start(Options { token_lifetime: lifetime, ..Options::default() }).await;
    let first = gitlab.token();
    let mut router = gitlab.router().start().await;
    until("a rotation", async || gitlab.token() != first).await;
    gitlab.add_job("team/app");
    router.runner(Kind::Modern).run("").await;

    router.restart().await;
    gitlab.add_job("team/app");
    router.runner(Kind::Modern).run("").await;
    assert!(!router.log().contains(gitlab.token().expose()));
}

#[tokio::test]
async fn with_no_file_runners_change_only_their_url_and_their_token_outlives_a_rotation() {
    let lifetime = Some(Duration::from_secs(16));
    let gitlab =
        FakeGitLab::start(Options { token_lifetime: lifetime, ..Options::default() }).await;
    let (port, token) = (Port::reserve(), gitlab.token());
    let mut router = Launch::new(router_bin())
        .args(["run", "--url", gitlab.url().as_str(), "--token", token.expose()])
        .args(["--listen", &port.address().to_string(), "--admin-listen", "127.0.0.1:0"])
        .spawn("router");
    router.wait_until(async || port.is_listening().await).await;
    until("a rotation", async || gitlab.token() != token).await;

    gitlab.add_job("team/app");
    SimRunner::new(&port.url(), &token, Kind::Modern).run("").await;
}

#[tokio::test]
async fn no_secret_is_in_the_log_the_metrics_or_the_data_folder() {
    let gitlab = FakeGitLab::two_phase().await;
    let spec = JobSpec::new("team/app").variable("PASSWORD", "correct-horse");
    let ids = gitlab.add_jobs(2, spec);
    let router = gitlab.router().upstream(super::CHATTY).env("CI_ROUTER_LOG_LEVEL", "debug");
    let mut router = router.journal().start().await;
    super::wait_until_held(&gitlab, &ids).await;
    let mut job = router.runner(Kind::Modern).start().await;
    gitlab.inject(Fault::status(502));
    assert_eq!(job.log("a private log line\n").await.status(), 202);

    let mut visible = vec![router.admin().text("/metrics").await, router.log()];
    router.kill();
    for file in fs::read_dir(router.data_dir()).unwrap() {
        visible
            .push(String::from_utf8_lossy(&fs::read(file.unwrap().path()).unwrap()).into_owned());
    }
    let mut secrets = vec![gitlab.token(), router.token(), job.token().clone()];
    secrets.extend(gitlab.jobs().into_iter().flat_map(|job| job.token));
    for secret in secrets.iter().map(Token::expose).chain(["correct-horse", "a private log line"]) {
        assert!(!visible.iter().any(|text| text.contains(secret)), "{secret} can be read");
    }
}
