//! What an unquoted scalar means to Psych, Ruby's YAML 1.1 library.
//!
//! Dates stay text: GitLab refuses them, and no one who writes one wants that.

use super::Value;

pub fn resolve(text: &str) -> Value {
    special(text).unwrap_or_else(|| Value::Text(text.into()))
}

/// The value of a scalar that is not simply its own text.
pub fn special(text: &str) -> Option<Value> {
    let is = |words: &[&str]| words.iter().any(|word| text.eq_ignore_ascii_case(word));
    if is(&["", "~", "null"]) {
        Some(Value::Null)
    } else if is(&["yes", "true", "on"]) {
        Some(Value::Bool(true))
    } else if is(&["no", "false", "off"]) {
        Some(Value::Bool(false))
    } else if is(&[".inf", "+.inf"]) {
        Some(Value::Float(f64::INFINITY))
    } else if is(&["-.inf"]) {
        Some(Value::Float(f64::NEG_INFINITY))
    } else if is(&[".nan"]) {
        Some(Value::Float(f64::NAN))
    } else if let Some(symbol) = text.strip_prefix(':').filter(|name| !name.is_empty()) {
        Some(Value::Text(symbol.into()))
    } else {
        number(text)
    }
}

fn number(text: &str) -> Option<Value> {
    let sign = if text.starts_with('-') { -1 } else { 1 };
    let body = text.strip_prefix(['-', '+']).unwrap_or(text);
    if !body.starts_with(|c: char| c.is_ascii_digit() || c == '.') {
        None
    } else if body.contains(':') {
        sexagesimal(body, sign).map(Value::Integer)
    } else if body.contains('.') {
        float(body).map(|value| Value::Float(value * f64::from(sign)))
    } else {
        integer(body).map(|value| Value::Integer(value * i64::from(sign)))
    }
}

const SEPARATORS: [char; 2] = ['_', ','];

fn integer(body: &str) -> Option<i64> {
    let (digits, radix) = [("0b", 2), ("0x", 16), ("0", 8)]
        .into_iter()
        .find_map(|(prefix, radix)| Some((body.strip_prefix(prefix)?, radix)))
        .filter(|_| body != "0")
        .unwrap_or((body, 10));
    let well_formed = digits.chars().all(|c| c.is_digit(radix) || SEPARATORS.contains(&c))
        && (radix != 10 || !digits.split(SEPARATORS).any(str::is_empty));
    i64::from_str_radix(&digits.replace(SEPARATORS, ""), radix).ok().filter(|_| well_formed)
}

fn float(body: &str) -> Option<f64> {
    let (whole, rest) = body.split_once('.')?;
    let (fraction, exponent) = rest.split_once(['e', 'E']).unwrap_or((rest, "+0"));
    let well_formed = whole.chars().all(|c| c.is_ascii_digit() || SEPARATORS.contains(&c))
        && fraction.chars().all(|c| c.is_ascii_digit())
        && exponent.starts_with(['+', '-']);
    body.replace(SEPARATORS, "").parse().ok().filter(|_| well_formed)
}

/// Psych takes the first part for hours even when there are only two, so `1:30` is 5400.
fn sexagesimal(body: &str, sign: i32) -> Option<i64> {
    let (hours, rest) = body.split_once(':')?;
    let hours: u32 = hours.replace('_', "").parse().ok()?;
    let mut total = i64::from(hours) * i64::from(sign) * 3600;
    let mut weights = [60, 1].into_iter();
    for part in rest.split(':') {
        let plain = part.len() <= 2 && part.bytes().all(|byte| byte.is_ascii_digit());
        total += part.parse::<i64>().ok().filter(|part| plain && *part < 60)? * weights.next()?;
    }
    Some(total)
}

/// Ruby's `Float#to_s`.
pub fn float_text(value: f64) -> String {
    if value.is_infinite() {
        return if value > 0.0 { "Infinity" } else { "-Infinity" }.to_owned();
    }
    let text = format!("{value:?}");
    let Some((mantissa, exponent)) = text.split_once('e') else { return text };
    let point = if mantissa.contains('.') { "" } else { ".0" };
    format!("{mantissa}{point}e{:+03}", exponent.parse::<i32>().unwrap_or_default())
}
