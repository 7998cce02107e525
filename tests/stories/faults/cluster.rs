//! The system under test.

use ci_proto::JobId;
use ci_tests::{
    Coordinator, Postgres, Project, Redis, Relay, Router, RouterConfig, checker::ServerJob,
};
use futures_util::{StreamExt, stream};
use serde_json::{Value, json};
use tempfile::TempDir;
use url::Url;

use crate::router_replicas::leader_of;

const JOBS_PER_PIPELINE: usize = 100;
const TEAMS: usize = 5;

pub struct Cluster {
    pub routers: Vec<Router>,
    pub coordinators: Vec<Coordinator>,
    /// The routers' store, and the coordinators' means of waking each other.
    pub redis: Redis,
    pub postgres: Postgres,
    /// How many jobs have been created, not counting retries.
    pub queued: usize,
    projects: Vec<Project>,
    _balancer: Relay,
    _shared_volume: TempDir,
}

impl Cluster {
    pub async fn start() -> Self {
        let (redis, postgres) = tokio::join!(Redis::start(), Postgres::start());
        let shared_volume = tempfile::tempdir().unwrap();
        // The two timeouts that are not the defaults only decide how soon a lost claim or offer is
        // given to someone else. Both outlast every fault.
        let server = Coordinator::config()
            .args(&["--database-url", &postgres.database().await, "--redis-url", &redis.url()])
            .args(&["--ack-timeout", "30s"])
            .data_dir(shared_volume.path());
        let coordinators =
            Vec::from(<[_; 2]>::from(tokio::join!(server.clone().start(), server.start())));
        let ports: Vec<_> =
            coordinators.iter().filter_map(|replica| replica.url().port()).collect();
        let balancer = Relay::balance(&ports).await;

        let url = format!("http://{}", balancer.address()).parse().unwrap();
        let router = RouterConfig::new(&url, &coordinators[0].runner_token(Value::Null).await)
            .dispatch("accept_timeout = '10s'")
            .redis(&redis.url());
        let routers = stream::iter(0..3).then(|_| router.clone().start()).collect().await;

        let mut projects = Vec::new();
        for team in 0..TEAMS {
            let project = coordinators[0].project(&format!("team-{team}/app")).await;
            let yaml = format!(
                "workflow: {{ rules: [{{ if: $CI_PIPELINE_SOURCE == \"api\" }}] }}\n\
                 test: {{ script: 'true', parallel: {JOBS_PER_PIPELINE} }}\n"
            );
            project.commit("main", &[(".gitlab-ci.yml", &yaml)]).await;
            projects.push(project);
        }
        let (_balancer, _shared_volume) = (balancer, shared_volume);
        Self {
            routers,
            coordinators,
            redis,
            postgres,
            queued: 0,
            projects,
            _balancer,
            _shared_volume,
        }
    }

    pub fn router_urls(&self) -> Vec<Url> {
        self.routers.iter().map(Router::url).collect()
    }

    pub async fn leader(&self) -> usize {
        leader_of(&self.routers).await
    }

    /// Creates pipelines until there have been at least `total` jobs.
    pub async fn queue_up_to(&mut self, total: usize) {
        while self.queued < total {
            let project = &self.projects[self.queued / JOBS_PER_PIPELINE % TEAMS];
            project.api.post("/pipeline", json!({ "ref": "main" })).await;
            self.queued += JOBS_PER_PIPELINE;
        }
    }

    pub async fn is_idle(&self) -> bool {
        for project in &self.projects {
            let pipelines = project.api.list("/pipelines").await;
            if pipelines.iter().any(|pipeline| pipeline["status"] != "success") {
                return false;
            }
        }
        true
    }

    /// Every job, retried ones too, with its log.
    pub async fn jobs(&self) -> Vec<ServerJob> {
        let mut jobs = Vec::new();
        for project in &self.projects {
            let read = |job: Value| async move {
                ServerJob {
                    id: JobId(job["id"].as_u64().unwrap()),
                    name: format!("pipeline {}, {}", job["pipeline"]["id"], job["name"]),
                    status: job["status"].as_str().unwrap().parse().unwrap(),
                    log: project.log(&job["id"]).await.into_bytes(),
                }
            };
            let listed = stream::iter(project.api.list("/jobs").await);
            jobs.extend(listed.map(read).buffered(8).collect::<Vec<_>>().await);
        }
        jobs
    }
}
