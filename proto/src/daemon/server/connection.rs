//! The life of one connection: in hyper for ordinary requests, and out of it for the long waits.

use std::convert::Infallible;
use std::future::poll_fn;
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::Poll;

use axum::body::Body;
use bytes::Bytes;
use futures_util::FutureExt;
use http::header::{CONNECTION, HeaderValue};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use super::body::{RequestBody, ResponseBody};
use super::crowd::Seat;
use super::long_poll::LongPoll;
use super::request::{self, Kind};
use super::stream::{Stream, Transport};
use super::{Response, busy};

const MAX_HEAD: usize = 64 * 1024;

struct Connection {
    seat: Arc<Seat>,
    peer: SocketAddr,
    has_sent_request: AtomicBool,
    /// Where hyper's service leaves a job request for [`Connection::run_hyper`] to take away.
    long_poll: Mutex<Option<LongPoll>>,
}

pub(super) async fn serve(socket: TcpStream, peer: SocketAddr, seat: Arc<Seat>) {
    let connection = Arc::new(Connection {
        seat,
        peer,
        has_sent_request: false.into(),
        long_poll: Mutex::default(),
    });
    let silent = async {
        sleep(connection.seat.server.timeouts.head).await;
        if connection.has_sent_request.load(Relaxed) {
            std::future::pending::<()>().await;
        }
    };
    tokio::select! {
        biased;
        _ = connection.run(socket) => {}
        () = connection.seat.evicted() => {}
        () = silent => {}
    }
}

impl Connection {
    /// The large futures are boxed, so that a waiting connection does not pay for them.
    async fn run(self: &Arc<Self>, socket: TcpStream) -> Option<()> {
        let server = &self.seat.server;
        socket.set_nodelay(true).ok()?;
        let transport: Box<dyn Transport> = match &server.tls {
            Some(tls) => Box::new(Box::pin(tls.accept(socket)).await?),
            None => Box::new(socket),
        };
        let mut stream = Stream::new(transport, server.timeouts.stall);
        loop {
            tokio::select! {
                biased;
                has_input = timeout(server.timeouts.idle, stream.has_input()) => has_input.ok()?.then_some(())?,
                () = server.stop.cancelled() => return None,
            }
            let long_poll;
            (stream, long_poll) = Box::pin(self.run_hyper(stream)).await?;
            let Some(long_poll) = long_poll else { break };
            let keep_alive = long_poll.answer(&mut stream, server).await?;
            self.seat.set_idle();
            if !keep_alive {
                break;
            }
        }
        server.stop.run_until_cancelled(Box::pin(stream.close())).await
    }

    /// Serves requests until the connection is done, or a job request has been read.
    async fn run_hyper(self: &Arc<Self>, stream: Stream) -> Option<(Stream, Option<LongPoll>)> {
        let server = &self.seat.server;
        let service = service_fn(|request| {
            let connection = self.clone();
            async move {
                let response = connection.respond(request).await;
                Ok::<_, Infallible>(
                    response.map(|inner| ResponseBody { inner, seat: connection.seat.clone() }),
                )
            }
            .boxed()
        });
        let mut http = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(server.timeouts.idle)
            .max_header_size(MAX_HEAD)
            .serve_connection(TokioIo::new(stream), service);
        let mut stop = pin!(server.stop.cancelled().fuse());
        let long_poll = poll_fn(|cx| {
            if stop.as_mut().poll(cx).is_ready() {
                Pin::new(&mut http).graceful_shutdown();
            }
            match http.poll_without_shutdown(cx) {
                Poll::Ready(outcome) => Poll::Ready(outcome.map(|()| None)),
                Poll::Pending => self
                    .long_poll
                    .lock()
                    .take()
                    .map_or(Poll::Pending, |poll| Poll::Ready(Ok(Some(poll)))),
            }
        })
        .await
        .inspect_err(|error| tracing::debug!(%error, peer = %self.peer, "connection ended"))
        .ok()?;
        let parts = http.into_parts();
        let mut stream = parts.io.into_inner();
        stream.unread = Bytes::from([parts.read_buf, stream.unread].concat());
        Some((stream, long_poll))
    }

    async fn respond(&self, request: http::Request<Incoming>) -> Response {
        let server = &self.seat.server;
        self.has_sent_request.store(true, Relaxed);
        self.seat.set_busy();
        let kind = Kind::of(request.method(), request.uri().path());
        let crowded = server.crowd.is_crowded() && !server.crowd.make_room();
        if crowded && (kind != Kind::Vital || server.crowd.is_over_limit()) {
            server.crowd.warn_of_shedding();
            return closing(busy());
        }
        let request = request.map(|body| RequestBody::new(body, server.clone()));
        let unread = request.body().unread.clone();
        let request = request.map(Body::new);
        if kind != Kind::LongPoll {
            let response = request::handle(server, request, self.peer).await;
            // hyper hangs up on a body that was left unread, and the client must not send more.
            return if crowded || unread.load(Relaxed) { closing(response) } else { response };
        }
        match LongPoll::read(request, server, self.peer).await {
            Ok(long_poll) => *self.long_poll.lock() = Some(long_poll),
            Err(refusal) => return closing(*refusal),
        }
        std::future::pending().await
    }
}

fn closing(mut response: Response) -> Response {
    response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    response
}
