//! Final cache keys.

use std::collections::HashMap;

use sha2::{Digest, Sha256};

use crate::ci_config::context::FileError;
use crate::ci_config::glob::Glob;
use crate::ci_config::problem::{Problem, Result};
use crate::ci_config::runner_options::Cache;
use crate::ci_config::session::Session;
use crate::ci_config::syntax::cache::{CacheDefinition, ComputedKey};

const MAX_FILES_PER_PATTERN: usize = 100;
const STEPS_PER_PATTERN: usize = 20_000_000;
/// Reading a file may start a process.
const STEPS_PER_FILE: usize = 200_000;

/// Remembers each digest, since many jobs share a key.
#[derive(Default)]
pub struct CacheKeys {
    digests: HashMap<(Vec<String>, bool), String>,
}

impl CacheKeys {
    pub fn caches(
        &mut self,
        session: &Session<'_>,
        definitions: &[CacheDefinition],
    ) -> Result<Vec<Cache>> {
        let mut caches = Vec::new();
        for (index, definition) in definitions.iter().enumerate() {
            let mut cache = definition.cache.clone();
            if let Some(key) = &definition.computed_key {
                // Two caches of one job may be keyed on the same files.
                let numbered = (definitions.len() > 1).then(|| index.to_string());
                let prefix = key.prefix.clone().or(numbered).map(|prefix| prefix + "-");
                cache.key = prefix.unwrap_or_default() + &self.digest(session, key)?;
            }
            // A job on any branch could otherwise poison the cache that a deployment restores.
            if !definition.unprotect {
                let suffix =
                    if session.context.protected { "-protected" } else { "-non_protected" };
                cache
                    .fallback_keys
                    .iter_mut()
                    .chain([&mut cache.key])
                    .for_each(|key| key.push_str(suffix));
            }
            caches.push(cache);
        }
        Ok(caches)
    }

    fn digest(&mut self, session: &Session<'_>, key: &ComputedKey) -> Result<String> {
        let identity = (key.files.clone(), key.by_commit);
        if let Some(digest) = self.digests.get(&identity) {
            return Ok(digest.clone());
        }
        let failed = |error| {
            Problem::new(key.at, format!("the files of a cache key cannot be read: {error}"))
        };
        let mut parts = Vec::new();
        for path in files(session, key).map_err(failed)? {
            session.spend(STEPS_PER_FILE, key.at)?;
            let part = if key.by_commit {
                session.files.last_commit(&path)
            } else {
                session.files.content_id(&session.context.tree, &path)
            };
            parts.extend(part.map_err(failed)?);
        }
        parts.sort_unstable();
        let digest = match parts.as_slice() {
            [] => "default".to_owned(),
            parts => hex::encode(Sha256::digest(parts.join("-"))).chars().take(40).collect(),
        };
        self.digests.insert(identity, digest.clone());
        Ok(digest)
    }
}

fn files(session: &Session<'_>, key: &ComputedKey) -> Result<Vec<String>, FileError> {
    let mut files = Vec::new();
    for pattern in
        key.files.iter().map(|path| path.trim_start_matches("./").trim_start_matches('/'))
    {
        match Glob::new(pattern).filter(|_| pattern.contains('*')) {
            Some(glob) => {
                let paths = session.paths(&session.context.tree)?;
                let found = glob.find(&paths, MAX_FILES_PER_PATTERN, &mut { STEPS_PER_PATTERN });
                files.extend(found.into_iter().map(str::to_owned));
            }
            None => files.push(pattern.to_owned()),
        }
    }
    Ok(files)
}
