//! A job that a stock server already counts as running, while it waits in the router.

use std::time::Duration;

use ci_proto::JobStatus::{Canceled, Failed, Pending, Running, WaitingForRunnerAck};
use ci_tests::{
    Router,
    fake::{Endpoint, FakeGitLab, JobSpec},
    sim::Kind,
    stays, until,
};

use super::{A_WHILE, CHATTY, wait_until_held};

async fn looking_ahead(gitlab: &FakeGitLab) -> Router {
    gitlab.router().upstream(CHATTY).upstream("lookahead = 5").start().await
}

#[tokio::test]
async fn it_is_kept_alive_as_running_and_its_wait_comes_off_its_timeout() {
    let gitlab = FakeGitLab::stock().await;
    let id = gitlab.add_job(JobSpec { timeout: 600, ..JobSpec::new("team/app") });
    let router = looking_ahead(&gitlab).await;
    let started = gitlab.wait_for(id, Running).await.started_at.unwrap();
    until("keep-alives over three seconds", async || {
        let calls = gitlab.calls_to(Endpoint::Running);
        calls.len() >= 5 && calls[calls.len() - 1].at > calls[0].at + Duration::from_secs(3)
    })
    .await;

    let told = router.runner(Kind::Modern).take().await.payload.timeout().unwrap().as_secs();
    assert!((599 - started.elapsed().as_secs()..=597).contains(&told), "{told}");
    let probes = gitlab.calls_to(Endpoint::Pending);
    assert!(probes.len() <= 1 && probes.iter().all(|probe| probe.json["output"].is_null()));
}

#[tokio::test]
async fn on_a_two_phase_server_it_keeps_its_whole_timeout() {
    let gitlab = FakeGitLab::two_phase().await;
    let id = gitlab.add_job(JobSpec { timeout: 2, ..JobSpec::new("team/app") });
    let router = looking_ahead(&gitlab).await;
    gitlab.wait_for(id, WaitingForRunnerAck).await;
    stays("it waits", A_WHILE, async || gitlab.job(id).status == WaitingForRunnerAck).await;
    assert_eq!(router.runner(Kind::Modern).take().await.payload.timeout().unwrap().as_secs(), 2);
}

#[tokio::test]
async fn a_canceled_one_is_finished_and_never_offered() {
    for gitlab in super::both_kinds().await {
        let ids = gitlab.add_jobs(2, "team/app");
        let router = looking_ahead(&gitlab).await;
        wait_until_held(&gitlab, &ids).await;

        // On a stock server it stays `canceling` until the router sends a final state.
        gitlab.cancel(ids[0]);
        gitlab.wait_for(ids[0], Canceled).await;
        router.wait_for_log("canceled").await;
        let runner = router.runner(Kind::Modern);
        assert_eq!(runner.run("").await.id(), ids[1]);
        assert!(runner.try_take().await.is_none());
    }
}

#[tokio::test]
async fn look_ahead_pauses_and_after_max_hold_the_job_goes_first() {
    let gitlab = FakeGitLab::stock().await;
    let old = gitlab.add_job("team/app");
    let router = gitlab.router().upstream("lookahead = 5\nmax_hold = '6s'");
    let rule = "[[scheduling.rules]]\nif = 'job.ref == \"urgent\"'\npriority = 100";
    let router = router.upstream(CHATTY).toml(rule).start().await;
    let started = gitlab.wait_for(old, Running).await.started_at.unwrap();
    let urgent = JobSpec { ref_name: "urgent".into(), ..JobSpec::new("team/app") };
    gitlab.wait_for(gitlab.add_job(urgent), Running).await;

    // By then the poll that was open at half of `max_hold` has ended too.
    until("max_hold to pass", async || started.elapsed() > Duration::from_secs(6)).await;
    let late = gitlab.add_job("team/app");
    stays("look-ahead is paused", A_WHILE, async || gitlab.job(late).status == Pending).await;
    assert_eq!(router.runner(Kind::Modern).start().await.id(), old);
}

#[tokio::test]
async fn one_that_nobody_can_run_fails_at_half_its_timeout_and_says_why() {
    let gitlab = FakeGitLab::stock().await;
    let id = gitlab.add_job(JobSpec { timeout: 4, ..JobSpec::new("team/app").tags(&["gpu"]) });
    let router = gitlab.router().group("tags = ['linux']").start().await;
    let runner = router.runner(Kind::Modern);
    until("the job to fail", async || {
        assert!(runner.try_take().await.is_none());
        gitlab.job(id).status == Failed
    })
    .await;

    let job = gitlab.job(id);
    assert_eq!(job.failure_reason.as_deref(), Some("scheduler_failure"));
    assert!(job.log_text().contains("ci-router: no runner could take this job"), "{job:?}");
    assert!(job.log_text().contains("gpu"), "{}", job.log_text());
    let held = gitlab.calls_to(Endpoint::Finish)[0].at - job.started_at.unwrap();
    assert!(held >= Duration::from_millis(1900), "{held:?}");
    assert!(gitlab.calls_to(Endpoint::Provisioning).is_empty(), "stock servers take nothing back");
}
