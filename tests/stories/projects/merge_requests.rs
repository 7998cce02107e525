//! Merge requests, their pipelines and the ways to merge them.

use std::time::Duration;

use ci_proto::FailureReason;
use ci_tests::sim::Kind;
use ci_tests::{Reply, stays};

use super::stalling_git::{Moment, StallingGit};
use super::*;

async fn merge(project: &Project, iid: u64, options: Value) -> Reply {
    project.api.call("PUT", &format!("/merge_requests/{iid}/merge"), options).await
}

#[tokio::test]
async fn each_merge_method_leaves_its_own_history_and_the_same_files() {
    let server = Coordinator::start().await;
    let merge_commit = "Merge branch 'topic' into 'main'";
    // The titles along the first parents, and how many commits there are in all.
    let cases = [
        ("merge", false, vec![merge_commit, "Elsewhere", "First"], "5"),
        ("merge", true, vec![merge_commit, "Elsewhere", "First"], "4"),
        ("rebase_merge", false, vec![merge_commit, "Elsewhere", "First"], "5"),
        ("ff", false, vec!["Two", "One", "Elsewhere", "First"], "4"),
        ("ff", true, vec!["Add topic", "Elsewhere", "First"], "3"),
    ];
    for (method, squash, titles, commits) in cases {
        let project = server.project(&format!("team/{method}-{squash}")).await;
        project.api.put("", json!({ "merge_method": method })).await;
        let repo = project.repo().await;
        let first = repo.commit("First", &[(".keep", "")]).await;
        repo.commit("Elsewhere", &[("elsewhere", "")]).await;
        repo.git(&["switch", "--quiet", "--create", "topic", &first]).await;
        repo.commit("One", &[("one", "")]).await;
        let source = repo.commit("Two", &[("two", "")]).await;
        repo.git(&["push", "origin", "main", "topic"]).await;
        let iid = open(&project, "topic").await;

        let merged = merge(
            &project,
            iid,
            json!({ "squash": squash, "sha": source, "should_remove_source_branch": true }),
        )
        .await
        .json();

        let case = format!("{method}, squash {squash}: {merged}");
        repo.git(&["fetch", "--prune"]).await;
        assert_eq!(
            repo.git(&["log", "--first-parent", "--format=%s", "origin/main"]).await,
            titles.join("\n"),
            "{case}"
        );
        assert_eq!(repo.git(&["rev-list", "--count", "origin/main"]).await, commits, "{case}");
        assert_eq!(files(&project, "main").await, ["elsewhere", "one", "two"], "{case}");
        assert_eq!(merged["state"], "merged", "{case}");
        assert_eq!(
            (merged["merge_commit_sha"].is_string(), merged["squash_commit_sha"].is_string()),
            (method != "ff", squash),
            "{case}"
        );
        assert_eq!(project.api.list("/repository/branches").await.len(), 1, "{case}");
        assert_eq!(
            project.api.list(&format!("/merge_requests/{iid}/diffs")).await.len(),
            2,
            "{case}"
        );
        assert_eq!(merge(&project, iid, Value::Null).await.status, 405, "{case}");
    }
}

#[tokio::test]
async fn what_stands_in_the_way_of_a_merge_is_named() {
    let server = Coordinator::start().await;
    let project = project_with(&server, BRANCH_CI, json!({})).await;
    let developer = Person::member(&server, "dev", &project, DEVELOPER).await.view(&project);
    let iid = propose(&developer, "topic").await;
    let path = format!("/merge_requests/{iid}");
    let state =
        async |change: Value| text(&project.api.put(&path, change).await["detailed_merge_status"]);

    assert_eq!(merge(&developer, iid, Value::Null).await.status, 401);
    assert_eq!(merge(&project, iid, json!({ "sha": "1".repeat(40) })).await.status, 409);
    let again = json!({ "source_branch": "topic", "target_branch": "main", "title": "Again" });
    assert_has(
        &project.api.call("POST", "/merge_requests", again).await.text(),
        "already exists for this source branch: !1",
    );
    assert_eq!(state(json!({ "title": "Draft: not yet" })).await, "draft_status");
    assert_eq!(state(json!({ "title": "Now", "state_event": "close" })).await, "not_open");
    assert_eq!(state(json!({ "state_event": "reopen" })).await, "mergeable");
    project.api.put("", json!({ "only_allow_merge_if_pipeline_succeeds": true })).await;
    assert_eq!(state(json!({})).await, "ci_still_running");
    assert_has(&merge(&project, iid, Value::Null).await.text(), "its pipeline has not finished");

    let main = project.commit("main", &[("topic", "something else")]).await;
    let request = merge_request(&project, iid).await;
    assert_eq!(
        (&request["has_conflicts"], &request["merge_status"]),
        (&json!(true), &json!("cannot_be_merged"))
    );
    assert_has(&merge(&project, iid, Value::Null).await.text(), "it conflicts in topic");
    assert_eq!(status(&developer.api, "PUT", &format!("{path}/rebase"), Value::Null).await, 409);
    assert_eq!(tip(&project, "main").await, main);
}

#[tokio::test]
async fn pipelines_run_on_the_source_or_on_a_real_merge_with_the_target() {
    let server = Coordinator::start().await;
    let project = project_with(&server, MERGE_REQUEST_CI, json!({})).await;
    let runner = server.runner(Kind::Modern).await;
    let iid = propose(&project, "topic").await;
    let target = project.commit("main", &[("elsewhere", "one")]).await;

    let job = runner.run("").await;
    let variable = |job: &ci_tests::sim::SimJob, key: &str| {
        job.variable(&format!("CI_MERGE_REQUEST_{key}")).unwrap()
    };
    assert_eq!(job.variable("CI_COMMIT_SHA"), Some(tip(&project, "topic").await));
    assert_eq!(
        ["EVENT_TYPE", "IID", "REF_PATH", "SOURCE_BRANCH_NAME", "TARGET_BRANCH_NAME"]
            .map(|key| variable(&job, key)),
        ["detached", "1", "refs/merge-requests/1/head", "topic", "main"]
    );

    project.api.put("", json!({ "merge_pipelines_enabled": true })).await;
    project
        .api
        .put(&format!("/merge_requests/{iid}"), json!({ "title": "Print $CI_JOB_TOKEN" }))
        .await;
    let source = project.commit("topic", &[("more", "")]).await;
    let job = runner.run("").await;
    let merged = job.variable("CI_COMMIT_SHA").unwrap();
    assert_eq!(
        ["EVENT_TYPE", "SOURCE_BRANCH_SHA", "TARGET_BRANCH_SHA"].map(|key| variable(&job, key)),
        ["merged_result", &source, &target]
    );
    let title = job
        .payload
        .variables()
        .into_iter()
        .find(|variable| variable.key == "CI_MERGE_REQUEST_TITLE")
        .unwrap();
    assert!(title.raw && variable(&job, "TITLE") == "Print $CI_JOB_TOKEN", "a title is text");
    let repo = project.repo().await;
    repo.git(&["fetch", "origin", "refs/merge-requests/1/merge"]).await;
    assert_eq!(
        repo.git(&["log", "-1", "--format=%H %P", "FETCH_HEAD"]).await,
        format!("{merged} {target} {source}")
    );
    assert_eq!(tip(&project, "main").await, target);

    // With a conflict there is no merged result, so the source is tested alone.
    project.commit("topic", &[("elsewhere", "conflict")]).await;
    assert_eq!(variable(&runner.run("").await, "EVENT_TYPE"), "detached");
    assert_eq!(project.api.list(&format!("/merge_requests/{iid}/pipelines")).await.len(), 3);
    assert!(!repo.git(&["ls-remote", "origin"]).await.contains("/merge\n"));
}

#[tokio::test]
async fn auto_merge_waits_for_success_and_covers_only_the_commit_it_was_set_for() {
    let server = Coordinator::start().await;
    let project = project_with(&server, MERGE_REQUEST_CI, json!({})).await;
    let runner = server.runner(Kind::Modern).await;
    let iid = propose(&project, "topic").await;
    let when_green = json!({ "merge_when_pipeline_succeeds": true });
    let stays_open = async || {
        stays("the merge request is open", Duration::from_millis(500), async || {
            merge_request(&project, iid).await["state"] == "opened"
        })
        .await;
    };

    let mut first = runner.start().await;
    assert_eq!(
        merge(&project, iid, when_green.clone()).await.json()["merge_when_pipeline_succeeds"],
        true
    );
    project.commit("topic", &[("unreviewed", "")]).await;
    first.complete("").await;
    runner.run("").await;
    stays_open().await;
    assert_has(
        &text(&merge_request(&project, iid).await["merge_error"]),
        "its source branch was pushed to",
    );

    project.api.post(&format!("/merge_requests/{iid}/pipelines"), Value::Null).await;
    merge(&project, iid, when_green).await;
    let flaky = runner.start().await;
    flaky.fail(FailureReason::SCRIPT_FAILURE).await;
    stays_open().await;
    project.api.post(&format!("/jobs/{}/retry", flaky.id()), Value::Null).await;
    runner.run("").await;
    assert_eq!(
        wait_until_merged(&project, iid).await["merge_commit_sha"],
        tip(&project, "main").await
    );
}

#[tokio::test]
async fn pushes_open_merge_and_close_merge_requests() {
    let server = Coordinator::start().await;
    let project = project_with(&server, BRANCH_CI, json!({})).await;
    let repo = Repo::clone_from(&project.git_url).await;
    repo.commit("By hand", &[("a", "1")]).await;

    let pushed = repo
        .try_git(&[
            "push",
            "-o",
            "merge_request.create",
            "-o",
            "merge_request.label=bug",
            "origin",
            "main:by-hand",
        ])
        .await;
    assert_has(&String::from_utf8_lossy(&pushed.stderr), "team/app/-/merge_requests/1");
    assert_eq!(
        project.api.get("/merge_requests?labels=bug&state=opened").await[0]["title"],
        "By hand"
    );
    let (abandoned, behind) =
        (propose(&project, "abandoned").await, propose(&project, "behind").await);

    repo.git(&["push", "origin", "main", ":by-hand", ":abandoned"]).await;
    assert_eq!(merge_request(&project, 1).await["state"], "merged");
    assert_eq!(merge_request(&project, abandoned).await["state"], "closed");
    project.api.put(&format!("/merge_requests/{behind}/rebase"), Value::Null).await;
    assert_eq!(
        files(&project, &text(&merge_request(&project, behind).await["sha"])).await,
        ["a", "behind"]
    );
}

#[tokio::test]
async fn merges_that_race_for_the_target_each_happen_once() {
    let server = Coordinator::start().await;
    let project = project_with(&server, BRANCH_CI, json!({})).await;
    for branch in ["a", "b", "c"] {
        propose(&project, branch).await;
    }

    futures_util::future::join_all([1, 1, 2, 2, 3, 3].map(|iid| merge(&project, iid, Value::Null)))
        .await;

    for iid in 1..=3 {
        wait_until_merged(&project, iid).await;
    }
    assert_eq!(files(&project, "main").await, ["a", "b", "c"]);
    assert_eq!(project.api.list("/repository/commits?first_parent=true").await.len(), 4);
}

#[tokio::test]
async fn a_merge_that_a_crash_interrupts_is_finished_once() {
    let git = StallingGit::new();
    let mut server = git.coordinator().start().await;
    let project = project_with(&server, BRANCH_CI, json!({})).await;

    for (branch, moment) in [("a", Moment::BeforeMainMoves), ("b", Moment::AfterMainMoves)] {
        let iid = propose(&project, branch).await;
        git.stall_at(moment);
        let request =
            project.api.request(reqwest::Method::PUT, &format!("/merge_requests/{iid}/merge"));
        assert!(tokio::join!(request.send(), git.crash(&mut server)).0.is_err());

        let merged = text(&wait_until_merged(&project, iid).await["merge_commit_sha"]);
        assert_eq!(tip(&project, "main").await, merged);
        project.pipeline_for(&merged).await;
    }
    assert_eq!(project.api.list("/repository/commits?first_parent=true").await.len(), 3);
    assert_eq!(project.api.list("/pipelines?ref=main").await.len(), 3);
}
