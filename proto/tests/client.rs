//! The client against a socket that answers with given bytes.

use std::time::Duration;

use ci_proto::{Client, JobId, JobRequest, JobStatus, Token};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpSocket},
    task::JoinHandle,
};

fn client(base: &str) -> Client {
    Client::new(reqwest::Client::builder().no_proxy().build().unwrap(), &base.parse().unwrap())
}

fn job_request() -> JobRequest {
    JobRequest::new(Token::new("glrt-secret"))
}

/// Reads one request, whose body must end in `}`, sends `answer` and returns the request.
async fn answering(answer: String) -> (Client, JoinHandle<String>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let client = client(&format!("http://{}/gitlab/", listener.local_addr().unwrap()));
    let server = tokio::spawn(async move {
        let (mut socket, _) = listener.accept().await.unwrap();
        let mut request = Vec::new();
        while !request.ends_with(b"}") {
            assert_ne!(socket.read_buf(&mut request).await.unwrap(), 0);
        }
        // The client hangs up on an answer that is too large.
        let _ = socket.write_all(answer.as_bytes()).await;
        String::from_utf8(request).unwrap()
    });
    (client, server)
}

fn http(head: &str, body: &str) -> String {
    format!("HTTP/1.1 {head}\r\ncontent-length: {}\r\n\r\n{body}", body.len())
}

#[tokio::test]
async fn a_job_that_does_not_parse_keeps_its_bytes() {
    let (client, server) = answering(http("201 Created", r#"{"id":"x"}"#)).await;
    let client = client.request_id("abc").prefer_wait(Duration::from_secs(5));
    let answer = client.request_job(&job_request()).await.unwrap();
    assert!(answer.payload().is_err());
    assert_eq!(answer.body().as_ref(), br#"{"id":"x"}"#);
    let request = server.await.unwrap();
    assert!(request.starts_with("POST /gitlab/api/v4/jobs/request "), "{request}");
    assert!(request.contains("x-request-id: abc\r\n") && request.contains("prefer: wait=5\r\n"));
}

#[tokio::test]
async fn a_refused_chunk_tells_where_to_go_on() {
    let (client, server) = answering(http("416 No\r\nrange: 0-3\r\njob-status: running", "")).await;
    let answer = client.append_trace(JobId(1), &Token::new("t"), 9, "{}".into()).await.unwrap();
    assert_eq!((answer.range(), answer.job_status()), (Some(3), Some(JobStatus::Running)));
    assert!(server.await.unwrap().contains("content-range: 9-10\r\n"));
}

#[tokio::test]
async fn a_cut_answer_may_have_been_acted_on() {
    let (client, _) = answering("HTTP/1.1 201 Created\r\ncontent-length: 9\r\n\r\n{".into()).await;
    let error = client.request_job(&job_request()).await.unwrap_err();
    assert!(error.may_have_been_sent());
    assert_eq!(error.status().map(|status| status.as_u16()), Some(201));
}

#[tokio::test]
async fn a_refused_connection_sent_nothing_and_its_error_holds_no_secret() {
    let not_listening = TcpSocket::new_v4().unwrap();
    not_listening.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let client = client(&format!("http://user:secret@{}", not_listening.local_addr().unwrap()));
    let error = client.request_job(&job_request()).await.unwrap_err();
    assert!(!error.may_have_been_sent());
    assert!(!format!("{error} {error:?} {client:?}").contains("secret"));
}

#[tokio::test]
async fn answers_are_bounded() {
    let large = "x".repeat(2 << 20);
    let (client, _) = answering(http("201 Created", &large)).await;
    let error = client.reset_token(&Token::new("t")).await.unwrap_err();
    assert_eq!(error.to_string(), "the answer (201 Created) is larger than 1 MiB");

    let (client, _) = answering(http("502 Bad Gateway", &large)).await;
    let answer = client.reset_token(&Token::new("t")).await.unwrap();
    assert!(answer.status() == 502 && answer.body().len() <= 1 << 20);
}
