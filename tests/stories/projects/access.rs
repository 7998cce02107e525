//! Tokens, roles and visibility, on the API and on git alike.

use std::fs;

use ci_tests::sim::Kind;

use super::*;

async fn may_clone(url: &str) -> bool {
    Repo::init(url).await.try_git(&["ls-remote", "origin"]).await.status.success()
}

async fn may_push(project: &Project, url: &str) -> bool {
    Repo::clone_from(&project.git_url)
        .await
        .try_git(&["push", url, "main:refs/heads/probe"])
        .await
        .status
        .success()
}

#[tokio::test]
async fn a_token_works_within_its_scope_until_it_is_revoked_or_its_user_blocked() {
    let server = Coordinator::start().await;
    let project = project_with(&server, BRANCH_CI, json!({})).await;
    let ada = Person::member(&server, "ada", &project, DEVELOPER).await;
    let url = |token: &str| git_url_with(&project, &format!("anything:{token}@"));

    let reader = new_token(&server, ada.id, "read_api").await;
    assert!(project.api.with_token(&reader).is_ok("").await);
    assert_eq!(
        status(
            &project.api.with_token(&reader),
            "POST",
            "/repository/branches?branch=x&ref=main",
            Value::Null
        )
        .await,
        403
    );
    let cloner = new_token(&server, ada.id, "read_repository").await;
    assert!(may_clone(&url(&cloner)).await && !may_push(&project, &url(&cloner)).await);
    assert_eq!(status(&project.api.with_token(&cloner), "GET", "", Value::Null).await, 403);

    server.api().with_token(&cloner).delete("/personal_access_tokens/self").await;
    assert!(!may_clone(&url(&cloner)).await);
    let rotated =
        text(&ada.api.post("/personal_access_tokens/self/rotate", Value::Null).await["token"]);
    assert_eq!(status(&ada.api, "GET", "/user", Value::Null).await, 401);
    assert!(may_push(&project, &url(&rotated)).await);
    assert_eq!(
        server.api().with_token(&rotated).list("/personal_access_tokens?state=active").await.len(),
        2
    );

    server.api().post(&format!("/users/{}/block", ada.id), Value::Null).await;
    assert_eq!(status(&server.api().with_token(&rotated), "GET", "/user", Value::Null).await, 403);
    assert!(!may_clone(&url(&rotated)).await);
}

#[tokio::test]
async fn no_token_is_stored_or_logged() {
    let server = Coordinator::config().sqlite().args(&["--log-level", "debug"]).start().await;
    let ada = Person::new(&server, "ada-lovelace").await;
    ada.api.anonymous().get(&format!("/user?private_token={}", ada.token)).await;

    let files = server
        .data_dir()
        .read_dir()
        .unwrap()
        .flatten()
        .filter_map(|entry| fs::read(entry.path()).ok());
    let kept = files.map(|bytes| String::from_utf8_lossy(&bytes).into_owned()).collect::<String>()
        + &server.log();

    assert!(kept.contains("ada-lovelace"), "the database was not among the files");
    assert!(!kept.contains(&ada.token) && !kept.contains(Coordinator::ROOT_TOKEN));
}

#[tokio::test]
async fn the_root_token_is_made_once_and_replaced_by_a_given_one() {
    let mut server = Coordinator::start().await;
    let given = server.launch.env.clone();
    let folder = tempfile::TempDir::new().unwrap();
    server.kill();
    server.launch.env.clear();
    server.launch.args.truncate(4);
    server.launch.args.push(folder.path().into());

    server.restart().await;
    let made = server
        .api()
        .with_token(fs::read_to_string(folder.path().join("root-token")).unwrap().trim());
    server.restart().await;
    assert_eq!(made.get("/user").await["is_admin"], true);

    server.launch.env = given;
    server.restart().await;
    assert_eq!(server.api().get("/user").await["username"], "root");
    assert_eq!(status(&made, "GET", "/user", Value::Null).await, 401);
}

#[tokio::test]
async fn roles_come_down_from_groups_and_nobody_grants_more_than_they_have() {
    let server = Coordinator::start().await;
    server.project("team/other").await;
    let project = server.project("team/sub/app").await;
    project.commit("main", &[("a", "1")]).await;
    let ada = Person::new(&server, "ada").await;
    let bob = Person::member(&server, "bob", &project, MAINTAINER).await;
    let (as_ada, as_bob) = (ada.view(&project), bob.view(&project));
    let grant = |role: u32| json!({ "user_id": ada.id, "access_level": role });
    assert!(ada.api.list("/projects").await.is_empty());

    server.api().post("/groups/team/members", grant(REPORTER)).await;
    assert_eq!(
        (ada.api.list("/projects").await.len(), bob.api.list("/projects").await.len()),
        (2, 1)
    );
    assert!(may_clone(&as_ada.git_url).await && !may_push(&project, &as_ada.git_url).await);

    assert_eq!(status(&as_bob.api, "POST", "/members", grant(50)).await, 403);
    assert_eq!(status(&as_bob.api, "DELETE", "", Value::Null).await, 403);
    as_bob.api.post("/members", grant(DEVELOPER)).await;
    assert!(may_push(&project, &as_ada.git_url).await);
    assert_eq!(
        as_ada.api.get(&format!("/members/all/{}", ada.id)).await["access_level"],
        DEVELOPER
    );
    assert_eq!(
        status(&as_ada.api, "PUT", &format!("/members/{}", ada.id), grant(MAINTAINER)).await,
        403
    );
    assert_eq!(status(&as_ada.api, "GET", "/variables", Value::Null).await, 403);

    assert_has(
        &server.api().call("DELETE", "/groups/team/members/1", Value::Null).await.text(),
        "at least one owner",
    );
    server.api().delete(&format!("/groups/team/members/{}", ada.id)).await;
    assert_eq!(status(&as_ada.api, "GET", "", Value::Null).await, 404);
    assert!(!may_clone(&as_ada.git_url).await);
}

#[tokio::test]
async fn visibility_opens_a_project_for_reading_only() {
    let server = Coordinator::start().await;
    let project = project_with(&server, BRANCH_CI, json!({})).await;
    server.api().put("/groups/team", json!({ "visibility": "public" })).await;
    let stranger = Person::new(&server, "stranger").await;
    let (anonymous_url, stranger_url) =
        (git_url_with(&project, ""), stranger.view(&project).git_url);

    for (visibility, anybody, any_user) in
        [("private", false, false), ("internal", false, true), ("public", true, true)]
    {
        project.api.put("", json!({ "visibility": visibility })).await;
        for (api, url, may_read) in [
            (server.api().anonymous(), &anonymous_url, anybody),
            (stranger.api.clone(), &stranger_url, any_user),
        ] {
            assert_eq!(api.list("/projects").await.len(), usize::from(may_read), "{visibility}");
            assert_eq!(api.is_ok("/projects/team%2Fapp/pipelines").await, may_read, "{visibility}");
            assert_eq!(may_clone(url).await, may_read, "{visibility}");
            assert!(
                !may_push(&project, url).await
                    && !api.is_ok("/projects/team%2Fapp/variables").await
            );
        }
    }
    project.api.put("", json!({ "public_jobs": false })).await;
    assert!(!stranger.view(&project).api.is_ok("/pipelines").await);
    assert_eq!(
        status(server.api(), "PUT", "/groups/team", json!({ "visibility": "private" })).await,
        400
    );
}

#[tokio::test]
async fn a_job_token_reads_its_own_project_and_those_that_admit_it_while_the_job_lives() {
    let server = Coordinator::start().await;
    let (project, library, vault) = (
        server.project("team/app").await,
        server.project("team/library").await,
        server.project("team/vault").await,
    );
    let ada = Person::member(&server, "ada", &project, MAINTAINER).await;
    library.api.post("/members", json!({ "user_id": ada.id, "access_level": REPORTER })).await;
    ada.view(&project).run(BRANCH_CI).await;
    let mut job = server.runner(Kind::Modern).await.start().await;
    let credentials = format!("gitlab-ci-token:{}@", job.token().expose());
    let [own, admitting, closed] =
        [&project, &library, &vault].map(|project| git_url_with(project, &credentials));

    assert!(may_clone(&own).await && !may_push(&project, &own).await);
    assert!(!may_clone(&admitting).await);
    for other in [&library, &vault] {
        other
            .api
            .post("/job_token_scope/allowlist", json!({ "target_project_id": project.id }))
            .await;
    }
    assert!(may_clone(&admitting).await);
    assert!(!may_clone(&closed).await, "the job's user has no role there");

    job.complete("done").await;
    assert!(!may_clone(&own).await && !may_clone(&admitting).await);
}

#[tokio::test]
async fn protected_variables_reach_no_code_that_a_developer_chose() {
    let server = Coordinator::start().await;
    let project = server.project("team/app").await;
    project
        .api
        .post(
            "/variables",
            json!({ "key": "DEPLOY_KEY", "value": "top-secret", "protected": true }),
        )
        .await;
    project.api.put("", with_trains()).await;
    let developer = Person::member(&server, "dev", &project, DEVELOPER).await.view(&project);
    let runner = server.runner(Kind::Modern).await;
    let next_job_has_key = async || runner.run("").await.variable("DEPLOY_KEY").is_some();

    let on_main = project.run("test: {script: [make], rules: [when: always]}").await;
    assert!(next_job_has_key().await);
    let job = project.job_named(on_main, "test").await["id"].clone();
    for path in ["/pipeline?ref=main".to_owned(), format!("/jobs/{job}/retry")] {
        assert!(
            developer.api.call("POST", &path, Value::Null).await.status.is_client_error(),
            "{path}"
        );
    }

    developer.commit("topic", &[("a", "1")]).await;
    assert!(!next_job_has_key().await, "a branch");
    project.api.post("/protected_branches", json!({ "name": "stable" })).await;
    developer.api.post("/repository/tags", json!({ "tag_name": "stable", "ref": "topic" })).await;
    assert!(!next_job_has_key().await, "a tag with a name that is protected for branches");
    let iid = open(&developer, "topic").await;
    assert!(!next_job_has_key().await, "a merged result");
    join_train(&project, iid).await;
    assert!(!next_job_has_key().await, "a train");
    assert!(next_job_has_key().await, "the merge");
}
