use std::collections::HashMap;

use futures_util::FutureExt;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::exchange::{Effect, Report, decide};
use super::index::{Index, Order};
use super::matching::Welcome;
use super::polls::{Parked, Patience, Turn};
use super::{Filter, Queue, Scope, Sighting};
use crate::job::Job;
use crate::processing::Status;

fn pending(id: i64, project_id: i64) -> Job {
    Job { id, project_id, status: Status::Pending, ..Job::default() }
}

fn runner(scope: Scope, tags: &[&str]) -> Filter {
    let tags = tags.iter().map(|tag| (*tag).to_owned()).collect();
    Filter { scopes: vec![scope], tags, run_untagged: true, protected_only: false }
}

fn park(queue: &Queue, runner_id: i64) -> Parked<'_> {
    let patience = Patience { last_update: None, max_parked: 10 };
    match queue.poll(&runner(Scope::Instance, &[]), runner_id, Some(patience)) {
        Turn::Parked(parked) => parked,
        _ => panic!("the poll did not park"),
    }
}

#[test]
fn a_job_wakes_one_poll_and_passes_on_when_that_one_leaves() {
    let queue = Queue::new(false);
    let (first, second, third) = (park(&queue, 1), park(&queue, 2), park(&queue, 3));
    queue.observe(Sighting::of(&pending(7, 1)));
    drop(first);
    let reservation = second.woken().now_or_never().flatten().unwrap();
    assert_eq!(reservation.id, 7);
    assert!(third.woken().now_or_never().is_none());
    assert_eq!((queue.totals().queued, queue.totals().parked), (0, 0));
    drop(reservation);
    assert_eq!(queue.totals().queued, 1);
}

#[test]
fn a_declined_job_goes_to_another_parked_runner_first() {
    let queue = Queue::new(false);
    let (_decliner, other) = (park(&queue, 1), park(&queue, 2));
    queue.observe(Sighting::of(&Job { avoid_runner_id: Some(1), ..pending(7, 1) }));
    assert!(other.woken().now_or_never().flatten().is_some());
}

#[test]
fn a_stock_queue_wakes_every_poll_with_no_job() {
    let queue = Queue::new(true);
    let polls = [park(&queue, 1), park(&queue, 2)];
    queue.observe(Sighting::of(&pending(7, 1)));
    for poll in polls {
        assert!(matches!(poll.woken().now_or_never(), Some(None)));
    }
}

#[test]
fn a_deleted_job_is_forgotten_and_stops_counting() {
    let mut index = Index::new(Order::Fair);
    index.observe(Sighting::of(&Job { status: Status::Running, ..pending(1, 1) }), 10);
    index.observe(Sighting::of(&pending(2, 1)), 10);
    index.observe(Sighting::of(&pending(3, 1)), 30);
    index.forget_unseen_since(20);
    assert_eq!(index.totals(), (1, 0));
}

/// One version of one of 24 jobs. What a job asks for depends only on its id, as in the database.
fn version((id, lock_version): (i64, i64), salt: i64) -> Job {
    let statuses = [Status::Pending, Status::Pending, Status::WaitingForRunnerAck, Status::Failed];
    let mix = (id * 7 + lock_version * 13 + salt) as usize;
    Job {
        lock_version,
        status: statuses[mix % 4],
        avoid_runner_id: mix.is_multiple_of(5).then_some(1),
        tags: [vec![], vec!["a".into()], vec!["b".into(), "a".into()]][id as usize % 3].clone(),
        protected: id % 5 == 0,
        group_ids: vec![id % 2],
        place: (id % 7 == 0).then_some(-id),
        ..pending(id, id % 4)
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(2), ..ProptestConfig::default() })]

    #[test]
    fn the_index_picks_what_a_full_scan_would_whatever_order_news_comes_in(
        news in prop::collection::vec((0..24_i64, 0..5_i64), 0..80),
        salt in 0..20_i64,
        fair: bool,
    ) {
        let mut index = Index::new(if fair { Order::Fair } else { Order::OldestFirst });
        let mut latest = HashMap::<i64, Job>::new();
        for job in news.into_iter().map(|news| version(news, salt)) {
            index.observe(Sighting::of(&job), 0);
            if latest.get(&job.id).is_none_or(|known| known.lock_version < job.lock_version) {
                latest.insert(job.id, job);
            }
        }
        for filter in [
            runner(Scope::Instance, &["a", "b"]),
            runner(Scope::Group(1), &["a"]),
            Filter { run_untagged: false, ..runner(Scope::Project(2), &["a", "b"]) },
            Filter { protected_only: true, ..runner(Scope::Instance, &[]) },
        ] {
            let load = |project| {
                latest.values().filter(|job| fair && job.project_id == project && job.is_live()).count()
            };
            let takeable = latest.values().filter(|job| job.status == Status::Pending && filter.takes(job, Welcome::ALL));
            let rank = |job: &&Job| (job.avoid_runner_id == Some(1), load(job.project_id), job.place.unwrap_or(job.id));
            prop_assert_eq!(index.size(&filter), takeable.clone().count());
            prop_assert_eq!(index.best(&filter, 1), takeable.min_by_key(rank).map(|job| job.id));
        }
    }

    #[test]
    fn a_job_starts_once_and_only_by_steps_that_the_state_machine_has(
        reports in prop::collection::vec(0..8_usize, 0..12),
        accepts_explicitly: bool,
    ) {
        let all = [
            Report::Preparing,
            Report::Running,
            Report::Declined,
            Report::Output,
            Report::Success { exit_code: None },
            Report::failed(Some("script_failure"), Some(1)),
            Report::failed(Some("runner_system_failure"), None),
            Report::Unknown,
        ];
        let mut job = Job { accepts_explicitly, ..pending(1, 1).moved_to(Status::WaitingForRunnerAck, 0) };
        for (now, report) in (1..).zip(reports.into_iter().map(|n| all[n])) {
            let next = match decide(&job, report, now, 0) {
                Err(_) | Ok(Effect::Nothing) => continue,
                Ok(Effect::Change(next)) => next,
                Ok(Effect::HandBack(next) | Effect::Lose(next)) => {
                    prop_assert!(next.started_at.is_none());
                    next
                }
            };
            let accepted_first = job.status.can_become(Status::Running) && next.started_at == Some(now);
            prop_assert!(next.status == job.status || job.status.can_become(next.status) || accepted_first);
            prop_assert!(job.is_live() && (job.started_at.is_none() || job.started_at == next.started_at));
            let implied = accepted_first && !matches!(report, Report::Running);
            prop_assert!(!(implied && job.accepts_explicitly));
            job = next;
        }
    }
}
