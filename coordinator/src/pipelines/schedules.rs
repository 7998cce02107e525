//! Pipelines that start by the clock.

use anyhow::{Context, Result};
use croner::parser::{CronParser, Seconds, Year};
use jiff::Timestamp;
use jiff::tz::TimeZone;

use super::variables::Owner;
use super::{NewPipeline, Pipeline, create};
use crate::access::User;
use crate::api::{ApiError, ApiResult};
use crate::app::App;
use crate::ci_config::Inputs;
use crate::processing::Source;
use crate::projects::Project;
use crate::{store, time};

const MAX_PER_PROJECT: usize = 1000;
const MAX_CRON_BYTES: usize = 255;
const MAX_INPUTS_BYTES: usize = 64 * 1024;

#[derive(Debug, Clone)]
pub struct Schedule {
    pub id: i64,
    pub project_id: i64,
    /// Its pipelines run with this user's rights.
    pub owner_id: i64,
    pub description: String,
    /// In full, so that a tag cannot take over the schedule of a deleted branch.
    pub ref_name: String,
    pub cron: String,
    pub cron_timezone: String,
    pub inputs: Inputs,
    pub active: bool,
    pub next_run_at: i64,
    pub created_at: i64,
    pub updated_at: i64,
}

impl Schedule {
    pub fn new(project_id: i64, owner_id: i64, now: i64) -> Self {
        Self {
            id: 0,
            project_id,
            owner_id,
            description: String::new(),
            ref_name: String::new(),
            cron: String::new(),
            cron_timezone: "UTC".to_owned(),
            inputs: Inputs::new(),
            active: true,
            next_run_at: now,
            created_at: now,
            updated_at: now,
        }
    }
}

/// Stores a new schedule, or a changed one. Its next run is counted from now.
pub async fn save(app: &App, mut schedule: Schedule) -> ApiResult<Schedule> {
    if !(1..=255).contains(&schedule.description.trim().chars().count()) {
        return Err(ApiError::validation("description", "must have 1 to 255 characters"));
    }
    if store::json(&schedule.inputs).len() > MAX_INPUTS_BYTES {
        return Err(ApiError::validation("inputs", format!("may have {MAX_INPUTS_BYTES} bytes")));
    }
    schedule.updated_at = time::now();
    schedule.next_run_at = next_run(&schedule.cron, &schedule.cron_timezone, schedule.updated_at)?;
    let tx = app.db.begin().await?;
    if schedule.id != 0 {
        store::schedules::update(&tx, &schedule).await?;
    } else if store::schedules::of_project(&tx, schedule.project_id).await?.len() < MAX_PER_PROJECT
    {
        schedule.id = store::schedules::insert(&tx, &schedule).await?;
    } else {
        return Err(ApiError::validation(
            "base",
            format!("Maximum number of schedules ({MAX_PER_PROJECT}) exceeded"),
        ));
    }
    tx.commit().await?;
    Ok(schedule)
}

/// The first time after `now` that a five-field `cron` names in an IANA time zone.
fn next_run(cron: &str, timezone: &str, now: i64) -> ApiResult<i64> {
    let zone = match timezone {
        "UTC" => Ok(TimeZone::UTC),
        _ if jiff::tz::db().is_definitively_empty() => {
            return Err(ApiError::validation(
                "cron_timezone",
                "must be UTC, as the server has no tzdata",
            ));
        }
        _ => TimeZone::get(timezone),
    };
    let zone = zone.map_err(|_| {
        ApiError::validation("cron_timezone", "is not a time zone such as Europe/Berlin")
    })?;
    let invalid = |cause: &dyn std::fmt::Display| {
        ApiError::validation("cron", format!("is invalid syntax: {cause}"))
    };
    if cron.len() > MAX_CRON_BYTES {
        return Err(invalid(&"it is too long"));
    }
    let parser = CronParser::builder()
        .seconds(Seconds::Disallowed)
        .year(Year::Disallowed)
        .sloppy_ranges(true);
    let cron = parser.build().parse(cron).map_err(|error| invalid(&error))?;
    let now = Timestamp::from_second(now.div_euclid(1000)).map_err(anyhow::Error::from)?;
    let next = cron.find_next_occurrence(&now.to_zoned_datetime(zone), false);
    Ok(next.map_err(|_| invalid(&"it names no time in the future"))?.timestamp().as_millisecond())
}

/// Starts a schedule's pipeline now, with the rights of `user`.
pub async fn start(
    app: &App,
    project: &Project,
    schedule: &Schedule,
    user: &User,
    idempotency_key: Option<String>,
) -> ApiResult<Pipeline> {
    let new =
        NewPipeline::authorized(app, project, user, Source::Schedule, &schedule.ref_name).await?;
    let settings =
        store::variables::of_owners(&app.db, &app.sealer, &[Owner::Schedule(schedule.id)]).await?;
    let new = NewPipeline {
        variables: settings.into_iter().map(|setting| setting.variable).collect(),
        predefined: vec![("CI_PIPELINE_SCHEDULE_DESCRIPTION".into(), schedule.description.clone())],
        inputs: schedule.inputs.clone(),
        schedule_id: Some(schedule.id),
        idempotency_key,
        ..new
    };
    Ok(create(app, new).await?)
}

/// Times that were missed while the server was down give one pipeline, not one each.
pub(super) async fn run_due(app: App) -> Result<()> {
    for schedule in store::schedules::due(&app.db, time::now()).await? {
        if let Err(error) = run(&app, &schedule).await {
            let error = format!("{error:#}");
            tracing::warn!(
                schedule = schedule.id,
                error,
                "a schedule failed and will be tried again"
            );
        }
    }
    Ok(())
}

async fn run(app: &App, schedule: &Schedule) -> Result<()> {
    let project = store::projects::find(&app.db, schedule.project_id)
        .await?
        .context("the project is gone")?;
    let owner =
        store::users::find(&app.db, schedule.owner_id).await?.context("the owner is gone")?;
    // The key makes it safe to crash between starting the pipeline and moving the schedule on.
    let key = format!("schedule:{}:{}", schedule.id, schedule.next_run_at);
    match start(app, &project, schedule, &owner, Some(key)).await {
        Err(error) if error.status.is_server_error() => return Err(error.into()),
        Err(reason) => {
            tracing::warn!(schedule = schedule.id, %reason, "a schedule has no pipeline")
        }
        Ok(_) => {}
    }
    let next = next_run(&schedule.cron, &schedule.cron_timezone, time::now())?;
    store::schedules::advance(&app.db, schedule, next).await
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    fn next(cron: &str, zone: &str, now: &str) -> Result<String, String> {
        let now = now.parse::<Timestamp>().unwrap().as_millisecond();
        next_run(cron, zone, now).map(time::iso).map_err(|error| error.to_string())
    }

    #[test]
    fn the_next_run_is_after_now_and_in_the_schedules_time_zone() {
        assert_eq!(
            next("* * * * *", "UTC", "2026-01-01T10:00:00.5Z").unwrap(),
            "2026-01-01T10:01:00.000Z"
        );
        if jiff::tz::db().is_definitively_empty() {
            return writeln!(std::io::stderr(), "SKIPPED time zones: tzdata is not installed")
                .unwrap();
        }
        assert_eq!(
            next("0 9 * * mon", "Europe/Berlin", "2026-03-24T00:00:00Z").unwrap(),
            "2026-03-30T07:00:00.000Z"
        );
    }

    #[test]
    fn a_bad_schedule_names_the_field() {
        for cron in ["", "* * *", "61 * * * *", "* * * * * *", "0 0 30 2 *"] {
            assert!(
                next(cron, "UTC", "2026-01-01T00:00:00Z").unwrap_err().contains("\"cron\""),
                "{cron}"
            );
        }
        assert!(
            next("* * * * *", "Mars/Olympus", "2026-01-01T00:00:00Z")
                .unwrap_err()
                .contains("cron_timezone")
        );
    }
}
