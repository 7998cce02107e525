//! The router's processor time, beside nginx's for relaying the same calls.

use ci_proto::Token;
use ci_tests::{
    Process, http,
    sim::{Kind, SimRunner},
    until,
};
use url::Url;

use crate::{
    Size,
    figure::{Figure, MIB, Target, Unit},
    load::Runners,
    origin::{Manner, Origin, mebibytes},
    peers::Nginx,
    usage::{peak_memory, processor_time},
};

pub async fn jobs(size: Size) -> Vec<Figure> {
    let jobs = size.of(20_000);
    let mut figures = Vec::new();
    for (manner, name) in [(Manner::Stock, "stock"), (Manner::TwoPhase, "two-phase")] {
        let origin = Origin::start(manner).await;
        let router = origin.router().start().await;
        let ours = time_per_job(&origin, &router, &router.url(), &router.token(), jobs).await;
        drop(router);

        let origin = Origin::start(manner).await;
        let mut theirs = None;
        if let Some(Nginx { process, port }) = Nginx::start(&origin).await {
            theirs = Some(
                time_per_job(&origin, &process, &port.url(), &Token::new(Origin::TOKEN), jobs)
                    .await,
            );
        }
        let figure = Figure::new(
            format!("Router's processor time per job, {name} server"),
            Unit::Seconds,
            ours,
        );
        figures.push(figure.beside("nginx", theirs).target(Target::AtMostTimes(3.0)));
    }
    figures
}

async fn time_per_job(
    origin: &Origin,
    relay: &Process,
    url: &Url,
    token: &Token,
    jobs: usize,
) -> f64 {
    let before = processor_time(relay);
    origin.add_jobs(jobs);
    let mut runners = Runners::start(url, token, 50);
    runners.finish(jobs).await;
    until("every result to reach the server", async || origin.counts().succeeded == jobs).await;
    assert_eq!(origin.counts().logged, jobs, "logs at the server");
    (processor_time(relay) - before) / jobs as f64
}

pub async fn artifacts(size: Size) -> Vec<Figure> {
    let mib = size.of(2048);
    let origin = Origin::start(Manner::Stock).await;
    let router = origin.router().start().await;
    let ours = time_per_gib(&origin, &router, &router.url(), &router.token(), mib).await;
    let peak = peak_memory(&router);
    drop(router);

    let origin = Origin::start(Manner::Stock).await;
    let mut theirs = None;
    if let Some(Nginx { process, port }) = Nginx::start(&origin).await {
        theirs = Some(
            time_per_gib(&origin, &process, &port.url(), &Token::new(Origin::TOKEN), mib).await,
        );
    }
    vec![
        Figure::new("Router's processor time per GiB of artifacts", Unit::Seconds, ours)
            .beside("nginx", theirs)
            .target(Target::AtMostTimes(1.25)),
        Figure::new("Router's peak memory meanwhile", Unit::Bytes, peak)
            .target(Target::AtMost(64.0 * MIB)),
    ]
}

/// Uploads `mib` MiB and downloads as much.
async fn time_per_gib(
    origin: &Origin,
    relay: &Process,
    url: &Url,
    token: &Token,
    mib: usize,
) -> f64 {
    origin.add_jobs(1);
    let job = SimRunner::new(url, token, Kind::Modern).start().await;
    let artifacts = |id: u64| format!("{url}api/v4/jobs/{id}/artifacts");
    let (client, before) = (http(), processor_time(relay));

    let upload = client.post(artifacts(job.id().0)).header("job-token", job.token().expose());
    let upload =
        upload.header("content-length", mib << 20).body(reqwest::Body::wrap_stream(mebibytes(mib)));
    assert_eq!(upload.send().await.expect("an upload").status(), 201);
    assert_eq!(origin.counts().uploaded_bytes, mib << 20);

    let download = client.get(artifacts(mib as u64)).header("job-token", job.token().expose());
    let (mut response, mut downloaded) = (download.send().await.expect("a download"), 0);
    while let Some(chunk) = response.chunk().await.expect("the rest of the download") {
        downloaded += chunk.len();
    }
    assert_eq!(downloaded, mib << 20);
    (processor_time(relay) - before) / (2.0 * mib as f64 / 1024.0)
}
