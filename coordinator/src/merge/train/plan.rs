//! What a merge train does next. No IO, and no memory.
//!
//! The driver looks at the train, asks for one step, takes it and looks again. Each step is safe to
//! repeat and nothing is carried from one to the next, so a restart needs no recovery of its own.

use crate::git::Sha;

/// Cars further back wait without a pipeline.
pub const MAX_PARALLEL: usize = 20;

#[derive(Clone, Debug, Default)]
pub struct CarView {
    /// Its merge is decided, and the target may have moved for it already.
    pub landing: bool,
    /// Why it may not ride on, whatever its pipeline says.
    pub objection: Option<String>,
    pub build: Option<BuildView>,
}

/// The commit `tip` is the car's merge request on top of `base`.
#[derive(Clone, Debug)]
pub struct BuildView {
    pub base: Sha,
    pub tip: Sha,
    pub test: Test,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Test {
    NotStarted,
    Running,
    Passed,
    Failed,
}

/// What to do with one car.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    FinishLanding,
    Remove(String),
    /// Cancel its pipeline and forget its build.
    Discard,
    /// Write its commits on top of this one, or remove it if they conflict.
    Build(Sha),
    StartPipeline,
    Land,
}

/// The next step and the place of the car that it is for, or `None` if only a pipeline's end can
/// move the train on. `target` is the tip of the target branch.
pub fn next_step(target: Option<&Sha>, cars: &[CarView]) -> Option<(usize, Step)> {
    // Until a landing is settled, it is not known what the others should be built on.
    if let Some(place) = cars.iter().position(|car| car.landing) {
        return Some((place, Step::FinishLanding));
    }
    if let Some((place, reason)) =
        cars.iter().enumerate().find_map(|(place, car)| Some((place, car.objection.clone()?)))
    {
        return Some((place, Step::Remove(reason)));
    }
    let Some(mut onto) = target else {
        return cars.first().map(|_| (0, Step::Remove("its target branch was deleted".to_owned())));
    };
    for (place, car) in cars.iter().enumerate() {
        // A result counts only for a build on exactly what is ahead of the car now.
        let Some(build) =
            car.build.as_ref().filter(|build| build.base == *onto && place < MAX_PARALLEL)
        else {
            // Everything behind goes first, which frees the runners and keeps to the limit.
            return match cars.iter().rposition(|car| car.build.is_some()) {
                Some(last) if last >= place => Some((last, Step::Discard)),
                _ => (place < MAX_PARALLEL).then(|| (place, Step::Build(onto.clone()))),
            };
        };
        match build.test {
            Test::NotStarted => return Some((place, Step::StartPipeline)),
            Test::Failed => {
                return Some((place, Step::Remove("its pipeline did not succeed".to_owned())));
            }
            Test::Passed if place == 0 => return Some((place, Step::Land)),
            Test::Passed | Test::Running => onto = &build.tip,
        }
    }
    None
}
