//! The `cache` keyword.

use super::artifacts;
use super::field::Field;
use super::keywords::{CACHE, CACHE_KEY};
use crate::ci_config::limits::MAX_CACHES;
use crate::ci_config::problem::Result;
use crate::ci_config::runner_options::Cache;
use crate::ci_config::yaml::Position;

const MAX_FALLBACK_KEYS: usize = 5;
const MAX_KEY_FILES: usize = 10;

pub struct CacheDefinition {
    /// With the key as written, or `default`.
    pub cache: Cache,
    pub computed_key: Option<ComputedKey>,
    /// Shared between protected and other refs.
    pub unprotect: bool,
}

pub struct ComputedKey {
    pub at: Position,
    pub prefix: Option<String>,
    pub files: Vec<String>,
    /// From the files' last commits rather than their contents.
    pub by_commit: bool,
}

pub fn read(field: &Field<'_>) -> Result<Vec<CacheDefinition>> {
    let items = field.at_most(MAX_CACHES, field.one_or_more()?)?;
    // `cache: {}` is the usual way to switch off an inherited cache.
    let written = items.iter().filter(|item| item.node.as_map().is_none_or(|map| !map.is_empty()));
    written.map(cache).collect()
}

fn cache(field: &Field<'_>) -> Result<CacheDefinition> {
    let section = field.section(&CACHE)?;
    let (key, computed_key) = match section.get("key") {
        Some(field) if field.node.as_map().is_some() => (None, Some(computed_key(&field)?)),
        field => (field.as_ref().map(key).transpose()?, None),
    };
    let policy = section.read("policy", |field| match field.string()? {
        variable if variable.starts_with('$') => Ok(variable),
        _ => field.word(&["pull-push", "pull", "push"]),
    });
    let fallback_keys =
        section.read("fallback_keys", |field| field.at_most(MAX_FALLBACK_KEYS, field.strings()?));
    let cache = Cache {
        key: key.unwrap_or_else(|| "default".to_owned()),
        untracked: section.read("untracked", Field::boolean).unwrap_or(false),
        paths: section.read("paths", Field::strings).unwrap_or_default(),
        policy: policy.unwrap_or_else(|| "pull-push".to_owned()),
        when: artifacts::when(&section),
        fallback_keys: fallback_keys.unwrap_or_default(),
    };
    let unprotect = section.read("unprotect", Field::boolean).unwrap_or(false);
    Ok(CacheDefinition { cache, computed_key, unprotect })
}

fn computed_key(field: &Field<'_>) -> Result<ComputedKey> {
    let section = field.section(&CACHE_KEY)?;
    let by_commit = section.has("files_commits");
    if by_commit {
        section.forbid(&["files"], "may not be used with `files_commits`", "keep one of the two");
    }
    let files = section.require(if by_commit { "files_commits" } else { "files" })?;
    let files = files.at_most(MAX_KEY_FILES, files.strings()?)?;
    Ok(ComputedKey { at: field.key_at, prefix: section.read("prefix", key), files, by_commit })
}

/// The runner makes a path of the key.
fn key(field: &Field<'_>) -> Result<String> {
    let key = field.text()?;
    let decoded = percent_encoding::percent_decode_str(&key).decode_utf8_lossy();
    if decoded.contains('/') {
        Err(field.problem("config cannot contain the \"/\" character").suggest("use `-` instead"))
    } else if decoded == "." || decoded == ".." {
        Err(field.problem("config cannot be \".\" or \"..\"").suggest("use a name"))
    } else {
        Ok(key)
    }
}
