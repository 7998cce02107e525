//! What users, groups and projects may be called.

use crate::api::{ApiError, ApiResult};

const MAX_NAME_CHARS: usize = 255;
const MAX_TEXT_BYTES: usize = 1 << 20;
/// First segments of the server's own addresses.
const RESERVED: [&str; 6] = ["admin", "api", "assets", "groups", "projects", "users"];

/// One line of text that is not blank.
pub fn check_name(field: &'static str, name: &str) -> ApiResult<()> {
    if name.trim().is_empty() {
        Err(ApiError::validation(field, "can't be blank"))
    } else if name.chars().count() > MAX_NAME_CHARS {
        Err(ApiError::validation(
            field,
            format!("is too long (maximum is {MAX_NAME_CHARS} characters)"),
        ))
    } else if name.contains(char::is_control) {
        Err(ApiError::validation(field, "must be one line without control characters"))
    } else {
        Ok(())
    }
}

/// A description or a message.
pub fn check_text(field: &'static str, text: &str) -> ApiResult<()> {
    if text.len() > MAX_TEXT_BYTES {
        Err(ApiError::validation(field, format!("is too long (maximum is {MAX_TEXT_BYTES} bytes)")))
    } else if text.contains('\0') {
        Err(ApiError::validation(field, "must not contain a null character"))
    } else {
        Ok(())
    }
}

/// One segment of an address.
pub fn check_path(field: &'static str, path: &str) -> ApiResult<()> {
    check_name(field, path)?;
    let lower = path.to_ascii_lowercase();
    if !path.chars().all(is_path_char)
        || path.starts_with('-')
        || path.ends_with('.')
        || lower.ends_with(".git")
    {
        let rule = "can contain only letters, digits, '_', '-' and '.', and cannot start with '-' or end in '.' or '.git'";
        return Err(ApiError::validation(field, rule));
    }
    Ok(())
}

pub fn check_top_level_path(field: &'static str, path: &str) -> ApiResult<()> {
    check_path(field, path)?;
    if RESERVED.contains(&path.to_ascii_lowercase().as_str()) {
        return Err(ApiError::validation(field, format!("{path} is a reserved name")));
    }
    // The API takes an id or a path in the same place.
    if path.parse::<i64>().is_ok() {
        return Err(ApiError::validation(field, "cannot be a number"));
    }
    Ok(())
}

/// The path for something that was given only a name.
pub fn path_from_name(name: &str) -> String {
    let words: Vec<&str> =
        name.split(|c| !is_path_char(c)).filter(|word| !word.is_empty()).collect();
    words.join("-").trim_matches(['-', '.']).to_ascii_lowercase()
}

fn is_path_char(c: char) -> bool {
    c.is_ascii_alphanumeric() || matches!(c, '_' | '-' | '.')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_is_one_plain_segment() {
        for path in ["app", "My.App_2", ".dotfiles", "2048"] {
            assert!(check_path("path", path).is_ok(), "{path}");
        }
        for path in ["", "-", "-x", "a/b", "..", "a.GIT", "a b", "é", "a\0", &"x".repeat(256)] {
            assert!(check_path("path", path).is_err(), "{path:?}");
        }
        for path in ["API", "2048"] {
            assert!(check_top_level_path("path", path).is_err(), "{path}");
        }
    }

    #[test]
    fn a_name_suggests_a_path() {
        assert_eq!(path_from_name(" My <new> App! "), "my-new-app");
    }
}
