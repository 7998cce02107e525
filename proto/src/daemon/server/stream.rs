//! A client's socket, plain or encrypted.

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::time::Sleep;

/// How long a closing connection goes on reading.
const LINGER: Duration = Duration::from_secs(1);

pub(super) trait Transport: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Transport for T {}

/// A socket that can wait for input without a buffer, and whose writes fail when the client stops reading.
pub(super) struct Stream {
    transport: Box<dyn Transport>,
    /// Input that the next read returns first.
    pub unread: Bytes,
    stall_timeout: Duration,
    stall: Option<Pin<Box<Sleep>>>,
}

impl Stream {
    pub fn new(transport: Box<dyn Transport>, stall_timeout: Duration) -> Self {
        Self { transport, unread: Bytes::new(), stall_timeout, stall: None }
    }

    /// Waits until there is input (true) or the client has left (false). Cancel safe.
    pub async fn has_input(&mut self) -> bool {
        poll_fn(|cx| {
            if self.unread.is_empty() {
                let mut space = [MaybeUninit::uninit(); 4096];
                let mut buffer = ReadBuf::uninit(&mut space);
                if ready!(Pin::new(&mut self.transport).poll_read(cx, &mut buffer)).is_ok() {
                    self.unread = Bytes::copy_from_slice(buffer.filled());
                }
            }
            Poll::Ready(!self.unread.is_empty())
        })
        .await
    }

    /// Closing with input unread would reset the connection, and the client could lose the answer that says why.
    pub async fn close(&mut self) {
        let drain = async {
            let _ = self.shutdown().await;
            while self.has_input().await {
                self.unread = Bytes::new();
            }
        };
        let _ = tokio::time::timeout(LINGER, drain).await;
    }

    fn unless_stalled<T>(
        &mut self,
        cx: &mut Context<'_>,
        write: Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        if write.is_ready() {
            self.stall = None;
            return write;
        }
        let timeout = self.stall_timeout;
        ready!(
            self.stall
                .get_or_insert_with(|| Box::pin(tokio::time::sleep(timeout)))
                .as_mut()
                .poll(cx)
        );
        Poll::Ready(Err(io::Error::new(io::ErrorKind::TimedOut, "the client stopped reading")))
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.unread.is_empty() {
            return Pin::new(&mut self.transport).poll_read(cx, buffer);
        }
        let len = self.unread.len().min(buffer.remaining());
        buffer.put_slice(&self.unread.split_to(len));
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        let write = Pin::new(&mut self.transport).poll_write(cx, data);
        self.unless_stalled(cx, write)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let write = Pin::new(&mut self.transport).poll_write_vectored(cx, data);
        self.unless_stalled(cx, write)
    }

    fn is_write_vectored(&self) -> bool {
        self.transport.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let flush = Pin::new(&mut self.transport).poll_flush(cx);
        self.unless_stalled(cx, flush)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.transport).poll_shutdown(cx)
    }
}
