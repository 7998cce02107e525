use super::*;

const HOTFIX: &str = r#"
    [[scheduling.rules]]
    name = "hotfix"
    if = 'job.protected && job.ref == "main"'
    priority = 100
"#;

fn hotfix(project: &str) -> JobFacts {
    JobFacts { git_ref: "main".into(), protected: true, ..facts(project) }
}

#[test]
fn an_old_flood_does_not_bury_a_hotfix() {
    let mut bench = Bench::new(HOTFIX);
    bench.submit("a/app", 1000, 10);
    bench.add_runners("pool", 1);
    bench.run(3605);
    for _ in 0..25 {
        let key = bench.submit_job(hotfix("a/app"), 10);
        bench.run(30);
        assert_eq!(bench.wait_of(key), Some(5));
    }
}

#[test]
fn old_jobs_of_lower_priority_get_their_part_of_the_dispatches_by_fair_share() {
    let mut bench =
        Bench::new(&format!("[scheduling]\naging_after = '100s'\naging_percent = 20\n{HOTFIX}"));
    bench.submit("a/app", 500, 1);
    bench.submit("b/app", 50, 1);
    (0..500).for_each(|_| _ = bench.submit_job(hotfix("ops/app"), 1));
    bench.add_runners("pool", 1);
    bench.run(100);
    bench.assert_percents(EPOCH, &[("ops/", 100.0)], 0.0);
    let aged = bench.now;
    bench.run(200);
    bench.assert_percents(aged, &[("ops/", 80.0), ("a/", 10.0), ("b/", 10.0)], 0.5);
}

#[test]
fn the_last_slot_under_a_cap_goes_to_the_higher_priority_whichever_group_it_needs() {
    let mut bench = Bench::new(&format!(
        "runner_groups = [{{ name = 'x', token = 'x', tags = [] }}, {{ name = 'y', token = 'y', tags = ['deploy'] }}]
        [[scheduling.shares]]\npath = 'a'\nmax_running = 1\n{HOTFIX}"
    ));
    bench.add_runners("x", 2);
    bench.add_runners("y", 1);
    bench.submit("a/app", 5, 10);
    bench.dispatch();
    let key = bench.submit_job(JobFacts { tags: vec!["deploy".into()], ..hotfix("a/app") }, 10);
    bench.run(60);
    assert_eq!(bench.wait_of(key), Some(10));
}

#[test]
fn a_share_that_is_over_its_due_on_other_runners_does_not_starve() {
    let groups = "runner_groups = [
        { name = 'small', token = 'x', tags = [] },
        { name = 'gpu', token = 'y', tags = ['gpu'], run_untagged = false },
    ]";
    let mut bench = Bench::new(groups);
    bench.add_runners("small", 1);
    bench.add_runners("gpu", 50);
    (0..50).for_each(|_| {
        _ = bench.submit_job(JobFacts { tags: vec!["gpu".into()], ..facts("a/app") }, 90_000)
    });
    let key = bench.submit("a/app", 1, 10)[0];
    bench.submit("b/app", 1000, 10);
    bench.run(3600);
    assert_eq!(bench.wait_of(key), Some(1200));
}

#[test]
fn no_wait_however_long_lifts_a_cap() {
    let mut bench = Bench::new("[[scheduling.shares]]\npath = 'a'\nmax_running = 1");
    bench.add_runners("pool", 2);
    bench.submit("a/app", 1, 900);
    bench.submit("a/app", 5, 90_000);
    bench.submit("b/app", 2000, 10);
    bench.run(7200);
    assert_eq!(bench.running_in("a/"), 1);
}

#[test]
fn a_turn_that_bots_have_earned_does_not_delay_a_hotfix() {
    let bots = "[[scheduling.rules]]\nif = 'job.namespace == \"bot\"'\npriority = -1";
    let mut bench = Bench::new(&format!("{HOTFIX}{bots}"));
    bench.submit("a/app", 1000, 10);
    bench.submit("bot/app", 1000, 10);
    bench.add_runners("pool", 1);
    bench.run(1005);
    let from = bench.now;
    for _ in 0..30 {
        let key = bench.submit_job(hotfix("a/app"), 10);
        bench.run(70);
        assert_eq!(bench.wait_of(key), Some(5));
    }
    bench.assert_percents(from, &[("bot/", 10.0)], 1.5);
}

#[test]
fn a_bumped_job_goes_before_every_priority() {
    let mut bench = Bench::new(HOTFIX);
    bench.submit_job(hotfix("ops/app"), 10);
    let last = bench.submit("a/app", 5, 10)[4];
    bench.scheduler.expedite(last, bench.now);
    bench.add_runners("pool", 1);
    bench.dispatch();
    assert_eq!(bench.wait_of(last), Some(0));
}

#[test]
fn explain_gives_the_reason_the_rules_and_the_standing() {
    let mut bench = Bench::new(&format!("[[scheduling.shares]]\npath = 'a'\nweight = 3\n{HOTFIX}"));
    bench.add_runners("pool", 1);
    bench.submit("b/app", 2, 100);
    bench.run(30);
    let keys = [(); 3].map(|()| bench.submit_job(hotfix("a/app"), 10));
    assert_eq!(
        bench.scheduler.explain(keys[2], bench.now).unwrap().to_string(),
        "It waits because no runner that fits it is free; jobs ahead of it: 0 of higher priority, 2 in its own share.\n\
         Priority: 100\n\
         Rules that matched: hotfix: priority 100\n\
         Runner groups that fit: pool\n\
         Share a: weight 3, 0 running, 3 queued; used 0% of recent slot time, due 75%\n\
         Share a/app: weight 1, 0 running, 3 queued; used 0% of recent slot time, due 75%"
    );
    let shares = bench.scheduler.shares(bench.now);
    assert_eq!(
        (&*shares[2].path, shares[2].oldest_wait_seconds, shares[2].used_fraction),
        ("b", 30.0, 1.0)
    );
    let pool = &bench.scheduler.groups(bench.now)[0];
    assert_eq!((pool.queued, pool.running, pool.parked, pool.hosts.len()), (4, 1, 0, 1));
}
