//! What the tree remembers across a reload, a restart or a failover.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{ROOT, ShareId, Tree};
use crate::model::Time;
use crate::policy::rate::Allowance;
use crate::policy::usage::{JobLength, Usage};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct History {
    fleet: Account,
    shares: Vec<(Arc<str>, Account)>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Account {
    usage: Usage,
    job_length: JobLength,
    allowance: Allowance,
}

impl Tree {
    /// The accounts of at most `limit` shares: those with a start rate to remember, then the heaviest.
    pub fn history(&self, limit: usize, now: Time) -> History {
        let account = |id: ShareId| {
            let share = self.share(id);
            Account {
                usage: self.usage(id, now),
                job_length: share.job_length,
                allowance: share.allowance,
            }
        };
        let spent = |account: &Account| account.allowance.whole_at() > now;
        let mut accounts: Vec<_> = self.walk().into_iter().map(|id| (id, account(id))).collect();
        accounts.retain(|(_, account)| account.usage.total() > 0.0 || spent(account));
        if accounts.len() > limit {
            accounts.select_nth_unstable_by(limit, |(_, a), (_, b)| {
                spent(b).cmp(&spent(a)).then(b.usage.total().total_cmp(&a.usage.total()))
            });
            accounts.truncate(limit);
        }
        let shares =
            accounts.into_iter().map(|(id, account)| (self.path(id).clone(), account)).collect();
        History { fleet: account(ROOT), shares }
    }

    pub fn restore(&mut self, history: &History, now: Time) {
        self.restore_account(ROOT, history.fleet, now);
        for (path, account) in &history.shares {
            let id = self.find_or_add(path);
            self.restore_account(id, *account, now);
            self.settle(id, now);
        }
    }

    fn restore_account(&mut self, id: ShareId, account: Account, now: Time) {
        let usage = Usage { at: now, ..account.usage.at(now, 0, self.fading) };
        let share = self.share_mut(id);
        share.usage = usage;
        share.job_length = account.job_length;
        share.allowance = share
            .limits
            .start_rate
            .map(|rate| account.allowance.limit_to(rate, now))
            .unwrap_or_default();
    }
}
