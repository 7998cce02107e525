//! Large and slow bodies.

use std::convert::Infallible;
use std::io;

use axum::body::Body;
use axum::routing::get;
use bytes::Bytes;
use ci_tests::sim::Kind;
use ci_tests::{Reply, until};
use futures_util::{Stream, StreamExt, stream};
use reqwest::Method;
use serde_json::Value;

use super::Scene;

const MIB: usize = 1 << 20;
const GIB: usize = 1 << 30;

/// A gibibyte in which every mebibyte is filled with its own number.
fn gibibyte() -> impl Stream<Item = Result<Bytes, Infallible>> {
    stream::iter(0..GIB / MIB).map(|index| Ok(vec![index as u8; MIB].into()))
}

/// Checks the ends of each chunk against [`gibibyte`], and returns the length.
async fn measure<E: std::fmt::Debug>(chunks: impl Stream<Item = Result<Bytes, E>>) -> usize {
    let check = async |start: usize, chunk: Result<Bytes, E>| {
        let chunk = chunk.unwrap();
        for at in [0, chunk.len().saturating_sub(1)].into_iter().filter(|_| !chunk.is_empty()) {
            assert_eq!(chunk[at], ((start + at) / MIB) as u8);
        }
        start + chunk.len()
    };
    chunks.fold(0, check).await
}

/// A first chunk, and then nothing for ever.
fn unfinished() -> impl Stream<Item = Result<Bytes, Infallible>> {
    stream::iter([Ok(Bytes::from_static(b"part"))]).chain(stream::pending())
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_gibibyte_goes_up_and_down_in_flat_memory_while_other_jobs_run() {
    let artifacts = get(async || Body::from_stream(gibibyte()))
        .post(async |body: Body| measure(body.into_data_stream()).await.to_string());
    let scene =
        Scene::new(axum::Router::new().route("/api/v4/jobs/1/artifacts", artifacts), "").await;
    let (api, path, before) = (scene.api(), scene.artifacts(), scene.router.memory());
    let request = |method| api.request(method, &path).timeout(ci_tests::DEADLINE * 4);

    // The reader stays away at first: whatever does not fit the sockets must wait at the server.
    let download = request(Method::GET).send().await.unwrap();
    let upload =
        tokio::spawn(Reply::of(request(Method::POST).body(reqwest::Body::wrap_stream(gibibyte()))));
    scene.gitlab.add_job("team/other");
    scene.router.runner(Kind::Modern).run("not held up\n").await;
    let download = tokio::spawn(measure(download.bytes_stream()));
    let mut peak = before;
    while !(download.is_finished() && upload.is_finished()) {
        peak = peak.max(scene.router.memory());
        tokio::time::sleep(std::time::Duration::from_millis(20)).await;
    }

    assert_eq!((upload.await.unwrap().text(), download.await.unwrap()), (GIB.to_string(), GIB));
    assert!(peak - before < 32 * MIB as u64, "memory grew from {before} to {peak}");
    assert_eq!(
        scene.router.metric("ci_router_egress_bytes_total", &["direction=\"up\""]).await,
        GIB as f64
    );
}

#[tokio::test]
async fn a_part_never_looks_like_the_whole() {
    let broken = || {
        let later = async {
            tokio::task::yield_now().await;
            Err(io::Error::other("cut"))
        };
        stream::iter([Ok(Bytes::from_static(b"part"))]).chain(stream::once(later))
    };
    let routes = axum::Router::new()
        .route("/api/v4/jobs/2/artifacts", get(async move || Body::from_stream(broken())))
        .route("/api/v4/jobs/3/artifacts", get(async || Body::from_stream(unfinished())))
        .route("/api/v4/jobs/4/artifacts", get(std::future::pending::<()>));
    let scene = Scene::new(routes, "stall_timeout = '1s'").await;
    for id in [2, 3] {
        let request = scene.api().request(Method::GET, &format!("/api/v4/jobs/{id}/artifacts"));
        let whole = async { request.send().await?.error_for_status()?.bytes().await };
        assert!(!whole.await.unwrap_err().is_timeout(), "{id}");
    }
    assert_eq!(scene.api().call("GET", "/api/v4/jobs/4/artifacts", Value::Null).await.status, 504);
}

#[tokio::test]
async fn an_upload_that_breaks_off_breaks_off_at_the_server_too() {
    let (report, mut reports) = tokio::sync::mpsc::unbounded_channel();
    let receive = move |body: Body| async move {
        let mut chunks = body.into_data_stream();
        while let Some(chunk) = chunks.next().await {
            report.send(chunk.is_ok()).unwrap();
        }
    };
    // The server's own task may be dropped with its connection, so the reading has one of its own.
    let routes =
        axum::Router::new().fallback(async move |body| drop(tokio::spawn(receive(body)).await));
    let scene = Scene::new(routes, "").await;
    let upload = scene
        .api()
        .request(Method::POST, &scene.artifacts())
        .body(reqwest::Body::wrap_stream(unfinished()));
    let upload = tokio::spawn(upload.send());
    assert_eq!(reports.recv().await, Some(true));
    upload.abort();
    assert_eq!(tokio::time::timeout(ci_tests::DEADLINE, reports.recv()).await, Ok(Some(false)));
}

#[tokio::test]
async fn transfers_are_limited_and_a_client_that_leaves_frees_its_place() {
    let routes = axum::Router::new().fallback(async || Body::from_stream(unfinished()));
    let scene = Scene::new(routes, "max_transfers = 1").await;
    let download =
        async || scene.api().request(Method::GET, &scene.artifacts()).send().await.unwrap();
    let first = download().await;
    let second = download().await;
    assert_eq!((first.status().as_u16(), second.status().as_u16()), (200, 503));
    assert!(second.headers().contains_key("retry-after"));
    drop(first);
    until("the place to be free", async || download().await.status() == 200).await;
}

#[tokio::test]
async fn the_servers_refusal_of_a_large_upload_reaches_the_runner() {
    let routes = axum::Router::new().fallback(async |body: Body| {
        tokio::spawn(
            body.into_data_stream().take_while(|chunk| std::future::ready(chunk.is_ok())).count(),
        );
        axum::http::StatusCode::PAYLOAD_TOO_LARGE
    });
    let scene = Scene::new(routes, "").await;
    let upload = scene
        .api()
        .request(Method::POST, &scene.artifacts())
        .body(reqwest::Body::wrap_stream(gibibyte()));
    assert_eq!(upload.send().await.unwrap().status(), 413);
}
