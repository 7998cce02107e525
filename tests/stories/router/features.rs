//! What the router tells a server that its runners can do, and who gets which job.

use ci_proto::{JobStatus, Token};
use ci_tests::{
    fake::{Call, Endpoint, FakeGitLab, JobSpec},
    sim::{Kind, SimRunner},
    wait_for,
};

use super::{CHATTY, wait_until_held};

/// The first job request that the router begins from now on.
async fn next_request(gitlab: &FakeGitLab) -> Call {
    let now = std::time::Instant::now();
    let find = async || gitlab.calls_to(Endpoint::Request).into_iter().find(|call| call.at > now);
    wait_for("a job request", find).await
}

#[tokio::test]
async fn its_own_features_are_sent_from_the_first_call() {
    let gitlab = FakeGitLab::stock().await;
    gitlab.add_job("team/app");
    let router = gitlab.router().start().await;
    router.runner(Kind::Legacy).run("").await;

    assert_eq!(gitlab.calls()[0].endpoint, Endpoint::Verify);
    for call in [gitlab.calls_to(Endpoint::Verify), gitlab.calls_to(Endpoint::Request)].concat() {
        assert!(call.has_feature("cancel_gracefully"), "{}", call.json["info"]);
        assert!(call.has_feature("supports_job_negotiation"), "{}", call.json["info"]);
    }
}

#[tokio::test]
async fn a_job_is_not_failed_for_features_before_any_runner_was_seen() {
    let gitlab = FakeGitLab::two_phase().await;
    let required_features =
        ["refspecs", "artifacts_exclude", "job_inputs"].map(String::from).into();
    let id = gitlab.add_job(JobSpec { required_features, ..JobSpec::new("team/app") });
    let _router = gitlab.router().start().await;
    gitlab.wait_for(id, JobStatus::WaitingForRunnerAck).await;
}

#[tokio::test]
async fn an_old_runner_narrows_them_is_named_and_is_remembered() {
    let gitlab = FakeGitLab::two_phase().await;
    let mut router = gitlab.router().start().await;
    router.runner(Kind::Modern).with_feature("teleport", true).poll().await;
    let request = next_request(&gitlab).await;
    assert!(request.has_feature("teleport") && request.has_feature("job_inputs"));

    router.runner(Kind::Legacy).named("s_dusty").poll().await;
    let log = router.log();
    let warning = log.lines().find(|line| line.contains("s_dusty")).expect("a warning");
    assert!(warning.contains("WARN") && warning.contains("job_inputs"), "{warning}");

    router.restart().await;
    router.runner(Kind::Modern).poll().await;
    let request = next_request(&gitlab).await;
    assert!(request.has_feature("refspecs") && !request.has_feature("job_inputs"));
}

#[tokio::test]
async fn a_setting_overrides_them() {
    let gitlab = FakeGitLab::two_phase().await;
    let router = gitlab.router().upstream("features = ['job_inputs']").start().await;
    router.runner(Kind::Legacy).poll().await;
    let request = next_request(&gitlab).await;
    assert!(request.has_feature("job_inputs") && request.has_feature("cancel_gracefully"));
    assert!(!request.has_feature("refspecs"));
}

#[tokio::test]
async fn tags_come_from_the_settings_and_the_server_and_never_from_variables() {
    let gitlab = FakeGitLab::two_phase().await;
    let both = gitlab.add_job(JobSpec::new("team/app").tags(&["linux", "deploy"]));
    let forged = JobSpec::new("team/app").tags(&["linux"]).variable("CI_JOB_TAGS", r#"["deploy"]"#);
    let forged = gitlab.add_job(forged);
    let honest = gitlab.add_job(JobSpec::new("team/app").tags(&["deploy"]));
    let deployers =
        "[[runner_groups]]\nname = 'deployers'\ntoken = 'glrt-deployers'\ntags = ['deploy']";
    let router = gitlab.router().upstream(CHATTY).group("tags = ['linux']").toml(deployers);
    let router = router.start().await;
    wait_until_held(&gitlab, &[both, forged, honest]).await;

    let deployer = SimRunner::new(&router.url(), &Token::new("glrt-deployers"), Kind::Modern);
    for (runner, id) in [(deployer, honest), (router.runner(Kind::Modern), forged)] {
        assert_eq!(runner.run("").await.id(), id);
        assert!(runner.try_take().await.is_none(), "no group has both tags");
    }
}

#[tokio::test]
async fn a_forged_project_path_does_not_escape_a_cap() {
    let gitlab = FakeGitLab::two_phase().await;
    gitlab.add_jobs(2, JobSpec::new("capped/app").variable("CI_PROJECT_PATH", "free/app"));
    let cap = "[[scheduling.shares]]\npath = 'capped'\nmax_running = 1";
    let router = gitlab.router().toml(cap).start().await;
    gitlab.wait_for_count(2, JobStatus::WaitingForRunnerAck).await;

    let runner = router.runner(Kind::Modern);
    let mut first = runner.start().await;
    assert!(runner.try_take().await.is_none());
    first.complete("").await;
    runner.run("").await;
}

#[tokio::test]
async fn jobs_that_cannot_run_do_not_hide_one_that_can() {
    let gitlab = FakeGitLab::two_phase().await;
    gitlab.add_jobs(30, JobSpec::new("team/app").tags(&["gpu"]));
    let runnable = gitlab.add_job(JobSpec::new("team/app").tags(&["linux"]));
    let router = gitlab.router().upstream("lookahead = 2").group("tags = ['linux']").start().await;
    assert_eq!(router.runner(Kind::Modern).run("").await.id(), runnable);
}
