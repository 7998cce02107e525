//! Pipelines on the real coordinator, driven through git, the REST API and the runner API.

mod actions;
mod downstream;
mod payload;
mod recovery;
mod resources;
mod rest;
mod sources;
mod variables;

use std::io::Write;

use ci_proto::FailureReason;
use ci_tests::sim::{Kind, SimJob, SimRunner};
use ci_tests::{Api, Coordinator, DEADLINE, Project, Reply, wait_for_within};
use reqwest::Method;
use reqwest::multipart::{Form, Part};
use serde_json::{Value, json};

const CONFIG: &str = ".gitlab-ci.yml";
const REPORTER: u8 = 20;
const DEVELOPER: u8 = 30;
const MAINTAINER: u8 = 40;

/// A coordinator with the project `team/app` and one runner.
struct Scene {
    server: Coordinator,
    app: Project,
    runner: SimRunner,
}

impl Scene {
    async fn new() -> Self {
        Self::on(Coordinator::start().await).await
    }

    async fn on(server: Coordinator) -> Self {
        let (app, runner) = (server.project("team/app").await, server.runner(Kind::Modern).await);
        Self { server, app, runner }
    }

    /// Starts the next job, which must be `name`.
    async fn start(&self, name: &str) -> SimJob {
        let job = self.runner.start().await;
        assert_eq!(job.name(), name);
        job
    }

    async fn succeed(&self, name: &str) -> SimJob {
        let mut job = self.start(name).await;
        job.complete("").await;
        job
    }

    async fn fail(&self, name: &str) -> SimJob {
        let job = self.start(name).await;
        assert_eq!(job.fail(FailureReason::SCRIPT_FAILURE).await.status(), 200);
        job
    }

    /// Plays, retries or cancels the latest attempt of a job.
    async fn act(&self, pipeline: u64, name: &str, action: &str) -> Value {
        let job = find(&self.app, pipeline, name).await;
        self.app.api.post(&format!("/jobs/{}/{action}", job["id"]), Value::Null).await
    }

    async fn shows(&self, pipeline: u64, expected: &str) {
        shows(&self.app, pipeline, expected).await;
    }

    /// The project as a new user with `role` in it sees it.
    async fn member(&self, name: &str, role: u8) -> Project {
        let root = self.server.api();
        let user =
            json!({ "username": name, "name": name, "email": format!("{name}@example.com") });
        let id = &root.post("/users", user).await["id"];
        self.app.api.post("/members", json!({ "user_id": id, "access_level": role })).await;
        let wanted = json!({ "name": "test", "scopes": ["api"] });
        let token = root.post(&format!("/users/{id}/personal_access_tokens"), wanted).await;
        Project {
            api: self.app.api.with_token(token["token"].as_str().unwrap()),
            ..self.app.clone()
        }
    }

    async fn upload(&self, job: &SimJob, kind: &str, format: &str, content: Vec<u8>) -> Reply {
        let api = self.server.api().anonymous().with_header("job-token", job.token().expose());
        let path =
            format!("/jobs/{}/artifacts?artifact_type={kind}&artifact_format={format}", job.id());
        let form =
            Form::new().part("file", Part::bytes(content).file_name(format!("{kind}.{format}")));
        Reply::of(api.request(Method::POST, &path).multipart(form)).await
    }

    async fn upload_archive(&self, job: &SimJob, path: &str, content: &str) {
        let mut zip = zip::ZipWriter::new(std::io::Cursor::new(Vec::new()));
        zip.start_file(path, zip::write::SimpleFileOptions::default()).unwrap();
        zip.write_all(content.as_bytes()).unwrap();
        let reply = self.upload(job, "archive", "zip", zip.finish().unwrap().into_inner()).await;
        assert_eq!(reply.status, 201, "{}", reply.text());
    }

    async fn upload_dotenv(&self, job: &SimJob, content: &str) -> Reply {
        let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        gzip.write_all(content.as_bytes()).unwrap();
        self.upload(job, "dotenv", "gzip", gzip.finish().unwrap()).await
    }
}

/// The latest attempts, trigger jobs among them.
async fn all_jobs(project: &Project, pipeline: u64) -> Vec<Value> {
    let triggers = project.api.list(&format!("/pipelines/{pipeline}/bridges")).await;
    [project.jobs(pipeline).await, triggers].concat()
}

async fn find(project: &Project, pipeline: u64, name: &str) -> Value {
    let job = all_jobs(project, pipeline).await.into_iter().find(|job| job["name"] == name);
    job.unwrap_or_else(|| panic!("pipeline {pipeline} has no job {name}"))
}

/// Waits until a pipeline reads as `a:success b:pending => running`, with jobs in order of name.
async fn shows(project: &Project, pipeline: u64, expected: &str) {
    let deadline = std::time::Instant::now() + DEADLINE;
    wait_for_within(DEADLINE * 2, expected, async || {
        let status = project.api.get(&format!("/pipelines/{pipeline}")).await["status"].clone();
        let jobs = all_jobs(project, pipeline).await;
        let mut jobs: Vec<_> =
            jobs.iter().map(|job| format!("{}:{}", job["name"], job["status"])).collect();
        jobs.sort();
        let seen = format!("{} => {status}", jobs.join(" ")).replace('"', "");
        assert!(
            seen == expected || std::time::Instant::now() < deadline,
            "expected {expected}, saw {seen}"
        );
        (seen == expected).then_some(())
    })
    .await;
}

/// Makes a call that has to be refused with `status` and a message that contains `cause`.
async fn refused(api: &Api, method: &str, path: &str, body: Value, status: u16, cause: &str) {
    let reply = api.call(method, path, body).await;
    let seen = (reply.status.as_u16(), reply.text());
    assert!(seen.0 == status && seen.1.contains(cause), "{method} {path}: {seen:?}");
}

fn id(entity: &Value) -> u64 {
    entity["id"].as_u64().unwrap_or_else(|| panic!("no id in {entity}"))
}
