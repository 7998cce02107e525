//! The first phase: keep the job alive while preparing, then accept or decline it.

use std::process::Stdio;

use ci_proto::{FailureReason, JobPayload, JobState, JobUpdate, ProvisioningStatus};
use tokio::{process::Command, time::sleep};

use super::{ShellRunner, persist, workspace::Group};

/// The job to run, as refreshed by its acceptance; `None` if it is not this runner's to run.
pub(super) async fn negotiate(
    runner: &ShellRunner,
    job: JobPayload,
) -> anyhow::Result<Option<JobPayload>> {
    if let Some(command) = &runner.prepare {
        let prepared = tokio::select! {
            prepared = prepare(command, &job) => prepared,
            () = keep_alive(runner, &job) => return Ok(None),
        };
        if !prepared {
            decline(runner, &job).await?;
            return Ok(None);
        }
    }
    let running = JobUpdate::new(job.token().clone(), JobState::Running);
    let accept = JobUpdate { include_metadata: true, ..running };
    let answer = persist(|| runner.client.update_job(job.id(), &accept)).await?;
    // A stock server has started the job already, and answers with no metadata.
    Ok((answer.status() == 200 && !answer.aborts_job()).then(|| answer.payload().unwrap_or(job)))
}

async fn prepare(script: &str, job: &JobPayload) -> bool {
    let mut command = Command::new("sh");
    command.args(["-c", script]).env("CI_JOB_ID", job.id().to_string()).stdin(Stdio::null());
    let Ok(mut group) = Group::spawn(&mut command) else { return false };
    group.leader.wait().await.is_ok_and(|status| status.success())
}

/// Ends when the job is taken away. A stock server's 400 does no harm.
async fn keep_alive(runner: &ShellRunner, job: &JobPayload) {
    let pending = JobUpdate::new(job.token().clone(), JobState::Pending);
    while !runner.client.update_job(job.id(), &pending).await.is_ok_and(|a| a.aborts_job()) {
        sleep(runner.keep_alive).await;
    }
}

async fn decline(runner: &ShellRunner, job: &JobPayload) -> anyhow::Result<()> {
    let (client, id, token) = (&runner.client, job.id(), job.token());
    let answer = persist(|| client.provision(id, token, ProvisioningStatus::Declined)).await?;
    // A stock server cannot take a job back.
    if answer.status() == 404 {
        let failed = JobUpdate::failed(token.clone(), FailureReason::RUNNER_SYSTEM_FAILURE);
        persist(|| client.update_job(id, &failed)).await?;
    }
    Ok(())
}
