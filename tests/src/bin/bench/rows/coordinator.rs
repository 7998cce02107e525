//! How the coordinator's work grows, and what the router takes from its throughput.

use std::time::Instant;

use ci_tests::{Coordinator, Postgres, find_tool, sim::Kind, until};
use serde_json::{Value, json};
use tokio::time::sleep;

use crate::{
    Size,
    figure::{Figure, Target, Unit, grouped},
    load::{Latencies, Runners, SETTLE},
};

const PROJECTS: usize = 10;
const LARGEST_PIPELINE: usize = 1000;

/// `jobs` independent jobs, each with the keys in `extra`.
pub fn flat_pipeline(jobs: usize, extra: &str) -> String {
    (0..jobs).map(|n| format!("job{n}: {{ script: [make], {extra} }}\n")).collect()
}

/// Makes about `jobs` jobs pending, spread over ten projects, and returns how many.
async fn fill(server: &Coordinator, jobs: usize) -> usize {
    let per_project = jobs.div_ceil(PROJECTS);
    let pipelines = per_project.div_ceil(LARGEST_PIPELINE);
    let per_pipeline = per_project / pipelines;
    for number in 0..PROJECTS {
        let project = server.project(&format!("team-{number}/app")).await;
        project
            .wait_for_pipeline(project.run(&flat_pipeline(per_pipeline, "")).await, "pending")
            .await;
        for _ in 1..pipelines {
            let pipeline = project.api.post("/pipeline", json!({ "ref": "main" })).await;
            project.wait_for_pipeline(pipeline["id"].as_u64().expect("an id"), "pending").await;
        }
    }
    sleep(SETTLE).await;
    PROJECTS * pipelines * per_pipeline
}

pub async fn claim(size: Size) -> Vec<Figure> {
    let pending = size.of(100_000);
    let mut stores = vec![("SQLite", None)];
    if find_tool("initdb").is_some() {
        stores.push(("PostgreSQL", Some(Postgres::start().await)));
    }
    let mut figures = Vec::new();
    for (name, postgres) in &stores {
        let (large, small) = (
            time_claim(postgres.as_ref(), pending).await,
            time_claim(postgres.as_ref(), 1000).await,
        );
        let work = format!("Coordinator's claim, {} pending, {name}, median", grouped(pending));
        let figure = Figure::new(work, Unit::Seconds, large).beside("1,000 pending", small);
        figures.push(figure.target(Target::AtMostTimes(1.5)));
    }
    figures
}

async fn time_claim(postgres: Option<&Postgres>, pending: usize) -> f64 {
    let config = match postgres {
        Some(postgres) => {
            Coordinator::config().args(&["--database-url", &postgres.database().await])
        }
        None => Coordinator::config().sqlite(),
    };
    let server = config.start().await;
    let pending = fill(&server, pending).await;
    let runner = server.runner(Kind::Modern).await;
    let mut latencies = Latencies::new();
    for _ in 0..pending.min(300) {
        let started = Instant::now();
        assert_eq!(runner.poll().await.status(), 201);
        latencies.record(started.elapsed());
    }
    latencies.shown(&format!("{pending} pending")).percentile(50.0)
}

pub async fn finish(size: Size) -> Vec<Figure> {
    let (large, small) = (size.of(2000).max(20), size.of(200).max(2));
    let work = format!("Finishing one job in a pipeline of {}, median", grouped(large));
    let figure = Figure::new(work, Unit::Seconds, time_finish(large).await);
    vec![
        figure
            .beside(format!("pipeline of {small}"), time_finish(small).await)
            .target(Target::AtMostTimes(3.0)),
    ]
}

/// Half of the jobs each need one of the others. The time runs from a result until a runner holds
/// the job that it released, so it covers the processing that follows the answer.
async fn time_finish(jobs: usize) -> f64 {
    let pair = |n| {
        format!(
            "build{n}: {{ stage: build, script: [make] }}\ntest{n}: {{ needs: [build{n}], script: [make] }}\n"
        )
    };
    let server = Coordinator::config().sqlite().start().await;
    server.project("team/app").await.run(&(0..jobs / 2).map(pair).collect::<String>()).await;
    let runner = server.runner(Kind::Modern).await;
    let mut builds = Vec::new();
    for _ in 0..jobs / 2 {
        builds.push(runner.start().await);
    }
    sleep(SETTLE).await;
    let mut latencies = Latencies::new();
    for build in builds.iter().take(100) {
        let started = Instant::now();
        assert_eq!(build.succeed().await.status(), 200);
        let released = loop {
            assert!(started.elapsed() < crate::load::STALLED, "{} released no job", build.name());
            if let Some(job) = runner.try_take().await {
                break job;
            }
        };
        latencies.record(started.elapsed());
        assert_eq!(released.name(), build.name().replace("build", "test"));
    }
    latencies.shown(&format!("pipeline of {jobs}")).percentile(50.0)
}

pub async fn throughput(size: Size) -> Vec<Figure> {
    let jobs = size.of(5000);
    let figure = Figure::new(
        "Whole jobs a second, coordinator and router",
        Unit::PerSecond,
        rate(jobs, true).await,
    );
    vec![figure.beside("no router", rate(jobs, false).await).target(Target::AtLeastTimes(0.6))]
}

/// The clock starts before the router does, so its look-ahead gives it no head start.
async fn rate(jobs: usize, routed: bool) -> f64 {
    let server = Coordinator::config().sqlite().start().await;
    let jobs = fill(&server, jobs).await;
    let (config, token) = (server.router().await.journal(), server.runner_token(Value::Null).await);
    let started = Instant::now();
    let router = if routed { Some(config.start().await) } else { None };
    let mut runners = match &router {
        Some(router) => Runners::start(&router.url(), &router.token(), 50),
        None => Runners::start(&server.url(), &token, 50),
    };
    runners.finish(jobs).await;
    for number in 0..PROJECTS {
        let path = format!("/projects/team-{number}%2Fapp/pipelines");
        let succeeded = async || {
            server.api().list(&path).await.iter().all(|pipeline| pipeline["status"] == "success")
        };
        until("the pipelines to succeed", succeeded).await;
    }
    jobs as f64 / started.elapsed().as_secs_f64()
}
