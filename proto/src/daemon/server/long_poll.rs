//! Job requests wait outside hyper.
//!
//! hyper keeps at least 16 KiB of buffers for each connection, and most of a fleet's connections do nothing but wait
//! for a job. So once a job request is read, its connection is taken out of hyper, and the answer is written here.

use std::net::SocketAddr;

use axum::body::{Body, to_bytes};
use futures_util::future::BoxFuture;
use http::header::{CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{StatusCode, Version};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use tokio::io::AsyncWriteExt;

use super::stream::Stream;
use super::{Request, Response, Shared, message, request};

/// The same as GitLab Workhorse's.
const MAX_BODY: usize = 32 * 1024;

/// A job request that has been read whole, and the handler's work on it.
pub(super) struct LongPoll {
    response: BoxFuture<'static, Response>,
    keep_alive: bool,
}

impl LongPoll {
    pub async fn read(
        request: Request,
        server: &Shared,
        peer: SocketAddr,
    ) -> Result<Self, Box<Response>> {
        let (head, body) = request.into_parts();
        let body = match tokio::time::timeout(
            server.timeouts.head,
            Limited::new(body, MAX_BODY).collect(),
        )
        .await
        {
            Ok(Ok(body)) => body.to_bytes().to_vec(),
            Ok(Err(error)) if error.is::<LengthLimitError>() => {
                return Err(message(
                    StatusCode::PAYLOAD_TOO_LARGE,
                    "413 A job request may be at most 32 KiB",
                )
                .into());
            }
            _ => {
                return Err(message(
                    StatusCode::REQUEST_TIMEOUT,
                    "408 The request body did not arrive",
                )
                .into());
            }
        };
        let asks_to_close = (head.headers.get_all(CONNECTION).iter())
            .flat_map(|value| value.as_bytes().split(|byte| *byte == b','))
            .any(|option| option.trim_ascii().eq_ignore_ascii_case(b"close"));
        let keep_alive = head.version == Version::HTTP_11 && !asks_to_close;
        let response = request::handle(server, Request::from_parts(head, Body::from(body)), peer);
        Ok(Self { response: Box::pin(response), keep_alive })
    }

    /// Waits for the handler and writes its answer. Returns whether the connection can be used again, or nothing if
    /// the client has left.
    pub async fn answer(mut self, stream: &mut Stream, server: &Shared) -> Option<bool> {
        let response = tokio::select! {
            biased;
            // Early input is the next request, which waits its turn.
            false = stream.has_input() => return None,
            response = &mut self.response => response,
        };
        let keep_alive = self.keep_alive && !server.stop.is_cancelled();
        Box::pin(write(stream, response, keep_alive)).await?;
        Some(keep_alive)
    }
}

async fn write(stream: &mut Stream, response: Response, keep_alive: bool) -> Option<()> {
    let (head, body) = response.into_parts();
    let body = to_bytes(body, usize::MAX).await.ok()?;
    let mut wire = Vec::with_capacity(256 + body.len());
    wire.extend_from_slice(format!("HTTP/1.1 {}\r\n", head.status).as_bytes());
    for (name, value) in &head.headers {
        if ![CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING].contains(name) {
            for piece in [name.as_ref(), b": ".as_slice(), value.as_bytes(), b"\r\n"] {
                wire.extend_from_slice(piece);
            }
        }
    }
    if !keep_alive {
        wire.extend_from_slice(b"connection: close\r\n");
    }
    if head.status == StatusCode::NO_CONTENT {
        wire.extend_from_slice(b"\r\n");
    } else {
        wire.extend_from_slice(format!("content-length: {}\r\n\r\n", body.len()).as_bytes());
        wire.extend_from_slice(&body);
    }
    stream.write_all(&wire).await.ok()?;
    stream.flush().await.ok()
}
