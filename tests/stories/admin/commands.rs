//! The admin commands, against a running router.

use ci_tests::fake::{FakeGitLab, Fault, JobSpec};
use ci_tests::sim::{Fleet, Kind, Work};
use ci_tests::{Redis, available, until};
use serde_json::Value;

use super::{assert_has, refuses, says, status, until_queued};

const POLICY: &str = r#"
[[scheduling.shares]]
path = "team-a"
weight = 3
max_running = 1

[[scheduling.rules]]
if = 'job.name == "deploy"'
priority = 100
"#;

#[tokio::test]
async fn status_queue_and_explain_say_who_waits_and_why() {
    let gitlab = FakeGitLab::two_phase().await;
    let router = gitlab.router().toml(POLICY).start().await;
    gitlab.add_job("team-a/app");
    let _running = router.runner(Kind::Modern).named("s_first").start().await;
    gitlab.add_job(JobSpec { name: "lint \x1b[2J".to_owned(), ..JobSpec::new("team-b/web") });
    gitlab.add_job(JobSpec { name: "deploy".to_owned(), ..JobSpec::new("team-a/app") });
    until_queued(&router, 2).await;

    let cap = "share team-a is at its cap (max_running = 1)";
    assert_has(
        &says(&router, "status").await,
        &["2 waiting", "1 running", "two_phase", "s_first", "team-b/web", cap],
    );
    assert_has(
        &says(&router, "explain 3").await,
        &[cap, "Priority: 100", "deploy", "Share team-a: weight 3, 1 running"],
    );
    assert_has(
        &says(&router, "explain main:1").await,
        &["running", "host s_first of group default"],
    );
    let queue = says(&router, "queue").await;
    assert_has(queue.lines().nth(1).unwrap(), &["main:3", cap]);
    assert_has(queue.lines().nth(2).unwrap(), &["main:2", "no runner that fits it is free"]);
    assert!(!queue.contains('\x1b'));

    for (flags, total, ids) in [
        ("--share Team-A", 1, vec![3]),
        ("--share team", 0, vec![]),
        ("--search LINT", 1, vec![2]),
        ("--limit 1 --offset 1", 2, vec![2]),
        ("--state running", 1, vec![1]),
    ] {
        let queue: Value =
            serde_json::from_str(&says(&router, &format!("queue --json {flags}")).await).unwrap();
        let listed: Vec<_> = queue["jobs"]
            .as_array()
            .unwrap()
            .iter()
            .map(|job| job["id"].as_u64().unwrap())
            .collect();
        assert_eq!((queue["total"].as_u64().unwrap(), listed), (total, ids), "{flags}");
    }
}

#[tokio::test]
async fn a_bump_and_a_pause_outlast_a_crash_and_are_audited() {
    let gitlab = FakeGitLab::two_phase().await;
    let mut router = gitlab.router().start().await;
    let last = gitlab.add_jobs(3, "team-a/app")[2];
    until_queued(&router, 3).await;
    says(&router, &format!("bump {last}")).await;
    assert_has(&says(&router, "pause").await, &["Paused: all dispatch"]);
    assert_has(
        &router.log(),
        &["action=\"bump\" subject=\"job 3\" peer=127.0.0.1:", "action=\"pause\""],
    );

    router.restart().await;
    let runner = router.runner(Kind::Modern);
    assert!(runner.try_take().await.is_none());
    assert_has(&says(&router, "explain 1").await, &["an operator paused all dispatch"]);
    says(&router, "resume").await;
    assert_eq!(runner.take().await.id(), last);
    assert_has(&refuses(&router, &format!("bump {last}")).await, &["no longer waiting"]);
}

#[tokio::test]
async fn a_paused_share_or_upstream_starts_nothing() {
    let gitlab = FakeGitLab::two_phase().await;
    let router = gitlab.router().start().await;
    let [first, second] = ["team-a/app", "team-b/app"].map(|project| gitlab.add_job(project));
    until_queued(&router, 2).await;
    let runner = router.runner(Kind::Modern);

    says(&router, "pause --share Team-A/").await;
    says(&router, "pause --upstream main").await;
    assert!(runner.try_take().await.is_none());
    assert_has(&says(&router, "resume --upstream main").await, &["Paused shares: team-a"]);
    assert_eq!(runner.take().await.id(), second);
    assert!(runner.try_take().await.is_none());
    says(&router, "resume --all").await;
    assert_eq!(runner.take().await.id(), first);
}

#[tokio::test]
async fn a_drained_host_finishes_its_job_and_gets_no_other() {
    let gitlab = FakeGitLab::two_phase().await;
    let router = gitlab.router().start().await;
    gitlab.add_jobs(3, "team-a/app");
    let (old, new) =
        (router.runner(Kind::Modern).named("s_old"), router.runner(Kind::Modern).named("s_new"));
    let mut job = old.start().await;

    let mut draining = std::pin::pin!(says(&router, "drain --host s_old --wait"));
    let meanwhile = async {
        until("the drain", async || status(&router).await["holds"]["drained_hosts"][0] == "s_old")
            .await;
        assert!(old.try_take().await.is_none());
        new.run("goes on\n").await;
    };
    tokio::select! {
        said = &mut draining => panic!("returned while the job ran: {said}"),
        () = meanwhile => job.complete("done\n").await,
    }
    assert_has(&draining.await, &["Its last job has ended."]);

    says(&router, "drain --group default").await;
    assert!(new.try_take().await.is_none());
    says(&router, "resume --group default").await;
    new.take().await;
}

#[tokio::test]
async fn status_says_when_a_limit_blocks_and_when_the_server_is_down() {
    let gitlab = FakeGitLab::two_phase().await;
    let router = gitlab
        .router()
        .upstream("lookahead = 2\nmax_held = 2\nkeep_alive = '200ms'")
        .toml(POLICY)
        .start()
        .await;
    gitlab.add_jobs(5, "team-a/app");
    let _running = router.runner(Kind::Modern).start().await;
    let _idle = Fleet::start(&[router.url()], &router.token(), Work::by(1));
    until("the limit", async || {
        says(&router, "status").await.contains("max_held = 2 blocks claims")
    })
    .await;

    gitlab.inject(Fault::status(502));
    until("the outage", async || {
        says(&router, "status").await.contains("Upstream main has not answered")
    })
    .await;
    assert!(router.admin().is_ok("/readyz").await);
}

#[tokio::test]
async fn status_says_when_the_look_ahead_of_a_stock_server_blocks() {
    let gitlab = FakeGitLab::stock().await;
    let router = gitlab.router().toml(POLICY).start().await;
    gitlab.add_jobs(5, "team-a/app");
    let _running = router.runner(Kind::Modern).start().await;
    let _idle = Fleet::start(&[router.url()], &router.token(), Work::by(1));
    until("the limit", async || {
        says(&router, "status").await.contains("lookahead = 0 blocks claims")
    })
    .await;
    assert_has(&says(&router, "explain 2").await, &["The server already counts it as running"]);
}

#[tokio::test]
async fn mistakes_are_named() {
    let (gitlab, other) = (FakeGitLab::two_phase().await, FakeGitLab::two_phase().await);
    let upstream = format!(
        "[[upstreams]]\nname = 'two'\nurl = '{}'\ntoken = '{}'",
        other.url(),
        other.token().expose()
    );
    let mut router = gitlab.router().toml(&upstream).start().await;
    assert_eq!(gitlab.add_job("a/app"), other.add_job("b/app"));
    until_queued(&router, 2).await;
    for (command, error) in [
        ("explain 1", "say main:1 or two:1"),
        ("explain 99", "does not have job 99"),
        ("bump soon", "is not a job"),
        ("drain --group clod", "there is no group clod; known: default"),
        ("drain", "--group"),
        ("pause --share a//b", "path of a group or project"),
        ("queue --limit 5000", "at most 1000"),
        (&format!("status --admin-url {}", router.url()), "admin_listen"),
    ] {
        assert_has(&refuses(&router, command).await, &[error]);
    }
    assert_has(&says(&router, "explain two:1").await, &["b/app"]);
    assert_has(&says(&router, "drain --host s_typo").await, &["check the spelling"]);
    assert_has(&says(&router, "resume --share a").await, &["was not paused"]);
    router.kill();
    assert_has(&refuses(&router, "status").await, &["cannot reach", "refused"]);
}

#[tokio::test]
async fn any_replica_takes_commands() {
    if !available(&["redis-server"]) {
        return;
    }
    let (gitlab, redis) = (FakeGitLab::two_phase().await, Redis::start().await);
    let config = gitlab.router().top("leader_lease = '6s'").redis(&redis.url());
    let mut leader = config.clone().start().await;
    let last = gitlab.add_jobs(3, "team-a/app")[2];
    until_queued(&leader, 3).await;
    let follower = config.start().await;

    assert_has(&says(&follower, "status").await, &["following another replica", "3 waiting"]);
    assert_has(&says(&follower, "explain 2").await, &["no runner that fits it is free"]);
    says(&follower, &format!("bump {last}")).await;
    says(&follower, "drain --group default").await;
    assert!(!follower.admin().text("/metrics").await.contains("ci_router_group_queued_jobs"));

    leader.kill();
    until("the failover", async || follower.is_leader().await).await;
    assert_has(&says(&follower, "status").await, &["leading", "Drained groups: default"]);
    says(&follower, "resume --all").await;
    assert_eq!(follower.runner(Kind::Modern).take().await.id(), last);
}
