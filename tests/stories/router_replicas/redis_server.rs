//! What the replicas keep in Redis, how they reach it, and life without it.

use std::{fs, time::Duration};

use ci_proto::JobStatus::{Pending, Success};
use ci_tests::{
    Certificates, Port, Redis, available,
    fake::{Endpoint, FakeGitLab, Fault, JobSpec},
    sim::Kind,
    stays, until,
};

use super::Replicas;
use crate::router::{CHATTY, wait_until_held};

#[tokio::test]
async fn keys_have_a_prefix_and_a_version_and_secrets_are_encrypted() {
    let Some(replicas) = Replicas::start(|c| c.top("redis_prefix = 'blue'")).await else { return };
    let Replicas { routers, gitlab, redis } = &replicas;
    let ids = gitlab.add_jobs(2, JobSpec::new("team/app").variable("PASSWORD", "correct-horse"));
    wait_until_held(gitlab, &ids).await;
    let mut job = routers[1].runner(Kind::Modern).start().await;
    gitlab.inject(Fault::status(502));
    assert_eq!(job.log("a private log line\n").await.status(), 202);

    let keys = redis.command(&["KEYS", "*"]).await;
    assert!(keys.lines().all(|key| key == "blue:meta" || key.starts_with("blue:v1:")), "{keys}");
    let files = fs::read_dir(redis.dir().join("appendonlydir")).unwrap();
    let written: Vec<u8> = files.flat_map(|file| fs::read(file.unwrap().path()).unwrap()).collect();
    let written = String::from_utf8_lossy(&written);
    assert!(written.contains("blue:v1:"));
    let tokens = [
        gitlab.token(),
        routers[0].token(),
        job.token().clone(),
        gitlab.job(ids[1]).token.unwrap(),
    ];
    for secret in
        tokens.iter().map(|token| token.expose()).chain(["correct-horse", "a private log"])
    {
        assert!(!written.contains(secret), "{secret} is in Redis");
    }
}

#[tokio::test]
async fn a_replica_with_the_wrong_key_or_an_older_format_refuses_to_start() {
    let Some(Replicas { routers, gitlab, redis }) = Replicas::start(|c| c).await else { return };
    let mut wrong = routers[0].config().env("CI_ROUTER_SECRET_KEY", &"0".repeat(64)).spawn().await;
    assert!(!wrong.exited().await.success());
    assert!(wrong.log().contains("the secret key is not the one"), "{}", wrong.log());
    gitlab.add_job("team/app");
    routers[0].runner(Kind::Modern).run("").await;

    redis.command(&["HSET", "ci-router:meta", "format", "999"]).await;
    let mut older = routers[0].config().spawn().await;
    assert!(!older.exited().await.success());
    assert!(older.log().contains("999"), "{}", older.log());
}

#[tokio::test]
async fn without_redis_running_jobs_go_on_and_nothing_is_claimed() {
    let Some(mut replicas) = Replicas::start(|c| c).await else { return };
    let Replicas { routers, gitlab, redis } = &mut replicas;
    let ids = gitlab.add_jobs(2, "team/app");
    wait_until_held(gitlab, &ids).await;
    let mut job = routers[1].runner(Kind::Modern).start().await;
    job.log("before\n").await;

    redis.kill();
    for router in routers.iter() {
        until("the replica to notice", async || !router.admin().is_ok("/readyz").await).await;
    }
    until("the last claim to end", async || {
        let last = gitlab.calls_to(Endpoint::Request).pop().unwrap();
        last.at.elapsed() > Duration::from_secs(3)
    })
    .await;
    let late = gitlab.add_job("team/app");
    let kept_alive = gitlab.calls_to(Endpoint::Pending).len();
    stays("nothing is decided", Duration::from_secs(2), async || {
        let waiting = routers[2].runner(Kind::Modern).poll().await.status() == 204;
        waiting && gitlab.job(late).status == Pending
    })
    .await;
    assert!(
        gitlab.calls_to(Endpoint::Pending).len() > kept_alive,
        "the held job was left to expire"
    );
    assert_eq!(job.log("during\n").await.status(), 202);
    assert_eq!(gitlab.job(job.id()).log_text(), "before\nduring\n");
    // Another replica cannot check the token, and must not say that it is wrong.
    let elsewhere = job.via(&routers[0].url()).accept().await;
    assert!(matches!(elsewhere.status().as_u16(), 200 | 503), "{elsewhere:?}");

    redis.restart().await;
    for _ in 0..2 {
        routers[2].runner(Kind::Modern).run("").await;
    }
    routers[0].ready().await;
    job.complete("after\n").await;
    gitlab.wait_for_count(3, Success).await;
    assert_eq!(gitlab.job(job.id()).log_text(), "before\nduring\nafter\n");
}

#[tokio::test]
async fn replicas_follow_a_sentinel_failover() {
    if !available(&["redis-server"]) {
        return;
    }
    let mut primary = Redis::with_config("repl-diskless-sync-delay 0").await;
    let standby = Redis::with_config(&format!("replicaof 127.0.0.1 {}", primary.port())).await;
    let in_step = async || standby.command(&["INFO"]).await.contains("master_link_status:up");
    until("the standby to catch up", in_step).await;
    let sentinel = Redis::sentinel("ci", &primary).await;
    let knows = async || sentinel.command(&["SENTINEL", "REPLICAS", "ci"]).await.contains("\nok");
    until("the Sentinel to know the standby", knows).await;

    let (gitlab, dead_sentinel) = (FakeGitLab::two_phase().await, Port::reserve());
    let url =
        format!("redis+sentinel://{},127.0.0.1:{}/ci", dead_sentinel.address(), sentinel.port());
    let config = gitlab.router().upstream(CHATTY).redis(&url);
    let routers = [config.clone().start().await, config.start().await];
    wait_until_held(&gitlab, &gitlab.add_jobs(2, "team/app")).await;
    let mut running = routers[0].runner(Kind::Modern).start().await;
    // What Redis has not copied is lost in a failover, so the story waits for the copy.
    primary.command(&["SET", "marker", "1"]).await;
    until("the copy", async || standby.command(&["GET", "marker"]).await == "1").await;

    primary.kill();
    routers[1].runner(Kind::Modern).run("").await;
    running.via(&routers[1].url()).complete("").await;
    gitlab.wait_for_count(2, Success).await;
    assert!(standby.command(&["ROLE"]).await.starts_with("master"));
}

#[tokio::test]
async fn tls_and_a_password_work_and_a_wrong_password_is_refused_without_being_shown() {
    if !available(&["redis-server", "openssl"]) {
        return;
    }
    let (certificates, tls_port) = (Certificates::generate().await, Port::reserve());
    let _redis = Redis::with_config(&format!(
        "requirepass open/sesame\ntls-port {}\ntls-cert-file {}\ntls-key-file {}\ntls-auth-clients no",
        tls_port.number(),
        certificates.cert_file().display(),
        certificates.key_file().display(),
    ))
    .await;
    let gitlab = FakeGitLab::two_phase().await;
    let config =
        gitlab.router().top(&format!("redis_ca_file = '{}'", certificates.ca_file().display()));
    let with =
        |password| config.clone().redis(&format!("rediss://:{password}@{}", tls_port.address()));

    let routers = [with("open%2Fsesame").start().await, with("open%2Fsesame").start().await];
    gitlab.add_job("team/app");
    routers[0].runner(Kind::Modern).start().await.via(&routers[1].url()).complete("").await;

    let mut wrong = with("open-barley").spawn().await;
    assert!(!wrong.exited().await.success());
    assert!(!wrong.log().contains("barley") && !routers[0].log().contains("sesame"));
}
