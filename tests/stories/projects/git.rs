//! The real git against the coordinator.

use std::fs;

use ci_tests::Reply;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use reqwest::Method;

use super::stalling_git::{Moment, StallingGit};
use super::*;

#[tokio::test]
async fn a_push_prints_its_pipeline_and_comes_back_in_every_kind_of_clone() {
    let server = Coordinator::start().await;
    let project = server.project("team/sub/app").await;
    let repo = project.repo().await;
    repo.commit("First", &[(".gitlab-ci.yml", BRANCH_CI)]).await;
    // Beyond git's buffer of 1 MiB, a push is sent in chunks.
    let mut noise = vec![0; 3 << 20];
    StdRng::seed_from_u64(1).fill_bytes(&mut noise);
    fs::write(repo.path().join("noise"), &noise).unwrap();
    let sha = repo.commit("Second", &[]).await;
    repo.git(&["tag", "-a", "v1", "-m", "One"]).await;

    let pushed = repo.try_git(&["push", "origin", "main", "v1"]).await;

    let pipelines = project.api.list("/pipelines?sort=asc").await;
    assert_eq!(
        pipelines.iter().map(|it| (text(&it["ref"]), text(&it["sha"]))).collect::<Vec<_>>(),
        [("main".into(), sha.clone()), ("v1".into(), sha.clone())]
    );
    assert_has(
        &String::from_utf8_lossy(&pushed.stderr),
        &format!("{}team/sub/app/-/pipelines/{}", server.url(), pipelines[0]["id"]),
    );
    let without_suffix = project.git_url.trim_end_matches(".git");
    for (option, url) in
        [("protocol.version=2", project.git_url.as_str()), ("protocol.version=0", without_suffix)]
    {
        for kind in ["--no-tags", "--depth=1", "--filter=blob:none"] {
            let clone = Repo::init(url).await;
            clone.git(&["-c", option, "clone", "--quiet", kind, url, "copy"]).await;
            assert!(fs::read(clone.path().join("copy/noise")).unwrap() == noise, "{option} {kind}");
        }
    }
    let advertised = repo.git(&["ls-remote", "origin"]).await;
    assert!(!advertised.contains("refs/pipelines"), "{advertised}");
}

#[tokio::test]
async fn a_shallow_clone_can_push_and_options_reach_the_pipeline() {
    let server = Coordinator::start().await;
    let project = project_with(&server, BRANCH_CI, json!({})).await;
    project.commit("main", &[("a", "1")]).await;
    let repo = project.repo().await;
    repo.git(&["pull", "--quiet", "--depth=1", "origin", "main"]).await;

    let skipped = repo.commit("Quiet", &[("a", "2")]).await;
    repo.git(&["push", "-o", "ci.skip", "origin", "main"]).await;

    project.wait_for_pipeline(project.pipeline_for(&skipped).await, "skipped").await;
    let empty = server.project("team/empty").await;
    assert_has(
        &refused(&repo, &["push", &empty.git_url, "main"]).await,
        "The objects were refused",
    );
    assert_eq!(empty.api.get("").await["empty_repo"], true);
}

#[tokio::test]
async fn protected_refs_do_not_move_and_the_rest_of_the_push_does() {
    let server = Coordinator::start().await;
    let project = project_with(&server, BRANCH_CI, json!({})).await;
    project.api.post("/protected_tags", json!({ "name": "v*" })).await;
    let before = tip(&project, "main").await;
    let developer = Person::member(&server, "dev", &project, DEVELOPER).await.view(&project);
    let repo = Repo::clone_from(&developer.git_url).await;
    let sha = repo.commit("Change", &[("a", "1")]).await;

    assert_has(
        &refused(&repo, &["push", "--atomic", "origin", "main", "main:topic"]).await,
        "atomic",
    );
    assert_eq!(status(&project.api, "GET", "/repository/branches/topic", Value::Null).await, 404);
    assert_has(
        &refused(&repo, &["push", "origin", "main", "main:topic"]).await,
        "not allowed to push code to protected branches",
    );
    assert_eq!(
        (tip(&project, "main").await, tip(&project, "topic").await),
        (before.clone(), sha.clone())
    );
    assert_has(&refused(&repo, &["push", "origin", "main:refs/tags/v1"]).await, "protected");
    assert_has(&refused(&repo, &["push", "origin", "main:refs/tags/main"]).await, "the same name");
    for reserved in ["refs/pipelines/1", "refs/merge-requests/1/head"] {
        assert_has(
            &refused(&repo, &["push", "origin", &format!("+main:{reserved}")]).await,
            "Only branches, tags and notes",
        );
    }
    assert_has(
        &refused(&repo, &["push", "origin", "main:refs/heads/--upload-pack=x"]).await,
        "name is not valid",
    );
    assert_has(
        &refused(&repo, &["push", "origin", "main:refs/heads/topic/below"]).await,
        "collides",
    );
    repo.git(&["push", "--force", "origin", &format!("{before}:topic")]).await;
    repo.git(&["push", "origin", ":topic"]).await;

    // The administrator may push, but rewrites or deletes no protected history either.
    repo.git(&["push", &project.git_url, "main", "main:refs/tags/v1"]).await;
    assert_has(
        &refused(&repo, &["push", "--force", &project.git_url, &format!("{before}:main")]).await,
        "force push",
    );
    assert_has(&refused(&repo, &["push", &project.git_url, ":main"]).await, "default branch");
    assert_has(
        &refused(&repo, &["push", &project.git_url, ":refs/tags/v1"]).await,
        "through the API",
    );
    assert_has(&refused(&repo, &["push", "origin", "main:refs/heads/v1"]).await, "the same name");
    assert_eq!(tip(&project, "main").await, sha);
    project
        .api
        .call("PATCH", "/protected_branches/main", json!({ "allow_force_push": true }))
        .await;
    repo.git(&["push", "--force", &project.git_url, &format!("{before}:main")]).await;
}

#[tokio::test]
async fn the_first_branch_takes_a_maintainer_and_becomes_the_protected_default() {
    let server = Coordinator::start().await;
    let project = server.project("team/app").await;
    let developer = Person::member(&server, "dev", &project, DEVELOPER).await.view(&project);
    let repo = project.repo().await;
    repo.commit("First", &[("a", "1")]).await;

    assert_has(&refused(&repo, &["push", &developer.git_url, "main"]).await, "Ask a maintainer");
    repo.git(&["push", "origin", "main:trunk"]).await;

    let branch = project.api.get("/repository/branches/trunk").await;
    assert_eq!((&branch["default"], &branch["protected"]), (&json!(true), &json!(true)));
    assert_eq!(
        Repo::clone_from(&project.git_url).await.git(&["branch", "--show-current"]).await,
        "trunk"
    );
}

#[tokio::test]
async fn a_push_gets_its_pipeline_once_though_the_server_dies_after_moving_the_ref() {
    let git = StallingGit::new();
    let mut server = git.coordinator().start().await;
    let project = project_with(&server, BRANCH_CI, json!({})).await;
    let repo = Repo::clone_from(&project.git_url).await;
    let sha = repo.commit("Change", &[("a", "1")]).await;
    let push = ["push", "-o", "ci.variable=COLOUR=green", "origin", "main"];

    // The first attempt leaves a record of a push that did not happen, and the second repeats it.
    for moment in [Moment::BeforeMainMoves, Moment::AfterMainMoves] {
        git.stall_at(moment);
        tokio::join!(refused(&repo, &push), git.crash(&mut server));
    }

    let pipeline = project.pipeline_for(&sha).await;
    assert_eq!(
        project.api.get(&format!("/pipelines/{pipeline}/variables")).await[0]["value"],
        "green"
    );
    server.wait_for_log("finished a push that was interrupted").await;
    assert_eq!(project.api.list(&format!("/pipelines?sha={sha}")).await.len(), 1);
}

#[tokio::test]
async fn the_git_settings_of_whoever_starts_the_server_play_no_part() {
    let home = tempfile::TempDir::new().unwrap();
    let settings = home.path().join(".gitconfig");
    fs::write(&settings, "this is not a configuration file, and stops every git command").unwrap();
    let config = Coordinator::config()
        .env("HOME", &home.path().to_string_lossy())
        .env("GIT_CONFIG_GLOBAL", &settings.to_string_lossy())
        .env("GIT_OBJECT_DIRECTORY", &home.path().join("absent").to_string_lossy());
    let server = config.start().await;

    let project = project_with(&server, BRANCH_CI, json!({})).await;

    assert!(Repo::clone_from(&project.git_url).await.path().join(".gitlab-ci.yml").exists());
}

#[tokio::test]
async fn what_is_not_gits_protocol_is_refused_and_changes_nothing() {
    let server = Coordinator::start().await;
    let project = project_with(&server, BRANCH_CI, json!({})).await;
    let main = tip(&project, "main").await;
    let root = Api::new(&server.url())
        .below("/team/app.git")
        .with_header("authorization", &format!("Bearer {}", Coordinator::ROOT_TOKEN));
    let push = async |content_type: &str, body: String| {
        Reply::of(
            root.request(Method::POST, "/git-receive-pack")
                .header("content-type", content_type)
                .body(body),
        )
        .await
    };
    let command = format!("{} {} refs/heads/new\0report-status", "0".repeat(40), "1".repeat(40));
    let with_bad_pack =
        format!("{:04x}{command}0000PACK and then nothing sensible", command.len() + 4);
    const PUSH: &str = "application/x-git-receive-pack-request";

    assert_eq!(push(PUSH, "hello".into()).await.status, 400);
    assert_eq!(push("text/plain", with_bad_pack.clone()).await.status, 415);
    assert_has(&push(PUSH, with_bad_pack).await.text(), "ng refs/heads/new");
    assert_eq!(status(&root, "GET", "/info/refs", Value::Null).await, 403);
    assert_eq!(status(&root, "GET", "/config", Value::Null).await, 404);
    let objects = server.data_dir().join(format!("repositories/{}.git/objects", project.id));
    let kept = [objects.join("pack"), objects]
        .map(|folder| folder.read_dir().unwrap())
        .into_iter()
        .flatten();
    assert!(!kept.flatten().any(|entry| entry.file_name().to_string_lossy().starts_with("tmp_")));

    let branches = project.api.list("/repository/branches").await;
    assert_eq!(
        branches.iter().map(|branch| text(&branch["commit"]["id"])).collect::<Vec<_>>(),
        [main]
    );
}
