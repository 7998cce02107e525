//! A whole fleet shares one token and one address, so the router must go easy on the server.

use std::time::{Duration, Instant};

use ci_proto::JobStatus::{Pending, Success};
use ci_tests::{
    fake::{Endpoint, FakeGitLab, Fault},
    sim::{Fleet, Kind, Work},
    stays, until,
};
use futures_util::{StreamExt, stream};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::A_WHILE;

fn allow_many_sockets() {
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
}

#[tokio::test]
async fn a_thousand_idle_runners_cost_the_server_no_more_than_one() {
    allow_many_sockets();
    let (direct, routed) = (FakeGitLab::stock().await, FakeGitLab::stock().await);
    let router = routed.router().dispatch("long_poll = '50s'").start().await;
    let started = Instant::now();
    let _one = Fleet::start(&[direct.url()], &direct.token(), Work::by(1));
    let thousand = Fleet::start(&[router.url()], &router.token(), Work::by(1000));
    until("the runners to connect", async || router.descriptors() > 1000).await;

    let since =
        |gitlab: &FakeGitLab| gitlab.calls().iter().filter(|call| call.at > started).count();
    until("some polls", async || since(&routed) >= 6).await;
    // The two do not poll in step, and a single runner pauses a little between its polls.
    assert!(since(&routed) <= since(&direct) + 2, "{} against {}", since(&routed), since(&direct));
    routed.add_job("team/app");
    thousand.wait_for_results(1).await;
}

#[tokio::test]
async fn claims_on_a_stock_server_stay_within_the_budget() {
    let gitlab = FakeGitLab::stock().await;
    gitlab.add_jobs(500, "team/app");
    let started = Instant::now();
    let _router =
        gitlab.router().upstream("lookahead = 500\nclaims_per_minute = 120").start().await;
    let claims = || 500 - gitlab.count(Pending) as u64;
    until("some claims", async || claims() >= 32).await;
    // Two a second, after a burst of a quarter of a minute's worth.
    stays("the budget holds", A_WHILE, async || {
        claims() <= 30 + 2 * (started.elapsed().as_secs() + 1)
    })
    .await;
}

#[tokio::test]
async fn retry_after_is_obeyed_and_no_runner_hears_of_it() {
    let gitlab = FakeGitLab::stock().await;
    let id = gitlab.add_job("team/app");
    let throttled = Fault::status(429).header("retry-after", "2").times(1);
    gitlab.inject(throttled.clone().on(Endpoint::Request));
    gitlab.inject(throttled.on(Endpoint::Trace));
    let router = gitlab.router().start().await;

    let mut job = router.runner(Kind::Modern).start().await;
    let answer = job.log("one\n").await;
    assert_eq!((answer.status().as_u16(), answer.retry_after()), (202, None));
    job.complete("two\n").await;
    assert_eq!(gitlab.wait_for(id, Success).await.log_text(), "one\ntwo\n");
    for endpoint in [Endpoint::Request, Endpoint::Trace] {
        let calls = gitlab.calls_to(endpoint);
        assert!(calls[1].at - calls[0].at >= Duration::from_millis(1990), "{endpoint:?}");
    }
}

#[tokio::test]
async fn bare_errors_are_met_with_growing_pauses() {
    let story = async |status| {
        let gitlab = FakeGitLab::two_phase().await;
        gitlab.inject(Fault::status(status).on(Endpoint::Request));
        let _router = gitlab.router().start().await;
        until("six tries", async || gitlab.calls_to(Endpoint::Request).len() >= 6).await;
        let calls = gitlab.calls_to(Endpoint::Request);
        assert!(calls[5].at - calls[4].at >= Duration::from_secs(1), "after {status}");
    };
    tokio::join!(story(429), story(500), story(503));
}

#[tokio::test]
async fn descriptors_and_memory_stay_flat_while_500_logs_get_429() {
    const CHUNK: usize = 2 << 10;
    const ROUNDS: usize = 6;
    let gitlab = FakeGitLab::two_phase().await;
    gitlab.add_jobs(500, "team/app");
    let router = gitlab.router().start().await;
    let runner = router.runner(Kind::Modern);
    let mut jobs: Vec<_> =
        stream::iter(0..500).map(|_| runner.start()).buffered(20).collect().await;
    gitlab.inject(Fault::status(429).on(Endpoint::Trace));

    let mut samples = Vec::new();
    for round in 0..ROUNDS {
        let send = stream::iter(&mut jobs).for_each_concurrent(20, async |job| {
            assert_eq!(job.log(vec![b'a' + round as u8; CHUNK]).await.status(), 202);
        });
        send.await;
        samples.push((router.descriptors(), router.memory()));
    }
    // After the second round another 4 MiB of logs arrived.
    let ((_, early), (_, late)) = (samples[1], samples[ROUNDS - 1]);
    assert!(samples.iter().all(|(descriptors, _)| *descriptors < 150), "{samples:?}");
    assert!(late < early + (2 << 20), "{samples:?}");
    println!("descriptors and bytes of memory after each round: {samples:?}");

    gitlab.recover();
    stream::iter(&mut jobs).for_each_concurrent(20, |job| job.complete("")).await;
    gitlab.wait_for_count(500, Success).await;
    assert!(jobs.iter().all(|job| gitlab.job(job.id()).log == job.sent()));
}

#[tokio::test]
async fn a_chatty_job_stays_below_the_limit_on_its_log_calls() {
    let gitlab = FakeGitLab::stock().await;
    let id = gitlab.add_job("team/app");
    let router = gitlab.router().start().await;
    let mut job = router.runner(Kind::Modern).start().await;
    for line in 0..250 {
        assert_eq!(job.log(format!("{line}\n")).await.status(), 202);
    }
    job.complete("").await;

    assert_eq!(gitlab.wait_for(id, Success).await.log, job.sent());
    let calls = gitlab.calls_to(Endpoint::Trace);
    let minute = calls.iter().filter(|call| call.at - calls[0].at < Duration::from_secs(60));
    assert!(minute.count() < 200, "GitLab allows 200 a minute");
}
