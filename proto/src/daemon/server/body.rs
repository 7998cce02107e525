//! Bodies that keep track of a slow client.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;
use tokio::time::{Instant, Sleep};

use super::Shared;
use super::crowd::Seat;

/// The waiting that each byte received makes up for, so that a trickle below 1 kB/s counts as a stall.
const CREDIT_PER_BYTE: Duration = Duration::from_millis(1);

/// A request body that fails when the client stalls. Time in which the handler does not read is not counted.
pub(super) struct RequestBody {
    inner: Incoming,
    server: Arc<Shared>,
    /// Time spent waiting for the client, less the credit for what it sent.
    lag: Duration,
    waiting_since: Option<Instant>,
    timer: Option<Pin<Box<Sleep>>>,
    /// Whether the client has more to send.
    pub unread: Arc<AtomicBool>,
}

impl RequestBody {
    pub fn new(inner: Incoming, server: Arc<Shared>) -> Self {
        let unread = Arc::new(AtomicBool::new(!inner.is_end_stream()));
        Self { inner, server, lag: Duration::ZERO, waiting_since: None, timer: None, unread }
    }

    fn poll_stalled(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let timeouts = self.server.timeouts;
        let since = *self.waiting_since.get_or_insert_with(Instant::now);
        let timer =
            self.timer.get_or_insert_with(|| Box::pin(tokio::time::sleep(timeouts.crowded)));
        loop {
            ready!(timer.as_mut().poll(cx));
            let allowed =
                if self.server.crowd.is_crowded() { timeouts.crowded } else { timeouts.stall };
            if self.lag + since.elapsed() >= allowed {
                return Poll::Ready(());
            }
            timer.as_mut().reset(Instant::now() + timeouts.crowded);
        }
    }
}

impl Body for RequestBody {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let Poll::Ready(frame) = Pin::new(&mut self.inner).poll_frame(cx) else {
            ready!(self.poll_stalled(cx));
            return Poll::Ready(Some(Err(io::Error::new(
                io::ErrorKind::TimedOut,
                "the request body stalled",
            ))));
        };
        self.unread.store(frame.is_some() && !self.inner.is_end_stream(), Relaxed);
        let waited = self.waiting_since.take().map_or(Duration::ZERO, |since| since.elapsed());
        let received =
            frame.as_ref().and_then(|frame| frame.as_ref().ok()?.data_ref()).map_or(0, Bytes::len);
        self.lag = (self.lag + waited)
            .saturating_sub(CREDIT_PER_BYTE * u32::try_from(received).unwrap_or(u32::MAX));
        Poll::Ready(frame.map(|frame| frame.map_err(io::Error::other)))
    }

    fn is_end_stream(&self) -> bool {
        self.inner.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.inner.size_hint()
    }
}

/// A response body that marks its connection as idle once hyper is done with it.
pub(super) struct ResponseBody {
    pub inner: axum::body::Body,
    pub seat: Arc<Seat>,
}

impl Body for ResponseBody {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        Pin::new(&mut self.inner).poll_frame(cx)
    }

    fn is_end_stream(&self) -> bool {
        self.inner.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.inner.size_hint()
    }
}

impl Drop for ResponseBody {
    fn drop(&mut self) {
        self.seat.set_idle();
    }
}
