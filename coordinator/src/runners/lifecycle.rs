//! Creating, changing and recognising runners.

use anyhow::{Result, bail};
use ci_proto::RunnerInfo;

use super::runner::{Runner, STALE_MS};
use crate::api::ApiError;
use crate::app::App;
use crate::events::Event;
use crate::queue::Scope;
use crate::secrets::{digest, random_token};
use crate::store::runners as rows;
use crate::time::{millis, now};

/// How often a runner's contact is written down.
const CONTACT_INTERVAL_MS: i64 = 60_000;

/// The official runner unregisters a `glrt-` token by deleting only its own manager.
pub const TOKEN_PREFIX: &str = "glrt-";
pub const REGISTERED_TOKEN_PREFIX: &str = "glrtr-";

pub async fn authenticate(app: &App, token_digest: &str) -> Result<Runner> {
    let runner = rows::find_by_token(&app.db, token_digest).await?;
    let is_valid = |runner: &Runner| runner.token_expires_at.is_none_or(|time| time > now());
    Ok(runner.filter(is_valid).ok_or_else(ApiError::forbidden)?)
}

/// Returns the id of the manager that called.
pub async fn record_contact(
    app: &App,
    runner: &Runner,
    system_id: &str,
    info: Option<&RunnerInfo>,
) -> Result<i64> {
    let known = rows::find_manager(&app.db, runner.id, system_id).await?;
    if let Some(manager) = &known
        && now() - manager.contacted_at < CONTACT_INTERVAL_MS
        && info.is_none_or(|info| info.version == manager.info.version)
    {
        return Ok(manager.id);
    }
    let known = known.map(|manager| manager.info).unwrap_or_default();
    let tx = app.db.begin().await?;
    let id = rows::record_contact(&tx, runner.id, system_id, info.unwrap_or(&known), now()).await?;
    tx.commit().await?;
    Ok(id.ok_or_else(ApiError::forbidden)?)
}

/// Stores the runner and returns its token, which cannot be read again.
pub async fn create(app: &App, runner: &mut Runner, prefix: &str) -> Result<String> {
    runner.validate()?;
    let token = issue_token(app, runner, prefix);
    let tx = app.db.begin().await?;
    runner.id = rows::insert(&tx, runner).await?;
    tx.commit().await?;
    tracing::info!(runner_id = runner.id, kind = runner.kind(), "runner created");
    Ok(token)
}

pub async fn update(
    app: &App,
    id: i64,
    change: impl FnOnce(&mut Runner) -> Result<(), ApiError>,
) -> Result<Runner> {
    let tx = app.db.begin().await?;
    tx.lock("runner", id).await?;
    let mut runner = rows::find(&tx, id).await?.ok_or_else(|| ApiError::not_found("Runner"))?;
    change(&mut runner)?;
    runner.validate()?;
    rows::update(&tx, &runner).await?;
    tx.notify(Event::Runner(id));
    tx.commit().await?;
    Ok(runner)
}

pub async fn delete(app: &App, runner: &Runner) -> Result<()> {
    rows::delete(&app.db, runner.id).await?;
    app.events.publish(Event::Runner(runner.id));
    tracing::info!(runner_id = runner.id, "runner deleted");
    Ok(())
}

/// The old token stops working at once.
pub async fn reset_token(app: &App, runner: &mut Runner, prefix: &str) -> Result<String> {
    let old_digest = runner.token_digest.clone();
    let token = issue_token(app, runner, prefix);
    if !rows::replace_token(&app.db, &old_digest, runner).await? {
        bail!(ApiError::forbidden());
    }
    app.events.publish(Event::Runner(runner.id));
    tracing::info!(runner_id = runner.id, "runner token reset");
    Ok(token)
}

fn issue_token(app: &App, runner: &mut Runner, prefix: &str) -> String {
    let token = random_token(prefix);
    runner.token_digest = digest(&token);
    runner.token_expires_at =
        app.settings.jobs.runner_token_lifetime.map(|life| now() + millis(life));
    token
}

pub async fn reset_registration_token(app: &App, scope: Scope) -> Result<String> {
    let token = random_token("GR1348941");
    rows::set_registration_token(&app.db, scope, &digest(&token)).await?;
    Ok(token)
}

/// Counts the calls of jobs as contact, and forgets managers that went stale.
pub async fn sweep(app: App) -> Result<()> {
    rows::record_contact_through_jobs(&app.db, now() - 10 * CONTACT_INTERVAL_MS, now()).await?;
    rows::delete_managers_silent_since(&app.db, now() - STALE_MS).await
}
