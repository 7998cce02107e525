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

/// How a file writes what differs from country to country, as far as its own cells show.
#[derive(Clone, Copy, Default)]
pub(super) struct Notation {
    /// Whether `1.234` has decimals if no other cell tells.
    usually_points: bool,
    decimal_point: bool,
    decimal_comma: bool,
    day_first: bool,
    month_first: bool,
}

impl Notation {
    pub fn new(usually_points: bool) -> Self {
        Self { usually_points, ..Self::default() }
    }

    /// Learns from a cell that can be read in only one way, such as `1,5` or `14/03/2026`.
    pub fn learn(&mut self, text: &str) {
        if let Some((first, second, _)) = slashed_date(text) {
            self.day_first |= first > 12;
            self.month_first |= second > 12;
        } else if let Ok(Some(_)) = Self::default().number(text)
            && let Some(mark) = text.chars().rfind(|c| matches!(c, '.' | ','))
            && !is_grouped(text, mark)
        {
            self.decimal_point |= mark == '.';
            self.decimal_comma |= mark == ',';
        }
    }

    /// `None` if the text is no number at all.
    fn number(self, text: &str) -> Result<Option<f64>, String> {
        let digits = without_group_spaces(text);
        if !digits.starts_with(|c: char| c.is_ascii_digit() || "+.,".contains(c)) {
            return Ok(None);
        }
        let mut plain = digits.clone();
        if let Some((before, after)) = digits.rsplit_once(['.', ',']) {
            let is_point = digits[before.len()..].starts_with('.');
            let (mark, other) = if is_point { ('.', ',') } else { (',', '.') };
            plain = if is_grouped(before, other) {
                format!("{}.{after}", before.replace(other, ""))
            } else if !is_grouped(&digits, mark) {
                format!("{before}.{after}")
            } else if before.contains(mark) {
                digits.replace(mark, "")
            } else if is_point && self.usually_points && !self.decimal_comma {
                digits.clone()
            } else if self.decimal_point == self.decimal_comma {
                return Err(format!(
                    "that could be thousands or decimals; write {before}{after} or {before}.{after}s"
                ));
            } else {
                [before, after].join(if is_point == self.decimal_point { "." } else { "" })
            };
        }
        Ok(plain.parse().ok().filter(|number: &f64| number.is_finite()))
    }

    /// Whether this could be a spreadsheet's count of days since 1900, for a date from 2009 to 2064.
    pub fn could_be_day_number(self, text: &str) -> bool {
        matches!(self.number(text), Ok(Some(40_000.0..60_000.0)))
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

    pub fn moment(self, text: &str) -> Result<Moment, String> {
        let millis = match self.number(text)? {
            Some(millis) if millis >= FIRST_UNIX_MILLIS => millis as i64,
            Some(seconds) if seconds >= FIRST_UNIX_SECONDS => (seconds * 1000.0).round() as i64,
            _ => match self.date(text)? {
                Some(date) => date.as_millisecond(),
                None => {
                    let offset = self
                        .duration(text)
                        .map_err(|why| why.replace(EXPECTED_DURATION, EXPECTED_MOMENT));
                    return offset.map(Moment::Offset);
                }
            },
        };
        let millis = Timestamp::from_millisecond(millis).ok().and(u64::try_from(millis).ok());
        Ok(Moment::Date(Time(millis.ok_or(EXPECTED_MOMENT)?)))
    }

    /// A date with no zone is in UTC.
    fn date(self, text: &str) -> Result<Option<Timestamp>, String> {
        let text = text.trim_end_matches("UTC").trim_end();
        let day = match slashed_date(text) {
            Some((first, second, _)) if first != second && self.day_first == self.month_first => {
                return Err(
                    "the day or the month could be first; write the year first, as in 2026-03-01"
                        .to_owned(),
                );
            }
            Some(_) if self.day_first => "%d/%m/%Y",
            Some(_) => "%m/%d/%Y",
            None if text.contains(['-', '/']) => {
                let iso = text.replace('/', "-").replace(" +", "+").replace(" -", "-");
                return Ok(iso.parse().ok().or_else(|| in_utc(iso.parse().ok()?)));
            }
            None if text.matches('.').count() > 1 => "%d.%m.%Y",
            None if text.contains(' ') => "%d %b %Y",
            None => return Ok(None),
        };
        let times = ["%H:%M:%S%.f", "%H:%M", "%I:%M:%S %p", "%I:%M %p"];
        Ok(times
            .iter()
            .find_map(|time| in_utc(DateTime::strptime(format!("{day} {time}"), text).ok()?)))
    }
}

fn in_utc(date: DateTime) -> Option<Timestamp> {
    TimeZone::UTC.to_timestamp(date).ok()
}

/// The numbers of a date such as `01/02/2026`.
fn slashed_date(text: &str) -> Option<(u8, u8, u16)> {
    let mut parts = text.split(['/', ' ']);
    let date =
        (parts.next()?.parse().ok()?, parts.next()?.parse().ok()?, parts.next()?.parse().ok()?);
    (text.contains('/') && date.2 >= 1970).then_some(date)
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
