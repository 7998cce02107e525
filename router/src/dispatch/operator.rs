//! What an operator may ask of the dispatcher. Every request is safe to repeat.

use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Dispatcher;
use super::job::Job;
use super::listing::{Explained, Queue, QueueFilter};
use super::views::Status;
use crate::model::Time;
use crate::policy::Holds;

const MAX_HOLDS_OF_A_KIND: usize = 10_000;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum AdminRequest {
    Status,
    Queue(QueueFilter),
    Explain(JobName),
    Bump(JobName),
    /// Pause or drain.
    Hold(Scope),
    Resume(Scope),
    ResumeAll,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum AdminReply {
    Status(Box<Status>),
    Queue(Queue),
    Explained(Box<Explained>),
    Changed(Box<Changed>),
    NotFound(String),
    Conflict(String),
}

/// The answer to an action.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Changed {
    pub message: String,
    /// Everything that is paused or drained now.
    pub holds: Holds,
}

/// `4711`, or `main:4711` where upstreams' ids collide.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct JobName {
    pub upstream: Option<Arc<str>>,
    pub id: u64,
}

/// What is paused or drained.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Scope {
    Everything,
    Share(String),
    Upstream(String),
    Group(String),
    Host(String),
}

impl FromStr for JobName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (upstream, id) = text
            .rsplit_once(':')
            .map_or((None, text), |(upstream, id)| (Some(upstream.into()), id));
        let id = id.trim_start_matches('#').parse();
        Ok(Self {
            upstream,
            id: id
                .map_err(|_| format!("{text:?} is not a job; write it like 4711 or main:4711"))?,
        })
    }
}

impl fmt::Display for JobName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.upstream {
            Some(upstream) => write!(f, "{upstream}:{}", self.id),
            None => write!(f, "{}", self.id),
        }
    }
}

impl fmt::Display for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Scope::Everything => write!(f, "dispatch"),
            Scope::Share(name) => write!(f, "share {name}"),
            Scope::Upstream(name) => write!(f, "upstream {name}"),
            Scope::Group(name) => write!(f, "group {name}"),
            Scope::Host(name) => write!(f, "host {name}"),
        }
    }
}

impl Scope {
    /// The set that records this scope's hold, and its name there.
    fn entry<'h>(&self, holds: &'h mut Holds) -> Option<(&'h mut BTreeSet<String>, &String)> {
        match self {
            Scope::Everything => None,
            Scope::Share(name) => Some((&mut holds.paused_shares, name)),
            Scope::Upstream(name) => Some((&mut holds.paused_upstreams, name)),
            Scope::Group(name) => Some((&mut holds.drained_groups, name)),
            Scope::Host(name) => Some((&mut holds.drained_hosts, name)),
        }
    }

    fn title(&self) -> String {
        let text = self.to_string();
        let mut letters = text.chars();
        letters.next().map(|first| first.to_ascii_uppercase()).into_iter().chain(letters).collect()
    }

    fn held(&self) -> &'static str {
        if matches!(self, Scope::Group(_) | Scope::Host(_)) { "drained" } else { "paused" }
    }
}

impl Dispatcher {
    pub(super) fn on_admin(&mut self, request: AdminRequest, now: Time) -> AdminReply {
        let outcome = match request {
            AdminRequest::Status => return AdminReply::Status(Box::new(self.status(now))),
            AdminRequest::Queue(filter) => return AdminReply::Queue(self.queue(&filter, now)),
            AdminRequest::Explain(name) => match self.find(&name) {
                Ok(job) => return AdminReply::Explained(Box::new(self.explain(job, now))),
                Err(refusal) => Err(refusal),
            },
            AdminRequest::Bump(name) => self.bump(&name, now),
            AdminRequest::Hold(scope) => self.hold(&scope, now),
            AdminRequest::Resume(scope) => Ok(self.resume(&scope, now)),
            AdminRequest::ResumeAll => {
                self.notes.holds = Holds::default();
                self.apply_holds(now);
                Ok("Nothing is paused or drained any more.".to_owned())
            }
        };
        match outcome {
            Ok(message) => {
                AdminReply::Changed(Box::new(Changed { message, holds: self.notes.holds.clone() }))
            }
            Err(refusal) => refusal,
        }
    }

    fn find(&self, name: &JobName) -> Result<&Job, AdminReply> {
        let upstreams = self
            .servers
            .keys()
            .filter(|upstream| name.upstream.as_ref().is_none_or(|only| only == *upstream));
        let found: Vec<_> = upstreams
            .filter_map(|upstream| self.jobs.get(self.ids.get(&(upstream.clone(), name.id))?))
            .collect();
        match found.as_slice() {
            [job] => Ok(job),
            [] => Err(AdminReply::NotFound(format!(
                "the router does not have job {name}: it has finished, or the router has not claimed it from the server"
            ))),
            several => {
                let names: Vec<_> =
                    several.iter().map(|job| format!("{}:{}", job.upstream(), name.id)).collect();
                Err(AdminReply::Conflict(format!(
                    "several upstreams have that job; say {}",
                    names.join(" or ")
                )))
            }
        }
    }

    fn bump(&mut self, name: &JobName, now: Time) -> Result<String, AdminReply> {
        let job = self.find(name)?;
        if !job.is_waiting() {
            return Err(AdminReply::Conflict(format!("job {name} is no longer waiting")));
        }
        let key = job.key();
        self.edit(key, now, |this, job| {
            job.expedited = true;
            this.scheduler.expedite(key, now);
        });
        self.save(key);
        Ok(format!("Job {name} goes ahead of all others. Caps, pauses and placement still apply."))
    }

    fn hold(&mut self, scope: &Scope, now: Time) -> Result<String, AdminReply> {
        let remark = self.check_scope(scope, now)?;
        match scope.entry(&mut self.notes.holds) {
            None => self.notes.holds.paused = true,
            Some((set, name)) if set.len() < MAX_HOLDS_OF_A_KIND || set.contains(name) => {
                set.insert(name.clone());
            }
            Some(_) => {
                let text = format!(
                    "{MAX_HOLDS_OF_A_KIND} of that kind are {} already; resume some first",
                    scope.held()
                );
                return Err(AdminReply::Conflict(text));
            }
        }
        self.apply_holds(now);
        Ok(format!("{} is {}. {remark}", scope.title(), scope.held()))
    }

    /// Shares and hosts come and go, so one that is not here now may still be meant.
    fn check_scope(&self, scope: &Scope, now: Time) -> Result<&'static str, AdminReply> {
        let unknown = |known: Vec<&str>| {
            AdminReply::NotFound(format!("there is no {scope}; known: {}", known.join(", ")))
        };
        let has_host = |name: &str| {
            self.scheduler
                .groups(now)
                .iter()
                .flat_map(|group| &group.hosts)
                .any(|host| &*host.host == name)
        };
        match scope {
            Scope::Upstream(name) if !self.servers.contains_key(name.as_str()) => {
                Err(unknown(self.servers.keys().map(|name| &**name).collect()))
            }
            Scope::Group(name) if self.settings.group(name).is_none() => {
                Err(unknown(self.settings.runner_groups.iter().map(|group| &*group.name).collect()))
            }
            Scope::Share(path) if !self.jobs.values().any(|job| self.is_in_share(job, path)) => {
                Ok("It has no job now; check the spelling.")
            }
            Scope::Host(name) if !has_host(name) => {
                Ok("No runner with that system_id is here now; check the spelling.")
            }
            _ => Ok("Running jobs go on."),
        }
    }

    fn resume(&mut self, scope: &Scope, now: Time) -> String {
        let was_held = match scope.entry(&mut self.notes.holds) {
            Some((set, name)) => set.remove(name),
            None => std::mem::take(&mut self.notes.holds.paused),
        };
        self.apply_holds(now);
        format!(
            "{} {} {}.",
            scope.title(),
            if was_held { "is no longer" } else { "was not" },
            scope.held()
        )
    }

    fn apply_holds(&mut self, now: Time) {
        self.scheduler.set_holds(self.notes.holds.clone(), now);
        self.save_notes(now);
    }
}
