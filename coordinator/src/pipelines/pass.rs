//! One transaction that brings a pipeline up to date.
//!
//! Passes are numbered, and each stamps its number on the jobs that it has seen. A pass reads
//! only the jobs that bear no stamp, or a later one than the [`Run`] kept in memory. So it does
//! not read the whole pipeline even when another replica made the passes in between.

use std::collections::HashMap;

use anyhow::{Context, Result};

use super::driver::{Kept, Slot};
use super::{Pipeline, Request, downstream, jobs, launch, resources};
use crate::app::App;
use crate::events::Event;
use crate::job::Job;
use crate::processing::{Failure, Run, Status, Step, StopReason};
use crate::store::{self, Tx};
use crate::{ci_config, time};

/// Dropping it undoes everything, and the next pass loads the pipeline afresh.
pub(super) struct Pass<'a> {
    app: &'a App,
    pub tx: Tx,
    /// A new pipeline has none, as nobody else can see it yet.
    slot: Option<Slot>,
    pub pipeline: Pipeline,
    pub run: Run,
    /// Who is acting. The jobs that they start run in their name.
    pub user_id: Option<i64>,
    pub now: i64,
    /// The rows that were read or written so far.
    rows: HashMap<i64, Job>,
}

impl<'a> Pass<'a> {
    /// The pass of a pipeline whose `rows` were just inserted in `tx`.
    pub(super) fn first(
        app: &'a App,
        tx: Tx,
        mut pipeline: Pipeline,
        plan: &[ci_config::Job],
        rows: Vec<Job>,
    ) -> Self {
        let run = Run::new(pipeline.semantics, pipeline.auto_cancel, plan);
        pipeline.pass += 1;
        let mut pass = Self::new(app, tx, None, pipeline, run);
        rows.into_iter().for_each(|job| pass.observe(job));
        pass
    }

    /// Locks a pipeline and deals with all that has happened to it. `None` if it is gone.
    pub(super) async fn begin(app: &'a App, mut slot: Slot) -> Result<Option<Self>> {
        let id = slot.pipeline_id;
        let tx = app.db.begin().await?;
        tx.lock("pipeline", id).await?;
        let Some(mut pipeline) = store::pipelines::find(&tx, id).await? else { return Ok(None) };
        let (run, missed) = match slot.take() {
            Some(Kept { run, pass }) if pass == pipeline.pass => (run, Vec::new()),
            Some(Kept { run, pass }) if pass < pipeline.pass => {
                (run, store::processing::seen_after(&tx, id, pass).await?)
            }
            _ => {
                let plan = store::processing::plan(&tx, id).await?;
                let run = Run::new(pipeline.semantics, pipeline.auto_cancel, &plan);
                (run, store::processing::latest_jobs(&tx, id).await?)
            }
        };
        pipeline.pass += 1;
        let mut pass = Self::new(app, tx, Some(slot), pipeline, run);
        missed.into_iter().for_each(|job| pass.observe(job));
        pass.take_in_changes().await?;
        pass.take_in_requests().await?;
        pass.settle().await?;
        Ok(Some(pass))
    }

    fn new(app: &'a App, tx: Tx, slot: Option<Slot>, pipeline: Pipeline, run: Run) -> Self {
        Self { app, tx, slot, pipeline, run, user_id: None, now: time::now(), rows: HashMap::new() }
    }

    async fn take_in_changes(&mut self) -> Result<()> {
        let mut failed = Vec::new();
        for job in store::processing::unseen(&self.tx, self.pipeline.id).await? {
            store::processing::stamp(&self.tx, &job, self.pipeline.pass).await?;
            self.wake_workers(&job);
            if job.status == Status::Failed && !job.retried && job.erased_at.is_none() {
                failed.push(job.clone());
            }
            self.observe(job);
        }
        for job in failed {
            self.handle_failure(&job).await?;
        }
        Ok(())
    }

    pub(super) async fn handle_failure(&mut self, job: &Job) -> Result<()> {
        let failure = Failure {
            reason: job.failure_reason.as_deref().unwrap_or_default(),
            exit_code: job.exit_code.and_then(|code| code.try_into().ok()),
            retries: job.retry_count,
        };
        if self.run.handle_failure(&job.name, failure).cancels_pipeline {
            self.cancel_children(StopReason::JobFailed).await?;
        }
        Ok(())
    }

    async fn take_in_requests(&mut self) -> Result<()> {
        for request in store::processing::take_requests(&self.tx, self.pipeline.id).await? {
            self.carry_out_steps(Run::poll_action).await?;
            match request {
                Request::Cancel { reason } => self.cancel(reason).await?,
                Request::Supersede => {
                    self.pipeline.superseded = true;
                    self.run.supersede();
                }
                Request::DownstreamChanged { job_id, reopened } => {
                    downstream::follow(self, job_id, reopened).await?;
                }
            }
        }
        Ok(())
    }

    pub(super) async fn cancel(&mut self, reason: StopReason) -> Result<()> {
        self.run.cancel(reason);
        self.cancel_children(StopReason::UpstreamCanceled).await
    }

    async fn cancel_children(&self, reason: StopReason) -> Result<()> {
        let downstream = store::pipelines::downstream_of(&self.tx, self.pipeline.id).await?;
        for child in downstream.iter().filter(|pipeline| pipeline.is_child()) {
            store::processing::request(&self.tx, child.id, Request::Cancel { reason }).await?;
        }
        Ok(())
    }

    /// For the work that a changed job may call for outside its pipeline.
    fn wake_workers(&self, job: &Job) {
        if job.resource_group.is_some() {
            self.tx.notify(Event::Wake(resources::WORKER));
        }
        if job.bridge && job.status == Status::Pending {
            self.tx.notify(Event::Wake(launch::WORKER));
        }
    }

    fn observe(&mut self, job: Job) {
        if !job.retried {
            self.run.handle_attempt(&job.name, jobs::attempt(&job));
        }
        self.rows.insert(job.id, job);
    }

    pub(super) async fn job(&self, id: i64) -> Result<Job> {
        match self.rows.get(&id) {
            Some(job) => Ok(job.clone()),
            None => store::jobs::find(&self.tx, id).await?.context("a pipeline's job is missing"),
        }
    }

    /// Changes a job, unless `change` gives `None`. It is asked again if a runner got in between.
    pub(super) async fn change(
        &mut self,
        id: i64,
        change: &(dyn Fn(&Job) -> Option<Job> + Sync),
    ) -> Result<Job> {
        let job = loop {
            let job = self.job(id).await?;
            let Some(next) = change(&job) else { break job };
            let next = Job { pass: self.pipeline.pass, ..next };
            match store::jobs::transition_quietly(&self.tx, &job, next).await? {
                Some(changed) => break changed,
                None => drop(self.rows.remove(&id)),
            }
        };
        self.wake_workers(&job);
        self.observe(job.clone());
        Ok(job)
    }

    /// Carries out every step that is due.
    pub(super) async fn settle(&mut self) -> Result<()> {
        self.carry_out_steps(Run::poll_step).await
    }

    async fn carry_out_steps(&mut self, poll: fn(&mut Run) -> Option<Step>) -> Result<()> {
        while let Some(step) = poll(&mut self.run) {
            self.carry_out(step).await?;
        }
        Ok(())
    }

    async fn carry_out(&mut self, step: Step) -> Result<()> {
        let (now, user_id) = (self.now, self.user_id);
        let moved = move |job: &Job, to: Status| {
            let next = Job { user_id: user_id.or(job.user_id), ..job.moved_to(to, now) };
            job.status.can_become(to).then_some(next)
        };
        match step {
            Step::Move { job, to } => drop(self.change(job, &|job| moved(job, to)).await?),
            Step::Schedule { job, delay_seconds } => {
                let delay = time::millis(std::time::Duration::from_secs(delay_seconds));
                let scheduled_at = Some(now.saturating_add(delay));
                self.change(job, &|job| {
                    Some(Job { scheduled_at, ..moved(job, Status::Scheduled)? })
                })
                .await?;
            }
            Step::AllowFailure { job } => {
                self.change(job, &|job| Some(Job { allow_failure: true, ..job.clone() })).await?;
            }
            Step::Cancel { job, reason } => {
                let job = self.change(job, &|job| job.canceled(reason.as_str(), now)).await?;
                // A newer commit reaches a child pipeline by itself, under the child's own rules.
                if job.bridge && reason != StopReason::NewerPipeline {
                    downstream::cancel_child(&self.tx, &job).await?;
                }
            }
            Step::Retry { job, immediate } => {
                let old = self.job(job).await?;
                let next = Job {
                    immediate,
                    user_id: user_id.or(old.user_id),
                    retry_count: old.retry_count + 1,
                    pass: self.pipeline.pass,
                    ..jobs::next_attempt(&old, now)
                };
                self.rows.remove(&old.id);
                let next = jobs::replace(&self.tx, &old, next).await?;
                self.observe(next);
            }
        }
        Ok(())
    }

    pub(super) async fn commit(mut self) -> Result<Pipeline> {
        self.settle().await?;
        let Self { app, tx, slot, mut pipeline, run, user_id, now, .. } = self;
        pipeline.superseded &= user_id.is_none();
        let before = pipeline.status;
        pipeline.follow(&run, now);
        let finished = pipeline.status.is_finished();
        let news = pipeline.status != before && (finished || before.is_finished());
        if news && finished {
            pipeline.measure(store::processing::running_periods(&tx, pipeline.id).await?);
        }
        if let (true, Some(upstream), Some(job_id)) =
            (news, pipeline.upstream_id, pipeline.upstream_job_id)
        {
            let request = Request::DownstreamChanged { job_id, reopened: before.is_finished() };
            store::processing::request(&tx, upstream, request).await?;
        }
        store::pipelines::update(&tx, &pipeline).await?;
        tx.commit().await?;

        if !finished {
            app.pipelines.keep(pipeline.id, slot, Kept { run, pass: pipeline.pass });
        } else if news {
            crate::merge::wake(app);
        }
        Ok(pipeline)
    }
}
