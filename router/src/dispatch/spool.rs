//! Which part of a job's log waits in the store. The bytes themselves never pass through here.

use serde::{Deserialize, Serialize};

/// All offsets count from the start of the server's log.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Spool {
    /// Where the current holder's first byte goes: after whatever earlier holders wrote.
    pub base: u64,
    /// The first undelivered byte.
    pub start: u64,
    /// The end of the log, except that chunks sent straight to the server are not counted.
    pub end: u64,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Fit {
    /// The chunk is new, and belongs at this offset.
    At(u64),
    Repeat,
    Mismatch,
}

impl Spool {
    pub fn pending(&self) -> u64 {
        self.end.saturating_sub(self.start)
    }

    /// The log's length as its holder counts it.
    pub fn holder_size(&self) -> u64 {
        self.end.saturating_sub(self.base)
    }

    /// Places a chunk. `bypassed` says that earlier chunks may have gone straight to the server.
    pub fn fit(&self, offset: u64, length: u64, bypassed: bool) -> Fit {
        let Some((at, until)) =
            self.base.checked_add(offset).and_then(|at| Some((at, at.checked_add(length)?)))
        else {
            return Fit::Mismatch;
        };
        if at == self.end || (at > self.end && bypassed && self.pending() == 0) {
            Fit::At(at)
        } else if until == self.end {
            Fit::Repeat
        } else {
            Fit::Mismatch
        }
    }

    pub fn push(&mut self, at: u64, length: u64) {
        if self.pending() == 0 {
            self.start = at;
        }
        self.end = at.saturating_add(length);
    }

    /// Notes that the server's log has this length.
    pub fn delivered(&mut self, size: u64) {
        self.start = self.start.max(size);
        self.end = self.end.max(size);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_chunk_must_follow_what_is_spooled() {
        let spool = Spool { base: 10, start: 10, end: 25 };
        assert_eq!(spool.fit(15, 5, true), Fit::At(25));
        assert_eq!(spool.fit(10, 5, true), Fit::Repeat);
        assert_eq!(spool.fit(10, 9, true), Fit::Mismatch);
        assert_eq!(spool.fit(16, 5, true), Fit::Mismatch);
        assert_eq!(spool.fit(u64::MAX, 5, true), Fit::Mismatch);
    }

    #[test]
    fn an_empty_spool_resumes_after_chunks_that_bypassed_it() {
        let mut spool = Spool::default();
        assert_eq!(spool.fit(100, 5, false), Fit::Mismatch);
        assert_eq!(spool.fit(100, 5, true), Fit::At(100));
        spool.push(100, 5);
        assert_eq!(spool.pending(), 5);
        spool.delivered(200);
        assert_eq!((spool.pending(), spool.holder_size()), (0, 200));
    }
}
