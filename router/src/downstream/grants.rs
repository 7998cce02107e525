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
    current: HashMap<TokenDigest, Remembered>,
    previous: HashMap<TokenDigest, Remembered>,
    started: Option<Instant>,
}

struct Remembered {
    grant: Box<Grant>,
    /// A read may present the server's token, which never becomes the holder's.
    is_holder: bool,
}

impl RecentGrants {
    pub(super) fn remember(&self, token: TokenDigest, grant: &Grant, is_holder: bool) {
        let mut generations = self.0.lock();
        if generations.started.is_none_or(|at| at.elapsed() >= GENERATION) {
            generations.previous = std::mem::take(&mut generations.current);
            generations.started = Some(Instant::now());
        }
        let is_holder = is_holder || generations.find(&token).is_some_and(|known| known.is_holder);
        generations.current.insert(token, Remembered { grant: Box::new(grant.clone()), is_holder });
    }

    pub(super) fn recall(&self, token: &TokenDigest, as_holder: bool) -> Option<Box<Grant>> {
        let generations = self.0.lock();
        generations
            .find(token)
            .filter(|known| known.is_holder || !as_holder)
            .map(|known| known.grant.clone())
    }

    pub(super) fn forget(&self, token: &TokenDigest) {
        let mut generations = self.0.lock();
        generations.current.remove(token);
        generations.previous.remove(token);
    }
}

impl Generations {
    fn find(&self, token: &TokenDigest) -> Option<&Remembered> {
        self.current.get(token).or_else(|| self.previous.get(token))
    }
}
