//! The plan, driving a train in memory.

use std::collections::{HashMap, HashSet};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::plan::{BuildView, CarView, MAX_PARALLEL, Step, Test, next_step};
use crate::git::Sha;

/// Stands for a change that was pushed straight to the target.
const PUSHED: u32 = 0;

/// Git, the database and the pipelines. A tree is the list of the changes in it.
struct World {
    trees: HashMap<Sha, Vec<u32>>,
    target: Sha,
    cars: Vec<(u32, CarView)>,
    passed: HashSet<Sha>,
    /// The tree of every pipeline, in the order they were started.
    started: Vec<Vec<u32>>,
    merged: Vec<u32>,
    removed: Vec<u32>,
    /// Changes that conflict with the change before them.
    quarrelsome: HashSet<u32>,
}

impl World {
    fn with_cars(changes: impl IntoIterator<Item = u32>) -> Self {
        Self {
            trees: HashMap::from([(Sha::zero(), Vec::new())]),
            target: Sha::zero(),
            cars: changes.into_iter().map(|change| (change, CarView::default())).collect(),
            passed: HashSet::new(),
            started: Vec::new(),
            merged: Vec::new(),
            removed: Vec::new(),
            quarrelsome: HashSet::new(),
        }
    }

    fn commit(&mut self, parent: &Sha, change: u32) -> Sha {
        let sha = Sha::parse(&format!("{:040x}", self.trees.len())).unwrap();
        self.trees.insert(sha.clone(), [self.trees[parent].as_slice(), &[change]].concat());
        sha
    }

    fn push(&mut self) {
        self.target = self.commit(&self.target.clone(), PUSHED);
    }

    fn running(&self) -> Vec<u32> {
        let runs =
            |car: &CarView| car.build.as_ref().is_some_and(|build| build.test == Test::Running);
        self.cars.iter().filter(|(_, car)| runs(car)).map(|(change, _)| *change).collect()
    }

    fn finish_pipeline(&mut self, change: u32, test: Test) {
        let build =
            self.cars.iter_mut().find(|car| car.0 == change).unwrap().1.build.as_mut().unwrap();
        build.test = test;
        if test == Test::Passed {
            self.passed.insert(build.tip.clone());
        }
    }

    /// Takes one step, or with `crash` only its first half. False if there was none.
    fn step(&mut self, crash: bool) -> bool {
        let views: Vec<CarView> = self.cars.iter().map(|(_, car)| car.clone()).collect();
        let Some((place, step)) = next_step(Some(&self.target), &views) else { return false };
        let change = self.cars[place].0;
        match (step, views[place].build.clone()) {
            (Step::Build(onto), None)
                if self.quarrelsome.contains(&change)
                    && self.trees[&onto].contains(&(change - 1)) =>
            {
                self.removed.push(self.cars.remove(place).0);
            }
            (Step::Build(base), None) => {
                let tip = self.commit(&base, change);
                self.cars[place].1.build =
                    (!crash).then_some(BuildView { base, tip, test: Test::NotStarted });
            }
            (Step::StartPipeline, Some(build)) => {
                self.started.push(self.trees[&build.tip].clone());
                self.finish_pipeline(change, Test::Running);
                assert!(self.running().len() <= MAX_PARALLEL);
            }
            (Step::Discard, Some(_)) if crash => self.finish_pipeline(change, Test::Failed),
            (Step::Discard, Some(_)) => self.cars[place].1.build = None,
            (Step::Remove(_), _) => self.removed.push(self.cars.remove(place).0),
            (Step::Land, Some(_)) => self.cars[place].1.landing = true,
            (Step::FinishLanding, Some(build)) => self.finish_landing(place, build, crash),
            (step, build) => panic!("{step:?} makes no sense for {build:?}"),
        }
        true
    }

    fn finish_landing(&mut self, place: usize, build: BuildView, crash: bool) {
        if self.target == build.base {
            assert!(self.passed.contains(&build.tip), "an untested tree reached the target");
            self.target = build.tip.clone();
        }
        if crash {
            return;
        }
        if self.trees[&self.target].starts_with(&self.trees[&build.tip]) {
            self.merged.push(self.cars.remove(place).0);
        } else {
            self.cars[place].1.landing = false;
        }
    }

    fn settle(&mut self) {
        assert!((0..10_000).any(|_| !self.step(false)), "the train never comes to rest");
    }

    fn pass_everything(&mut self) {
        self.settle();
        while let Some(change) = self.running().pop() {
            self.finish_pipeline(change, Test::Passed);
            self.settle();
        }
    }
}

#[test]
fn the_cars_behind_a_failure_start_again_without_it() {
    let mut world = World::with_cars(1..=4);
    world.settle();
    assert_eq!(world.started, [vec![1], vec![1, 2], vec![1, 2, 3], vec![1, 2, 3, 4]]);

    world.finish_pipeline(3, Test::Failed);
    world.settle();
    assert_eq!(world.started[4..], [vec![1, 2, 4]]);

    world.pass_everything();
    assert_eq!(world.trees[&world.target], [1, 2, 4]);
    assert_eq!((world.removed, world.started.len()), (vec![3], 5));
}

#[test]
fn a_car_that_passes_early_waits_for_those_ahead() {
    let mut world = World::with_cars(1..=2);
    world.settle();
    world.finish_pipeline(2, Test::Passed);
    world.settle();
    assert!(world.merged.is_empty());

    world.finish_pipeline(1, Test::Passed);
    world.settle();
    assert_eq!(world.merged, [1, 2]);
}

#[test]
fn a_failure_on_top_of_a_failed_car_is_not_held_against_the_next() {
    let mut world = World::with_cars(1..=2);
    world.settle();
    world.finish_pipeline(1, Test::Failed);
    world.finish_pipeline(2, Test::Failed);
    world.pass_everything();
    assert_eq!((world.removed, world.merged), (vec![1], vec![2]));
}

#[test]
fn a_push_to_the_target_voids_even_a_passed_pipeline() {
    let mut world = World::with_cars([1]);
    world.settle();
    world.finish_pipeline(1, Test::Passed);
    world.push();
    world.settle();
    assert!(world.merged.is_empty());
    assert_eq!(world.started, [vec![1], vec![PUSHED, 1]]);
}

#[test]
fn only_twenty_cars_are_tested_at_once() {
    let mut world = World::with_cars(1..=25);
    world.settle();
    assert_eq!(world.running(), Vec::from_iter(1..=20));

    world.finish_pipeline(1, Test::Passed);
    world.settle();
    assert_eq!(world.running(), Vec::from_iter(2..=21));
}

#[test]
fn a_train_without_a_target_is_emptied() {
    assert!(matches!(next_step(None, &[CarView::default()]), Some((0, Step::Remove(_)))));
    assert_eq!(next_step(None, &[]), None);
}

#[test]
fn no_mix_of_failures_pushes_and_crashes_merges_wrongly_or_stalls() {
    for seed in 0..300 {
        let mut random = StdRng::seed_from_u64(seed);
        let mut joined = random.random_range(0..30);
        let mut world = World::with_cars(1..=joined);
        for _ in 0..400 {
            let running = world.running();
            match random.random_range(0..100) {
                0..6 => {
                    joined += 1;
                    world.cars.push((joined, CarView::default()));
                    world.quarrelsome.extend(random.random_bool(0.2).then_some(joined));
                }
                6 => world.push(),
                7 if !world.cars.is_empty() => {
                    let place = random.random_range(0..world.cars.len());
                    world.cars[place].1.objection = Some("it was pushed to".into());
                }
                8..30 if !running.is_empty() => {
                    let change = running[random.random_range(0..running.len().min(4))];
                    world.finish_pipeline(
                        change,
                        if random.random_bool(0.85) { Test::Passed } else { Test::Failed },
                    );
                }
                _ => drop(world.step(random.random_bool(0.2))),
            }
        }
        world.pass_everything();

        let on_target: Vec<u32> =
            world.trees[&world.target].iter().copied().filter(|change| *change != PUSHED).collect();
        assert!(world.cars.is_empty(), "seed {seed}: the train is stuck");
        assert_eq!(
            on_target, world.merged,
            "seed {seed}: the target and the merge requests disagree"
        );
        assert!(on_target.is_sorted_by(|a, b| a < b), "seed {seed}: merged twice or out of order");
        assert_eq!(world.merged.len() + world.removed.len(), joined as usize, "seed {seed}");
    }
}
