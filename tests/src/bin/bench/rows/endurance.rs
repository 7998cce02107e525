//! A router with a very long queue, and a router that has run for a very long time.

use std::time::{Duration, Instant};

use ci_tests::{Router, sim::Kind, wait_for_within};
use tokio::time::sleep;

use crate::{
    Size,
    figure::{Figure, Target, Unit, grouped},
    load::{Runners, SETTLE, STALLED},
    origin::{Manner, Origin},
    usage::folder_size,
};

pub async fn restart(size: Size) -> Vec<Figure> {
    let held = size.of(100_000);
    let origin = Origin::start(Manner::TwoPhase).await;
    let config = origin.router().upstream(&format!("lookahead = {held}\nmax_held = {held}"));
    let mut router = config.start().await;
    // The router claims ahead only once it knows what its runners can do.
    let runner = router.runner(Kind::Modern);
    runner.poll().await;
    let empty = router.memory();
    origin.add_jobs(held);
    let is_full = async || (origin.counts().claimed == held).then_some(());
    wait_for_within(Duration::from_mins(15), "the router to hold every job", is_full).await;
    sleep(SETTLE).await;
    let (memory_before, journal) = (router.memory(), folder_size(&router.data_dir()));

    router.kill();
    let started = Instant::now();
    router.start();
    let request = runner.job_request();
    let gets_job = async || {
        runner.client().request_job(&request).await.ok().filter(|answer| answer.status() == 201)
    };
    wait_for_within(STALLED, "the first dispatch", gets_job).await;
    let first_dispatch = started.elapsed().as_secs_f64();
    sleep(SETTLE).await;
    let memory = router.memory().max(memory_before) - empty;
    vec![
        Figure::new(
            format!("From `kill -9` to the first dispatch, {} held jobs", grouped(held)),
            Unit::Seconds,
            first_dispatch,
        ),
        Figure::new(
            "Memory per held job (9 KiB payload)",
            Unit::Bytes,
            memory as f64 / held as f64,
        ),
        Figure::new("Journal per held job", Unit::Bytes, journal / held as f64),
    ]
}

pub async fn soak(size: Size) -> Vec<Figure> {
    let tenth = size.of(50_000);
    let origin = Origin::start(Manner::TwoPhase).await;
    let router = origin.router().start().await;
    let mut runners = Runners::start(&router.url(), &router.token(), 50);
    let mut samples = Vec::new();
    for round in 1..=10 {
        origin.add_jobs(tenth);
        runners.finish(tenth).await;
        sleep(SETTLE).await;
        assert_eq!(origin.counts().succeeded, round * tenth, "results at the server");
        samples.push(footprint(&router));
        eprintln!(
            "  {} jobs: memory, descriptors and journal are {:?}",
            round * tenth,
            samples[round - 1]
        );
    }
    let measures =
        [("Memory", Unit::Bytes), ("Descriptors", Unit::Count), ("Journal", Unit::Bytes)];
    let figure = |(index, (name, unit)): (usize, (&str, Unit))| {
        Figure::new(format!("{name} after {} jobs", grouped(10 * tenth)), unit, samples[9][index])
            .beside(format!("after {}", grouped(tenth)), samples[0][index])
            .target(Target::AtMostTimes(1.1))
    };
    measures.into_iter().enumerate().map(figure).collect()
}

fn footprint(router: &Router) -> [f64; 3] {
    [router.memory() as f64, router.descriptors() as f64, folder_size(&router.data_dir())]
}
