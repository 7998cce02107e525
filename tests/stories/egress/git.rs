//! Real git and git-lfs, with nothing but the payload to go by.

use std::fs;

use ci_tests::sim::{Kind, SimJob};
use ci_tests::{Api, Reply, Repo, available, http};
use serde_json::json;

use super::forge::{Forge, LARGE, SMALL};

fn read(repo: &Repo, name: &str) -> String {
    fs::read_to_string(repo.path().join(name)).unwrap()
}

#[tokio::test]
async fn git_clones_fetches_and_pushes_with_submodules_and_lfs() {
    if !available(&["git-lfs"]) {
        return;
    }
    let forge = Forge::start().await;
    let router = forge.gitlab.router().start().await;
    forge.gitlab.add_job(forge.job());
    let job = router.runner(Kind::Modern).start().await;

    let repo = Repo::clone_from(&job.payload.git_info().repo_url).await;
    repo.git(&["submodule", "--quiet", "update", "--init", "near"]).await;
    repo.git(&["lfs", "install", "--local"]).await;
    repo.git(&["lfs", "pull"]).await;
    assert_eq!(
        ["near/name.txt", "large.bin", "small.bin"].map(|name| read(&repo, name)),
        ["near", LARGE, SMALL]
    );

    let url = job.variable("CI_REPOSITORY_URL").unwrap();
    repo.git(&["fetch", "--quiet", &url, "main"]).await;
    let renamed = Repo::clone_from(&url.replace("app.git", "old.git")).await;
    assert_eq!(read(&renamed, "name.txt"), "near");

    let content = "a new file, which goes to object storage\n";
    let head = repo.commit("new", &[("new.bin", content)]).await;
    repo.push().await;
    assert!(repo.git(&["ls-remote", "origin", "main"]).await.starts_with(&head));
    assert!(forge.objects.lock().values().any(|object| object == content));
    forge.assert_saw_only_its_own_tokens();
}

#[tokio::test]
async fn an_lfs_link_hides_the_servers_token_and_serves_one_job() {
    let forge = Forge::start().await;
    let mut router = forge.gitlab.router().start().await;
    forge.gitlab.add_jobs(2, forge.job());
    let (job, other) =
        (router.runner(Kind::Modern).start().await, router.runner(Kind::Modern).start().await);
    let login = |request: reqwest::RequestBuilder, job: &SimJob| {
        Reply::of(request.basic_auth("gitlab-ci-token", Some(job.token().expose())))
    };

    let oid = ci_proto::Token::new(SMALL).digest();
    let batch = Api::new(&router.url())
        .request(reqwest::Method::POST, "/team/app.git/info/lfs/objects/batch");
    let batch = batch.json(
        &json!({ "operation": "download", "objects": [{ "oid": oid, "size": SMALL.len() }] }),
    );
    let answer = login(batch, &job).await;
    let seen_by_server = forge
        .gitlab
        .calls()
        .into_iter()
        .find_map(|call| call.header("authorization").map(String::from));
    assert!(!answer.text().contains(&seen_by_server.unwrap()));

    let href =
        answer.json()["objects"][0]["actions"]["download"]["href"].as_str().unwrap().to_owned();
    assert!(href.starts_with(router.url().as_str()), "{href}");
    router.restart().await;
    assert_eq!(login(http().get(&href), &job).await.text(), SMALL);
    assert_eq!(login(http().get(&href), &other).await.status, 400);
    assert_eq!(login(http().put(&href), &job).await.status, 400);
    assert_eq!(login(http().get(href.replace("link=", "link=AAAA")), &job).await.status, 400);
    assert_eq!(Reply::of(http().get(&href)).await.status, 401);
}
