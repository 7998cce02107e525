//! The official `gitlab-runner`, taken from `GITLAB_RUNNER_BIN`.

use std::{env, fs, path::PathBuf};

use ci_proto::{JobStatus, Token};
use ci_tests::{
    Coordinator, Launch, Process,
    fake::{FakeGitLab, JobSpec},
    run, skip, until,
};
use serde_json::Value;
use tempfile::TempDir;
use url::Url;

use super::identity::assert_identity_untouched;

pub struct OfficialRunner {
    program: PathBuf,
    home: TempDir,
}

impl OfficialRunner {
    pub fn find() -> Option<Self> {
        let Some(program) = env::var_os("GITLAB_RUNNER_BIN").filter(|path| !path.is_empty()) else {
            skip("GITLAB_RUNNER_BIN is not set");
            return None;
        };
        Some(Self { program: program.into(), home: tempfile::tempdir().unwrap() })
    }

    pub fn launch(&self, command: &str) -> Launch {
        let launch = Launch::new(&self.program).arg(command).arg("--config").arg(self.config());
        // Its scripts call it by name to move artifacts.
        let mut path = vec![self.program.parent().unwrap().to_owned()];
        path.extend(env::split_paths(&env::var_os("PATH").unwrap()));
        launch.env("HOME", self.home.path()).env("PATH", env::join_paths(path).unwrap())
    }

    fn config(&self) -> PathBuf {
        self.home.path().join("config.toml")
    }

    async fn command(&self, command: &str, args: &[&str]) -> String {
        let output = run(&mut self.launch(command).args(args).command().into()).await;
        let said = String::from_utf8_lossy(&output.stderr).into_owned();
        assert!(output.status.success(), "{command}: {said}");
        said
    }

    async fn register(&self, url: &Url, token: &Token) {
        let target = ["--url", url.as_str(), "--registration-token", token.expose()];
        let rest = ["--non-interactive", "--executor", "shell", "--name", "story"];
        self.command("register", &[&target[..], &rest].concat()).await;
    }

    fn start(&self) -> Process {
        self.launch("run").spawn("gitlab-runner")
    }

    /// With a file written by hand, as for a runner that was created on the server.
    fn start_with(&self, url: &Url, token: &Token) -> Process {
        self.configure(url, token, "");
        self.start()
    }

    pub fn configure(&self, url: &Url, token: &Token, more: &str) {
        let token = token.expose();
        let entry = format!("[[runners]]\nurl = '{url}'\ntoken = '{token}'\nexecutor = 'shell'\n");
        fs::write(self.config(), format!("check_interval = 1\n{entry}{more}")).unwrap();
    }
}

#[tokio::test]
async fn register_verify_run_and_unregister_leave_the_servers_runner_alone() {
    let Some(official) = OfficialRunner::find() else { return };
    let gitlab = FakeGitLab::stock().await;
    let upstream_token = gitlab.token();
    let id = gitlab.add_job(JobSpec::new("team/app").script(&["echo $((6 * 7))"]));
    let router = gitlab.router().start().await;

    official.register(&router.url(), &router.token()).await;
    assert!(official.command("verify", &[]).await.contains("Verifying runner... is"));
    let running = official.start();
    assert!(gitlab.wait_for(id, JobStatus::Success).await.log_text().contains("42\n"));
    drop(running);
    assert!(official.command("unregister", &["--all-runners"]).await.contains("succeeded"));
    assert_identity_untouched(&gitlab, &upstream_token);
}

#[tokio::test]
async fn it_clones_and_passes_artifacts_with_and_without_the_router() {
    let Some(official) = OfficialRunner::find() else { return };
    let yaml = "build: { stage: build, script: cp source.txt built.txt, artifacts: { paths: [built.txt] } }\n\
                test: { script: grep -x sources built.txt }\n";
    let server = Coordinator::start().await;
    let app = server.project("team/app").await;
    let pipeline_passes = async |branch| {
        let sha = app
            .commit(branch, &[(".gitlab-ci.yml", yaml), ("source.txt", "sources\n"), (branch, "")])
            .await;
        app.wait_for_pipeline(app.pipeline_for(&sha).await, "success").await;
    };

    let direct = official.start_with(&server.url(), &server.runner_token(Value::Null).await);
    pipeline_passes("main").await;
    drop(direct);

    let router = server.router().await.start().await;
    let _routed = official.start_with(&router.url(), &router.token());
    pipeline_passes("routed").await;
}

#[tokio::test]
async fn a_cancel_stops_its_script() {
    let Some(official) = OfficialRunner::find() else { return };
    let gitlab = FakeGitLab::stock().await;
    let id =
        gitlab.add_job(JobSpec::new("team/app").script(&["while sleep 1; do echo tick; done"]));
    let next = gitlab.add_job("team/app");
    let router = gitlab.router().start().await;
    let _running = official.start_with(&router.url(), &router.token());
    until("the script to run", async || gitlab.job(id).log_text().contains("\ntick")).await;

    gitlab.cancel(id);
    gitlab.wait_for(id, JobStatus::Canceled).await;
    gitlab.wait_for(next, JobStatus::Success).await;
}

#[tokio::test]
async fn its_death_in_the_middle_of_a_job_is_reported() {
    let Some(official) = OfficialRunner::find() else { return };
    let gitlab = FakeGitLab::stock().await;
    let id =
        gitlab.add_job(JobSpec::new("team/app").script(&["while sleep 1; do echo tick; done"]));
    let router = gitlab.router().dispatch("silence_timeout = '8s'").start().await;
    let mut running = official.start_with(&router.url(), &router.token());
    until("the script to run", async || gitlab.job(id).log_text().contains("\ntick")).await;

    running.kill();
    let job = gitlab.wait_for(id, JobStatus::Failed).await;
    assert_eq!(job.failure_reason.as_deref(), Some("runner_system_failure"));
    assert!(job.log_text().contains("\nci-router: the runner"), "{}", job.log_text());
}
