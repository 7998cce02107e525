//! Slots that a group keeps free for a share.
//!
//! A running job counts against the innermost reservation above its share. Past that one's size it counts against the
//! next one out, and past all of them it holds an ordinary slot.

use std::cmp::Reverse;
use std::sync::Arc;

use super::GroupId;
use crate::config::Settings;
use crate::policy::settings::is_within;

pub(in crate::policy) type ReservationId = usize;

struct Reserved {
    path: Arc<str>,
    group: GroupId,
    slots: usize,
    /// The running jobs that no reservation further in has room for. It can exceed `slots`.
    demand: usize,
}

pub(in crate::policy) struct Reservations {
    /// Longer paths first, so each comes before those that enclose it.
    reserved: Vec<Reserved>,
    kept_free: Vec<usize>,
}

impl Reservations {
    pub fn new(settings: &Settings) -> Self {
        let mut kept_free = vec![0; settings.runner_groups.len()];
        let mut reserved = Vec::new();
        for share in &settings.scheduling.shares {
            let Some(wanted) = &share.reserved else { continue };
            let Some(group) = settings.runner_groups.iter().position(|it| it.name == wanted.group)
            else {
                continue;
            };
            kept_free[group] += wanted.slots as usize;
            reserved.push(Reserved {
                path: share.path.clone(),
                group,
                slots: wanted.slots as usize,
                demand: 0,
            });
        }
        reserved.sort_by_key(|reserved| Reverse(reserved.path.len()));
        Self { reserved, kept_free }
    }

    pub fn above(&self, share: &str) -> Vec<ReservationId> {
        (0..self.reserved.len()).filter(|&id| is_within(share, &self.reserved[id].path)).collect()
    }

    /// Those above or below a share, or all of them.
    pub fn around(&self, share: Option<&str>) -> Vec<ReservationId> {
        let related =
            |path: &str| share.is_none_or(|share| is_within(share, path) || is_within(path, share));
        (0..self.reserved.len()).filter(|&id| related(&self.reserved[id].path)).collect()
    }

    pub fn size_at(&self, share: &str) -> Option<u32> {
        self.reserved
            .iter()
            .find(|reserved| &*reserved.path == share)
            .map(|reserved| reserved.slots as u32)
    }

    pub fn kept_free(&self, group: GroupId) -> usize {
        self.kept_free[group]
    }

    pub fn unused(&self, group: GroupId, ids: &[ReservationId]) -> usize {
        let in_group =
            ids.iter().map(|&id| &self.reserved[id]).filter(|reserved| reserved.group == group);
        in_group.map(|reserved| reserved.slots.saturating_sub(reserved.demand)).sum()
    }

    pub fn take(&mut self, group: GroupId, share: &str) {
        for reserved in
            self.reserved.iter_mut().filter(|it| it.group == group && is_within(share, &it.path))
        {
            reserved.demand += 1;
            if reserved.demand <= reserved.slots {
                self.kept_free[group] -= 1;
                return;
            }
        }
    }

    pub fn give_back(&mut self, group: GroupId, share: &str) {
        for reserved in
            self.reserved.iter_mut().filter(|it| it.group == group && is_within(share, &it.path))
        {
            reserved.demand -= 1;
            if reserved.demand < reserved.slots {
                self.kept_free[group] += 1;
                return;
            }
        }
    }
}
