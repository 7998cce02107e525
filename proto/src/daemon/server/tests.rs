use axum::body::to_bytes;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::{Semaphore, mpsc};
use tokio::task::JoinHandle;

use super::*;

const DEADLINE: Duration = Duration::from_secs(30);
const SHORT: Duration = Duration::from_millis(100);
const PATIENT: Timeouts = Timeouts { head: TIMEOUTS.idle, crowded: TIMEOUTS.idle, ..TIMEOUTS };
const POLL: &str = "POST /api/v4/jobs/request HTTP/1.1\r\ncontent-length: 4\r\n\r\nwait";
const RESULT: &str = "PUT /api/v4/jobs/7 HTTP/1.1\r\ncontent-length: 2\r\n\r\nok";
const PAGE: &str = "GET /page HTTP/1.1\r\n\r\n";

/// A server that echoes bodies. It holds a request whose body is `wait` until it is released.
struct Echo {
    address: SocketAddr,
    release: Arc<Semaphore>,
    /// A token for each held request, cancelled when its handler ends.
    held: mpsc::UnboundedReceiver<CancellationToken>,
    stop: CancellationToken,
    task: JoinHandle<()>,
}

impl Echo {
    fn start(max_connections: usize, timeouts: Timeouts) -> Self {
        let server = Server {
            timeouts,
            max_connections,
            ..Server::bind(([127, 0, 0, 1], 0).into()).unwrap()
        };
        let (address, stop, release) =
            (server.address(), CancellationToken::new(), Arc::new(Semaphore::new(0)));
        let (report, held) = mpsc::unbounded_channel();
        let gate = release.clone();
        let handler = move |request: Request| {
            let (gate, report) = (gate.clone(), report.clone());
            async move {
                let Ok(body) = to_bytes(request.into_body(), usize::MAX).await else {
                    return message(StatusCode::REQUEST_TIMEOUT, "stalled");
                };
                if body == "wait" {
                    let ended = CancellationToken::new();
                    report.send(ended.clone()).unwrap();
                    let _guard = ended.drop_guard();
                    gate.acquire().await.unwrap().forget();
                }
                Response::new([&body, b"$".as_slice()].concat().into())
            }
        };
        Self {
            address,
            release,
            held,
            task: tokio::spawn(server.serve(handler, stop.clone())),
            stop,
        }
    }

    async fn send(&self, request: &str) -> TcpStream {
        let mut socket = TcpStream::connect(self.address).await.unwrap();
        socket.write_all(request.as_bytes()).await.unwrap();
        socket
    }

    async fn hold(&mut self, request: &str) -> (TcpStream, CancellationToken) {
        (self.send(request).await, soon(self.held.recv()).await.unwrap())
    }
}

async fn soon<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(DEADLINE, future).await.expect("timed out")
}

/// Reads to the end of one echo, or of the connection.
async fn answer(socket: &mut TcpStream) -> String {
    let mut text = String::new();
    while !text.ends_with('$')
        && let Ok(byte) = soon(socket.read_u8()).await
    {
        text.push(byte.into());
    }
    text
}

#[tokio::test]
async fn polls_and_other_requests_share_a_connection_in_order() {
    let echo = Echo::start(10, PATIENT);
    echo.release.add_permits(3);
    let mut socket = echo.send(&[POLL, RESULT, POLL].concat()).await;
    for body in ["wait$", "ok$", "wait$"] {
        assert!(answer(&mut socket).await.ends_with(&format!("\r\n\r\n{body}")));
    }
    socket
        .write_all(POLL.replace("content-", "Connection: Close\r\ncontent-").as_bytes())
        .await
        .unwrap();
    assert!(answer(&mut socket).await.contains("connection: close\r\ncontent-length: 5\r\n"));
    assert_eq!(answer(&mut socket).await, "");
}

#[tokio::test]
async fn the_handler_is_dropped_when_its_client_leaves() {
    let mut echo = Echo::start(10, PATIENT);
    for request in [POLL, &POLL.replace("jobs/request", "other")] {
        let (socket, ended) = echo.hold(request).await;
        assert!(!ended.is_cancelled());
        drop(socket);
        soon(ended.cancelled()).await;
    }
}

#[tokio::test]
async fn a_crowded_server_refuses_polls_and_takes_results() {
    let mut echo = Echo::start(20, PATIENT);
    let mut parked = Vec::new();
    for _ in 0..18 {
        parked.push(echo.hold(POLL).await);
    }
    let refusal = answer(&mut echo.send(POLL).await).await;
    assert!(refusal.starts_with("HTTP/1.1 503") && refusal.contains("retry-after: "), "{refusal}");
    assert!(answer(&mut echo.send(RESULT).await).await.ends_with("ok$"));
}

#[tokio::test]
async fn silent_clients_give_way() {
    let echo = Echo::start(10, Timeouts { crowded: SHORT, ..PATIENT });
    let mut silent = Vec::new();
    for _ in 0..10 {
        silent.push(echo.send("GET /").await);
    }
    soon(async {
        while !answer(&mut echo.send(PAGE).await).await.starts_with("HTTP/1.1 200") {
            tokio::time::sleep(SHORT).await;
        }
    })
    .await;
    assert_eq!(answer(&mut silent[0]).await, "");
}

#[tokio::test]
async fn every_wait_for_a_client_ends() {
    let echo = Echo::start(10, Timeouts { head: SHORT, ..PATIENT });
    assert_eq!(answer(&mut echo.send("").await).await, "");
    assert_eq!(answer(&mut echo.send("GET / HTTP/1.1\r\nhost").await).await, "");
    assert!(
        answer(&mut echo.send(POLL.trim_end_matches("it")).await).await.starts_with("HTTP/1.1 408")
    );

    let echo = Echo::start(10, Timeouts { stall: SHORT, crowded: SHORT, ..PATIENT });
    assert!(
        answer(&mut echo.send(RESULT.trim_end_matches('k')).await)
            .await
            .starts_with("HTTP/1.1 408")
    );

    let echo = Echo::start(10, Timeouts { idle: SHORT * 5, ..PATIENT });
    echo.release.add_permits(1);
    for request in [PAGE, POLL] {
        let mut socket = echo.send(request).await;
        assert!(answer(&mut socket).await.ends_with('$'));
        assert_eq!(answer(&mut socket).await, "");
    }
}

#[tokio::test]
async fn an_oversized_job_request_is_refused() {
    let echo = Echo::start(10, PATIENT);
    let request = format!(
        "POST /api/v4/jobs/request HTTP/1.1\r\ncontent-length: 40000\r\n\r\n{}",
        "x".repeat(40_000)
    );
    assert!(answer(&mut echo.send(&request).await).await.starts_with("HTTP/1.1 413"));
}

#[tokio::test]
async fn stopping_closes_idle_connections_and_finishes_requests() {
    let mut echo = Echo::start(10, PATIENT);
    let mut idle = echo.send(PAGE).await;
    answer(&mut idle).await;
    let held = [echo.hold(POLL).await, echo.hold(&POLL.replace("jobs/request", "other")).await];
    echo.stop.cancel();
    assert_eq!(answer(&mut idle).await, "");
    assert!(!echo.task.is_finished());
    echo.release.add_permits(2);
    for (mut socket, _) in held {
        assert!(answer(&mut socket).await.ends_with("wait$"));
    }
    soon(echo.task).await.unwrap();
}

#[tokio::test]
async fn a_plain_request_id_is_kept_and_any_other_replaced() {
    let echo = Echo::start(10, PATIENT);
    let with_id = |id: &str| format!("GET / HTTP/1.1\r\nx-request-id: {id}\r\n\r\n");
    assert!(
        answer(&mut echo.send(&with_id("abc-1")).await).await.contains("x-request-id: abc-1\r\n")
    );
    let replaced = answer(&mut echo.send(&with_id("a\" level=\"error")).await).await;
    assert!(replaced.contains("x-request-id: ") && !replaced.contains("level"));
}
