//! Each team's waits and share in one replay.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use serde::Serialize;

use super::replay::Fate;
use super::workload::Arrival;
use crate::model::Time;
use crate::policy::Span;

/// The contest that shares are measured over must fill this part of the time in which any job waits.
const LEAST_CONTEST: f64 = 0.1;

#[derive(Serialize)]
pub(super) struct Summary {
    pub name: String,
    pub slots: usize,
    /// From the first arrival to the last end.
    pub seconds: f64,
    contest: Contest,
    pub teams: Vec<Team>,
    jobs_by_group: BTreeMap<Arc<str>, usize>,
}

/// Over a whole replay each team gets all the slot time that it asks for, under any policy. What a policy decides is
/// the split while teams compete, so shares are measured while at least this many of them have jobs waiting.
#[derive(Default, Serialize)]
struct Contest {
    teams: usize,
    seconds: f64,
}

#[derive(Default, Serialize)]
pub(super) struct Team {
    pub name: String,
    jobs: usize,
    failed: usize,
    never_started: usize,
    pub wait_seconds: Option<Waits>,
    pub slot_seconds: f64,
    /// Its part of the slot time during the contest, from 0 to 1.
    share: Option<f64>,
    /// The start and end of each job, in seconds from the first arrival.
    #[serde(skip)]
    pub runs: Vec<(f64, f64)>,
    /// The same for each job's wait.
    #[serde(skip)]
    waits: Vec<(f64, f64)>,
}

#[derive(Clone, Copy, Serialize)]
pub(super) struct Waits {
    mean: f64,
    pub median: f64,
    pub p95: f64,
    max: f64,
}

impl Waits {
    fn of(waits: &[(f64, f64)]) -> Option<Self> {
        let mut seconds: Vec<f64> =
            waits.iter().map(|(from, to)| to_millisecond(to - from)).collect();
        seconds.sort_unstable_by(f64::total_cmp);
        let percentile = |percent: usize| {
            seconds.get((seconds.len() * percent).div_ceil(100).checked_sub(1)?).copied()
        };
        let mean = to_millisecond(seconds.iter().sum::<f64>() / seconds.len() as f64);
        Some(Self { mean, median: percentile(50)?, p95: percentile(95)?, max: percentile(100)? })
    }
}

fn to_millisecond(seconds: f64) -> f64 {
    (seconds * 1000.0).round() / 1000.0
}

impl Summary {
    pub fn new(name: String, slots: usize, jobs: &[Arrival], fates: &[Fate], depth: usize) -> Self {
        let first = jobs.first().map_or(Time(0), |job| job.at);
        let seconds = |at: Time| at.since(first).as_secs_f64();
        let (mut teams, mut jobs_by_group) = (BTreeMap::<String, Team>::new(), BTreeMap::new());
        for (job, fate) in jobs.iter().zip(fates) {
            let name = job
                .facts
                .project
                .split('/')
                .take(depth)
                .collect::<Vec<_>>()
                .join("/")
                .to_ascii_lowercase();
            let team = teams.entry(name).or_default();
            team.jobs += 1;
            match fate {
                Fate::Failed => team.failed += 1,
                Fate::NeverStarted => team.never_started += 1,
                Fate::Started { at, group } => {
                    *jobs_by_group.entry(group.clone()).or_default() += 1;
                    team.waits.push((seconds(job.at), seconds(*at)));
                    team.runs.push((seconds(*at), seconds(*at + job.duration)));
                    team.slot_seconds =
                        to_millisecond(team.slot_seconds + job.duration.as_secs_f64());
                }
            }
        }
        let finish = |(name, team): (String, Team)| Team {
            name,
            wait_seconds: Waits::of(&team.waits),
            ..team
        };
        let mut teams: Vec<Team> = teams.into_iter().map(finish).collect();
        let contest = measure_shares(&mut teams);
        let seconds =
            teams.iter().flat_map(|team| &team.runs).map(|&(_, end)| end).fold(0.0, f64::max);
        Self { name, slots, seconds, contest, teams, jobs_by_group }
    }
}

fn measure_shares(teams: &mut [Team]) -> Contest {
    let stretches = waiting_teams(teams);
    let mut seconds_by_count = vec![0.0; teams.len() + 1];
    stretches.iter().for_each(|&(from, to, count)| seconds_by_count[count] += to - from);
    let enough = seconds_by_count.iter().sum::<f64>() * LEAST_CONTEST;
    let mut contest = Contest::default();
    for (count, seconds) in seconds_by_count.iter().enumerate().rev() {
        contest = Contest { teams: count, seconds: to_millisecond(contest.seconds + seconds) };
        if contest.seconds > enough {
            break;
        }
    }
    // Each stretch of the contest, with the length of those before it.
    let mut before = 0.0;
    let contested =
        stretches.iter().filter(|&&(_, _, count)| count >= contest.teams).map(|&(from, to, _)| {
            before += to - from;
            (from, to, before - (to - from))
        });
    let contested: Vec<_> = contested.collect();
    let contest_until =
        |at: f64| match contested[..contested.partition_point(|&(from, ..)| from < at)].last() {
            Some(&(from, to, before)) => before + to.min(at) - from,
            None => 0.0,
        };
    let slot_time = |team: &Team| match contest.teams {
        0 => team.slot_seconds,
        _ => team.runs.iter().map(|&(start, end)| contest_until(end) - contest_until(start)).sum(),
    };
    let total: f64 = teams.iter().map(slot_time).sum();
    for team in teams.iter_mut().filter(|_| total > 0.0) {
        team.share = Some((slot_time(team) / total * 1e4).round().abs() / 1e4);
    }
    contest
}

/// The stretches of time in which jobs wait, each with the number of teams that they belong to.
fn waiting_teams(teams: &[Team]) -> Vec<(f64, f64, usize)> {
    let mut changes: Vec<(f64, isize, usize)> = Vec::new();
    for (index, team) in teams.iter().enumerate() {
        let waits = team.waits.iter().filter(|(from, to)| from < to);
        changes.extend(waits.flat_map(|&(from, to)| [(from, 1, index), (to, -1, index)]));
    }
    changes.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    let (mut waiting_jobs, mut count, mut since) = (vec![0; teams.len()], 0, 0.0);
    let mut stretches = Vec::new();
    for (at, change, team) in changes {
        if count > 0 && since < at {
            stretches.push((since, at, count));
        }
        since = at;
        count -= usize::from(waiting_jobs[team] > 0);
        waiting_jobs[team] += change;
        count += usize::from(waiting_jobs[team] > 0);
    }
    stretches
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}: {} slots, done in {}", self.name, self.slots, Span(self.seconds))?;
        let width =
            self.teams.iter().map(|team| team.name.chars().count()).fold("TEAM".len(), usize::max);
        let mut row = |name: &str, cells: [&str; 6]| {
            let [jobs, median, p95, max, slot_time, share] = cells;
            writeln!(
                f,
                "  {name:width$} {jobs:>7} {median:>12} {p95:>9} {max:>9} {slot_time:>10} {share:>7}"
            )
        };
        row("TEAM", ["JOBS", "MEDIAN WAIT", "P95 WAIT", "MAX WAIT", "SLOT TIME", "SHARE"])?;
        for team in &self.teams {
            let wait = |pick: fn(Waits) -> f64| {
                team.wait_seconds.map_or("-".to_owned(), |it| Span(pick(it)).to_string())
            };
            let share = team.share.map_or("-".to_owned(), |share| format!("{:.1}%", share * 100.0));
            let (jobs, slot_time) = (team.jobs.to_string(), Span(team.slot_seconds).to_string());
            row(
                &team.name,
                [
                    &jobs,
                    &wait(|it| it.median),
                    &wait(|it| it.p95),
                    &wait(|it| it.max),
                    &slot_time,
                    &share,
                ],
            )?;
        }
        match self.contest {
            Contest { teams: 0, .. } => writeln!(f, "  No job waited. SHARE is of all slot time.")?,
            Contest { teams, seconds } => {
                let who = if teams == 1 {
                    "jobs waited".to_owned()
                } else {
                    format!("{teams} or more teams had jobs waiting")
                };
                writeln!(
                    f,
                    "  SHARE is of the slot time during the {} in which {who}.",
                    Span(seconds)
                )?;
            }
        }
        if self.jobs_by_group.len() > 1 {
            let groups: Vec<_> =
                self.jobs_by_group.iter().map(|(group, jobs)| format!("{group} {jobs}")).collect();
            writeln!(f, "  Jobs by runner group: {}.", groups.join(", "))?;
        }
        for Team { name, failed, never_started, .. } in &self.teams {
            if *failed > 0 {
                writeln!(
                    f,
                    "  {name}: {failed} rejected by a rule, or held too long on a stock server."
                )?;
            }
            if *never_started > 0 {
                writeln!(
                    f,
                    "  {name}: {never_started} never started: no runner fits, or a limit never lifts."
                )?;
            }
        }
        Ok(())
    }
}
