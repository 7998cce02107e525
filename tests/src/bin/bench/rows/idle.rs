//! What a fleet of idle runners costs, and how soon one of them holds a new job.

use std::time::Duration;

use ci_proto::{JobRequest, Token};
use ci_tests::{
    Coordinator, Process,
    sim::{Kind, SimRunner},
    until,
};
use serde_json::Value;
use tokio::{io::AsyncWriteExt, net::TcpStream, time::sleep};
use url::Url;

use super::coordinator::flat_pipeline;
use crate::{
    Size,
    figure::{Figure, Target, Unit, grouped},
    load::{Runners, SETTLE},
    origin::{Manner, Origin},
    peers::Workhorse,
};

const LONG_POLL: &str = "long_poll = '50s'";

pub async fn parked(size: Size) -> Vec<Figure> {
    let polls = size.of(10_000);
    let origin = Origin::start(Manner::Stock).await;
    let router = origin.router().dispatch(LONG_POLL).start().await;
    let ours = memory_per_poll(&router, &router.url(), &router.token(), polls).await;
    let (peer, theirs) = match Workhorse::start().await {
        Some(peer) => {
            let token = Token::new(Origin::TOKEN);
            (Workhorse::NAME, memory_per_poll(&peer.process, &peer.port.url(), &token, polls).await)
        }
        None => (Workhorse::QUOTED, 28.0 * 1024.0),
    };
    let work = format!("Memory per parked long poll, at {}", grouped(polls));
    vec![Figure::new(work, Unit::Bytes, ours).beside(peer, theirs).target(Target::AtMostTimes(0.5))]
}

async fn memory_per_poll(server: &Process, url: &Url, token: &Token, polls: usize) -> f64 {
    let request = SimRunner::new(url, token, Kind::Modern).job_request();
    let (memory, descriptors) = (server.memory(), server.descriptors());
    let mut connections = Vec::new();
    for host in 0..polls {
        let (system_id, last_update) = (Some(format!("s_{host:012x}")), Some("0".to_owned()));
        let body = serde_json::to_string(&JobRequest { system_id, last_update, ..request.clone() })
            .expect("JSON");
        let message = format!(
            "POST /api/v4/jobs/request HTTP/1.1\r\nHost: {}\r\nUser-Agent: gitlab-runner 19.4.0\r\n\
             Accept: application/json\r\nContent-Type: application/json\r\nContent-Length: {}\r\n\r\n{body}",
            url.authority(),
            body.len(),
        );
        let mut connection = TcpStream::connect(url.authority()).await.expect("a connection");
        connection.write_all(message.as_bytes()).await.expect("a request");
        connections.push(connection);
    }
    // A few connections of the server's own may have closed meanwhile.
    until("the polls to be accepted", async || server.descriptors() + 8 >= descriptors + polls)
        .await;
    sleep(SETTLE).await;
    let used = server.memory().saturating_sub(memory);
    let answered =
        connections.iter().filter(|connection| connection.try_read(&mut [0]).is_ok()).count();
    assert_eq!(answered, 0, "polls that were answered instead of parked");
    used as f64 / polls as f64
}

pub async fn herd(size: Size) -> Vec<Figure> {
    const JOBS: usize = 50;
    // Long enough for all the runners that one job wakes to be parked again.
    const INTERVAL: Duration = Duration::from_millis(400);
    let count = size.of(500);
    let per_job = |origin: &Origin, before: Option<usize>| {
        (origin.counts().job_requests - before.unwrap_or(0)) as f64 / JOBS as f64
    };

    let origin = Origin::start(Manner::Stock).await;
    let router = origin.router().dispatch(LONG_POLL).start().await;
    let mut runners = Runners::start(&router.url(), &router.token(), count);
    let mut before = None;
    let create = async |_| {
        before.get_or_insert(origin.counts().job_requests);
        origin.add_jobs(1) as u64
    };
    let latency =
        runners.time_arrivals(JOBS, INTERVAL, create).await.shown("router").percentile(50.0);
    sleep(INTERVAL).await;
    let requests = per_job(&origin, before);
    drop((runners, router));

    let (mut peer, mut peers_requests, mut peers_latency) =
        (Workhorse::QUOTED, (count + 1) as f64, None);
    if let Some(mut workhorse) = Workhorse::start().await {
        let mut runners = Runners::start(&workhorse.port.url(), &Token::new(Origin::TOKEN), count);
        let mut before = None;
        let create = async |_| {
            before.get_or_insert(workhorse.origin.counts().job_requests);
            workhorse.add_jobs(1).await as u64
        };
        let latencies = runners.time_arrivals(JOBS, INTERVAL, create).await.shown("Workhorse");
        sleep(INTERVAL).await;
        (peer, peers_requests) = (Workhorse::NAME, per_job(&workhorse.origin, before));
        peers_latency = Some(latencies.percentile(50.0));
    }
    vec![
        Figure::new(
            format!("Job requests at the server per job, {count} idle runners"),
            Unit::Count,
            requests,
        )
        .beside(peer, peers_requests)
        .target(Target::AtMost(4.0)),
        Figure::new("From creation to a runner on a stock server, median", Unit::Seconds, latency)
            .beside(peer, peers_latency)
            .target(Target::AtMostTimes(0.2)),
    ]
}

pub async fn pickup(size: Size) -> Vec<Figure> {
    let count = size.of(500);
    let mut p99 = Vec::new();
    for name in ["router", "direct"] {
        let server = Coordinator::config().sqlite().start().await;
        let project = server.project("team/app").await;
        // Playing a manual job makes it pending without the noise of git and of compiling a pipeline.
        let jobs = project.jobs(project.run(&flat_pipeline(500, "when: manual")).await).await;
        let router = match name {
            "router" => Some(server.router().await.journal().dispatch(LONG_POLL).start().await),
            _ => None,
        };
        let mut runners = match &router {
            Some(router) => Runners::start(&router.url(), &router.token(), count),
            None => Runners::start(&server.url(), &server.runner_token(Value::Null).await, count),
        };
        let play = async |index: usize| {
            let played =
                project.api.post(&format!("/jobs/{}/play", jobs[index]["id"]), Value::Null).await;
            played["id"].as_u64().expect("a job's id")
        };
        let latencies = runners.time_arrivals(jobs.len(), Duration::from_millis(40), play).await;
        p99.push(latencies.shown(name).percentile(99.0));
    }
    let work = format!("From creation to a runner on the coordinator, p99, {count} idle runners");
    vec![
        Figure::new(work, Unit::Seconds, p99[0])
            .beside("no router", p99[1])
            .target(Target::Within(0.01)),
    ]
}
