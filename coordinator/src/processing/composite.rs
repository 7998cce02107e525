//! The status of a stage or a pipeline, from the statuses of its jobs.

use super::Status;

/// How one job counts among others.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Class {
    Created,
    WaitingForResource,
    Pending,
    Running,
    Canceling,
    Success,
    /// Did not succeed, but is allowed not to.
    Warning,
    Failed,
    Canceled,
    Skipped,
    /// A manual job that nothing waits for.
    Ignored,
    Manual,
    Scheduled,
}

const CLASSES: usize = Class::Scheduled as usize + 1;

/// How many jobs of each class a set holds. Updating it costs the same for any number of jobs.
#[derive(Debug, Clone, Default)]
pub(super) struct Tally([u32; CLASSES]);

impl Tally {
    pub(super) fn add(&mut self, class: Class) {
        self.0[class as usize] += 1;
    }

    pub(super) fn replace(&mut self, old: Class, new: Class) {
        self.0[old as usize] -= 1;
        self.add(new);
    }

    pub(super) fn any(&self, class: Class) -> bool {
        self.0[class as usize] > 0
    }

    /// Whether there is nothing but `classes`, apart from ignored jobs.
    fn only(&self, classes: &[Class]) -> bool {
        let listed: u32 = classes.iter().map(|&class| self.0[class as usize]).sum();
        listed + self.0[Class::Ignored as usize] == self.0.iter().sum::<u32>()
    }

    /// GitLab's composite status. The first rule that matches wins.
    pub(super) fn status(&self) -> Status {
        use Class::*;
        if self.only(&[Skipped]) {
            if self.any(Skipped) || self.any(Ignored) { Status::Skipped } else { Status::Success }
        } else if self.only(&[Success, Skipped, Warning]) {
            Status::Success
        } else if self.only(&[Created, Warning]) {
            Status::Created
        } else if self.only(&[Canceled, Success, Skipped, Warning]) {
            Status::Canceled
        } else if self.only(&[Pending, Created, Skipped, Warning]) {
            Status::Pending
        } else if self.any(Running) || self.any(Pending) {
            Status::Running
        } else if self.any(WaitingForResource) {
            Status::WaitingForResource
        } else if self.any(Manual) {
            Status::Manual
        } else if self.any(Scheduled) {
            Status::Scheduled
        } else if self.any(Created) {
            Status::Running
        } else if self.any(Canceling) {
            Status::Canceling
        } else {
            Status::Failed
        }
    }
}

/// What a stage shows, given what it showed and the composite of its jobs.
pub fn next_stage_status(shown: Status, composite: Status) -> Status {
    if composite == Status::Created { shown } else { composite }
}

/// As for a stage, but a pipeline that has run does not go back to pending.
pub fn next_pipeline_status(shown: Status, composite: Status) -> Status {
    use Status::*;
    match (shown, composite) {
        (Running | Canceling | Success | Failed | Canceled, Pending) => Running,
        _ => next_stage_status(shown, composite),
    }
}

#[cfg(test)]
mod tests {
    use super::Class::*;
    use super::*;

    #[test]
    fn composite_status_takes_the_first_rule_that_matches() {
        let table: &[(&[Class], Status)] = &[
            (&[], Status::Success),
            (&[Skipped, Ignored], Status::Skipped),
            (&[Ignored], Status::Skipped),
            (&[Warning, Ignored, Skipped], Status::Success),
            (&[Created, Warning, Ignored], Status::Created),
            (&[Canceled, Success, Skipped, Warning], Status::Canceled),
            (&[Created, Skipped], Status::Pending),
            (&[Pending, Warning], Status::Pending),
            (&[Pending, Success], Status::Running),
            (&[Running, Failed, Manual], Status::Running),
            (&[WaitingForResource, Manual, Scheduled], Status::WaitingForResource),
            (&[Manual, Scheduled, Failed], Status::Manual),
            (&[Scheduled, Created], Status::Scheduled),
            (&[Created, Failed], Status::Running),
            (&[Created, Canceling], Status::Running),
            (&[Canceling, Canceled, Failed], Status::Canceling),
            (&[Canceled, Failed], Status::Failed),
        ];
        for (classes, expected) in table {
            let mut tally = Tally::default();
            classes.iter().for_each(|&class| tally.add(class));
            assert_eq!(tally.status(), *expected, "{classes:?}");
        }
    }

    #[test]
    fn a_pipeline_that_has_run_never_shows_pending_again() {
        assert_eq!(next_pipeline_status(Status::Failed, Status::Pending), Status::Running);
        assert_eq!(next_pipeline_status(Status::Skipped, Status::Pending), Status::Pending);
        assert_eq!(next_pipeline_status(Status::Manual, Status::Created), Status::Manual);
        assert_eq!(next_stage_status(Status::Failed, Status::Pending), Status::Pending);
    }
}
