//! What was acknowledged is kept, however the router stops.

use std::time::Duration;

use ci_proto::JobStatus::{Pending, Running, Success, WaitingForRunnerAck};
use ci_tests::{
    fake::{Endpoint, FakeGitLab, Fault},
    sim::{Fleet, Kind, Work},
    until,
};

use super::{CHATTY, both_kinds, wait_until_held};

#[tokio::test]
async fn twenty_results_and_the_held_jobs_survive_an_outage_and_kill_9() {
    let story = async |gitlab: FakeGitLab| {
        let ids = gitlab.add_jobs(25, "team/app");
        let mut router = gitlab.router().upstream(CHATTY).upstream("lookahead = 25").start().await;
        wait_until_held(&gitlab, &ids).await;
        let mut jobs = Vec::new();
        for kind in Kind::ALL.into_iter().cycle().take(20) {
            let mut job = router.runner(kind).start().await;
            job.log("before the outage\n").await;
            jobs.push(job);
        }

        gitlab.inject(Fault::status(502));
        for job in &mut jobs {
            let every_byte: Vec<u8> =
                (0..=255).cycle().skip(job.id().0 as usize).take(7000).collect();
            assert_eq!(job.log(every_byte).await.status(), 202);
            job.complete("the end\n").await;
        }
        router.kill();
        assert_eq!(gitlab.count(Success), 0);
        router.restart().await;
        gitlab.recover();

        for job in &jobs {
            assert!(gitlab.wait_for(job.id(), Success).await.log == job.sent(), "job {}", job.id());
        }
        Fleet::start(&[router.url()], &router.token(), Work::by(2)).wait_for_results(5).await;
        gitlab.wait_for_count(25, Success).await;
        assert!(gitlab.jobs().iter().all(|job| job.claims == 1));
    };
    let [stock, two_phase] = both_kinds().await;
    tokio::join!(story(stock), story(two_phase));
}

#[tokio::test]
async fn offers_and_running_jobs_carry_on_and_their_clocks_start_afresh() {
    let gitlab = FakeGitLab::two_phase().await;
    gitlab.add_jobs(2, "team/app");
    let router = gitlab.router().dispatch("accept_timeout = '4s'\nsilence_timeout = '4s'");
    let mut router = router.start().await;
    let mut running = router.runner(Kind::Modern).start().await;
    running.log("before\n").await;
    let mut offered = router.runner(Kind::Negotiating).take().await;

    router.kill();
    let killed = std::time::Instant::now();
    until("both leases to be overdue", async || killed.elapsed() > Duration::from_secs(5)).await;
    router.restart().await;
    offered.via(&router.url()).begin().await;
    running.via(&router.url()).complete("after\n").await;
    offered.complete("").await;
    assert_eq!(gitlab.wait_for(running.id(), Success).await.log_text(), "before\nafter\n");
}

#[tokio::test]
async fn sigterm_lets_a_claim_finish_and_hands_held_jobs_back() {
    let gitlab = FakeGitLab::two_phase().await;
    let ids = gitlab.add_jobs(4, "team/app");
    let mut router = gitlab.router().upstream(CHATTY).upstream("lookahead = 4").start().await;
    wait_until_held(&gitlab, &ids).await;
    let late = gitlab.add_job("team/app");
    gitlab.inject(Fault::delay(Duration::from_secs(2)).on(Endpoint::Request));
    let mut running = router.runner(Kind::Modern).start().await;
    gitlab.wait_for(late, WaitingForRunnerAck).await;

    assert!(router.terminate().await.success());
    assert_eq!((gitlab.count(Pending), gitlab.count(Running)), (4, 1));
    assert_eq!(gitlab.job(late).claims, 1, "it claimed again while it was stopping");

    gitlab.recover();
    router.restart().await;
    running.via(&router.url()).complete("").await;
    Fleet::start(&[router.url()], &router.token(), Work::by(1)).wait_for_results(4).await;
    gitlab.wait_for_count(5, Success).await;
}

#[tokio::test]
async fn sigterm_keeps_a_stock_servers_jobs_for_the_next_start() {
    let gitlab = FakeGitLab::stock().await;
    let id = gitlab.add_job("team/app");
    gitlab.inject(Fault::delay(Duration::from_secs(2)).on(Endpoint::Request).times(1));
    let mut router = gitlab.router().upstream("lookahead = 1").start().await;
    gitlab.wait_for(id, Running).await;

    assert!(router.terminate().await.success());
    router.restart().await;
    assert_eq!(router.runner(Kind::Modern).run("").await.id(), id);
}

#[tokio::test]
async fn a_second_router_on_the_same_folder_is_refused() {
    let gitlab = FakeGitLab::stock().await;
    let first = gitlab.router().journal().start().await;
    let same_folder = format!("data_dir = '{}'", first.data_dir().display());
    let mut second = first.config().top(&same_folder).spawn().await;
    assert!(!second.exited().await.success());
    assert!(second.log().contains("another router is using the data folder"), "{}", second.log());

    gitlab.add_job("team/app");
    first.runner(Kind::Modern).run("").await;
}

#[tokio::test]
async fn a_journal_is_not_opened_with_another_key() {
    let gitlab = FakeGitLab::two_phase().await;
    let id = gitlab.add_job("team/app");
    let mut router = gitlab.router().upstream(CHATTY).journal().start().await;
    wait_until_held(&gitlab, &[id]).await;

    let original = router.launch.clone();
    router.launch = original.clone().env("CI_ROUTER_SECRET_KEY", "0".repeat(64));
    router.start();
    assert!(!router.exited().await.success());
    assert!(router.log().contains("CI_ROUTER_SECRET_KEY"), "{}", router.log());

    router.launch = original;
    router.restart().await;
    assert_eq!(router.runner(Kind::Modern).run("").await.id(), id);
}

/// A limit on the size of the router's files stands in for the full disk.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_full_disk_gives_503_and_never_a_false_acknowledgement() {
    use ci_tests::Launch;
    use rustix::process::{Pid, Resource, Rlimit, prlimit};

    let gitlab = FakeGitLab::stock().await;
    let id = gitlab.add_job("team/app");
    let mut router = gitlab.router().journal().start().await;
    let Launch { program, args, .. } = router.launch.clone();
    let ignoring_sigxfsz = Launch::new("sh").args(["-c", r#"trap '' XFSZ; exec "$0" "$@""#]);
    router.launch = ignoring_sigxfsz.arg(program).args(args);
    router.restart().await;
    let pid = Pid::from_raw(router.pid() as i32);
    let set_room =
        |current| prlimit(pid, Resource::Fsize, Rlimit { current, maximum: None }).unwrap();

    let runner = router.runner(Kind::Modern);
    let mut job = runner.start().await;
    gitlab.inject(Fault::status(502));
    set_room(Some(1 << 20));
    let chunk = vec![b'x'; 64 << 10];
    let mut statuses = Vec::new();
    while statuses.len() < 40 && !statuses.contains(&503) {
        statuses.push(job.log(&chunk).await.status().as_u16());
    }
    assert_eq!((statuses.pop(), statuses.iter().max()), (Some(503), Some(&202)), "{statuses:?}");
    assert_eq!(runner.poll().await.status(), 204);

    set_room(None);
    until("the router to recover", async || job.log(&chunk).await.status() == 202).await;
    job.complete("").await;
    router.restart().await;
    gitlab.recover();
    assert!(gitlab.wait_for(id, Success).await.log == job.sent());
}
