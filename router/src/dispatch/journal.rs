//! What the dispatcher wants stored, and how it starts again from that.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::fleet::Fleet;
use super::job::{Job, Phase};
use super::server::Credential;
use super::{Dispatcher, backoff};
use crate::model::{JobKey, Time};
use crate::policy::{History, Holds};

/// How much fair-share history a crash can lose.
pub(super) const NOTES_EVERY: Duration = Duration::from_secs(5);

#[derive(Debug)]
pub(crate) enum Change {
    Job(Box<Job>),
    Payload {
        key: JobKey,
        bytes: Bytes,
    },
    Log {
        key: JobKey,
        offset: u64,
        bytes: Bytes,
    },
    /// Drop the chunks that end at or before this offset.
    TrimLog {
        key: JobKey,
        until: u64,
    },
    Remove {
        key: JobKey,
    },
    Notes(Box<Notes>),
}

/// Everything stored that is not about one job.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Notes {
    pub credentials: BTreeMap<Arc<str>, Credential>,
    pub fleet: Fleet,
    pub holds: Holds,
    pub history: Option<History>,
}

impl std::fmt::Debug for Notes {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("Notes")
    }
}

#[derive(Debug, Default)]
pub(crate) struct Snapshot {
    pub jobs: Vec<Job>,
    pub notes: Notes,
}

impl Dispatcher {
    /// The job's record must be stored before any later output takes effect.
    pub(super) fn save(&mut self, key: JobKey) {
        self.save_later(key);
        self.must_commit = true;
    }

    /// The job's record goes with the next commit; losing it only repeats a call to the server.
    pub(super) fn save_later(&mut self, key: JobKey) {
        self.unsaved.insert(key);
    }

    pub(super) fn change(&mut self, change: Change) {
        self.changes.push(change);
        self.must_commit = true;
    }

    pub(super) fn save_notes(&mut self, now: Time) {
        self.save_notes_later(now);
        self.must_commit = true;
    }

    pub(super) fn save_notes_later(&mut self, now: Time) {
        let credentials =
            self.servers.iter().map(|(name, server)| (name.clone(), server.credential.clone()));
        self.notes.credentials.extend(credentials);
        let notes = Notes { history: Some(self.scheduler.history(now)), ..self.notes.clone() };
        self.unsaved_notes = Some(Box::new(notes));
        self.notes_at = None;
    }

    /// Whether the outputs so far may take effect only after [`Self::take_changes`] is stored.
    pub fn must_commit(&self) -> bool {
        self.must_commit
    }

    pub fn has_changes(&self) -> bool {
        !self.changes.is_empty() || !self.unsaved.is_empty() || self.unsaved_notes.is_some()
    }

    /// Everything unstored, to be stored as one transaction.
    pub fn take_changes(&mut self) -> Vec<Change> {
        self.must_commit = false;
        let mut changes = std::mem::take(&mut self.changes);
        let unsaved = std::mem::take(&mut self.unsaved);
        changes
            .extend(unsaved.iter().filter_map(|key| self.jobs.get(key)).cloned().map(Change::Job));
        changes.extend(self.unsaved_notes.take().map(Change::Notes));
        changes
    }

    /// Takes up the stored jobs with every clock started afresh. Those of an upstream that the settings lack
    /// wait, untouched, for it to return.
    pub(super) fn recover(&mut self, mut jobs: Vec<Job>, now: Time) {
        jobs.sort_by_key(Job::key);
        self.last_key = self.last_key.max(jobs.last().map_or(0, |job| job.key().0));
        let (known, orphans): (Vec<_>, _) =
            jobs.into_iter().partition(|job| self.servers.contains_key(job.upstream()));
        // Every job is overdue for a keep-alive, but a large backlog must not arrive all at once.
        let spread = Duration::from_millis(known.len() as u64 / 2);
        for mut job in known {
            let keep_alive = self
                .servers
                .get(job.upstream())
                .map_or(Duration::ZERO, |server| server.keep_alive());
            job.live.keep_alive_at = now + backoff::jitter(spread.min(keep_alive), job.key().0);
            job.live.heard_at = now;
            job.live.may_have_been_offered = !matches!(job.phase, Phase::Admitting { .. });
            if let Some(holder) = job.holder() {
                self.scheduler.occupy(job.ticket.clone(), holder.runner.clone(), now);
                let started = matches!(job.phase, Phase::Running(_)).then_some(holder.since);
                job.live.slot = Some((holder.runner.clone(), started));
            }
            self.insert(job, now);
        }
        self.orphan_tokens = orphans
            .iter()
            .flat_map(|job| job.offer_token().into_iter().chain(job.server_digests.clone()))
            .collect();
        self.orphans = orphans;
    }

    /// The upstreams that stored jobs belong to and the settings lack.
    pub fn missing_upstreams(&self) -> std::collections::BTreeSet<&str> {
        self.orphans.iter().map(|job| &**job.upstream()).collect()
    }
}
