//! What this replica was last told about running jobs, so that they keep working while the store is away.
//!
//! An accepted job is never offered again, so its token cannot have been superseded. If the job is over, the server
//! says so itself.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use ci_proto::TokenDigest;
use parking_lot::Mutex;

use crate::dispatch::Grant;

/// A grant that is not used for twice this long is forgotten. Runners call at least once a minute.
const GENERATION: Duration = Duration::from_secs(120);

#[derive(Default)]
pub(crate) struct RecentGrants(Mutex<Generations>);

#[derive(Default)]
struct Generations {
    current: HashMap<TokenDigest, Box<Grant>>,
    previous: HashMap<TokenDigest, Box<Grant>>,
    started: Option<Instant>,
}

impl RecentGrants {
    pub(super) fn remember(&self, token: TokenDigest, grant: &Grant) {
        let mut generations = self.0.lock();
        if generations.started.is_none_or(|at| at.elapsed() >= GENERATION) {
            generations.previous = std::mem::take(&mut generations.current);
            generations.started = Some(Instant::now());
        }
        generations.current.insert(token, Box::new(grant.clone()));
    }

    pub(super) fn recall(&self, token: &TokenDigest) -> Option<Box<Grant>> {
        let generations = self.0.lock();
        generations.current.get(token).or_else(|| generations.previous.get(token)).cloned()
    }

    pub(super) fn forget(&self, token: &TokenDigest) {
        let mut generations = self.0.lock();
        generations.current.remove(token);
        generations.previous.remove(token);
    }
}
