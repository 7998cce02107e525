//! The server's trouble is not the runners'.

use std::time::{Duration, Instant};

use ci_proto::JobStatus::{Failed, Running, Success};
use ci_tests::{
    Coordinator,
    fake::{Endpoint, FakeGitLab, Fault, Options},
    sim::{Fleet, Kind, Work},
    stays, until,
};

use super::{A_WHILE, CHATTY, both_kinds, wait_until_held};

#[tokio::test]
async fn no_runner_sees_the_servers_403_and_pick_up_resumes_within_15_s() {
    let story = async |gitlab: FakeGitLab| {
        let router = gitlab.router().start().await;
        let fleet = Fleet::start(&[router.url()], &router.token(), Work::by(3));
        gitlab.add_job("team/app");
        fleet.wait_for_results(1).await;

        gitlab.inject(Fault::status(403));
        let refusals = || gitlab.calls().iter().filter(|call| call.status == 403).count();
        until("the router to back off", async || refusals() >= 7).await;
        gitlab.add_job("team/app");
        gitlab.recover();
        let recovered = Instant::now();
        fleet.wait_for_results(2).await;
        assert!(recovered.elapsed() < Duration::from_secs(15), "{:?}", recovered.elapsed());
        assert_eq!(fleet.refusals(), [0_u16; 0]);
    };
    let [stock, two_phase] = both_kinds().await;
    tokio::join!(story(stock), story(two_phase));
}

/// A proxy in front of the server answers so, and a runner that heard it would abort its job.
#[tokio::test]
async fn a_blanket_403_or_404_does_not_abort_a_running_job() {
    for status in [403, 404] {
        let gitlab = FakeGitLab::stock().await;
        let id = gitlab.add_job("team/app");
        let router = gitlab.router().start().await;
        let mut job = router.runner(Kind::Modern).start().await;
        gitlab.inject(Fault::status(status));
        stays("the job goes on", A_WHILE, async || {
            job.accept().await.status() == 200 && job.log(".").await.status() == 202
        })
        .await;
        job.complete("").await;

        gitlab.recover();
        assert_eq!(gitlab.wait_for(id, Success).await.log, job.sent());
    }
}

#[tokio::test]
async fn no_uncommitted_job_is_offered_while_the_server_is_down() {
    let gitlab = FakeGitLab::two_phase().await;
    let id = gitlab.add_job("team/app");
    let router = gitlab.router().upstream(CHATTY).start().await;
    wait_until_held(&gitlab, &[id]).await;
    gitlab.inject(Fault::status(502));
    let failed = || gitlab.calls().iter().filter(|call| call.status == 502).count();
    until("the router to notice", async || failed() >= 3).await;

    let runner = router.runner(Kind::Modern);
    stays("runners get 204", A_WHILE, async || runner.poll().await.status() == 204).await;
    gitlab.recover();
    assert_eq!(runner.run("").await.id(), id);
}

#[tokio::test]
async fn an_acceptance_during_an_outage_is_committed_afterwards() {
    let gitlab = FakeGitLab::two_phase().await;
    let id = gitlab.add_job("team/app");
    let router = gitlab.router().start().await;
    let mut job = router.runner(Kind::Modern).take().await;
    gitlab.inject(Fault::status(502));
    assert!(!job.accept().await.aborts_job());
    job.complete("ran anyway\n").await;

    gitlab.recover();
    let finished = gitlab.wait_for(id, Success).await;
    assert!(finished.started_at.is_some() && finished.log_text() == "ran anyway\n");
}

#[tokio::test]
async fn answers_lost_on_the_way_back_neither_lose_nor_double_anything() {
    let gitlab = FakeGitLab::two_phase().await;
    let ids = gitlab.add_jobs(6, "team/app");
    for endpoint in [Endpoint::Running, Endpoint::Trace, Endpoint::Finish] {
        gitlab.inject(Fault::cut().on(endpoint).times(3));
    }
    let router = gitlab.router().start().await;
    let fleet = Fleet::start(&[router.url()], &router.token(), Work { chunks: 3, ..Work::by(3) });
    let history = fleet.wait_for_results(6).await;
    for id in ids {
        assert_eq!(gitlab.wait_for(id, Success).await.log, history.log(id));
    }
}

#[tokio::test]
async fn a_full_spool_gives_503_and_keeps_what_it_acknowledged() {
    let gitlab = FakeGitLab::stock().await;
    let id = gitlab.add_job("team/app");
    let router = gitlab.router().toml("[limits]\nmax_spool = '1MiB'").start().await;
    let mut job = router.runner(Kind::Modern).start().await;
    gitlab.inject(Fault::status(502));
    let chunk = vec![b'x'; 400 << 10];
    for status in [202, 202, 503] {
        assert_eq!(job.log(&chunk).await.status(), status);
    }

    gitlab.recover();
    until("room in the spool", async || job.log(&chunk).await.status() == 202).await;
    assert_eq!(gitlab.job(id).status, Running);
    job.complete("").await;
    assert!(gitlab.wait_for(id, Success).await.log == job.sent());
}

#[tokio::test]
async fn a_router_that_starts_during_an_outage_serves_and_recovers() {
    let gitlab = FakeGitLab::stock().await;
    gitlab.add_job("team/app");
    gitlab.inject(Fault::status(502));
    let router = gitlab.router().start().await;
    let runner = router.runner(Kind::Modern);
    assert_eq!(runner.poll().await.status(), 204);
    gitlab.recover();
    runner.run("").await;
}

#[tokio::test]
async fn a_job_finishes_while_a_real_server_hangs_and_then_dies() {
    let mut server = Coordinator::start().await;
    let router = server.router().await.start().await;
    let app = server.project("team/app").await;
    app.run("test: { script: 'true' }").await;
    let mut job = router.runner(Kind::Modern).start().await;
    job.log("up\n").await;

    server.pause();
    assert_eq!(job.log("hanging\n").await.status(), 202);
    server.kill();
    job.complete("dead\n").await;

    server.restart().await;
    app.wait_for_job(job.id(), "success").await;
    assert_eq!(app.log(job.id()).await, "up\nhanging\ndead\n");
}

#[tokio::test]
async fn a_result_that_the_outage_made_too_late_is_counted_and_logged() {
    let ack_timeout = Duration::from_secs(4);
    let gitlab =
        FakeGitLab::start(Options { two_phase: true, ack_timeout, ..Options::default() }).await;
    let id = gitlab.add_job("team/app");
    let router = gitlab.router().upstream(CHATTY).start().await;
    let mut job = router.runner(Kind::Modern).take().await;
    gitlab.inject(Fault::status(502));
    job.complete("in vain\n").await;
    gitlab.wait_for(id, Failed).await;

    gitlab.recover();
    let lost = async |what| router.metric(&format!("ci_router_lost_{what}_total"), &[]).await;
    until("the loss to be counted", async || lost("results").await == 1.0).await;
    assert_eq!(lost("log_bytes").await, 8.0);
    router.wait_for_log("log_bytes=8").await;
}
