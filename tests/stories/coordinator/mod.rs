//! The coordinator's side of the runner API, and its storage.

mod backup;
mod files;
mod limits;
mod queue;
mod replicas;
mod runners;
mod timeouts;
mod two_phase;

use std::io::{Cursor, Write};

use ci_proto::{Answer, ArtifactUpload, JobStatus};
use ci_tests::sim::{Kind, SimJob, SimRunner};
use ci_tests::{Coordinator, Project, until};
use serde_json::Value;

/// A server with the project `team/app`, and a pipeline whose jobs are pending.
async fn pending(flags: &[&str], yaml: &str) -> (Coordinator, Project, u64) {
    let server = Coordinator::config().args(flags).start().await;
    let app = server.project("team/app").await;
    let pipeline = app.run(yaml).await;
    (server, app, pipeline)
}

/// A pipeline of independent jobs, with the names `job1`, `job2` and so on.
fn jobs(count: usize) -> String {
    (1..=count).map(|n| format!("job{n}: {{script: make}}\n")).collect()
}

/// A runner whose polls never park.
async fn prompt(server: &Coordinator, kind: Kind, settings: Value) -> SimRunner {
    let client = ci_proto::Client::new(ci_tests::http(), &server.url());
    let client = client.prefer_wait(std::time::Duration::ZERO);
    SimRunner::over(client, &server.runner_token(settings).await, kind)
}

/// Parks a poll of a runner that has nothing to take.
async fn park(server: &Coordinator, runner: &SimRunner) -> tokio::task::JoinHandle<Answer> {
    let before = parked(server).await;
    let runner = runner.clone();
    assert_eq!(runner.poll().await.status(), 204);
    let poll = tokio::spawn(async move { runner.poll().await });
    until("the poll to park", async || parked(server).await > before).await;
    poll
}

async fn parked(server: &Coordinator) -> f64 {
    server.metric("ci_coordinator_parked_polls", &[]).await
}

async fn operations(server: &Coordinator, operation: &str) -> f64 {
    let label = format!("operation=\"{operation}\"");
    server.metric("gitlab_ci_queue_operations_total", &[&label]).await
}

#[track_caller]
fn expect(answer: Answer, status: u16, job_status: impl Into<Option<JobStatus>>) {
    let found = (answer.status().as_u16(), answer.job_status());
    assert_eq!(found, (status, job_status.into()), "{}", String::from_utf8_lossy(answer.body()));
}

async fn upload(job: &SimJob, content: &[u8]) -> Answer {
    upload_as(job, &ArtifactUpload::default(), content).await
}

async fn upload_as(job: &SimJob, what: &ArtifactUpload, content: &[u8]) -> Answer {
    job.client.upload_artifacts(job.id(), job.token(), what, content.to_vec()).await.unwrap()
}

fn zip(path: &str, content: &[u8]) -> Vec<u8> {
    let mut archive = zip::ZipWriter::new(Cursor::new(Vec::new()));
    archive.start_file(path, zip::write::SimpleFileOptions::default()).unwrap();
    archive.write_all(content).unwrap();
    archive.finish().unwrap().into_inner()
}
