//! Groups, projects, commits, files, branches and tags through the API.

use ci_tests::sim::Kind;

use super::*;

#[tokio::test]
async fn groups_and_projects_are_found_by_path_listed_and_deleted() {
    let server = Coordinator::start().await;
    let api = server.api();
    let project = server.project("team/sub/app").await;
    server.project("team/100_per-cent").await;

    let found = api.get("/projects/Team%2Fsub%2Fapp").await;
    assert_eq!(
        (&found["id"], &found["visibility"], &found["default_branch"]),
        (&json!(project.id), &json!("private"), &json!("main"))
    );
    assert_eq!(found["namespace"]["full_path"], "team/sub");
    assert_eq!(api.list("/groups/team/projects").await.len(), 1);
    assert_eq!(api.list("/groups/team/projects?include_subgroups=true").await.len(), 2);
    assert_eq!(api.list("/projects?search=_").await.len(), 1);
    let page = api.call("GET", "/projects?per_page=1&order_by=path&sort=desc", Value::Null).await;
    assert_eq!(
        (page.header("x-total"), page.header("x-next-page"), &page.json()[0]["path"]),
        (Some("2"), Some("2"), &json!("app"))
    );

    let team = server.group("team").await;
    for (path, new, fault) in [
        ("/projects", json!({ "path": "SUB", "namespace_id": team }), "has already been taken"),
        ("/projects", json!({ "path": "../up", "namespace_id": team }), "can contain only"),
        (
            "/projects",
            json!({ "path": "open", "namespace_id": team, "visibility": "public" }),
            "not allowed in a private group",
        ),
        (
            "/projects",
            json!({ "path": "x", "default_branch": "--help" }),
            "not a valid branch name",
        ),
        (
            "/projects",
            json!({ "path": "x", "merge_method": "octopus" }),
            "merge_method does not have a valid value",
        ),
        ("/groups", json!({ "name": "API", "path": "api" }), "reserved"),
        ("/groups", json!({ "name": "Root", "path": "root" }), "has already been taken"),
    ] {
        let reply = api.call("POST", path, new).await;
        assert_eq!(reply.status, 400, "{fault}");
        assert_has(&reply.text(), fault);
    }

    let runner = server.runner(Kind::Modern).await;
    project.run("one: {script: [make]}\ntwo: {script: [make]}").await;
    let running = runner.start().await;
    propose(&project, "topic").await;
    api.delete("/groups/team").await;
    assert!(running.accept().await.aborts_job());
    assert!(api.list("/projects").await.is_empty());
    assert_eq!(server.data_dir().join("repositories").read_dir().unwrap().count(), 0);
    server.project("team/next").await.run(BRANCH_CI).await;
    assert_eq!(runner.take().await.project(), "team/next");
}

#[tokio::test]
async fn a_commit_applies_all_of_its_actions_or_none() {
    let server = Coordinator::start().await;
    let project = server.project("team/app").await;
    let first =
        project.commit("main", &[("old.txt", "old\n"), ("gone", "x"), ("run.sh", "true")]).await;
    let commit = |actions: Value| json!({ "branch": "main", "commit_message": "--amend\n\nWhy", "author_name": "Ada", "actions": actions });

    let half_bad = commit(
        json!([{ "action": "delete", "file_path": "gone" }, { "action": "create", "file_path": ".git/config" }]),
    );
    assert_eq!(status(&project.api, "POST", "/repository/commits", half_bad).await, 400);
    assert_eq!(tip(&project, "main").await, first);
    let actions = json!([
        { "action": "move", "previous_path": "old.txt", "file_path": "docs/new name.txt" },
        { "action": "delete", "file_path": "gone" },
        { "action": "chmod", "file_path": "run.sh", "execute_filemode": true },
        { "action": "create", "file_path": "-o", "content": "AP8=", "encoding": "base64" },
    ]);
    let made = project.api.post("/repository/commits", commit(actions)).await;

    assert_eq!(
        (&made["title"], &made["author_name"], &made["parent_ids"]),
        (&json!("--amend"), &json!("Ada"), &json!([first]))
    );
    let clone = Repo::clone_from(&project.git_url).await;
    clone.git(&["fsck", "--strict"]).await;
    assert_eq!(
        clone.git(&["ls-files", "--format=%(objectmode) %(path)"]).await,
        "100644 -o\n100644 docs/new name.txt\n100755 run.sh"
    );
    let raw = project.api.call("GET", "/repository/files/-o/raw", Value::Null).await;
    assert_eq!(
        (&raw.body[..], raw.header("content-type")),
        (&[0, 255][..], Some("application/octet-stream"))
    );
    let file = project.api.get("/repository/files/docs%2Fnew%20name.txt?ref=main").await;
    assert_eq!((&file["content"], &file["last_commit_id"]), (&json!("b2xkCg=="), &made["id"]));
    let diff = project.api.list("/repository/commits/main/diff").await;
    assert_eq!(diff.iter().filter(|file| file["renamed_file"] == true).count(), 1);
    assert_eq!(project.api.list("/repository/commits?path=run.sh").await.len(), 2);
    assert_eq!(project.api.list("/repository/tree?recursive=true").await.len(), 4);
    assert_eq!(
        project.api.get(&format!("/repository/compare?from={first}&to=main")).await["commits"][0]["id"],
        made["id"]
    );
    assert!(
        project
            .api
            .call("GET", "/repository/archive.zip", Value::Null)
            .await
            .body
            .starts_with(b"PK")
    );

    let stale = json!({ "branch": "main", "commit_message": "Edit", "content": "x", "last_commit_id": first });
    assert_has(
        &project.api.call("PUT", "/repository/files/run.sh", stale).await.text(),
        "has changed since",
    );
}

#[tokio::test]
async fn commits_that_race_for_a_branch_all_arrive() {
    let server = Coordinator::start().await;
    let project = server.project("team/app").await;
    project.commit("main", &[(".keep", "")]).await;
    let names = ["a", "b", "c", "d", "e", "f"];

    futures_util::future::join_all(
        names.map(async |name| project.commit("main", &[(name, name)]).await),
    )
    .await;

    assert_eq!(files(&project, "main").await, names);
}

#[tokio::test]
async fn names_and_revisions_never_become_options() {
    let server = Coordinator::start().await;
    let project = project_with(&server, BRANCH_CI, json!({})).await;
    let witness = server.dir().join("written-by-git");
    let option = format!("--output={}", witness.display()).replace('/', "%2F");

    for path in [
        "commits/{}",
        "commits/{}/diff",
        "branches/{}",
        "tags/{}",
        "tree?ref={}",
        "tree?path={}",
        "files/{}/raw",
        "archive?sha={}",
        "compare?from={}&to=main",
    ] {
        let path = format!("/repository/{}", path.replace("{}", &option));
        assert_eq!(status(&project.api, "GET", &path, Value::Null).await, 404, "{path}");
    }
    for filter in ["ref_name", "path"] {
        assert!(
            project.api.list(&format!("/repository/commits?{filter}={option}")).await.is_empty()
        );
    }
    for path in [
        format!("/repository/branches?branch={option}&ref=main"),
        format!("/repository/tags?tag_name=v1&ref={option}"),
    ] {
        assert_eq!(status(&project.api, "POST", &path, Value::Null).await, 400, "{path}");
    }
    assert!(!witness.exists());
}

#[tokio::test]
async fn branches_and_tags_are_made_and_deleted_under_the_rules_of_a_push() {
    let server = Coordinator::start().await;
    let project = project_with(&server, BRANCH_CI, json!({})).await;
    project.api.post("/protected_branches", json!({ "name": "release/*" })).await;
    let developer = Person::member(&server, "dev", &project, DEVELOPER).await.view(&project).api;
    let release = json!({ "branch": "release/1", "ref": "main" });

    assert_eq!(status(&developer, "POST", "/repository/branches", release.clone()).await, 403);
    assert_eq!(project.api.post("/repository/branches", release.clone()).await["protected"], true);
    assert_has(
        &project.api.call("POST", "/repository/branches", release).await.text(),
        "Branch already exists",
    );
    let edit = json!({ "branch": "release/1", "commit_message": "Edit", "content": "x" });
    assert_eq!(status(&developer, "POST", "/repository/files/a", edit).await, 403);
    assert_eq!(
        status(&developer, "DELETE", "/repository/branches/release%2F1", Value::Null).await,
        403
    );
    project.api.delete("/repository/branches/release%2F1").await;
    assert_eq!(status(&project.api, "DELETE", "/repository/branches/main", Value::Null).await, 403);
    let only_one_user = json!({ "name": "x", "allowed_to_push": [{ "user_id": 1 }] });
    assert_eq!(status(&project.api, "POST", "/protected_branches", only_one_user).await, 400);

    let tag = developer
        .post("/repository/tags", json!({ "tag_name": "v1", "ref": "main", "message": "One" }))
        .await;
    assert_ne!(tag["target"], tag["commit"]["id"]);
    assert_eq!(developer.get("/repository/tags?search=%5Ev").await[0]["message"], "One");
    assert_eq!(project.api.list("/pipelines?ref=v1").await.len(), 1);
    developer.delete("/repository/tags/v1").await;
}
