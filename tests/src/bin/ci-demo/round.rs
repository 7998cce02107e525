//! One round: every team pushes, and the runners work until all jobs are done.

use std::time::Duration;

use anyhow::{Context, ensure};
use ci_proto::Token;
use ci_tests::{Coordinator, Project, Repo, shell::ShellRunner};
use indicatif::{MultiProgress, ProgressBar, ProgressStyle};
use jiff::Timestamp;
use serde_json::Value;
use tokio_util::task::AbortOnDropHandle;
use url::Url;

pub const RUNNERS: usize = 4;

/// In the order that they push.
pub const TEAMS: [Team; 3] = [
    Team { name: "data", jobs: 32 },
    Team { name: "web", jobs: 3 },
    Team { name: "mobile", jobs: 3 },
];

const TEST_SCRIPT: &str = "echo \"Testing shard $CI_NODE_INDEX of $CI_NODE_TOTAL\"\nsleep 1\n";

#[derive(Clone, Copy)]
pub struct Team {
    pub name: &'static str,
    pub jobs: usize,
}

/// For each team, the seconds from each job's creation to its start, by the server's clock.
pub type Waits = Vec<Vec<f64>>;

pub struct Round {
    repositories: Vec<(Project, Repo)>,
    _runners: Vec<AbortOnDropHandle<()>>,
}

impl Round {
    /// Commits each team's project, and starts the runners against `url`.
    pub async fn prepare(server: &Coordinator, url: &Url, token: &Token) -> Self {
        let mut repositories = Vec::new();
        for team in TEAMS {
            let project = server.project(&format!("{}/app", team.name)).await;
            let repo = project.repo().await;
            let pipeline = format!("test:\n  parallel: {}\n  script: sh test.sh\n", team.jobs);
            let files = [(".gitlab-ci.yml", pipeline.as_str()), ("test.sh", TEST_SCRIPT)];
            repo.commit("Test in shards", &files).await;
            repositories.push((project, repo));
        }
        let runner = |n| ShellRunner::new(url, token).named(&format!("runner-{n}")).spawn();
        Self { repositories, _runners: (1..=RUNNERS).map(runner).collect() }
    }

    pub fn projects(&self) -> impl Iterator<Item = &Project> {
        self.repositories.iter().map(|(project, _)| project)
    }

    pub async fn play(&self) -> anyhow::Result<Waits> {
        for (_, repo) in &self.repositories {
            repo.push().await;
        }
        let (started, bars) = (std::time::Instant::now(), progress_bars()?);
        let mut waits = vec![Vec::new(); TEAMS.len()];
        while bars.iter().any(|bar| !bar.is_finished()) {
            tokio::time::sleep(Duration::from_millis(500)).await;
            for (index, project) in self.projects().enumerate() {
                let (team, bar) = (TEAMS[index], &bars[index]);
                if bar.is_finished() {
                    continue;
                }
                waits[index] = waits_of_finished_jobs(project).await?;
                bar.set_position(waits[index].len() as u64);
                if waits[index].len() == team.jobs {
                    let done = format!("done after {:.1} s", started.elapsed().as_secs_f64());
                    if bar.is_hidden() {
                        println!("   {:<7} {:>2} jobs {done}", team.name, team.jobs);
                    }
                    bar.finish_with_message(done);
                }
            }
        }
        Ok(waits)
    }
}

fn progress_bars() -> anyhow::Result<Vec<ProgressBar>> {
    let style = ProgressStyle::with_template("   {prefix:<7} {bar:32} {pos:>2}/{len:<2} {msg}")?;
    let all = MultiProgress::new();
    let bar = |team: &Team| {
        all.add(ProgressBar::new(team.jobs as u64).with_style(style.clone()).with_prefix(team.name))
    };
    Ok(TEAMS.iter().map(bar).collect())
}

async fn waits_of_finished_jobs(project: &Project) -> anyhow::Result<Vec<f64>> {
    let mut waits = Vec::new();
    for job in project.api.list("/jobs?scope[]=success&scope[]=failed").await {
        ensure!(job["status"] == "success", "a job failed:\n{}", project.log(&job["id"]).await);
        let wait = time(&job["started_at"])?.duration_since(time(&job["created_at"])?);
        waits.push(wait.as_secs_f64());
    }
    Ok(waits)
}

fn time(value: &Value) -> anyhow::Result<Timestamp> {
    Ok(value.as_str().context("a finished job lacks a time")?.parse()?)
}
