//! What the router takes from a server, and when.

use std::time::Duration;

use ci_proto::JobStatus::{Pending, Running, Success, WaitingForRunnerAck};
use ci_tests::{
    DEADLINE,
    fake::{Endpoint, FakeGitLab, Fault, JobSpec, Options},
    sim::{Fleet, Kind, Work},
    stays, until, wait_for_within,
};
use futures_util::future::join_all;

use super::{A_WHILE, CHATTY, wait_until_held};

#[tokio::test]
async fn three_free_runners_and_50_jobs_on_a_stock_server_make_three_claims() {
    let gitlab = FakeGitLab::stock().await;
    gitlab.add_jobs(50, "team/app");
    let router = gitlab.router().start().await;
    stays("nothing is claimed with no runner", A_WHILE, async || gitlab.count(Pending) == 50).await;

    join_all(Kind::ALL.map(|kind| router.runner(kind)).iter().map(|runner| runner.start())).await;
    stays("three jobs are claimed", A_WHILE, async || gitlab.count(Pending) == 47).await;
}

#[tokio::test]
async fn lookahead_bounds_what_is_held() {
    for (gitlab, held) in super::both_kinds().await.into_iter().zip([Running, WaitingForRunnerAck])
    {
        gitlab.add_jobs(20, "team/app");
        let _router = gitlab.router().upstream("lookahead = 5").start().await;
        gitlab.wait_for_count(5, held).await;
        stays("five jobs are held", A_WHILE / 2, async || gitlab.count(Pending) == 15).await;
    }
}

#[tokio::test]
async fn two_phase_commit_is_found_out_and_so_is_its_loss() {
    let options = Options { two_phase: true, announces_two_phase: false, ..Options::default() };
    let gitlab = FakeGitLab::start(options).await;
    gitlab.add_jobs(10, "team/app");
    let router = gitlab.router().start().await;
    let runner = router.runner(Kind::Modern);
    runner.run("").await;
    gitlab.wait_for_count(9, WaitingForRunnerAck).await;
    for _ in 0..9 {
        runner.run("").await;
    }

    // A downgrade restarts the server.
    gitlab.inject(Fault::status(502));
    until("a failed call", async || gitlab.calls().iter().any(|call| call.status == 502)).await;
    gitlab.set_two_phase(false);
    gitlab.add_jobs(10, "team/app");
    gitlab.recover();
    runner.run("").await;
    stays("look-ahead is off", A_WHILE, async || gitlab.count(Pending) >= 8).await;
}

#[tokio::test]
async fn a_claim_in_flight_outlives_the_runner_that_it_was_for() {
    let gitlab = FakeGitLab::stock().await;
    let id = gitlab.add_job("team/app");
    gitlab.inject(Fault::delay(Duration::from_secs(3)).on(Endpoint::Request).times(1));
    let router = gitlab.router().start().await;
    let impatient = router.runner(Kind::Modern);
    tokio::select! {
        _ = impatient.take() => panic!("the job came before its delayed answer"),
        _ = gitlab.wait_for(id, Running) => {}
    }
    assert_eq!(router.runner(Kind::Modern).run("").await.id(), id);
}

#[tokio::test]
async fn a_bare_204_is_followed_by_the_same_last_update_and_the_parked_poll_gets_the_job() {
    let gitlab = FakeGitLab::stock().await;
    let router = gitlab.router().dispatch("long_poll = '50s'").start().await;
    let runner = router.runner(Kind::Modern);
    let arrive = async {
        until("three polls", async || gitlab.calls_to(Endpoint::Request).len() >= 3).await;
        gitlab.add_job("team/app")
    };
    let (answer, id) = tokio::join!(runner.poll(), arrive);
    assert_eq!(answer.payload().unwrap().id(), id);

    let sent: Vec<_> =
        gitlab.calls_to(Endpoint::Request).iter().map(|c| c.param("last_update")).collect();
    assert!(sent[1].is_some() && sent[1..].iter().all(|value| *value == sent[1]), "{sent:?}");
}

#[tokio::test]
async fn a_conflict_means_again_soon() {
    let gitlab = FakeGitLab::stock().await;
    gitlab.add_job("team/app");
    gitlab.inject(Fault::status(409).on(Endpoint::Request).times(3));
    let router = gitlab.router().dispatch("long_poll = '50s'").start().await;
    assert_eq!(router.runner(Kind::Modern).poll().await.status(), 201);
}

#[tokio::test]
#[ignore = "waits for up to a minute"]
async fn a_job_behind_a_stale_last_update_is_found() {
    let gitlab = FakeGitLab::two_phase().await;
    let _router = gitlab.router().start().await;
    until("a parked poll", async || gitlab.calls_to(Endpoint::Request).len() >= 2).await;
    let id = gitlab.add_job_unannounced("team/app");
    wait_for_within(DEADLINE * 2, "the claim", async || gitlab.job(id).token).await;
}

#[tokio::test]
async fn an_unreadable_payload_does_not_stop_the_others() {
    let gitlab = FakeGitLab::two_phase().await;
    for raw in ["<html>", r#"{"id": "one", "token": 1}"#, "[]"] {
        gitlab.add_job(JobSpec { raw: Some(raw.into()), ..JobSpec::new("team/app") });
    }
    let fields = serde_json::json!({ "job_info": 7, "git_info": null, "variables": "none" });
    let odd = gitlab.add_job(JobSpec { fields, ..JobSpec::new("team/app") });
    let plain = gitlab.add_job("team/app");
    let router = gitlab.router().upstream(CHATTY).start().await;
    wait_until_held(&gitlab, &[odd, plain]).await;

    let runner = router.runner(Kind::Modern);
    runner.run("").await;
    runner.run("").await;
    gitlab.wait_for_count(2, Success).await;
}

#[tokio::test]
async fn max_held_bounds_the_jobs_that_cannot_run_and_status_says_so() {
    let gitlab = FakeGitLab::two_phase().await;
    gitlab.add_jobs(10, JobSpec::new("team/app").tags(&["gpu"]));
    let config = gitlab.router().upstream("lookahead = 2\nmax_held = 6").group("tags = ['linux']");
    let router = config.start().await;
    let _idle = Fleet::start(&[router.url()], &router.token(), Work::by(2));
    until("status to name the limit", async || {
        String::from_utf8_lossy(&router.cli(&["status"]).await.stdout).contains("max_held")
    })
    .await;
    stays("six jobs are held", A_WHILE / 2, async || gitlab.count(Pending) == 4).await;
}
