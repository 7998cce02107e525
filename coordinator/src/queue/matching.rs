//! Which runner may take which job. No IO.

use serde::{Deserialize, Serialize};

use crate::job::Job;
use crate::processing::Status;

/// Whose jobs a runner serves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Scope {
    Instance,
    Group(i64),
    Project(i64),
}

/// What a job asks of its runner. Jobs that ask the same are matched as one.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Demand {
    pub tags: Vec<String>,
    pub protected: bool,
    /// This runner takes the job only when it has no other.
    pub avoid_runner_id: Option<i64>,
}

/// What a runner will take. Runners that take the same are matched as one.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Filter {
    pub scopes: Vec<Scope>,
    pub tags: Vec<String>,
    pub run_untagged: bool,
    pub protected_only: bool,
}

impl Filter {
    pub fn meets(&self, demand: &Demand) -> bool {
        (demand.protected || !self.protected_only)
            && (self.run_untagged || !demand.tags.is_empty())
            && demand.tags.iter().all(|tag| self.tags.contains(tag))
    }

    pub fn takes(&self, job: &Job, welcome: Welcome) -> bool {
        self.covers(&welcome.scopes(job.project_id, &job.group_ids)) && self.meets(&Demand::of(job))
    }

    pub fn covers(&self, scopes: &[Scope]) -> bool {
        self.scopes.iter().any(|scope| scopes.contains(scope))
    }
}

/// The runners that a project accepts besides its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Welcome {
    pub instance_runners: bool,
    pub group_runners: bool,
}

impl Welcome {
    pub const ALL: Self = Self { instance_runners: true, group_runners: true };

    pub fn scopes(self, project_id: i64, group_ids: &[i64]) -> Vec<Scope> {
        let groups = group_ids.iter().filter(|_| self.group_runners).map(|id| Scope::Group(*id));
        let instance = self.instance_runners.then_some(Scope::Instance);
        groups.chain(instance).chain([Scope::Project(project_id)]).collect()
    }
}

/// What the queue needs to know of one version of a job.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Sighting {
    pub id: i64,
    pub version: i64,
    pub updated_at: i64,
    pub project_id: i64,
    pub standing: Standing,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Standing {
    Queued {
        place: i64,
        group_ids: Vec<i64>,
        demand: Demand,
    },
    /// With a runner, accepted or not.
    Taken,
    Elsewhere,
}

impl Sighting {
    pub fn of(job: &Job) -> Self {
        let standing = if job.status == Status::Pending && !job.bridge {
            let place = job.place.unwrap_or(job.id);
            Standing::Queued { place, group_ids: job.group_ids.clone(), demand: Demand::of(job) }
        } else if job.is_live() {
            Standing::Taken
        } else {
            Standing::Elsewhere
        };
        let Job { id, lock_version: version, updated_at, project_id, .. } = *job;
        Self { id, version, updated_at, project_id, standing }
    }
}

impl Demand {
    pub fn of(job: &Job) -> Self {
        let mut tags = job.tags.clone();
        tags.sort();
        Self { tags, protected: job.protected, avoid_runner_id: job.avoid_runner_id }
    }
}
