//! Properties of random pipelines under random events.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::ci_config::{Job, Need, Semantics, Start, When};

/// A job's `when`, `start` and `allow_failure`.
type Shape = (When, Start, bool);

fn stages() -> impl Strategy<Value = Vec<Vec<Shape>>> {
    let when = prop_oneof![3 => Just(When::OnSuccess), 1 => Just(When::OnFailure), 1 => Just(When::Always)];
    let start = prop_oneof![
        4 => Just(Start::Automatic),
        2 => any::<bool>().prop_map(|blocking| Start::Manual { blocking }),
        1 => Just(Start::Delayed { seconds: 1 }),
    ];
    let job = (when, start, proptest::bool::weighted(0.25));
    proptest::collection::vec(proptest::collection::vec(job, 1..4), 1..6)
}

/// Which job to pick, and which of the things that can happen to it.
fn events() -> impl Strategy<Value = Vec<(usize, u8)>> {
    proptest::collection::vec((0..1000usize, 0..12u8), 0..120)
}

fn staged(semantics: Semantics, stages: &[Vec<Shape>]) -> Plan {
    let mut plan = Plan { semantics, ..Plan::default() };
    for (stage_index, shapes) in stages.iter().enumerate() {
        plan.stages.push(stage_index.to_string());
        for &(when, start, allow_failure) in shapes {
            let name = format!("job{}", plan.jobs.len());
            plan.jobs.push(Job { name, stage_index, when, start, allow_failure, ..Job::default() });
        }
    }
    plan
}

/// Gives the chosen jobs `needs` on the jobs of up to `reach` earlier stages.
fn with_needs(plan: &Plan, reach: usize, chosen: impl Fn(usize) -> bool) -> Plan {
    let mut rewritten = plan.clone();
    for (_, job) in rewritten.jobs.iter_mut().enumerate().filter(|(index, _)| chosen(*index)) {
        let earlier = job.stage_index.saturating_sub(reach)..job.stage_index;
        let needed = plan.jobs.iter().filter(|other| earlier.contains(&other.stage_index));
        job.needs =
            Some(needed.map(|job| Need { job: job.name.clone(), artifacts: true }).collect());
    }
    rewritten
}

fn happen(model: &mut Model, (pick, kind): (usize, u8)) {
    let name = model.plan.jobs[pick % model.plan.jobs.len()].name.clone();
    match (model.job(&name), kind) {
        (status, 0) if status.is_cancelable() => model.cancel(&name),
        (Status::Pending, 1..=2) => model.start(&name),
        (Status::Pending | Status::Running, 3..=5) => model.fail(&name),
        (Status::Pending | Status::Running, _) => model.succeed(&name),
        (Status::Manual | Status::Scheduled, 0..=6) => model.play(&name),
        (Status::Failed | Status::Canceled, 0) => model.act(Run::retry),
        (status, 1..=2) if status.is_retryable() => model.retry(&name),
        _ => model,
    };
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 400,
        rng_seed: RngSeed::Fixed(2),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_unified_pipeline_behaves_the_same_with_stages_or_needs(
        stages in stages(), events in events(), mixed: u16,
    ) {
        let plan = staged(Semantics::Unified, &stages);
        let mut stageless = with_needs(&plan, 1, |_| true);
        stageless.jobs.iter_mut().for_each(|job| job.stage_index = 0);
        let mut rewrites = [
            with_needs(&plan, 1, |_| true),
            with_needs(&plan, usize::MAX, |_| true),
            with_needs(&plan, 1, |index| mixed >> index & 1 == 1),
            stageless,
        ]
        .map(Model::new);
        let mut original = Model::new(plan);
        for event in events {
            happen(&mut original, event);
            for rewrite in &mut rewrites {
                happen(rewrite, event);
                prop_assert_eq!(rewrite.summary(), original.summary());
            }
        }
    }

    /// What a restart relies on: the running counts equal those made afresh from the stored jobs.
    #[test]
    fn a_pipeline_that_is_reloaded_at_every_event_behaves_the_same(
        stages in stages(), events in events(), mixed: u16, unified: bool,
    ) {
        let semantics = if unified { Semantics::Unified } else { Semantics::Classic };
        let plan = with_needs(&staged(semantics, &stages), 1, |index| mixed >> index & 1 == 1);
        let mut kept = Model::new(plan.clone());
        let mut reloaded = kept.clone();
        for event in events {
            reloaded.run = Run::new(semantics, plan.auto_cancel, &plan.jobs);
            for (job, attempt) in plan.jobs.iter().zip(&reloaded.attempts) {
                reloaded.run.handle_attempt(&job.name, *attempt);
            }
            prop_assert_eq!(reloaded.run.poll_step(), None);
            happen(&mut kept, event);
            happen(&mut reloaded, event);
            prop_assert_eq!(reloaded.summary(), kept.summary());
        }
    }

    #[test]
    fn a_pipeline_finishes_once_nothing_is_left_to_run_or_play(
        stages in stages(), events in events(), mixed: u16, unified: bool,
    ) {
        let semantics = if unified { Semantics::Unified } else { Semantics::Classic };
        let plan = with_needs(&staged(semantics, &stages), 1, |index| mixed >> index & 1 == 1);
        let mut model = Model::new(plan);
        events.into_iter().for_each(|event| happen(&mut model, event));
        let open = |attempt: &Attempt| !attempt.status.is_finished() && attempt.status != Status::Created;
        while let Some(index) = model.attempts.iter().position(open) {
            happen(&mut model, (index, 6));
        }
        prop_assert!(model.status.is_finished(), "{}", model.summary());
        prop_assert!(model.attempts.iter().all(|attempt| attempt.status.is_finished()));
    }
}

/// The classic rules fail the property above, so it does tell the two apart.
#[test]
fn a_classic_pipeline_can_change_when_rewritten_with_needs() {
    let first = (When::OnFailure, Start::Automatic, false);
    let second = (When::OnSuccess, Start::Automatic, false);
    let plan = staged(Semantics::Classic, &[vec![first], vec![second]]);
    Model::new(with_needs(&plan, 1, |_| true)).shows("skipped skipped => skipped");
    Model::new(plan).shows("skipped pending => pending");
}
