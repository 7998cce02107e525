//! Drives the dispatcher as the engine does, with servers and runners that answer in no time.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use ci_proto::{Token, TokenDigest};

use super::server::Server;
use super::workload::Arrival;
use crate::config::{ModeSetting, Settings};
use crate::dispatch::{
    Acceptance, Answer, CallId, ClaimEnd, Claimed, Command, Dispatcher, Errand, Event, Feedback,
    Identity, Outcome, Output, Poll, Reply, Report, Snapshot, Standing, Target, Work,
};
use crate::model::{JobFacts, JobKey, Runner, Time};
use crate::policy::{Policy, PolicyKind, apply_rules, is_within};

/// Nothing is lost or silent here, so keep-alives and polls need never be repeated.
const FOR_EVER: Duration = Duration::from_secs(100 * 365 * 86_400);

/// What became of one job.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Fate {
    Started {
        at: Time,
        group: Arc<str>,
    },
    /// By a rule, or for being held too long.
    Failed,
    NeverStarted,
}

struct Replay<'a> {
    settings: Arc<Settings>,
    dispatcher: Dispatcher,
    now: Time,
    /// When a job last arrived, started or ended.
    last_change: Time,
    jobs: &'a [Arrival],
    upstream_of: Vec<Arc<str>>,
    fates: Vec<Fate>,
    arrived: usize,
    waiting: usize,
    servers: BTreeMap<Arc<str>, Server>,
    last_call: u64,
    polls: HashMap<CallId, Runner>,
    /// Each running job's end, and the poll that got it.
    running: BTreeMap<(Time, CallId), Runner>,
}

/// `jobs` are in order of arrival, and `runners` has the size of each group.
pub(super) fn replay(
    mut settings: Settings,
    policy: Option<Box<dyn Policy>>,
    runners: &[usize],
    jobs: &[Arrival],
) -> anyhow::Result<Vec<Fate>> {
    settings.dispatch.silence_timeout = FOR_EVER;
    settings.limits.max_parked_polls = usize::MAX;
    let is_fifo = settings.scheduling.policy == PolicyKind::Fifo && policy.is_none();
    let mut servers = BTreeMap::new();
    for upstream in &mut settings.upstreams {
        upstream.keep_alive = FOR_EVER;
        let two_phase = upstream.mode != ModeSetting::Immediate;
        servers.insert(upstream.name.clone(), Server::new(two_phase, two_phase && !is_fifo));
    }
    let upstream_of =
        jobs.iter().map(|job| upstream_for(&settings, job)).collect::<anyhow::Result<_>>()?;
    let (settings, now) = (Arc::new(settings), jobs.first().map_or(Time(0), |job| job.at));
    let mut replay = Replay {
        dispatcher: Dispatcher::new(settings.clone(), policy, Snapshot::default(), now),
        settings: settings.clone(),
        now,
        last_change: now,
        jobs,
        upstream_of,
        fates: vec![Fate::NeverStarted; jobs.len()],
        arrived: 0,
        waiting: 0,
        servers,
        last_call: 0,
        polls: HashMap::new(),
        running: BTreeMap::new(),
    };
    for (group, &count) in settings.runner_groups.iter().zip(runners) {
        for host in 0..count {
            replay.poll(Runner {
                group: group.name.clone(),
                host: format!("{}-{host}", group.name).into(),
            });
        }
    }
    replay.run();
    Ok(replay.fates)
}

/// The upstream that the job names; else the one whose `path` holds its project; else the first that has no path.
fn upstream_for(settings: &Settings, job: &Arrival) -> anyhow::Result<Arc<str>> {
    let (JobFacts { upstream, project, .. }, line) = (&*job.facts, job.line);
    if let Some(named) = settings.upstream(upstream) {
        return Ok(named.name.clone());
    }
    let project = project.to_ascii_lowercase();
    let holding = settings.upstreams.iter().filter(|upstream| {
        upstream.path.as_ref().is_none_or(|path| is_within(&project, &path.to_ascii_lowercase()))
    });
    let closest =
        holding.rev().max_by_key(|upstream| upstream.path.as_ref().map(|path| path.len()));
    let found = closest.or(settings.upstreams.first().filter(|_| settings.upstreams.len() == 1));
    let found = found.with_context(|| {
        format!("line {line} of the workload: no upstream's path holds {project}")
    })?;
    Ok(found.name.clone())
}

fn offer_token(poll: CallId) -> TokenDigest {
    let mut bytes = [0; 32];
    bytes[..8].copy_from_slice(&poll.0.to_le_bytes());
    TokenDigest::from_bytes(bytes)
}

impl Replay<'_> {
    fn run(&mut self) {
        // The dispatcher has timers for ever. After this long with no start, none of them will bring one.
        let patience = self
            .settings
            .runner_groups
            .iter()
            .map(|group| group.spill_after)
            .max()
            .unwrap_or_default()
            + self.settings.scheduling.longest_start_interval()
            + Duration::from_secs(3600);
        loop {
            self.end_jobs();
            self.add_jobs();
            self.settle();
            let next_end = self.running.first_key_value().map(|(&(at, _), _)| at);
            let may_help = |at: &Time| self.waiting > 0 && *at <= self.last_change + patience;
            let timer = self.dispatcher.next_deadline(self.now).filter(may_help);
            let next = [self.jobs.get(self.arrived).map(|job| job.at), next_end, timer];
            let Some(next) = next.into_iter().flatten().min() else { return };
            self.now = next;
        }
    }

    fn end_jobs(&mut self) {
        while let Some(ended) = self.running.first_entry().filter(|entry| entry.key().0 <= self.now)
        {
            let ((_, poll), runner) = ended.remove_entry();
            let outcome = Outcome { success: true, ..Outcome::default() };
            self.command(Command::SpoolResult { token: offer_token(poll), outcome });
            self.poll(runner);
            self.last_change = self.now;
        }
    }

    fn add_jobs(&mut self) {
        while let Some(job) = self.jobs.get(self.arrived).filter(|job| job.at <= self.now) {
            if let Some(server) = self.servers.get_mut(&self.upstream_of[self.arrived]) {
                server.add(&job.facts.project, self.arrived);
            }
            (self.arrived, self.waiting, self.last_change) =
                (self.arrived + 1, self.waiting + 1, self.now);
        }
        for upstream in self.servers.keys().cloned().collect::<Vec<_>>() {
            let parked = self
                .servers
                .get_mut(&upstream)
                .map_or(0, |server| std::mem::take(&mut server.parked));
            (0..parked).for_each(|_| self.claim(upstream.clone(), true));
        }
    }

    /// Answers the dispatcher until it asks for nothing more at this moment.
    fn settle(&mut self) {
        loop {
            self.dispatcher.advance(self.now);
            drop(self.dispatcher.take_changes());
            let outputs = self.dispatcher.take_outputs();
            if outputs.is_empty() {
                return;
            }
            for output in outputs {
                match output {
                    Output::Reply(call, reply) => self.on_reply(call, reply),
                    Output::Work(work) => self.on_work(work),
                    Output::Event(event) => self.on_event(event),
                }
            }
        }
    }

    fn command(&mut self, command: Command) {
        self.last_call += 1;
        self.dispatcher.handle_command(CallId(self.last_call), command, self.now);
    }

    fn feedback(&mut self, feedback: Feedback) {
        self.dispatcher.handle_feedback(feedback, self.now);
    }

    fn poll(&mut self, runner: Runner) {
        let call = CallId(self.last_call + 1);
        self.polls.insert(call, runner.clone());
        let (token, acceptance, features) =
            (offer_token(call), Acceptance::Explicit, Arc::default());
        self.command(Command::Poll(Box::new(Poll {
            token,
            runner,
            acceptance,
            features,
            wait: FOR_EVER,
        })));
    }

    fn on_reply(&mut self, call: CallId, reply: Reply) {
        let Some(runner) = self.polls.remove(&call) else { return };
        let Reply::Granted(grant) = reply else { return self.poll(runner) };
        let job = grant.target.job_id as usize;
        self.decide(job, Fate::Started { at: self.now, group: runner.group.clone() });
        self.running.insert((self.now + self.jobs[job].duration, call), runner);
        self.command(Command::Report {
            token: offer_token(call),
            job_id: None,
            report: Report::Running,
        });
        let answer = Answer::Taken(Some(Standing::Running));
        self.command(Command::Relayed { key: grant.key, answer, refreshed: None });
    }

    fn decide(&mut self, job: usize, fate: Fate) {
        if self.fates[job] == Fate::NeverStarted {
            (self.fates[job], self.waiting, self.last_change) = (fate, self.waiting - 1, self.now);
        }
    }

    fn on_event(&mut self, event: Event) {
        match event {
            Event::Failed { ticket, .. } => self.decide(ticket.facts.id as usize, Fate::Failed),
            Event::Closed { ticket, .. } => {
                if let Some(server) = self.servers.get_mut(&ticket.facts.upstream) {
                    server.finish(&ticket.facts.project);
                }
            }
            _ => {}
        }
    }

    fn on_work(&mut self, work: Work) {
        match work {
            Work::Claim { caller, last_update } => {
                self.claim(caller.upstream, last_update.is_some())
            }
            Work::Verify { caller } => {
                let two_phase =
                    self.servers.get(&caller.upstream).is_some_and(|server| server.two_phase);
                let result = Ok(Identity { two_phase, ..Identity::default() });
                self.feedback(Feedback::Verified { upstream: caller.upstream, result });
            }
            Work::Rotate { caller } => {
                self.feedback(Feedback::RotationEnded { upstream: caller.upstream, trouble: None })
            }
            Work::Errand { key, target, errand } => self.on_errand(key, &target, errand),
        }
    }

    fn claim(&mut self, upstream: Arc<str>, may_park: bool) {
        let Some(server) = self.servers.get_mut(&upstream) else { return };
        let end = match server.claim() {
            None if may_park => return server.parked += 1,
            None => ClaimEnd::Empty { last_update: Some(self.arrived.to_string()) },
            Some(job) => {
                self.command(Command::Claimed(Box::new(Claimed {
                    facts: JobFacts {
                        upstream: upstream.clone(),
                        id: job as u64,
                        ..(*self.jobs[job].facts).clone()
                    },
                    server_token: Token::new(job.to_string()),
                    server_url: None,
                    at: self.now,
                    payload: Default::default(),
                    repeated: false,
                })));
                ClaimEnd::Job
            }
        };
        self.feedback(Feedback::ClaimEnded { upstream, end, took: Duration::ZERO });
    }

    fn on_errand(&mut self, key: JobKey, target: &Target, errand: Errand) {
        let two_phase = self.servers.get(&target.upstream).is_some_and(|server| server.two_phase);
        let answer = match &errand {
            Errand::Judge(ticket) => {
                // The dispatcher knows a job by its position in the workload, but a rule sees the id that it has there.
                let id = self.jobs[target.job_id as usize].facts.id;
                let facts = Box::new(JobFacts { id, ..ticket.facts.clone() });
                let verdict =
                    apply_rules(&self.settings.scheduling.rules, &facts, &[], self.now).verdict;
                return self.feedback(Feedback::Judged {
                    key,
                    facts,
                    verdict,
                    failures: Vec::new(),
                });
            }
            Errand::KeepWaiting if !two_phase => Answer::Rejected(None),
            Errand::WriteNote { at, text } => {
                Answer::LogAt { size: at + text.len() as u64, standing: None }
            }
            _ => Answer::Taken(None),
        };
        self.feedback(Feedback::Answered { key, errand, answer });
    }
}
