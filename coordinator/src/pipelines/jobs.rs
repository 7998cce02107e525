//! A job's attempts: the first, from the plan, and those that replace it.

use anyhow::Result;

use super::Pipeline;
use crate::ci_config;
use crate::job::Job;
use crate::processing::{Attempt, Status};
use crate::projects::{Namespace, Project};
use crate::store::{self, Tx};

/// How often a job is tried again because a runner lost it before starting.
const MAX_RUNNER_RETRIES: i64 = 3;

pub(super) fn first_attempt(
    spec: &ci_config::Job,
    pipeline: &Pipeline,
    project: &Project,
    lineage: &[Namespace],
) -> Job {
    let timeout = spec.timeout_seconds.and_then(|seconds| seconds.try_into().ok());
    Job {
        pipeline_id: pipeline.id,
        project_id: pipeline.project_id,
        user_id: Some(pipeline.user_id),
        name: spec.name.clone(),
        stage: spec.stage.clone(),
        stage_idx: spec.stage_index as i64,
        bridge: spec.trigger.is_some(),
        tags: spec.tags.clone(),
        protected: pipeline.protected,
        group_ids: lineage.iter().map(|namespace| namespace.id).collect(),
        required_features: required_features(spec, pipeline),
        resource_group: spec.resource_group.clone(),
        timeout_seconds: timeout.unwrap_or(project.settings.build_timeout),
        created_at: pipeline.created_at,
        allow_failure: spec.allow_failure,
        pass: pipeline.pass + 1,
        ..Job::default()
    }
}

/// What a runner has to declare in `info.features` to understand the job.
fn required_features(spec: &ci_config::Job, pipeline: &Pipeline) -> Vec<String> {
    let (artifacts, caches) = (&spec.runner.artifacts, &spec.runner.cache);
    let retries_by_code = spec.retry.as_ref().is_some_and(|retry| !retry.exit_codes.is_empty());
    let features = [
        ("upload_multiple_artifacts", artifacts.iter().any(|kind| kind.artifact_type != "archive")),
        ("refspecs", pipeline.merge_request_id.is_some()),
        ("artifacts_exclude", artifacts.iter().any(|kind| !kind.exclude.is_empty())),
        ("return_exit_code", retries_by_code || !spec.allowed_exit_codes.is_empty()),
        ("fallback_cache_keys", caches.iter().any(|cache| !cache.fallback_keys.is_empty())),
    ];
    features.into_iter().filter(|(_, needed)| *needed).map(|(name, _)| name.into()).collect()
}

pub(super) fn attempt(job: &Job) -> Attempt {
    Attempt {
        id: job.id,
        status: job.status,
        allow_failure: job.allow_failure,
        immediate: job.immediate,
    }
}

/// A `created` copy of `old` that has not been anywhere yet.
pub(super) fn next_attempt(old: &Job, now: i64) -> Job {
    Job {
        pipeline_id: old.pipeline_id,
        project_id: old.project_id,
        user_id: old.user_id,
        name: old.name.clone(),
        stage: old.stage.clone(),
        stage_idx: old.stage_idx,
        bridge: old.bridge,
        tags: old.tags.clone(),
        protected: old.protected,
        group_ids: old.group_ids.clone(),
        required_features: old.required_features.clone(),
        resource_group: old.resource_group.clone(),
        timeout_seconds: old.timeout_seconds,
        created_at: now,
        retry_count: old.retry_count,
        ..Job::default()
    }
}

pub(super) async fn insert(tx: &Tx, job: &Job, spec: &ci_config::Job) -> Result<Job> {
    let job = store::jobs::insert(tx, job, &store::json(spec)).await?;
    if spec.coverage.is_some() {
        store::coverage::expect(tx, job.id).await?;
    }
    Ok(job)
}

/// Stores `next` as the latest attempt in place of `old`, with the configuration of `old`.
pub(super) async fn replace(tx: &Tx, old: &Job, mut next: Job) -> Result<Job> {
    let spec = store::processing::retire(tx, old.id).await?;
    // An exit code may have excused the old attempt. That says nothing about the new one.
    next.allow_failure = spec.allow_failure;
    let next = insert(tx, &next, &spec).await?;
    store::job_variables::copy_manual(tx, old.id, next.id).await?;
    Ok(next)
}

/// Queues a job again that its runner lost before starting it: outside its `retry:` budget, at
/// its old place, and preferably for another runner. `None` once that has happened too often.
///
/// Call it in the transaction that failed the job, so that the pipeline never sees the failure.
pub async fn retry_unstarted(tx: &Tx, failed: &Job, now: i64) -> Result<Option<Job>> {
    if failed.runner_retries >= MAX_RUNNER_RETRIES {
        return Ok(None);
    }
    let next = Job {
        immediate: true,
        runner_retries: failed.runner_retries + 1,
        place: failed.place.or(Some(failed.id)),
        avoid_runner_id: failed.runner_id,
        ..next_attempt(failed, now)
    };
    // Straight to pending: its turn had come, and it still holds its resource group.
    let next = replace(tx, failed, next).await?;
    store::jobs::transition(tx, &next, next.moved_to(Status::Pending, now)).await
}
