//! Bodies in flight: how many, how large, and whether they still move.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use futures_util::{Stream, TryStreamExt};
use http_body::{Frame, SizeHint};
use parking_lot::Mutex;
use tokio::time::{Instant, Sleep};

use super::{EgressSettings, Error};

/// The totals of all transfers.
#[derive(Debug, Default)]
pub(crate) struct Traffic {
    pub active: AtomicUsize,
    pub bytes_up: AtomicU64,
    pub bytes_down: AtomicU64,
}

impl Traffic {
    pub(super) fn begin(self: &Arc<Self>, settings: &EgressSettings) -> Option<Arc<Transfer>> {
        let has_room = self.active.fetch_add(1, Relaxed) < settings.max_transfers;
        let transfer = Transfer {
            traffic: self.clone(),
            stall_timeout: settings.stall_timeout,
            moved_at: Mutex::new(Instant::now()),
            upload_broke: false.into(),
        };
        has_room.then_some(transfer).map(Arc::new)
    }
}

/// One request and its answer. It counts as active until both bodies are dropped.
pub(super) struct Transfer {
    traffic: Arc<Traffic>,
    stall_timeout: Duration,
    moved_at: Mutex<Instant>,
    upload_broke: AtomicBool,
}

impl Transfer {
    /// Sends a request, and waits for the head of its answer for as long as its body keeps moving.
    pub async fn send(
        self: &Arc<Self>,
        client: &reqwest::Client,
        mut request: reqwest::Request,
        body: Body,
    ) -> Result<reqwest::Response, Error> {
        if !http_body::Body::is_end_stream(&body) {
            *request.body_mut() = Some(reqwest::Body::wrap_stream(self.upload(body)));
        }
        let host = request.url().host_str().unwrap_or_default().to_owned();
        let mut answer = std::pin::pin!(client.execute(request));
        let outcome = loop {
            match tokio::time::timeout_at(self.deadline(), &mut answer).await {
                Ok(outcome) => break outcome,
                Err(_) if self.deadline() <= Instant::now() => return Err(Error::Stalled),
                Err(_) => {}
            }
        };
        self.note_progress();
        outcome.map_err(|error| match self.upload_broke.load(Relaxed) {
            true => Error::BadRequest("the request's body broke off"),
            // A URL can hold a token or a signature.
            false => Error::Unreachable { host, cause: root_cause(&error.without_url()) },
        })
    }

    /// An answer's body. If it breaks off or stalls, so does the client's connection: a part never looks like the whole.
    pub fn download(self: &Arc<Self>, answer: reqwest::Response) -> Body {
        Body::new(Download { inner: answer.into(), transfer: self.clone(), timer: None })
    }

    fn upload(
        self: &Arc<Self>,
        body: Body,
    ) -> impl Stream<Item = Result<Bytes, axum::Error>> + use<> {
        let (moving, breaking) = (self.clone(), self.clone());
        body.into_data_stream()
            .inspect_ok(move |data| moving.count(&moving.traffic.bytes_up, data))
            .inspect_err(move |_| breaking.upload_broke.store(true, Relaxed))
    }

    fn count(&self, total: &AtomicU64, data: &Bytes) {
        total.fetch_add(data.len() as u64, Relaxed);
        self.note_progress();
    }

    fn note_progress(&self) {
        *self.moved_at.lock() = Instant::now();
    }

    fn deadline(&self) -> Instant {
        *self.moved_at.lock() + self.stall_timeout
    }
}

impl Drop for Transfer {
    fn drop(&mut self) {
        self.traffic.active.fetch_sub(1, Relaxed);
    }
}

fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error).to_string()
}

struct Download {
    inner: reqwest::Body,
    transfer: Arc<Transfer>,
    timer: Option<Pin<Box<Sleep>>>,
}

impl http_body::Body for Download {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let Self { inner, transfer, timer } = self.get_mut();
        if let Poll::Ready(frame) = Pin::new(inner).poll_frame(cx) {
            if let Some(data) = frame.as_ref().and_then(|frame| frame.as_ref().ok()?.data_ref()) {
                transfer.count(&transfer.traffic.bytes_down, data);
            }
            return Poll::Ready(
                frame.map(|frame| frame.map_err(|error| io::Error::other(error.without_url()))),
            );
        }
        // The timer is moved only when it fires, not for every chunk.
        let timer =
            timer.get_or_insert_with(|| Box::pin(tokio::time::sleep_until(transfer.deadline())));
        loop {
            ready!(timer.as_mut().poll(cx));
            if transfer.deadline() <= Instant::now() {
                return Poll::Ready(Some(Err(io::Error::new(
                    io::ErrorKind::TimedOut,
                    Error::Stalled,
                ))));
            }
            timer.as_mut().reset(transfer.deadline());
        }
    }

    fn is_end_stream(&self) -> bool {
        self.inner.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.inner.size_hint()
    }
}
