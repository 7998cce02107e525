//! A resource group lets one of a project's jobs run at a time.

use std::cmp::Reverse;

use super::{ProcessMode, Status};

/// An unfinished job of a resource group.
#[derive(Debug, Clone, Copy)]
pub struct Contender {
    pub job_id: i64,
    pub pipeline_id: i64,
    pub status: Status,
}

impl Contender {
    pub fn holds(&self) -> bool {
        use Status::*;
        matches!(self.status, Pending | WaitingForRunnerAck | Running | Canceling)
    }
}

/// The job that gets the resource now, if any.
///
/// `oldest_first` and `newest_first` keep it for a pipeline whose job is not ready yet.
pub fn admit(mode: ProcessMode, contenders: &[Contender]) -> Option<i64> {
    use Status::*;
    if contenders.iter().any(Contender::holds) {
        return None;
    }
    let ready = || contenders.iter().filter(|job| job.status == WaitingForResource);
    let upcoming = contenders
        .iter()
        .filter(|job| matches!(job.status, WaitingForResource | Created | Scheduled))
        .map(|job| job.pipeline_id);
    let turn = match mode {
        ProcessMode::Unordered => return ready().map(|job| job.job_id).min(),
        ProcessMode::NewestReadyFirst => {
            let newest = ready().min_by_key(|job| (Reverse(job.pipeline_id), job.job_id));
            return newest.map(|job| job.job_id);
        }
        ProcessMode::OldestFirst => upcoming.min()?,
        ProcessMode::NewestFirst => upcoming.max()?,
    };
    ready().filter(|job| job.pipeline_id == turn).map(|job| job.job_id).min()
}

#[cfg(test)]
mod tests {
    use super::ProcessMode::*;
    use super::Status::*;
    use super::*;

    fn contenders(jobs: &[(i64, i64, Status)]) -> Vec<Contender> {
        let contender = |&(job_id, pipeline_id, status)| Contender { job_id, pipeline_id, status };
        jobs.iter().map(contender).collect()
    }

    #[test]
    fn nobody_is_admitted_while_a_job_holds_the_resource() {
        for holder in [Pending, WaitingForRunnerAck, Running, Canceling] {
            let jobs = contenders(&[(1, 1, holder), (2, 2, WaitingForResource)]);
            assert_eq!(admit(Unordered, &jobs), None, "{holder}");
        }
    }

    #[test]
    fn ordered_modes_wait_for_the_pipeline_whose_turn_it_is() {
        let jobs = contenders(&[
            (10, 1, Created),
            (20, 2, WaitingForResource),
            (30, 3, WaitingForResource),
            (40, 4, Scheduled),
        ]);
        assert_eq!(admit(Unordered, &jobs), Some(20));
        assert_eq!(admit(NewestReadyFirst, &jobs), Some(30));
        assert_eq!(admit(OldestFirst, &jobs), None);
        assert_eq!(admit(NewestFirst, &jobs), None);
        assert_eq!(admit(OldestFirst, &jobs[1..]), Some(20));
        assert_eq!(admit(NewestFirst, &jobs[..3]), Some(30));
    }

    #[test]
    fn a_later_job_of_the_same_pipeline_does_not_block_an_earlier_one() {
        let jobs = contenders(&[(1, 1, Created), (2, 1, WaitingForResource), (3, 0, Manual)]);
        assert_eq!(admit(OldestFirst, &jobs), Some(2));
    }
}
