//! Workload files: one job, or several alike, on each line of CSV or JSON Lines.

mod cells;
mod formats;

use std::collections::BTreeSet;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{bail, ensure};

use self::cells::{Moment, Notation};
use crate::model::{JobFacts, Time};

pub(super) const MAX_BYTES: u64 = 1 << 30;
const MAX_JOBS: usize = 5_000_000;
const MISTAKES_SHOWN: usize = 10;
/// Where offsets count from, for rules that read the time: Monday, 1 January 2024, 00:00 UTC.
const DAY_ONE: Time = Time(1_704_067_200_000);
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(3600);

/// Each column's name, then the others that it goes by, in order of preference.
const COLUMNS: [&[&str]; 15] = [
    &["at", "arrival", "arrived", "queued_at", "submitted_at", "created_at", "time"],
    &["project", "project_path", "project_full_path", "team"],
    &["duration", "runtime"],
    &["count"],
    &["id", "job_id"],
    &["name", "job_name"],
    &["stage"],
    &["ref", "branch"],
    &["protected"],
    &["tags", "tag_list"],
    &["user_id"],
    &["pipeline_id"],
    &["source"],
    &["timeout"],
    &["upstream"],
];
const REQUIRED: [&str; 3] = ["at", "project", "duration"];

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Arrival {
    pub at: Time,
    pub duration: Duration,
    /// The upstream is empty unless the file names one.
    pub facts: Arc<JobFacts>,
    pub line: u64,
}

#[derive(Debug, Default)]
pub(super) struct Workload {
    /// In order of arrival.
    pub jobs: Vec<Arrival>,
    pub notes: Vec<String>,
}

/// The column that a heading names, and how far down its list of names the heading is.
fn column(heading: &str) -> Option<(&'static str, usize)> {
    let lower = heading.to_lowercase();
    let mut words: Vec<_> =
        lower.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty()).collect();
    words.pop_if(|unit| ["s", "sec", "secs", "seconds"].contains(unit));
    let name = words.join("_");
    COLUMNS
        .iter()
        .find_map(|names| Some((names[0], names.iter().position(|known| *known == name)?)))
}

/// The cells of one line that are not empty, each with its column.
struct Row {
    line: u64,
    cells: Vec<(&'static str, String)>,
    notation: Notation,
}

impl Row {
    fn get<T>(
        &self,
        column: &str,
        parse: impl Fn(&str) -> Result<T, String>,
    ) -> Result<Option<T>, String> {
        let cell =
            self.cells.iter().find(|(name, _)| *name == column).map(|(_, cell)| cell.as_str());
        let explain = |cell: &str, why| {
            format!("{column} is {:?}; {why}", cell.chars().take(60).collect::<String>())
        };
        cell.map(|cell| parse(cell).map_err(|why| explain(cell, why))).transpose()
    }

    fn require<T>(
        &self,
        column: &str,
        parse: impl Fn(&str) -> Result<T, String>,
    ) -> Result<T, String> {
        self.get(column, parse)?.ok_or_else(|| format!("{column} is missing"))
    }

    fn facts(&self) -> Result<JobFacts, String> {
        let text =
            |column| self.get(column, |cell| Ok(cell.to_owned())).map(Option::unwrap_or_default);
        let whole = |column| self.get(column, cells::whole).map(Option::unwrap_or_default);
        Ok(JobFacts {
            upstream: text("upstream")?.into(),
            id: whole("id")?,
            name: text("name")?,
            stage: text("stage")?,
            git_ref: text("ref")?,
            protected: self.get("protected", cells::flag)?.unwrap_or(false),
            tags: self.get("tags", |cell| Ok(cells::list(cell)))?.unwrap_or_default(),
            project: self.require("project", cells::path)?,
            user_id: whole("user_id")?,
            pipeline_id: whole("pipeline_id")?,
            source: text("source")?,
            timeout: self
                .get("timeout", |cell| self.notation.duration(cell))?
                .unwrap_or(DEFAULT_TIMEOUT)
                .as_secs(),
        })
    }
}

/// Gathers rows, and the mistakes in them.
#[derive(Default)]
struct Reading {
    jobs: Vec<Arrival>,
    mistakes: Vec<String>,
    further_mistakes: usize,
    ignored: BTreeSet<String>,
    dated: Option<bool>,
    /// Whether some `at` is certainly not a spreadsheet's number for a date.
    has_plain_time: bool,
}

impl Reading {
    /// For each heading, the column that it stands for. Of two headings for one column, the preferred name counts.
    fn columns<'a>(
        &mut self,
        headings: impl Iterator<Item = &'a str> + Clone,
    ) -> Result<Vec<Option<&'static str>>, String> {
        let named: Vec<_> = headings.clone().map(column).collect();
        let known: Vec<_> = named.iter().flatten().collect();
        let choose = |(heading, found): (&str, &Option<(&'static str, usize)>)| {
            let best = found.filter(|&(name, rank)| {
                known.iter().all(|other| other.0 != name || other.1 >= rank)
            });
            if let Some(best) =
                best.filter(|best| known.iter().filter(|&&other| other == best).count() > 1)
            {
                return Err(format!("there are two columns for {}", best.0));
            }
            if best.is_none() && !heading.trim().is_empty() && self.ignored.len() < MISTAKES_SHOWN {
                self.ignored.insert(format!("{:?}", heading.trim()));
            }
            Ok(best.map(|(name, _)| name))
        };
        headings.zip(&named).map(choose).collect()
    }

    fn take(&mut self, line: u64, row: Result<Row, String>) {
        match row.and_then(|row| self.add(&row)) {
            Ok(()) => {}
            Err(_) if self.mistakes.len() == MISTAKES_SHOWN => self.further_mistakes += 1,
            Err(why) => self.mistakes.push(format!("line {line}: {why}")),
        }
    }

    fn add(&mut self, row: &Row) -> Result<(), String> {
        let (at, dated) = match row.require("at", |cell| row.notation.moment(cell))? {
            Moment::Date(at) => (at, true),
            Moment::Offset(offset) => (DAY_ONE + offset, false),
        };
        if *self.dated.get_or_insert(dated) != dated {
            return Err("at must be a date on every line, or an offset on every line".to_owned());
        }
        self.has_plain_time |=
            !row.require("at", |cell| Ok(row.notation.could_be_day_number(cell)))?;
        let duration = row.require("duration", |cell| row.notation.duration(cell))?;
        let count =
            usize::try_from(row.get("count", cells::whole)?.unwrap_or(1)).unwrap_or(usize::MAX);
        if count > MAX_JOBS - self.jobs.len() {
            return Err(format!("a workload can have at most {MAX_JOBS} jobs"));
        }
        let job = Arrival { at, duration, facts: Arc::new(row.facts()?), line: row.line };
        self.jobs.extend(std::iter::repeat_n(job, count));
        Ok(())
    }
}

impl Workload {
    pub fn load(path: &Path) -> anyhow::Result<Self> {
        let too_large = || format!("a workload can be at most {} GiB", MAX_BYTES >> 30);
        let file: Box<dyn Read> = if path == Path::new("-") {
            Box::new(std::io::stdin())
        } else {
            ensure!(path.metadata()?.len() <= MAX_BYTES, too_large());
            Box::new(std::fs::File::open(path)?)
        };
        let mut bytes = Vec::new();
        ensure!(file.take(MAX_BYTES + 1).read_to_end(&mut bytes)? as u64 <= MAX_BYTES, too_large());
        Self::parse(&bytes)
    }

    pub fn parse(bytes: &[u8]) -> anyhow::Result<Self> {
        let is_archive =
            [&b"PK\x03\x04"[..], b"\xD0\xCF\x11\xE0"].iter().any(|magic| bytes.starts_with(magic));
        ensure!(!is_archive, "this is a spreadsheet or an archive; save it as CSV");
        let text = ci_proto::daemon::text::decode(bytes)?;
        let mut reading = Reading::default();
        formats::read(&text, &mut reading)?;
        let Reading { mut jobs, mut mistakes, further_mistakes, ignored, has_plain_time, .. } =
            reading;
        mistakes.extend((further_mistakes > 0).then(|| format!("and {further_mistakes} more")));
        if !mistakes.is_empty() {
            bail!(mistakes.join("\n  "));
        }
        ensure!(!jobs.is_empty(), "there are no jobs in it");
        ensure!(
            has_plain_time,
            "every at could be a spreadsheet's number for a date; format the column as dates, or write seconds as 45000s"
        );
        jobs.sort_by_key(|job| job.at);
        let ignored = Vec::from_iter(ignored).join(", ");
        let notes = Vec::from_iter(
            (!ignored.is_empty()).then(|| format!("these columns are ignored: {ignored}")),
        );
        Ok(Self { jobs, notes })
    }
}
