//! A runner that others wrote, on Collabora's `gitlab-runner` crate.

use ci_proto::Token;
use ci_tests::{Coordinator, until};
use gitlab_runner::{GitlabLayer, JobHandler, JobResult, Phase, RunnerBuilder, outputln};
use serde_json::Value;
use tracing_subscriber::layer::SubscriberExt;
use url::Url;

struct Echo;

#[async_trait::async_trait]
impl JobHandler for Echo {
    async fn step(&mut self, script: &[String], _: Phase) -> JobResult {
        outputln!("asked to {}", script.join(" and "));
        Ok(())
    }
}

async fn runs_a_job(server: &Coordinator, url: Url, token: &Token) {
    let app = server.project("team/app").await;
    let pipeline = app.run("test: { script: [sing, dance] }").await;

    let (layer, jobs) = GitlabLayer::new();
    let _logging = tracing::subscriber::set_default(tracing_subscriber::registry().with(layer));
    let builds = tempfile::tempdir().unwrap();
    let builder = RunnerBuilder::new(url, token.expose(), builds.path(), jobs);
    let mut runner = builder.system_id("s_collabora").build().await;
    until("a job", async || runner.request_job(|_| async { Ok(Echo) }).await.unwrap()).await;

    app.wait_for_pipeline(pipeline, "success").await;
    let log = app.log(&app.job_named(pipeline, "test").await["id"]).await;
    assert!(log.contains("asked to sing and dance\n"), "{log}");
}

#[tokio::test]
async fn it_runs_a_job_directly() {
    let server = Coordinator::start().await;
    runs_a_job(&server, server.url(), &server.runner_token(Value::Null).await).await;
}

#[tokio::test]
async fn it_runs_a_job_through_the_router() {
    let server = Coordinator::start().await;
    let router = server.router().await.start().await;
    runs_a_job(&server, router.url(), &router.token()).await;
}
