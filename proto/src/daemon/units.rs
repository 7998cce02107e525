//! Durations and sizes as operators write them.

use std::time::Duration;

const SECOND: u64 = 1000;
const DAY: u64 = 24 * 3600 * SECOND;
const DURATION_UNITS: [(&str, u64); 5] =
    [("d", DAY), ("h", 3600 * SECOND), ("m", 60 * SECOND), ("s", SECOND), ("ms", 1)];
const BINARY_UNITS: [(&str, u64); 4] =
    [("TiB", 1 << 40), ("GiB", 1 << 30), ("MiB", 1 << 20), ("KiB", 1 << 10)];
const DECIMAL_UNITS: [(&str, u64); 6] = [
    ("TB", 1_000_000_000_000),
    ("GB", 1_000_000_000),
    ("MB", 1_000_000),
    ("kB", 1000),
    ("B", 1),
    ("", 1),
];

/// Short enough that adding it to any clock cannot overflow.
const LONGEST: u64 = 3650 * DAY;

/// Why some text is not a duration or a size.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum UnitError {
    #[error("{0:?} is not a duration; write a number and a unit, such as 500ms, 30s, 5m, 1h or 7d")]
    Duration(String),
    #[error("{0:?} is longer than the limit of 3650d")]
    TooLong(String),
    #[error("{0:?} is not a size; write a number and a unit, such as 64KiB, 100MB or 1GiB")]
    Size(String),
}

/// Parses `500ms`, `1.5s`, `1h30m` and the like, to the millisecond. Only zero needs no unit.
pub fn parse_duration(text: &str) -> Result<Duration, UnitError> {
    let mut rest = text.trim();
    if rest == "0" {
        return Ok(Duration::ZERO);
    }
    let mut millis = 0.0;
    loop {
        millis +=
            take_quantity(&mut rest, |unit| DURATION_UNITS.iter().find(|(name, _)| *name == unit))
                .ok_or_else(|| UnitError::Duration(text.to_owned()))?;
        if millis > LONGEST as f64 {
            return Err(UnitError::TooLong(text.to_owned()));
        }
        if rest.is_empty() {
            return Ok(Duration::from_millis(millis.round() as u64));
        }
    }
}

/// Parses a number of bytes, such as `512`, `100MB` or `1.5 GiB`.
pub fn parse_size(text: &str) -> Result<u64, UnitError> {
    let mut rest = text.trim();
    take_quantity(&mut rest, |unit| {
        BINARY_UNITS.iter().chain(&DECIMAL_UNITS).find(|(name, _)| name.eq_ignore_ascii_case(unit))
    })
    .filter(|bytes| rest.is_empty() && *bytes < i64::MAX as f64)
    .map(|bytes| bytes.round() as u64)
    .ok_or_else(|| UnitError::Size(text.to_owned()))
}

/// Takes a number and its unit off the front of `rest`, and returns their product.
fn take_quantity(
    rest: &mut &str,
    find_unit: fn(&str) -> Option<&'static (&'static str, u64)>,
) -> Option<f64> {
    let (number, tail) = split_while(rest, |c| c.is_ascii_digit() || c == '.');
    let (unit, tail) = split_while(tail.trim_start(), char::is_alphabetic);
    *rest = tail.trim_start();
    Some(number.parse::<f64>().ok()? * find_unit(unit)?.1 as f64)
}

fn split_while(text: &str, keep: fn(char) -> bool) -> (&str, &str) {
    text.split_at(text.find(|c| !keep(c)).unwrap_or(text.len()))
}

/// Writes a duration in the form that [`parse_duration`] reads.
pub fn format_duration(duration: Duration) -> String {
    let mut rest = duration.as_millis();
    let mut text = String::new();
    for (name, millis) in DURATION_UNITS {
        let count = rest / u128::from(millis);
        rest %= u128::from(millis);
        if count > 0 {
            text += &format!("{count}{name}");
        }
    }
    if text.is_empty() { "0s".to_owned() } else { text }
}

/// Writes a size for people, to one decimal place.
pub fn format_size(bytes: u64) -> String {
    match BINARY_UNITS.iter().find(|(_, size)| bytes >= *size) {
        Some((name, size)) if bytes.is_multiple_of(*size) => format!("{} {name}", bytes / size),
        Some((name, size)) => format!("{:.1} {name}", bytes as f64 / *size as f64),
        None => format!("{bytes} B"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations() {
        for (text, millis) in
            [("0", 0), ("500ms", 500), ("1.5s", 1500), (" 1h 30m ", 5_400_000), ("2d", 2 * DAY)]
        {
            let duration = Duration::from_millis(millis);
            assert_eq!(parse_duration(text), Ok(duration));
            assert_eq!(parse_duration(&format_duration(duration)), Ok(duration));
        }
        for text in ["", "30", "-1s", "s", "1M", "1h30", "1,5s", "1e3s", "5 µs"] {
            assert_eq!(parse_duration(text), Err(UnitError::Duration(text.to_owned())));
        }
        assert!(matches!(parse_duration("99999999999999999999999h"), Err(UnitError::TooLong(_))));
    }

    #[test]
    fn sizes() {
        for (text, bytes) in
            [("512", 512), ("64KiB", 65_536), ("100 mb", 100_000_000), ("1.5GiB", 3 << 29)]
        {
            assert_eq!(parse_size(text), Ok(bytes));
        }
        for text in ["", "GiB", "-1", "1G", "1GiB 1", "99999999999TiB"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
        assert_eq!(
            [format_size(12), format_size(1 << 30), format_size(1536)],
            ["12 B", "1 GiB", "1.5 KiB"]
        );
    }
}
