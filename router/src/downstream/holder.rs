//! Acts for the holder of a job: asks the dispatcher for leave, calls the server, and reports back what it said.

use std::sync::Arc;

use axum::response::{IntoResponse, Response};
use ci_proto::{JobPayload, JobState, JobUpdate, Token, TokenDigest};
use url::Url;

use super::wire::Problem;
use crate::dispatch::{Answer, Command, FinalStatus, Grant, Reply, Report, Standing};
use crate::engine::Unavailable;
use crate::shared::Shared;
use crate::upstream::{JobCall, Link};

pub(super) struct Holder<'a> {
    pub router: &'a Shared,
    pub token: TokenDigest,
    pub grant: Box<Grant>,
    pub link: Arc<Link>,
    /// Whether the grant is only remembered, because the store is away.
    pub is_recalled: bool,
}

/// What a report leads to.
pub(super) enum Next<'a> {
    Act(Holder<'a>),
    /// The dispatcher has dealt with it. There is a status if that was the holder's last word.
    Settled(Option<FinalStatus>),
}

impl<'a> Holder<'a> {
    pub fn new(
        router: &'a Shared,
        token: TokenDigest,
        grant: Box<Grant>,
    ) -> Result<Holder<'a>, Problem> {
        let link = router.link(&grant.target.upstream).ok_or(Problem::Unavailable)?;
        Ok(Holder { router, token, grant, link, is_recalled: false })
    }

    pub async fn report(
        router: &'a Shared,
        token: &Token,
        job_id: Option<u64>,
        report: Report,
    ) -> Result<Next<'a>, Problem> {
        let token = token.digest();
        match router.engine.call(Command::Report { token, job_id, report }).await {
            Ok(Reply::Granted(grant)) => {
                if grant.standing != Standing::Waiting {
                    router.grants.remember(token, &grant, report != Report::Read);
                }
                Holder::new(router, token, grant).map(Next::Act)
            }
            Ok(Reply::Done) => Ok(Next::Settled(None)),
            Ok(Reply::Recorded(status)) => Ok(Next::Settled(Some(status))),
            Ok(Reply::OutOfTurn(standing)) => Err(Problem::OutOfTurn(standing)),
            Ok(Reply::Refused(status)) => Err(Problem::Refused(status)),
            Ok(_) => Err(Problem::Unavailable),
            Err(Unavailable) => Holder::recall(router, token, job_id, report).map(Next::Act),
        }
    }

    /// Results wait for the store: one could overtake log chunks that another replica spooled.
    fn recall(
        router: &'a Shared,
        token: TokenDigest,
        job_id: Option<u64>,
        report: Report,
    ) -> Result<Holder<'a>, Problem> {
        let is_safe =
            matches!(report, Report::Read | Report::Running | Report::Log | Report::Upload);
        let grant = router
            .grants
            .recall(&token, report != Report::Read)
            .filter(|grant| is_safe && job_id.is_none_or(|id| id == grant.target.job_id));
        let grant =
            Grant { reachable: true, spooled: false, ..*grant.ok_or(Problem::Unavailable)? };
        Ok(Holder { is_recalled: true, ..Holder::new(router, token, Box::new(grant))? })
    }

    /// Calls the server, unless that is known to be in vain. Returns nothing if the router has to stand in for it.
    pub async fn relay(
        &mut self,
        call: JobCall,
    ) -> Result<Option<(Answer, ci_proto::Answer)>, Problem> {
        if !self.grant.reachable {
            return Ok(None);
        }
        let Some((answer, http)) = self.link.relay(&self.grant.target, call).await else {
            return Ok(None);
        };
        let standing = match &answer {
            Answer::Taken(standing)
            | Answer::Rejected(standing)
            | Answer::LogAt { standing, .. } => *standing,
            _ => None,
        };
        let is_news = standing
            .is_some_and(|standing| standing != self.grant.standing || !self.grant.committed);
        if is_news || matches!(answer, Answer::Over(_) | Answer::Trouble(_)) {
            self.tell(answer.clone());
        }
        match answer {
            Answer::Over(status) => return Err(Problem::Refused(status)),
            Answer::Trouble(_) => self.grant.reachable = false,
            _ if standing == Some(Standing::Canceling) && !self.grant.cancels_gracefully => {
                return Err(Problem::Refused(FinalStatus::Canceled));
            }
            _ if standing == Some(Standing::Canceling) => self.grant.standing = Standing::Canceling,
            _ => {}
        }
        Ok(http.filter(|_| self.grant.reachable).map(|http| (answer, http)))
    }

    pub fn tell(&self, answer: Answer) {
        if matches!(answer, Answer::Over(_)) {
            self.router.grants.forget(&self.token);
        }
        if !self.is_recalled {
            self.router.engine.tell(Command::Relayed {
                key: self.grant.key,
                answer,
                refreshed: None,
            });
        }
    }

    /// Sends PUT `running`, which starts the job on a two-phase server. Returns the payload if the server sent a new one.
    pub async fn commit(&mut self, include_metadata: bool) -> Result<Option<JobPayload>, Problem> {
        let update = JobUpdate {
            include_metadata,
            ..JobUpdate::new(self.grant.target.job_token.clone(), JobState::Running)
        };
        let Some((Answer::Taken(standing), http)) =
            self.relay(JobCall::Update(Box::new(update))).await?
        else {
            return Ok(None);
        };
        if standing.is_none() && !self.grant.committed {
            self.tell(Answer::Taken(Some(Standing::Running)));
        }
        self.grant.committed = standing != Some(Standing::Waiting);
        let payload = include_metadata.then(|| http.payload().ok()).flatten();
        // Scripts will present the refreshed token, so it must be on record before they have it.
        if let Some(fresh) = payload
            .as_ref()
            .map(JobPayload::token)
            .filter(|fresh| **fresh != self.grant.target.job_token)
        {
            let (key, answer) = (self.grant.key, Answer::Taken(standing));
            self.router
                .engine
                .call(Command::Relayed { key, answer, refreshed: Some(fresh.digest()) })
                .await?;
        }
        Ok(payload)
    }

    /// Whether a log chunk or a result can go straight to the server. Commits first, if this call accepted the job.
    pub async fn can_bypass_store(&mut self) -> Result<bool, Problem> {
        let is_accepted = self.grant.standing != Standing::Waiting;
        if is_accepted && !self.grant.committed {
            self.commit(false).await?;
        }
        Ok(is_accepted && self.grant.committed && !self.grant.spooled)
    }
}

/// What a proxied request wants to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access {
    /// The offer's token passes, and so does the server's own.
    Read,
    /// Only the current offer's token passes.
    Upload { job: u64 },
}

/// Leave to proxy one request.
pub(crate) struct Pass {
    pub upstream: Arc<Link>,
    pub job_id: u64,
    pub server_token: Token,
    pub project: Arc<str>,
    /// The scheme, host and prefix that the payload named.
    pub server_url: Option<Url>,
}

#[derive(Debug)]
pub(crate) enum Refusal {
    Forbidden(FinalStatus),
    Unavailable,
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        match self {
            Refusal::Forbidden(status) => Problem::Refused(status).into_response(),
            Refusal::Unavailable => Problem::Unavailable.into_response(),
        }
    }
}

impl From<Problem> for Refusal {
    fn from(problem: Problem) -> Refusal {
        if let Problem::Refused(status) = problem {
            Refusal::Forbidden(status)
        } else {
            Refusal::Unavailable
        }
    }
}

impl Shared {
    /// Checks that the token belongs to a live job of this router.
    pub async fn authorize(&self, token: &Token, access: Access) -> Result<Pass, Refusal> {
        let (job_id, report) = match access {
            Access::Read => (None, Report::Read),
            Access::Upload { job } => (Some(job), Report::Upload),
        };
        let Next::Act(mut holder) = Holder::report(self, token, job_id, report).await? else {
            return Err(Refusal::Forbidden(FinalStatus::Canceled));
        };
        if report == Report::Upload {
            holder.can_bypass_store().await?;
        }
        let Grant { target, project, server_url, .. } = *holder.grant;
        let server_url = server_url.and_then(|url| url.parse().ok());
        Ok(Pass {
            upstream: holder.link,
            job_id: target.job_id,
            server_token: target.job_token,
            project,
            server_url,
        })
    }
}
