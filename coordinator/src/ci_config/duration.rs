//! Durations as people write them: `1h 30m`, `3 weeks and 2 days`, `1:30:00`, `90`.

use std::time::Duration;

const MINUTE: f64 = 60.0;
const HOUR: f64 = 60.0 * MINUTE;
const DAY: f64 = 24.0 * HOUR;
const MONTH: f64 = 30.0 * DAY;
const YEAR: f64 = 365.25 * DAY;

/// Reads `timeout`, `start_in` and `expire_in`. A bare number is seconds.
pub fn parse_duration(text: &str) -> Option<Duration> {
    let text = text.trim().to_ascii_lowercase();
    let seconds = if text.contains(':') { clock(&text) } else { words(&text) }?;
    Duration::try_from_secs_f64(seconds).ok().filter(|_| seconds <= 1000.0 * YEAR)
}

fn clock(text: &str) -> Option<f64> {
    let mut units = [1.0, MINUTE, HOUR, DAY, MONTH, YEAR].into_iter();
    text.rsplit(':').map(|part| Some(number(part.trim())? * units.next()?)).sum()
}

fn words(text: &str) -> Option<f64> {
    let mut tokens = tokens(text).filter(|word| !["and", "with", "plus"].contains(word)).peekable();
    tokens.peek()?;
    let mut total = 0.0;
    while let Some(token) = tokens.next() {
        // A unit with no number counts once, as in `week`.
        total += match number(token) {
            Some(count) => {
                count * tokens.next_if(|next| unit(next).is_some()).map_or(Some(1.0), unit)?
            }
            None => unit(token)?,
        };
    }
    Some(total)
}

/// Runs of digits and runs of other characters, without the spaces and commas between them.
fn tokens(text: &str) -> impl Iterator<Item = &str> {
    let is_numeric = |c: char| c.is_ascii_digit() || c == '.';
    text.split([' ', ',', '\t']).flat_map(move |mut word| {
        std::iter::from_fn(move || {
            let numeric = is_numeric(word.chars().next()?);
            let end = word.find(|c| is_numeric(c) != numeric).unwrap_or(word.len());
            let token;
            (token, word) = word.split_at(end);
            Some(token)
        })
    })
}

fn number(token: &str) -> Option<f64> {
    const SPELLED: [&str; 12] = [
        "one", "two", "three", "four", "five", "six", "seven", "eight", "nine", "ten", "eleven",
        "twelve",
    ];
    if token.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.') {
        return token.parse().ok();
    }
    (1..).zip(SPELLED).find(|(_, word)| *word == token).map(|(count, _)| f64::from(count))
}

fn unit(token: &str) -> Option<f64> {
    Some(match token {
        "s" | "sec" | "secs" | "second" | "seconds" => 1.0,
        "m" | "min" | "mins" | "minute" | "minutes" => MINUTE,
        "h" | "hr" | "hrs" | "hour" | "hours" => HOUR,
        "d" | "dy" | "day" | "days" => DAY,
        "w" | "wk" | "wks" | "week" | "weeks" => 7.0 * DAY,
        "mo" | "mos" | "month" | "months" => MONTH,
        "y" | "yr" | "yrs" | "year" | "years" => YEAR,
        _ => return None,
    })
}
