//! A job's log: masked, bounded, and sent as it grows.

use anyhow::ensure;
use bytes::Bytes;
use ci_proto::{Answer, Client, JobPayload, TraceOutput};
use parking_lot::Mutex;

use super::persist;

const MAX_LOG_BYTES: usize = 4 << 20;
const MAX_CHUNK_BYTES: usize = 1 << 20;

pub(super) struct Log {
    secrets: Vec<String>,
    text: Mutex<String>,
}

impl Log {
    pub fn new(job: &JobPayload) -> Self {
        let masked = job.variables().into_iter().filter(|variable| variable.masked);
        let mut secrets: Vec<_> = masked.map(|variable| variable.value).collect();
        secrets.push(job.token().expose().to_owned());
        secrets.retain(|secret| !secret.is_empty());
        // A secret that contains another must go first.
        secrets.sort_by_key(|secret| std::cmp::Reverse(secret.len()));
        Self { secrets, text: Mutex::default() }
    }

    /// Adds whole lines: a secret that is split over two calls is not masked.
    pub fn write(&self, lines: &str) {
        let mut text = self.text.lock();
        if text.len() >= MAX_LOG_BYTES {
            return;
        }
        let mask = |lines: String, secret: &String| lines.replace(secret, "[MASKED]");
        text.push_str(&self.secrets.iter().fold(lines.to_owned(), mask));
        if text.len() >= MAX_LOG_BYTES {
            text.push_str("\nThe log is cut here, at 4 MiB.\n");
        }
    }

    pub fn summary(&self) -> TraceOutput {
        let text = self.text.lock();
        let checksum = format!("crc32:{:08x}", crc32fast::hash(text.as_bytes()));
        TraceOutput { checksum: Some(checksum), bytesize: Some(text.len() as u64) }
    }

    /// Sends what follows the `sent` bytes, and returns the last answer if there was any.
    pub async fn send(
        &self,
        client: &Client,
        job: &JobPayload,
        sent: &mut usize,
    ) -> anyhow::Result<Option<Answer>> {
        let mut last = None;
        while let Some(chunk) = self.chunk_at(*sent) {
            let append = || client.append_trace(job.id(), job.token(), *sent as u64, chunk.clone());
            let answer = persist(append).await?;
            if answer.aborts_job() {
                return Ok(Some(answer));
            }
            let status = answer.status();
            ensure!(status == 202 || status == 416, "the log was refused with {status}");
            let stored = answer.range().unwrap_or(0) as usize;
            *sent = if status == 202 { *sent + chunk.len() } else { stored };
            last = Some(answer);
        }
        Ok(last)
    }

    fn chunk_at(&self, offset: usize) -> Option<Bytes> {
        let text = self.text.lock();
        text.as_bytes().get(offset..)?.chunks(MAX_CHUNK_BYTES).next().map(Bytes::copy_from_slice)
    }
}
