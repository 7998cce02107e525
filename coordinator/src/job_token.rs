//! Job tokens: `glcbt-<job id>_<secret>`. The id spares the jobs table an index.

use anyhow::Result;

use crate::job::Job;
use crate::secrets::{digest, random_token};
use crate::store::{Sql, jobs};

/// Gives the job a new token, and with it the one that acceptance will bring.
pub fn issue(job: &mut Job) -> String {
    let token = random_token(&format!("glcbt-{}_", job.id));
    job.token_digest = Some(digest(&token));
    job.refreshed_token_digest = Some(digest(&refreshed(job, &token)));
    token
}

/// Derived from the first token, so that a repeated acceptance gets the same answer.
pub fn refreshed(job: &Job, token: &str) -> String {
    if job.token_digest != Some(digest(token)) {
        return token.to_owned();
    }
    format!("glcbt-{}_{}", job.id, &digest(&format!("refreshed {token}"))[..40])
}

/// Whether the token was issued for this job, whatever has become of the job since.
pub fn belongs_to(job: &Job, token: &str) -> bool {
    let given = Some(digest(token));
    let accepted = job.started_at.is_some();
    job.erased_at.is_none()
        && (job.token_digest == given || (accepted && job.refreshed_token_digest == given))
}

/// The job whose token this is, while a runner holds it.
pub async fn authenticate(db: &dyn Sql, token: &str) -> Result<Option<Job>> {
    let id = token.strip_prefix("glcbt-").and_then(|rest| rest.split_once('_')?.0.parse().ok());
    let Some(id) = id else { return Ok(None) };
    Ok(jobs::find(db, id).await?.filter(|job| job.is_live() && belongs_to(job, token)))
}
