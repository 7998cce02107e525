//! Who waits for whom, and what each job sees of those before it.
//!
//! Stages and `needs` form one graph. In front of each stage stands a gate that takes in the
//! previous stage's jobs and gate, so a pipeline has about as many edges as jobs. Every node
//! counts what its inputs show and tells its dependents only when that changes. One job's
//! progress therefore costs the same in a pipeline of any size.

use std::ops::{BitAnd, BitOr};

use crate::ci_config::Semantics;

/// A set of the outcomes that matter to a later job.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Outcomes(u8);

const OUTCOMES: usize = 5;

impl Outcomes {
    pub(super) const UNFINISHED: Self = Self(1);
    pub(super) const SUCCEEDED: Self = Self(1 << 1);
    pub(super) const SKIPPED: Self = Self(1 << 2);
    pub(super) const FAILED: Self = Self(1 << 3);
    pub(super) const CANCELED: Self = Self(1 << 4);

    pub(super) fn has(self, outcome: Self) -> bool {
        self.0 & outcome.0 != 0
    }
}

impl BitOr for Outcomes {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitAnd for Outcomes {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

#[derive(Debug, Clone, Default)]
struct Node {
    /// The job's own outcome. A gate has none.
    own: Outcomes,
    /// How many inputs show each outcome.
    inputs: [u32; OUTCOMES],
    /// What the dependents have counted.
    shown: Outcomes,
    dependents: Vec<usize>,
}

impl Node {
    fn before(&self) -> Outcomes {
        let present = self.inputs.iter().enumerate().filter(|(_, count)| **count > 0);
        Outcomes(present.map(|(bit, _)| 1 << bit).sum())
    }

    fn recount(&mut self, old: Outcomes, new: Outcomes) {
        for (bit, count) in self.inputs.iter_mut().enumerate() {
            *count = *count + u32::from(new.0 >> bit & 1) - u32::from(old.0 >> bit & 1);
        }
    }
}

/// Where a job stands: its stage, and the jobs that it needs if it does not wait for stages.
pub(super) struct Place {
    pub stage: usize,
    pub needs: Option<Vec<usize>>,
}

#[derive(Debug, Clone)]
pub(super) struct Order {
    /// The jobs, then one gate for each stage.
    nodes: Vec<Node>,
    jobs: usize,
    semantics: Semantics,
}

impl Order {
    pub(super) fn new(semantics: Semantics, places: &[Place], stages: usize) -> Self {
        let jobs = places.len();
        let gate = |stage: usize| jobs + stage;
        let mut nodes = vec![Node::default(); jobs + stages + 1];
        for stage in 0..stages {
            nodes[gate(stage)].dependents.push(gate(stage + 1));
        }
        for (job, place) in places.iter().enumerate() {
            nodes[job].dependents.push(gate(place.stage + 1));
            match &place.needs {
                Some(needs) => needs.iter().for_each(|&need| nodes[need].dependents.push(job)),
                None => nodes[gate(place.stage)].dependents.push(job),
            }
        }
        Self { nodes, jobs, semantics }
    }

    /// The outcomes among the jobs that `job` waits for.
    pub(super) fn before(&self, job: usize) -> Outcomes {
        self.nodes[job].before()
    }

    /// Records a job's outcome, and calls `affected` for each job that now sees something else.
    pub(super) fn set(&mut self, job: usize, own: Outcomes, affected: &mut dyn FnMut(usize)) {
        self.nodes[job].own = own;
        let mut changed = vec![job];
        while let Some(node) = changed.pop() {
            let new = self.showing(node);
            let old = std::mem::replace(&mut self.nodes[node].shown, new);
            if old == new {
                continue;
            }
            let dependents = std::mem::take(&mut self.nodes[node].dependents);
            for &dependent in &dependents {
                let seen = self.nodes[dependent].before();
                self.nodes[dependent].recount(old, new);
                if seen != self.nodes[dependent].before() {
                    changed.push(dependent);
                    if dependent < self.jobs {
                        affected(dependent);
                    }
                }
            }
            self.nodes[node].dependents = dependents;
        }
    }

    /// A classic job shows only itself. A unified one also passes on what came before it, which
    /// is what makes `needs` and stages the same; success and skips mean nothing to it.
    fn showing(&self, index: usize) -> Outcomes {
        let node = &self.nodes[index];
        match self.semantics {
            Semantics::Classic if index < self.jobs => node.own,
            Semantics::Classic => node.before(),
            Semantics::Unified => {
                (node.own | node.before())
                    & (Outcomes::UNFINISHED | Outcomes::FAILED | Outcomes::CANCELED)
            }
        }
    }

    /// The jobs that wait for `job`, directly or not.
    pub(super) fn descendants(&self, job: usize) -> Vec<bool> {
        let mut reached = vec![false; self.nodes.len()];
        let mut open = vec![job];
        while let Some(node) = open.pop() {
            for &dependent in &self.nodes[node].dependents {
                if !std::mem::replace(&mut reached[dependent], true) {
                    open.push(dependent);
                }
            }
        }
        reached.truncate(self.jobs);
        reached
    }
}
