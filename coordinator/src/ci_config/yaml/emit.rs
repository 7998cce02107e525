//! Writes nodes as YAML that reads back as the same values.

use super::{Node, Value, scalar};

/// Beyond this a key must be written after `? `.
const MAX_SIMPLE_KEY_BYTES: usize = 1000;
/// Deeper text is quoted, so that its lines do not each pay for the indentation.
const MAX_BLOCK_INDENT: usize = 16;

pub fn emit(node: &Node) -> String {
    emit_within(node, usize::MAX).unwrap_or_default()
}

/// `None` if the text is longer than `limit`. Indentation can make it far larger than the node.
pub fn emit_within(node: &Node, limit: usize) -> Option<String> {
    let mut output = String::new();
    write(&mut output, node, 0, limit)?;
    Some(output)
}

/// Writes from the current column, which is `indent` for a collection, to the end of a line.
fn write(output: &mut String, node: &Node, indent: usize, limit: usize) -> Option<()> {
    let margin = " ".repeat(indent);
    match node.value() {
        Value::List(items) if !items.is_empty() => {
            for (index, item) in items.iter().enumerate() {
                output.extend([if index == 0 { "" } else { &margin }, "- "]);
                write(output, item, indent + 2, limit)?;
            }
        }
        Value::Map(map) if !map.is_empty() => {
            for (index, (key, entry)) in map.iter().enumerate() {
                output.push_str(if index == 0 { "" } else { &margin });
                match string(key) {
                    key if key.len() <= MAX_SIMPLE_KEY_BYTES => output.extend([&key, ":"]),
                    key => output.extend(["? ", &key, "\n", &margin, ":"]),
                }
                if entry.node.depth() > 0 {
                    output.extend(["\n  ", &margin]);
                } else {
                    output.push(' ');
                }
                write(output, &entry.node, indent + 2, limit)?;
            }
        }
        Value::Text(text) if (1..MAX_BLOCK_INDENT).contains(&indent) && fits_block(text) => {
            output.push_str(if text.ends_with('\n') { "|\n" } else { "|-\n" });
            for line in text.lines() {
                output.extend([if line.is_empty() { "" } else { &margin }, line, "\n"]);
            }
        }
        _ => output.extend([&inline(node), "\n"]),
    }
    (output.len() <= limit).then_some(())
}

fn inline(node: &Node) -> String {
    match node.value() {
        Value::Null => "null".to_owned(),
        Value::Float(value) if value.is_nan() => ".nan".to_owned(),
        Value::Float(value) => scalar::float_text(*value).replace("Infinity", ".inf"),
        Value::Text(text) => string(text),
        Value::Reference(_) => format!("!reference {}", node.to_json()),
        Value::Bool(_) | Value::Integer(_) | Value::List(_) | Value::Map(_) => {
            node.to_json().to_string()
        }
    }
}

fn is_printable(c: char) -> bool {
    !c.is_control() && !matches!(c, '\u{2028}' | '\u{2029}' | '\u{feff}' | '\u{fffe}' | '\u{ffff}')
}

fn fits_block(text: &str) -> bool {
    text.contains('\n')
        && !text.starts_with(char::is_whitespace)
        && !text.strip_suffix('\n').unwrap_or(text).ends_with(char::is_whitespace)
        && text.chars().all(|c| c == '\n' || is_printable(c))
}

fn string(text: &str) -> String {
    if !text.chars().all(is_printable) {
        let escape = |c| match c {
            '"' | '\\' => format!("\\{c}"),
            '\n' => "\\n".to_owned(),
            c if is_printable(c) => c.to_string(),
            c => format!("\\u{:04x}", u32::from(c)),
        };
        return format!("\"{}\"", text.chars().map(escape).collect::<String>());
    }
    let plain = text.starts_with(|c: char| c.is_alphanumeric() || "$./_(".contains(c))
        && !text.starts_with("...")
        && !text.ends_with([' ', ':'])
        && !text.contains(": ")
        && !text.contains(" #")
        && scalar::special(text).is_none()
        // Other readers take more for dates and numbers than we do.
        && !text.starts_with(|c: char| c.is_ascii_digit());
    if plain { text.to_owned() } else { format!("'{}'", text.replace('\'', "''")) }
}
