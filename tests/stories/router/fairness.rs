//! The server here is first in, first out, so any fairness is the router's.

use std::time::Duration;

use ci_proto::JobStatus;
use ci_tests::{
    fake::FakeGitLab,
    sim::{Fleet, Kind, Work},
};

use super::{CHATTY, wait_until_held};

#[tokio::test]
async fn ten_jobs_behind_a_flood_of_600_start_within_30_dispatches() {
    let gitlab = FakeGitLab::two_phase().await;
    gitlab.add_jobs(600, "flood/app");
    gitlab.add_jobs(10, "small/app");
    let router = gitlab.router().start().await;
    gitlab.wait_for_count(610, JobStatus::WaitingForRunnerAck).await;

    let work = Work { duration: Duration::from_millis(50), ..Work::by(4) };
    let history = Fleet::start(&[router.url()], &router.token(), work).wait_for_results(30).await;
    let first = &history.offered_projects()[..30];
    assert_eq!(first.iter().filter(|project| **project == "small/app").count(), 10, "{first:?}");
}

#[tokio::test]
async fn a_team_gains_nothing_by_having_more_projects() {
    let gitlab = FakeGitLab::two_phase().await;
    let mut ids: Vec<_> =
        (0..4).flat_map(|n| gitlab.add_jobs(6, format!("many/app-{n}").as_str())).collect();
    ids.extend(gitlab.add_jobs(12, "one/app"));
    let router = gitlab.router().upstream(CHATTY).start().await;
    wait_until_held(&gitlab, &ids).await;

    let mut running = Vec::new();
    for _ in 0..16 {
        running.push(router.runner(Kind::Modern).start().await.project());
    }
    let count = |project: &str| running.iter().filter(|found| *found == project).count();
    assert_eq!(count("one/app"), 8, "{running:?}");
    assert!((0..4).all(|n| count(&format!("many/app-{n}")) == 2), "{running:?}");
}

#[tokio::test]
async fn on_a_stock_server_only_jobs_already_taken_change_places() {
    let gitlab = FakeGitLab::stock().await;
    let mut taken = gitlab.add_jobs(3, "flood/app");
    taken.push(gitlab.add_job("near/app"));
    gitlab.add_jobs(20, "flood/app");
    let far = gitlab.add_job("far/app");
    let router = gitlab.router().upstream(CHATTY).upstream("lookahead = 4").start().await;
    wait_until_held(&gitlab, &taken).await;

    let runner = router.runner(Kind::Modern);
    let projects = [runner.start().await.project(), runner.start().await.project()];
    assert_eq!(projects, ["flood/app", "near/app"]);
    assert_eq!(gitlab.job(far).status, JobStatus::Pending);
}
