//! The order of pending jobs. No IO.
//!
//! The database decides who gets a job; this index only says which one to try, so it may lag.
//! A project's jobs with the same [`Demand`] form a lane. The head of each lane is listed on a
//! board for every scope that serves the project. Picking a job looks at the top of each board that
//! the runner matches, which costs the same however many jobs and projects are waiting.

use std::collections::{BTreeSet, HashMap, HashSet, VecDeque};
use std::sync::Arc;

use super::matching::{Demand, Filter, Scope, Sighting, Standing, Welcome};

/// How long a job that left is remembered, so that older news of it is recognised as older.
const MEMORY_MS: i64 = 30_000;
/// How long an empty board keeps its part of the runners' `last_update`.
const BOARD_LIFE_MS: i64 = 600_000;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Order {
    /// The project with the fewest taken jobs first, then the oldest job.
    #[default]
    Fair,
    OldestFirst,
}

#[derive(Default)]
pub struct Index {
    order: Order,
    jobs: HashMap<i64, Entry>,
    projects: HashMap<i64, Project>,
    boards: HashMap<Scope, HashMap<Arc<Demand>, Board>>,
    departed: VecDeque<(i64, i64)>,
}

struct Entry {
    version: i64,
    seen_at: i64,
    project_id: i64,
    state: State,
}

#[derive(Clone)]
enum State {
    Queued(Spot),
    /// A claim is under way on this replica.
    Reserved(Spot),
    Taken,
    Elsewhere,
}

#[derive(Clone)]
struct Spot {
    demand: Arc<Demand>,
    place: i64,
    since: i64,
}

#[derive(Default)]
struct Project {
    load: usize,
    group_ids: Vec<i64>,
    scopes: Vec<Scope>,
    /// Of `(place, job id)`.
    lanes: HashMap<Arc<Demand>, BTreeSet<(i64, i64)>>,
}

#[derive(Default)]
struct Board {
    /// Of `(load, place, job id)`.
    heads: BTreeSet<(usize, i64, i64)>,
    size: usize,
    /// The time and id of the latest job to arrive.
    arrival: (i64, i64),
}

impl Index {
    pub fn new(order: Order) -> Self {
        Self { order, ..Self::default() }
    }

    /// Takes in news of a job, in any order and any number of times. Says whether it was new.
    pub fn observe(&mut self, sighting: Sighting, now: i64) -> bool {
        let Sighting { id, version, updated_at, project_id, standing } = sighting;
        let fresh = Entry { version: -1, seen_at: now, project_id, state: State::Elsewhere };
        let entry = self.jobs.entry(id).or_insert(fresh);
        entry.seen_at = now;
        if entry.version >= version {
            return false;
        }
        entry.version = version;
        match standing {
            Standing::Queued { place, group_ids, demand } => {
                let project = self.projects.entry(project_id).or_default();
                if project.scopes.is_empty() {
                    project.scopes = Welcome::ALL.scopes(project_id, &group_ids);
                    project.group_ids = group_ids;
                }
                let shared = project.lanes.get_key_value(&demand).map(|(key, _)| key.clone());
                let demand = shared.unwrap_or_else(|| Arc::new(demand));
                for scope in &project.scopes {
                    let board = self.boards.entry(*scope).or_default().entry(demand.clone());
                    let board = board.or_default();
                    board.arrival = board.arrival.max((updated_at, id));
                }
                self.set(id, State::Queued(Spot { demand, place, since: updated_at }));
            }
            Standing::Taken => self.set(id, State::Taken),
            Standing::Elsewhere => {
                self.set(id, State::Elsewhere);
                self.departed.push_back((now, id));
                self.forget_departed(now);
            }
        }
        true
    }

    /// The job that this runner should get.
    pub fn best(&self, filter: &Filter, runner_id: i64) -> Option<i64> {
        let heads = self.boards_for(filter).filter_map(|(demand, board)| {
            Some((demand.avoid_runner_id == Some(runner_id), board.heads.first()?))
        });
        heads.min().map(|(_, (_, _, id))| *id)
    }

    pub fn size(&self, filter: &Filter) -> usize {
        self.boards_for(filter).map(|(_, board)| board.size).sum()
    }

    /// Changes when a job arrives that the runner could take. Replicas agree on it.
    pub fn last_update(&self, filter: &Filter, now: i64) -> String {
        let latest = self.boards_for(filter).map(|(_, board)| board.arrival).max();
        let (time, id) = latest.filter(|(time, _)| now - time < BOARD_LIFE_MS).unwrap_or_default();
        format!("{time:016x}{id:016x}")
    }

    /// Who may take a queued job.
    pub fn audience(&self, id: i64) -> Option<(&[Scope], &Demand)> {
        let entry = self.jobs.get(&id)?;
        let State::Queued(spot) = &entry.state else { return None };
        Some((&self.projects.get(&entry.project_id)?.scopes, &spot.demand))
    }

    /// Hides a queued job from other claims, and counts it against its project at once.
    pub fn reserve(&mut self, id: i64) {
        if let Some(Entry { state: State::Queued(spot), .. }) = self.jobs.get(&id) {
            self.set(id, State::Reserved(spot.clone()));
        }
    }

    /// Ends a reservation, and says whether the job is in the queue again.
    pub fn release(&mut self, id: i64) -> bool {
        let Some(Entry { state: State::Reserved(spot), .. }) = self.jobs.get(&id) else {
            return false;
        };
        self.set(id, State::Queued(spot.clone()));
        true
    }

    pub fn forget(&mut self, id: i64) {
        self.set(id, State::Elsewhere);
        self.jobs.remove(&id);
    }

    /// Forgets the jobs that a full reading, begun at `time`, did not find: they were deleted.
    pub fn forget_unseen_since(&mut self, time: i64) {
        let unseen = self.jobs.iter().filter(|(_, entry)| entry.seen_at < time);
        let unseen = unseen.filter(|(_, entry)| !matches!(entry.state, State::Elsewhere));
        for id in unseen.map(|(id, _)| *id).collect::<Vec<_>>() {
            self.forget(id);
        }
    }

    pub fn forget_project(&mut self, project_id: i64) {
        self.edit(project_id, |project| *project = Project::default());
        self.jobs.retain(|_, entry| entry.project_id != project_id);
    }

    /// Says whether that changed who may take the project's jobs.
    pub fn set_welcome(&mut self, project_id: i64, welcome: Welcome) -> bool {
        let Some(project) = self.projects.get(&project_id) else { return false };
        let scopes = welcome.scopes(project_id, &project.group_ids);
        // It has no scopes until its first queued job brings its groups.
        let is_new = !project.scopes.is_empty() && scopes != project.scopes;
        if is_new {
            self.edit(project_id, |project| project.scopes = scopes);
        }
        is_new
    }

    /// Oldest first.
    pub fn queued_in(&self, project_id: i64) -> Vec<i64> {
        let lanes = self.projects.get(&project_id).into_iter().flat_map(|p| p.lanes.values());
        lanes.flatten().collect::<BTreeSet<_>>().into_iter().map(|(_, id)| *id).collect()
    }

    /// Assumes again that every project welcomes every runner; claims find out otherwise.
    pub fn welcome_all(&mut self) {
        let narrowed = |project: &Project| project.scopes.len() < project.group_ids.len() + 2;
        let ids = self.projects.iter().filter(|(_, project)| narrowed(project)).map(|(id, _)| *id);
        for id in ids.collect::<Vec<_>>() {
            self.set_welcome(id, Welcome::ALL);
        }
    }

    pub fn prune(&mut self, now: i64) {
        self.forget_departed(now);
        self.boards.retain(|_, boards| {
            boards.retain(|_, board| board.size > 0 || now - board.arrival.0 < BOARD_LIFE_MS);
            !boards.is_empty()
        });
    }

    /// The jobs, queued before `time`, that none of these runners would take.
    pub fn unmatched(&self, filters: &HashSet<Filter>, time: i64) -> Vec<i64> {
        let lanes = self.projects.values().flat_map(|project| {
            project.lanes.iter().filter(|(demand, _)| {
                !filters.iter().any(|filter| filter.covers(&project.scopes) && filter.meets(demand))
            })
        });
        let is_old = |id: &i64| {
            let state = self.jobs.get(id).map(|entry| &entry.state);
            matches!(state, Some(State::Queued(spot)) if spot.since < time)
        };
        lanes.flat_map(|(_, lane)| lane).map(|(_, id)| *id).filter(is_old).collect()
    }

    /// How many jobs are queued, and how many taken.
    pub fn totals(&self) -> (usize, usize) {
        let lanes = self.projects.values().flat_map(|project| project.lanes.values());
        (lanes.map(BTreeSet::len).sum(), self.projects.values().map(|project| project.load).sum())
    }

    fn forget_departed(&mut self, now: i64) {
        while let Some((_, id)) = self.departed.pop_front_if(|(time, _)| now - *time > MEMORY_MS) {
            if self.jobs.get(&id).is_some_and(|entry| matches!(entry.state, State::Elsewhere)) {
                self.jobs.remove(&id);
            }
        }
    }

    fn boards_for(&self, filter: &Filter) -> impl Iterator<Item = (&Arc<Demand>, &Board)> {
        let boards = filter.scopes.iter().filter_map(|scope| self.boards.get(scope)).flatten();
        boards.filter(|(demand, _)| filter.meets(demand))
    }

    fn set(&mut self, id: i64, state: State) {
        let Some(entry) = self.jobs.get_mut(&id) else { return };
        let (project_id, old) =
            (entry.project_id, std::mem::replace(&mut entry.state, state.clone()));
        self.edit(project_id, |project| {
            match old {
                State::Queued(Spot { demand, place, .. }) => {
                    project.lanes.entry(demand).or_default().remove(&(place, id));
                }
                State::Reserved(_) | State::Taken => project.load -= 1,
                State::Elsewhere => {}
            }
            match state {
                State::Queued(Spot { demand, place, .. }) => {
                    project.lanes.entry(demand).or_default().insert((place, id));
                }
                State::Reserved(_) | State::Taken => project.load += 1,
                State::Elsewhere => {}
            }
        });
    }

    /// Takes the project off the boards, changes it, and lists it again.
    fn edit(&mut self, project_id: i64, change: impl FnOnce(&mut Project)) {
        let mut project = self.projects.remove(&project_id).unwrap_or_default();
        self.for_each_listing(&project, |board, head, size| {
            board.heads.remove(&head);
            board.size -= size;
        });
        change(&mut project);
        project.lanes.retain(|_, lane| !lane.is_empty());
        self.for_each_listing(&project, |board, head, size| {
            board.heads.insert(head);
            board.size += size;
        });
        if project.load > 0 || !project.lanes.is_empty() {
            self.projects.insert(project_id, project);
        }
    }

    fn for_each_listing(
        &mut self,
        project: &Project,
        act: fn(&mut Board, (usize, i64, i64), usize),
    ) {
        let load = if self.order == Order::Fair { project.load } else { 0 };
        for (demand, lane) in &project.lanes {
            let Some(&(place, id)) = lane.first() else { continue };
            for scope in &project.scopes {
                let board = self.boards.entry(*scope).or_default().entry(demand.clone());
                act(board.or_default(), (load, place, id), lane.len());
            }
        }
    }
}
