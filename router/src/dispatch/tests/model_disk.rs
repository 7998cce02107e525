//! A store in memory.

use bytes::Bytes;

use crate::dispatch::*;

#[derive(Default)]
pub struct Disk {
    pub jobs: BTreeMap<JobKey, Job>,
    pub logs: BTreeMap<(JobKey, u64), Bytes>,
    notes: Notes,
}

impl Disk {
    pub fn apply(&mut self, changes: Vec<Change>) {
        for change in changes {
            match change {
                Change::Job(job) => drop(self.jobs.insert(job.key(), *job)),
                Change::Log { key, offset, bytes } => {
                    drop(self.logs.insert((key, offset + bytes.len() as u64), bytes))
                }
                Change::TrimLog { key, until } => {
                    self.logs.retain(|(of, end), _| *of != key || *end > until)
                }
                Change::Remove { key } => {
                    self.jobs.remove(&key);
                    self.logs.retain(|(of, _), _| *of != key);
                }
                Change::Notes(notes) => self.notes = *notes,
                Change::Payload { .. } => {}
            }
        }
    }

    pub fn log(&self, key: JobKey, from: u64) -> Vec<u8> {
        let chunks: Vec<_> = self.logs.range((key, from + 1)..=(key, u64::MAX)).collect();
        let Some(((_, end), _)) = chunks.last() else { return Vec::new() };
        let bytes: Vec<u8> = chunks.iter().flat_map(|(_, bytes)| bytes.to_vec()).collect();
        bytes[bytes.len() - (end - from) as usize..].to_vec()
    }

    /// Through the stored form, so that nothing survives that a real store would lose.
    pub fn snapshot(&self) -> Snapshot {
        let jobs = self
            .jobs
            .values()
            .map(|job| serde_json::from_slice(&serde_json::to_vec(job).unwrap()).unwrap());
        Snapshot { jobs: jobs.collect(), notes: self.notes.clone() }
    }
}
