//! The other stories lean on these properties of the harness.

use std::time::Duration;

use ci_proto::JobStatus;
use ci_tests::{
    Launch, Postgres, Redis, available,
    fake::{Endpoint, FakeGitLab, Fault},
    sim::{Fleet, Kind, Work},
};

#[tokio::test]
async fn the_stock_fake_answers_as_gitlab_does() {
    let gitlab = FakeGitLab::stock().await;
    let runner = gitlab.runner(Kind::Modern);
    assert!(runner.poll().await.last_update().is_some());
    let held = runner.poll().await;
    assert_eq!((held.status().as_u16(), held.last_update()), (204, None));

    let id = gitlab.add_job("team/app");
    let mut job = runner.take().await;
    assert_eq!(gitlab.job(id).status, JobStatus::Running);
    assert_eq!(job.keep_alive().await.status(), 400);
    assert_eq!(job.decline().await.status(), 404);
    assert_eq!(job.log("abc").await.range(), Some(3));
    assert_eq!(job.log_at(0, "abc").await.status(), 202);
    assert_eq!(job.log_at(9, "x").await.status(), 416);

    gitlab.cancel(id);
    assert_eq!(job.accept().await.job_status(), Some(JobStatus::Canceling));
    assert_eq!(job.succeed().await.job_status(), Some(JobStatus::Canceled));
    assert_eq!(job.succeed().await.status(), 403);
}

#[tokio::test]
async fn a_fleet_outlasts_faults_and_records_what_was_acknowledged() {
    let gitlab = FakeGitLab::two_phase().await;
    let ids = gitlab.add_jobs(12, "team/app");
    gitlab.inject(Fault::status(502).times(5));
    gitlab.inject(Fault::cut().on(Endpoint::Trace).times(3));
    gitlab.inject(Fault::cut().on(Endpoint::Finish).times(3));
    let work = Work { chunks: 2, duration: Duration::from_millis(10), ..Work::by(3) };
    let history = Fleet::start(&[gitlab.url()], &gitlab.token(), work).wait_for_results(12).await;
    for id in ids {
        assert_eq!(
            (gitlab.job(id).status, gitlab.job(id).log),
            (JobStatus::Success, history.log(id))
        );
    }
}

#[tokio::test]
async fn a_process_can_be_stopped_and_started_again() {
    let script = "trap 'exit 7' TERM; echo started; while :; do sleep 0.1; done";
    let mut process = Launch::new("sh").args(["-c", script]).spawn("loop");
    process.wait_for_log("started").await;
    assert_eq!(process.terminate().await.code(), Some(7));
    process.start();
    process.pause();
    process.kill();
    assert!(!process.is_running());
}

#[tokio::test]
async fn the_servers_keep_their_data_through_a_crash() {
    if !available(&["redis-server", "postgres"]) {
        return;
    }
    let mut redis = Redis::start().await;
    redis.command(&["SET", "key", "value"]).await;
    redis.restart().await;
    assert_eq!(redis.command(&["GET", "key"]).await, "value");

    let mut postgres = Postgres::start().await;
    let url = postgres.database().await;
    Postgres::sql(&url, "CREATE TABLE t AS SELECT 42 AS n").await;
    postgres.restart().await;
    assert_eq!(Postgres::sql(&url, "SELECT n FROM t").await, "42");
}
