//! The values in a workload, as people and spreadsheets write them. What could mean two things is refused.

use std::sync::Arc;
use std::time::Duration;

use ci_proto::daemon::units::parse_duration;
use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::TimeZone;

use crate::model::Time;

const MAX_DURATION_SECONDS: f64 = 366.0 * 86_400.0;
/// No workload is 31 years long, so from here on a number is a Unix time,
const FIRST_UNIX_SECONDS: f64 = 1e9;
/// and from here on one in milliseconds.
const FIRST_UNIX_MILLIS: f64 = 1e12;
const EXPECTED_DURATION: &str =
    "expected seconds, or a duration such as 5m or 0:05:00, of at most a year";
const EXPECTED_MOMENT: &str =
    "expected seconds from the start, or a date such as 2026-03-01T09:30:00Z";

pub(super) enum Moment {
    Date(Time),
    Offset(Duration),
}

/// Which sign marks decimals in a file.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Numerals {
    Point,
    /// Spreadsheets separate cells with semicolons where the comma marks decimals, but people do so anywhere.
    Either,
}

impl Numerals {
    /// `None` if the text is no number at all.
    fn number(self, text: &str) -> Result<Option<f64>, String> {
        let digits = without_group_spaces(text);
        if !digits.starts_with(|c: char| c.is_ascii_digit() || "+.,".contains(c)) {
            return Ok(None);
        }
        let plain = match digits.rfind(['.', ',']).map(|at| digits.split_at(at)) {
            None => digits.clone(),
            Some((before, last)) => {
                let (mark, after) = last.split_at(1);
                let other = if mark == "." { ',' } else { '.' };
                if is_grouped(before, other) {
                    format!("{}.{after}", before.replace(other, ""))
                } else if !mark.chars().any(|mark| is_grouped(&digits, mark)) {
                    format!("{before}.{after}")
                } else if before.contains(mark) {
                    digits.replace(mark, "")
                } else if mark == "." && self == Numerals::Point {
                    digits.clone()
                } else {
                    return Err(format!(
                        "that could be thousands or decimals; write {before}{after} or {before}.{after}s"
                    ));
                }
            }
        };
        Ok(plain.parse().ok().filter(|number: &f64| number.is_finite()))
    }

    pub fn duration(self, text: &str) -> Result<Duration, String> {
        let seconds = match (self.number(text)?, &text.split(':').collect::<Vec<_>>()[..]) {
            (Some(seconds), _) => Some(seconds),
            (_, [_, _]) => {
                return Err(
                    "that could be hours or minutes; write all of hours:minutes:seconds".to_owned()
                );
            }
            (_, [hours, minutes, seconds]) => clock(hours, minutes, seconds),
            _ => parse_duration(text).ok().map(|duration| duration.as_secs_f64()),
        };
        let seconds = seconds.filter(|seconds| (0.0..=MAX_DURATION_SECONDS).contains(seconds));
        Ok(Duration::from_millis((seconds.ok_or(EXPECTED_DURATION)? * 1000.0).round() as u64))
    }

    /// A date with no zone is in UTC.
    pub fn moment(self, text: &str) -> Result<Moment, String> {
        let millis = match self.number(text)? {
            Some(millis) if millis >= FIRST_UNIX_MILLIS => Some(millis as i64),
            Some(seconds) if seconds >= FIRST_UNIX_SECONDS => {
                Some((seconds * 1000.0).round() as i64)
            }
            None if text.contains(['-', '/']) => date(text).map(Timestamp::as_millisecond),
            _ => {
                return self
                    .duration(text)
                    .map(Moment::Offset)
                    .map_err(|why| why.replace(EXPECTED_DURATION, EXPECTED_MOMENT));
            }
        };
        let millis = millis.filter(|&millis| Timestamp::from_millisecond(millis).is_ok());
        Ok(Moment::Date(Time(
            millis.and_then(|millis| u64::try_from(millis).ok()).ok_or(EXPECTED_MOMENT)?,
        )))
    }
}

/// `1 234` and `1'234` can only be thousands.
fn without_group_spaces(text: &str) -> String {
    let spaced = text.replace(['\u{a0}', '\u{202f}', '\u{2009}', '\'', '’'], " ");
    let whole_part = spaced.split(['.', ',']).next().unwrap_or_default();
    if is_grouped(whole_part, ' ') { spaced.replace(' ', "") } else { spaced }
}

/// Whether `mark` divides the digits into thousands.
fn is_grouped(digits: &str, mark: char) -> bool {
    let is_digits = |group: &str| group.bytes().all(|byte| byte.is_ascii_digit());
    digits.split_once(mark).is_some_and(|(first, rest)| {
        (1..=3).contains(&first.len())
            && is_digits(first)
            && !first.starts_with('0')
            && rest.split(mark).all(|group| group.len() == 3 && is_digits(group))
    })
}

fn clock(hours: &str, minutes: &str, seconds: &str) -> Option<f64> {
    let hours = hours.parse::<u32>().ok()?;
    let minutes = minutes.parse::<u32>().ok().filter(|&minutes| minutes < 60)?;
    let seconds = seconds
        .replace(',', ".")
        .parse::<f64>()
        .ok()
        .filter(|seconds| (0.0..60.0).contains(seconds))?;
    Some(f64::from(hours) * 3600.0 + f64::from(minutes) * 60.0 + seconds)
}

/// Only dates that begin with the year, as 01/02/2026 is two different days.
fn date(text: &str) -> Option<Timestamp> {
    let text = text
        .trim_end_matches("UTC")
        .trim_end()
        .replace('/', "-")
        .replace(" +", "+")
        .replace(" -", "-");
    let civil = || TimeZone::UTC.to_timestamp(text.parse::<DateTime>().ok()?).ok();
    text.parse().ok().or_else(civil)
}

pub(super) fn whole(text: &str) -> Result<u64, String> {
    let text = without_group_spaces(text);
    // A spreadsheet writes 1,234 for a thousand and more, and 7.0 for a column with a gap in it.
    let digits = match text.split_once('.') {
        _ if is_grouped(&text, ',') => text.replace(',', ""),
        Some((digits, "0" | "00")) => digits.to_owned(),
        _ => text,
    };
    digits.parse().map_err(|_| "expected a whole number, in digits alone".to_owned())
}

pub(super) fn flag(text: &str) -> Result<bool, String> {
    match text.to_lowercase().as_str() {
        "true" | "t" | "yes" | "y" | "1" => Ok(true),
        "false" | "f" | "no" | "n" | "0" => Ok(false),
        _ => Err("expected true or false".to_owned()),
    }
}

/// A JSON array, or items between commas, semicolons or bars. A tag may hold spaces.
pub(super) fn list(text: &str) -> Vec<String> {
    serde_json::from_str(text).unwrap_or_else(|_| {
        let items = text.trim_matches(['[', ']', '{', '}']).split([',', ';', '|', '\n']);
        let items = items.map(|item| item.trim().trim_matches(['"', '\'']).to_owned());
        items.filter(|item| !item.is_empty()).collect()
    })
}

pub(super) fn path(text: &str) -> Result<Arc<str>, String> {
    let path = text.trim_matches('/');
    if path.split('/').any(str::is_empty)
        || path.contains(char::is_control)
        || path.starts_with(['{', '['])
    {
        return Err("expected a path such as team-a/app".to_owned());
    }
    Ok(path.into())
}
