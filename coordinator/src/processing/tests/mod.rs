mod actions;
mod equivalence;
mod gitlab_cases;
mod semantics;

use std::collections::BTreeMap;

use super::*;
use crate::ci_config::{self, Plan};

/// A pipeline in memory: it carries out steps as the database driver does.
#[derive(Clone)]
struct Model {
    plan: Plan,
    run: Run,
    attempts: Vec<Attempt>,
    retries: Vec<i64>,
    stop_reasons: BTreeMap<String, StopReason>,
    stages: Vec<Status>,
    status: Status,
    last_id: i64,
}

impl Model {
    fn of(yaml: &str) -> Self {
        Self::new(ci_config::testing::plan(yaml))
    }

    fn new(plan: Plan) -> Self {
        let mut model = Self {
            run: Run::new(plan.semantics, plan.auto_cancel, &plan.jobs),
            attempts: vec![Attempt::default(); plan.jobs.len()],
            retries: vec![0; plan.jobs.len()],
            stop_reasons: BTreeMap::new(),
            stages: vec![Status::Created; plan.stages.len()],
            status: Status::Created,
            last_id: 0,
            plan,
        };
        (0..model.attempts.len()).for_each(|index| model.new_attempt(index, false));
        model.settle();
        model
    }

    fn index(&self, name: &str) -> usize {
        let index = self.plan.jobs.iter().position(|job| job.name == name);
        index.unwrap_or_else(|| panic!("there is no job {name}"))
    }

    fn id(&self, name: &str) -> i64 {
        self.attempts[self.index(name)].id
    }

    fn job(&self, name: &str) -> Status {
        self.attempts[self.index(name)].status
    }

    /// Every job's status, in the plan's order, and then the pipeline's.
    fn summary(&self) -> String {
        let jobs: Vec<_> = self.attempts.iter().map(|attempt| attempt.status.as_str()).collect();
        format!("{} => {}", jobs.join(" "), self.status)
    }

    fn new_attempt(&mut self, index: usize, immediate: bool) {
        self.last_id += 1;
        let allow_failure = self.plan.jobs[index].allow_failure;
        let attempt =
            Attempt { id: self.last_id, status: Status::Created, allow_failure, immediate };
        self.store(index, attempt);
    }

    fn store(&mut self, index: usize, attempt: Attempt) {
        self.attempts[index] = attempt;
        self.run.handle_attempt(&self.plan.jobs[index].name, attempt);
    }

    fn set(&mut self, index: usize, status: Status) {
        let attempt = self.attempts[index];
        assert!(attempt.status.can_become(status), "{} cannot become {status}", attempt.status);
        self.store(index, Attempt { status, ..attempt });
    }

    fn settle(&mut self) -> &mut Self {
        while let Some(step) = self.run.poll_step() {
            let (Step::Move { job, .. }
            | Step::Schedule { job, .. }
            | Step::Cancel { job, .. }
            | Step::Retry { job, .. }
            | Step::AllowFailure { job }) = step;
            let index = self.attempts.iter().position(|attempt| attempt.id == job).unwrap();
            match step {
                Step::Move { to, .. } => self.set(index, to),
                Step::Schedule { .. } => self.set(index, Status::Scheduled),
                Step::Cancel { reason, .. } => {
                    self.stop_reasons.insert(self.plan.jobs[index].name.clone(), reason);
                    self.set(index, Status::Canceled);
                }
                Step::Retry { immediate, .. } => {
                    self.retries[index] += 1;
                    self.new_attempt(index, immediate);
                }
                Step::AllowFailure { .. } => {
                    self.store(index, Attempt { allow_failure: true, ..self.attempts[index] });
                }
            }
        }
        for (shown, composite) in self.stages.iter_mut().zip(self.run.stage_statuses()) {
            *shown = next_stage_status(*shown, composite);
        }
        self.status = next_pipeline_status(self.status, self.run.status());
        self
    }

    /// Moves a job as a runner would, without settling.
    fn report(&mut self, name: &str, status: Status, reason: &str, exit_code: Option<i32>) {
        let index = self.index(name);
        self.set(index, status);
        if status == Status::Failed {
            let retries = self.retries[index];
            self.run.handle_failure(name, Failure { reason, exit_code, retries });
        }
    }

    fn start(&mut self, name: &str) -> &mut Self {
        self.report(name, Status::Running, "", None);
        self.settle()
    }

    fn succeed(&mut self, name: &str) -> &mut Self {
        self.report(name, Status::Success, "", None);
        self.settle()
    }

    fn fail(&mut self, name: &str) -> &mut Self {
        self.fail_with(name, "script_failure", Some(1))
    }

    fn fail_with(&mut self, name: &str, reason: &str, exit_code: Option<i32>) -> &mut Self {
        self.report(name, Status::Failed, reason, exit_code);
        self.settle()
    }

    fn play(&mut self, name: &str) -> &mut Self {
        self.run.play(name, self.id(name)).unwrap();
        self.settle()
    }

    fn retry(&mut self, name: &str) -> &mut Self {
        self.run.retry_job(name, self.id(name)).unwrap();
        self.settle()
    }

    fn cancel(&mut self, name: &str) -> &mut Self {
        self.run.cancel_job(self.id(name), StopReason::CanceledByUser);
        self.settle()
    }

    fn act(&mut self, action: fn(&mut Run)) -> &mut Self {
        action(&mut self.run);
        self.settle()
    }

    #[track_caller]
    fn shows(&mut self, summary: &str) -> &mut Self {
        assert_eq!(self.summary(), summary);
        self
    }
}
