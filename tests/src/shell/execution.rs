//! The second phase: run the job, and report on it meanwhile and afterwards.

use std::time::Duration;

use anyhow::ensure;
use ci_proto::{FailureReason, JobPayload, JobState, JobStatus, JobUpdate};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::{ShellRunner, artifacts, log::Log, persist, workspace::Workspace};

const LOG_INTERVAL: Duration = Duration::from_millis(500);
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(7200);
const AFTER_SCRIPT_TIMEOUT: Duration = Duration::from_secs(300);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Outcome {
    Success,
    Exited(i32),
    TimedOut,
    Canceled,
}

struct Execution<'a> {
    runner: &'a ShellRunner,
    job: &'a JobPayload,
    log: Log,
    canceling: CancellationToken,
}

pub(super) async fn execute(runner: &ShellRunner, job: &JobPayload) -> anyhow::Result<()> {
    let execution = Execution { runner, job, log: Log::new(job), canceling: <_>::default() };
    let mut sent = 0;
    let outcome = tokio::select! {
        outcome = execution.run() => outcome,
        aborted = execution.report_progress(&mut sent) => return aborted,
    };
    let result = execution.conclude(outcome);
    execution.log.send(&runner.client, job, &mut sent).await?;
    loop {
        let answer = persist(|| runner.client.update_job(job.id(), &result)).await?;
        if answer.status() != 202 {
            return Ok(());
        }
        sleep(answer.update_interval().unwrap_or(LOG_INTERVAL)).await;
    }
}

impl Execution<'_> {
    async fn run(&self) -> anyhow::Result<Outcome> {
        self.log.write(&format!("Running with ci-shell-runner on {}\n", self.runner.name));
        let mut workspace = Workspace::create(self.job)?;
        let limit = self.job.timeout().unwrap_or(DEFAULT_TIMEOUT);
        let outcome = tokio::select! {
            ended = timeout(limit, self.run_script(&workspace)) => ended.unwrap_or(Ok(Outcome::TimedOut))?,
            () = self.canceling.cancelled() => Outcome::Canceled,
        };
        let status = match outcome {
            Outcome::Success => "success",
            Outcome::Canceled => "canceled",
            Outcome::Exited(_) | Outcome::TimedOut => "failed",
        };
        workspace.set_variable("CI_JOB_STATUS", status);
        for step in self.job.steps().iter().filter(|step| step.name == "after_script") {
            // Its failure is not the job's.
            let _ =
                timeout(AFTER_SCRIPT_TIMEOUT, workspace.run_lines(&step.script, &self.log)).await;
        }
        if outcome != Outcome::Canceled {
            let passed = outcome == Outcome::Success;
            artifacts::upload(&self.runner.client, self.job, &workspace, passed, &self.log).await?;
        }
        Ok(outcome)
    }

    async fn run_script(&self, workspace: &Workspace) -> anyhow::Result<Outcome> {
        if workspace.variable("GIT_STRATEGY") != Some("none") {
            let git = self.job.git_info();
            self.log.write(&format!("Checking out {:.8} of {}\n", git.sha, git.ref_name));
            ensure!(workspace.check_out(&git, &self.log).await? == 0, "cannot get the sources");
        }
        artifacts::download(&self.runner.client, self.job, workspace, &self.log).await?;
        for step in self.job.steps().iter().filter(|step| step.name != "after_script") {
            match workspace.run_lines(&step.script, &self.log).await? {
                0 => {}
                code => return Ok(Outcome::Exited(code)),
            }
        }
        Ok(Outcome::Success)
    }

    /// Sends the log, or a sign of life when there is none. Ends when the server aborts the job.
    async fn report_progress(&self, sent: &mut usize) -> anyhow::Result<()> {
        let (client, job) = (&self.runner.client, self.job);
        let alive = JobUpdate::new(job.token().clone(), JobState::Running);
        let mut last_contact = Instant::now();
        loop {
            sleep(LOG_INTERVAL.min(self.runner.keep_alive)).await;
            let answer = match self.log.send(client, job, sent).await? {
                Some(answer) => answer,
                None if last_contact.elapsed() < self.runner.keep_alive => continue,
                None => persist(|| client.update_job(job.id(), &alive)).await?,
            };
            last_contact = Instant::now();
            if answer.aborts_job() {
                return Ok(());
            }
            if answer.job_status() == Some(JobStatus::Canceling) {
                self.canceling.cancel();
            }
        }
    }

    /// Writes the log's last line, and returns the final update.
    fn conclude(&self, outcome: anyhow::Result<Outcome>) -> JobUpdate {
        let token = self.job.token().clone();
        let failed = |reason| JobUpdate::failed(token.clone(), reason);
        let (line, update) = match outcome {
            Ok(Outcome::Success) => {
                ("succeeded".to_owned(), JobUpdate::new(token.clone(), JobState::Success))
            }
            Ok(Outcome::Exited(code)) => (
                format!("failed: exit code {code}"),
                JobUpdate { exit_code: Some(code.into()), ..failed(FailureReason::SCRIPT_FAILURE) },
            ),
            Ok(Outcome::TimedOut) => {
                ("failed: timed out".to_owned(), failed(FailureReason::JOB_EXECUTION_TIMEOUT))
            }
            Ok(Outcome::Canceled) => {
                ("canceled".to_owned(), failed(FailureReason::UNKNOWN_FAILURE))
            }
            Err(error) => {
                (format!("failed: {error:#}"), failed(FailureReason::RUNNER_SYSTEM_FAILURE))
            }
        };
        self.log.write(&format!("Job {line}\n"));
        JobUpdate { output: Some(self.log.summary()), ..update }
    }
}
