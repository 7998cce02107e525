//! A server of either kind, reduced to the states and logs of its jobs.

use std::collections::VecDeque;

use ci_proto::Token;

use crate::dispatch::{Answer, Errand, FinalStatus, Standing, Target};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum State {
    Pending,
    Live(Standing),
    Over(FinalStatus),
}

pub struct ModelJob {
    pub state: State,
    pub token: Token,
    pub log: Vec<u8>,
    pub was_canceled: bool,
    claims: u32,
}

pub struct ModelServer {
    pub two_phase: bool,
    pub is_down: bool,
    pub rejects_logs: bool,
    pub jobs: Vec<ModelJob>,
    pub queue: VecDeque<usize>,
    pub finished: usize,
    name: &'static str,
}

impl ModelServer {
    pub fn new(name: &'static str, two_phase: bool, jobs: usize) -> ModelServer {
        let job = |_| ModelJob {
            state: State::Pending,
            token: Token::new(""),
            log: Vec::new(),
            was_canceled: false,
            claims: 0,
        };
        ModelServer {
            two_phase,
            is_down: false,
            rejects_logs: false,
            jobs: (0..jobs).map(job).collect(),
            queue: (0..jobs).collect(),
            finished: 0,
            name,
        }
    }

    pub fn claim(&mut self) -> Option<(u64, Token)> {
        let id = self.queue.pop_front()?;
        let job = &mut self.jobs[id];
        job.claims += 1;
        job.token = Token::new(format!("{}-{id}-{}", self.name, job.claims));
        job.state = State::Live(if self.two_phase { Standing::Waiting } else { Standing::Running });
        Some((id as u64, job.token.clone()))
    }

    pub fn cancel(&mut self, id: usize) {
        let job = &mut self.jobs[id];
        match job.state {
            State::Live(Standing::Waiting) => {
                job.state = State::Over(FinalStatus::Canceled);
                self.finished += 1;
            }
            State::Live(_) => job.state = State::Live(Standing::Canceling),
            _ => return,
        }
        job.was_canceled = true;
    }

    /// `chunk` is what the store holds for a log delivery.
    pub fn answer(&mut self, target: &Target, errand: &Errand, chunk: &[u8]) -> Answer {
        let job = &mut self.jobs[target.job_id as usize];
        let standing = match job.state {
            _ if job.token != target.job_token => return Answer::Over(FinalStatus::Canceled),
            State::Pending => return Answer::Over(FinalStatus::Canceled),
            State::Over(status) => return Answer::Over(status),
            State::Live(standing) => standing,
        };
        let mut append = |at: u64, bytes: &[u8]| {
            if at == job.log.len() as u64 {
                job.log.extend(bytes);
            }
            Answer::LogAt { size: job.log.len() as u64, standing: Some(standing) }
        };
        match (errand, standing) {
            (Errand::DeliverLog { .. }, _) if self.rejects_logs => Answer::Rejected(Some(standing)),
            (Errand::DeliverLog { from }, _) => append(*from, chunk),
            (Errand::WriteNote { at, text }, _) => append(*at, text.as_bytes()),
            (Errand::KeepWaiting, Standing::Waiting) => Answer::Taken(Some(standing)),
            (Errand::KeepRunning, Standing::Waiting) => {
                job.state = State::Live(Standing::Running);
                Answer::Taken(Some(Standing::Running))
            }
            (Errand::KeepRunning, _) => Answer::Taken(Some(standing)),
            (Errand::HandBack, Standing::Waiting) => {
                job.state = State::Pending;
                job.log.clear();
                self.queue.push_front(target.job_id as usize);
                Answer::Taken(None)
            }
            (Errand::Finish(outcome), _) if standing != Standing::Waiting || !outcome.success => {
                let status = outcome.status(standing == Standing::Canceling);
                job.state = State::Over(status);
                self.finished += 1;
                Answer::Over(status)
            }
            _ => Answer::Rejected(Some(standing)),
        }
    }
}
