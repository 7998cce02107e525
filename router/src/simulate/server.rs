//! An upstream in virtual time: its pending jobs, and the order in which it hands them out.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::sync::Arc;

#[derive(Default)]
struct Project {
    pending: VecDeque<usize>,
    claimed: usize,
}

#[derive(Default)]
pub(super) struct Server {
    pub two_phase: bool,
    /// Job requests that wait for a job.
    pub parked: usize,
    /// The coordinator serves the project with the fewest claimed jobs first. Otherwise the oldest job goes first.
    evens_out_projects: bool,
    projects: HashMap<Arc<str>, Project>,
    order: BTreeSet<(usize, usize, Arc<str>)>,
}

impl Server {
    pub fn new(two_phase: bool, evens_out_projects: bool) -> Self {
        Self { two_phase, evens_out_projects, ..Self::default() }
    }

    pub fn add(&mut self, project: &Arc<str>, job: usize) {
        self.change(project, |project| project.pending.push_back(job));
    }

    pub fn claim(&mut self) -> Option<usize> {
        let (_, job, project) = self.order.first()?.clone();
        self.change(&project, |project| {
            project.pending.pop_front();
            project.claimed += 1;
        });
        Some(job)
    }

    pub fn finish(&mut self, project: &Arc<str>) {
        self.change(project, |project| project.claimed -= 1);
    }

    fn change(&mut self, path: &Arc<str>, change: impl FnOnce(&mut Project)) {
        let project = self.projects.entry(path.clone()).or_default();
        let place = |project: &Project| {
            let load = if self.evens_out_projects { project.claimed } else { 0 };
            Some((load, *project.pending.front()?, path.clone()))
        };
        if let Some(old) = place(project) {
            self.order.remove(&old);
        }
        change(project);
        self.order.extend(place(project));
    }
}
