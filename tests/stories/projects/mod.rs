//! Repositories, access, merge requests and merge trains, and what those stories share.

mod access;
mod git;
mod merge_requests;
mod merge_trains;
mod random_train;
mod repository_api;
mod route_walk;
mod stalling_git;
mod victim;

use ci_tests::{Api, Coordinator, Project, Repo, wait_for};
use serde_json::{Value, json};

const REPORTER: u32 = 20;
const DEVELOPER: u32 = 30;
const MAINTAINER: u32 = 40;

/// One job, for branches and tags.
const BRANCH_CI: &str = "test: {script: [make]}";
/// One job, for merge requests and trains.
const MERGE_REQUEST_CI: &str = "test: {script: [make], rules: [if: $CI_MERGE_REQUEST_IID]}";
/// One job, for trains. Each push to `main` gets a pipeline too, which needs no runner.
const TRAIN_CI: &str = "
test: {script: [make], rules: [if: $CI_MERGE_REQUEST_EVENT_TYPE == 'merge_train']}
deploy: {script: [make], rules: [{if: $CI_COMMIT_BRANCH == 'main', when: manual}]}
";

/// A user with a token of scope `api`.
struct Person {
    id: u64,
    token: String,
    api: Api,
}

impl Person {
    async fn new(server: &Coordinator, name: &str) -> Self {
        let user =
            json!({ "username": name, "name": name, "email": format!("{name}@example.com") });
        let id = number(&server.api().post("/users", user).await["id"]);
        let token = new_token(server, id, "api").await;
        Self { id, api: server.api().with_token(&token), token }
    }

    async fn member(server: &Coordinator, name: &str, project: &Project, role: u32) -> Self {
        let person = Self::new(server, name).await;
        project.api.post("/members", json!({ "user_id": person.id, "access_level": role })).await;
        person
    }

    /// The project, called with this person's token.
    fn view(&self, project: &Project) -> Project {
        let git_url = project.git_url.replace(Coordinator::ROOT_TOKEN, &self.token);
        Project { git_url, api: project.api.with_token(&self.token), ..project.clone() }
    }
}

async fn new_token(server: &Coordinator, user_id: u64, scope: &str) -> String {
    let path = format!("/users/{user_id}/personal_access_tokens");
    text(&server.api().post(&path, json!({ "name": scope, "scopes": [scope] })).await["token"])
}

/// The project's git address with other credentials, such as `user:password@`.
fn git_url_with(project: &Project, credentials: &str) -> String {
    project.git_url.replace(&format!("root:{}@", Coordinator::ROOT_TOKEN), credentials)
}

/// `team/app` with these settings, and with `ci` as its configuration on `main`.
async fn project_with(server: &Coordinator, ci: &str, settings: Value) -> Project {
    let project = server.project("team/app").await;
    project.api.put("", settings).await;
    project.commit("main", &[(".gitlab-ci.yml", ci)]).await;
    project
}

fn with_trains() -> Value {
    json!({ "merge_pipelines_enabled": true, "merge_trains_enabled": true })
}

/// A merge request from a new branch that adds a file of the same name. Returns its number.
async fn propose(project: &Project, branch: &str) -> u64 {
    project.commit(branch, &[(branch, branch)]).await;
    open(project, branch).await
}

async fn open(project: &Project, branch: &str) -> u64 {
    let new = json!({ "source_branch": branch, "target_branch": "main", "title": format!("Add {branch}") });
    number(&project.api.post("/merge_requests", new).await["iid"])
}

async fn merge_request(project: &Project, iid: u64) -> Value {
    project.api.get(&format!("/merge_requests/{iid}")).await
}

async fn wait_until_merged(project: &Project, iid: u64) -> Value {
    let merged = async || {
        Some(merge_request(project, iid).await).filter(|request| request["state"] == "merged")
    };
    wait_for(&format!("!{iid} to be merged"), merged).await
}

async fn join_train(project: &Project, iid: u64) {
    project.api.post(&format!("/merge_trains/merge_requests/{iid}"), Value::Null).await;
}

/// The cars, from the front.
async fn train(project: &Project) -> Vec<Value> {
    project.api.list("/merge_trains/main?scope=active&sort=asc").await
}

async fn tip(project: &Project, branch: &str) -> String {
    text(&project.api.get(&format!("/repository/branches/{branch}")).await["commit"]["id"])
}

/// The files of a commit, other than the configuration.
async fn files(project: &Project, revision: &str) -> Vec<String> {
    let tree = project.api.list(&format!("/repository/tree?ref={revision}")).await;
    tree.iter().map(|entry| text(&entry["name"])).filter(|name| !name.starts_with('.')).collect()
}

/// Runs git, expects it to fail, and returns what it told its user.
async fn refused(repo: &Repo, args: &[&str]) -> String {
    let output = repo.try_git(args).await;
    assert!(!output.status.success(), "git {args:?} was not refused");
    String::from_utf8_lossy(&output.stderr).into_owned()
}

async fn status(api: &Api, method: &str, path: &str, body: Value) -> u16 {
    api.call(method, path, body).await.status.as_u16()
}

fn text(value: &Value) -> String {
    value.as_str().unwrap_or_else(|| panic!("{value} is no text")).to_owned()
}

fn number(value: &Value) -> u64 {
    value.as_u64().unwrap_or_else(|| panic!("{value} is no number"))
}

#[track_caller]
fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "expected {part:?} in:\n{text}");
}
