//! The ways to reach servers, and to be reached.

use ci_proto::{Client, JobId, JobStatus::Success, Token};
use ci_tests::{
    Certificates, Relay, RouterConfig, available,
    fake::{FakeGitLab, Fault, Options},
    sim::{Kind, SimRunner},
};
use url::Url;

fn second_upstream(gitlab: &FakeGitLab) -> String {
    let (url, token) = (gitlab.url(), gitlab.token());
    format!("[[upstreams]]\nname = 'other'\nurl = '{url}'\ntoken = '{}'", token.expose())
}

async fn behind_tls(gitlab: &FakeGitLab, certificates: &Certificates) -> (Relay, RouterConfig) {
    let front = Relay::tls(gitlab.url().port().unwrap(), certificates).await;
    let url = format!("https://{}{}", front.address(), gitlab.url().path()).parse().unwrap();
    (front, RouterConfig::new(&url, &gitlab.token()))
}

fn trusting(config: RouterConfig, certificates: &Certificates) -> RouterConfig {
    config.upstream(&format!("ca_file = '{}'", certificates.ca_file().display()))
}

#[tokio::test]
async fn jobs_with_the_same_id_on_two_servers_stay_apart() {
    let (main, other) = (FakeGitLab::stock().await, FakeGitLab::two_phase().await);
    assert_eq!(main.add_job("main/app"), other.add_job("other/app"));
    let router = main.router().toml(&second_upstream(&other)).start().await;

    let runner = router.runner(Kind::Modern);
    for mut job in [runner.start().await, runner.start().await] {
        job.complete(&job.project()).await;
    }
    assert_eq!(main.wait_for(JobId(1), Success).await.log_text(), "main/app");
    assert_eq!(other.wait_for(JobId(1), Success).await.log_text(), "other/app");
}

#[tokio::test]
async fn a_group_gets_only_its_own_servers_jobs_and_one_outage_spares_the_other() {
    let (main, other) = (FakeGitLab::two_phase().await, FakeGitLab::stock().await);
    main.add_job("main/app");
    other.add_jobs(2, "other/app");
    let group = "[[runner_groups]]\nname = 'other'\ntoken = 'glrt-other'\nupstreams = ['other']";
    let router = main.router().group("upstreams = ['main']").toml(&second_upstream(&other));
    let router = router.toml(group).start().await;

    let for_main = router.runner(Kind::Modern);
    assert_eq!(for_main.run("").await.project(), "main/app");
    assert!(for_main.try_take().await.is_none());
    main.inject(Fault::status(502));
    let for_other = SimRunner::new(&router.url(), &Token::new("glrt-other"), Kind::Modern);
    for_other.run("").await;
    for_other.run("").await;
    other.wait_for_count(2, Success).await;
}

#[tokio::test]
async fn a_path_prefix_and_a_private_ca_work() {
    if !available(&["openssl"]) {
        return;
    }
    let gitlab = FakeGitLab::start(Options { prefix: "/gitlab", ..Options::default() }).await;
    let id = gitlab.add_job("team/app");
    let certificates = Certificates::generate().await;
    let (_front, config) = behind_tls(&gitlab, &certificates).await;

    let distrustful = config.clone().start().await;
    assert!(distrustful.runner(Kind::Modern).try_take().await.is_none());
    distrustful.wait_for_log("certificate").await;
    assert!(gitlab.calls().is_empty());

    let router = trusting(config, &certificates).start().await;
    router.runner(Kind::Modern).run("over TLS\n").await;
    assert_eq!(gitlab.wait_for(id, Success).await.log_text(), "over TLS\n");
}

#[tokio::test]
async fn https_proxy_and_no_proxy_are_honoured() {
    if !available(&["openssl"]) {
        return;
    }
    let certificates = Certificates::generate().await;
    for (no_proxy, proxied) in [("", true), ("127.0.0.1", false)] {
        let gitlab = FakeGitLab::stock().await;
        gitlab.add_job("team/app");
        let (front, config) = behind_tls(&gitlab, &certificates).await;
        let proxy = Relay::proxy(front.address().port()).await;
        let config = config.env("HTTPS_PROXY", &format!("http://{}", proxy.address()));
        let router = trusting(config.env("NO_PROXY", no_proxy), &certificates).start().await;

        router.runner(Kind::Modern).run("").await;
        assert_eq!(proxy.connections() > 0, proxied);
    }
}

#[tokio::test]
async fn the_routers_own_listener_speaks_tls() {
    if !available(&["openssl"]) {
        return;
    }
    let gitlab = FakeGitLab::stock().await;
    gitlab.add_job("team/app");
    let certificates = Certificates::generate().await;
    let (cert, key) = (certificates.cert_file(), certificates.key_file());
    let tls = format!("tls_cert_file = '{}'\ntls_key_file = '{}'", cert.display(), key.display());
    let router = gitlab.router().top(&tls).start().await;

    let url: Url = format!("https://{}", router.url().authority()).parse().unwrap();
    let client = Client::new(certificates.client(), &url);
    let job = SimRunner::over(client, &router.token(), Kind::Modern).run("").await;
    let repository: Url = job.payload.git_info().repo_url.parse().unwrap();
    assert_eq!(repository.origin(), url.origin());
}
