//! An HTTP/1 listener for a large fleet of runners.
//!
//! A handler's future is dropped when its client leaves. Every wait for a client has a bound, and near the
//! connection limit the server sheds new work first, so that running jobs can still report.

mod body;
mod connection;
mod crowd;
mod long_poll;
mod request;
mod stream;
#[cfg(test)]
mod tests;
mod tls;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::StatusCode;
use http::header::{CONTENT_TYPE, HeaderValue, RETRY_AFTER};
use tokio::net::{TcpListener, TcpSocket};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tower_service::Service;

use self::crowd::Crowd;
pub use self::request::request_id;
pub use self::tls::Tls;
use super::process::room_for_connections;

/// What a handler receives.
pub type Request = http::Request<axum::body::Body>;
/// What a handler returns.
pub type Response = http::Response<axum::body::Body>;

type Handler = Box<dyn Fn(Request) -> BoxFuture<'static, Response> + Send + Sync>;

/// A whole fleet reconnects at once after a restart. The kernel lowers this to `net.core.somaxconn`.
const BACKLOG: u32 = 65_535;

/// How long the server waits for a client.
#[derive(Clone, Copy, Debug)]
struct Timeouts {
    /// For the TLS handshake, for the head of the first request, and for the body of a job request.
    head: Duration,
    /// For the head of a later request. Longer than clients and load balancers keep a connection, so they close first.
    idle: Duration,
    /// For a client to send or take more of a body.
    stall: Duration,
    /// For any of these, when connections are scarce.
    crowded: Duration,
}

const TIMEOUTS: Timeouts = Timeouts {
    head: Duration::from_secs(10),
    idle: Duration::from_secs(120),
    stall: Duration::from_secs(60),
    crowded: Duration::from_secs(1),
};

/// What all of a server's connections share.
struct Shared {
    handler: Handler,
    crowd: Crowd,
    tls: Option<Tls>,
    timeouts: Timeouts,
    stop: CancellationToken,
}

/// A bound socket and the limits to serve it with.
#[derive(Debug)]
pub struct Server {
    listener: TcpListener,
    address: SocketAddr,
    max_connections: usize,
    tls: Option<Tls>,
    grace: Duration,
    timeouts: Timeouts,
}

impl Server {
    /// Starts listening. Must be called inside a runtime.
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        let listen = || {
            let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
            socket.set_reuseaddr(true)?;
            socket.bind(address)?;
            socket.listen(BACKLOG)
        };
        let listener = listen().map_err(|error| {
            io::Error::new(error.kind(), format!("cannot listen on {address}: {error}"))
        })?;
        Ok(Self {
            address: listener.local_addr()?,
            listener,
            max_connections: usize::MAX,
            tls: None,
            grace: Duration::from_secs(30),
            timeouts: TIMEOUTS,
        })
    }

    /// The address in use, with the port filled in.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Limits connections. The last tenth is kept for running jobs. The limit on open files applies in any case.
    pub fn max_connections(self, max_connections: usize) -> Self {
        Self { max_connections, ..self }
    }

    /// Serves HTTPS instead of HTTP.
    pub fn tls(self, tls: Tls) -> Self {
        Self { tls: Some(tls), ..self }
    }

    /// Sets how long a stopping server waits for requests in flight.
    pub fn grace(self, grace: Duration) -> Self {
        Self { grace, ..self }
    }

    /// Serves `routes` like [`Self::serve`].
    pub async fn serve_routes(self, routes: axum::Router, stop: CancellationToken) {
        // This builds the routes once, instead of for each request.
        let routes: axum::Router = routes.with_state(());
        self.serve(move |request| routes.clone().call(request).map(|Ok(response)| response), stop)
            .await;
    }

    /// Serves until `stop` is cancelled and the requests in flight have ended, or the grace has run out.
    pub async fn serve<F>(
        self,
        handler: impl Fn(Request) -> F + Send + Sync + 'static,
        stop: CancellationToken,
    ) where
        F: Future<Output = Response> + Send + 'static,
    {
        self.run(Box::new(move |request| Box::pin(handler(request))), stop).await;
    }

    async fn run(self, handler: Handler, stop: CancellationToken) {
        let Self { listener, max_connections, tls, grace, timeouts, .. } = self;
        let crowd = Crowd::new(max_connections.min(room_for_connections()), timeouts.crowded);
        let shared = Arc::new(Shared { handler, crowd, tls, timeouts, stop });
        let connections = TaskTracker::new();
        while let Some(accepted) = shared.stop.run_until_cancelled(listener.accept()).await {
            match accepted {
                Ok((socket, peer)) => {
                    if let Some(seat) = crowd::Seat::take(&shared) {
                        connections.spawn(connection::serve(socket, peer, seat));
                    }
                }
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    shared.crowd.make_room();
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
        drop(listener);
        connections.close();
        if tokio::time::timeout(grace, connections.wait()).await.is_err() {
            tracing::warn!(
                connections = connections.len(),
                "stopping with requests still in flight"
            );
        }
    }
}

/// An answer in the form of GitLab's errors: `{"message": text}`.
pub fn message(status: StatusCode, text: &str) -> Response {
    let mut response = Response::new(serde_json::json!({ "message": text }).to_string().into());
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    response
}

/// The answer past a limit. The wait varies, so that refused clients do not all return together.
pub fn busy() -> Response {
    let mut response = message(
        StatusCode::SERVICE_UNAVAILABLE,
        "503 Service Unavailable: too busy, try again shortly",
    );
    response.headers_mut().insert(RETRY_AFTER, rand::random_range(1..=5u16).into());
    response
}
