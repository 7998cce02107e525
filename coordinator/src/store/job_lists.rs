//! Pages of a project's or a pipeline's jobs, newest first.

use anyhow::Result;

use super::{Sql, Value, args, in_list, jobs};
use crate::job::Job;
use crate::processing::Status;

#[derive(Debug, Clone, Default)]
pub struct Filter {
    pub project_id: i64,
    /// Takes the place of `project_id`.
    pub pipeline_id: Option<i64>,
    /// Trigger jobs instead of those that run on a runner.
    pub bridges: bool,
    pub with_retried: bool,
    /// Any of these; all if there is none.
    pub statuses: Vec<Status>,
}

impl Filter {
    fn clauses(&self) -> (String, Vec<Value>) {
        let (column, id) =
            self.pipeline_id.map_or(("project_id", self.project_id), |id| ("pipeline_id", id));
        let mut sql = format!("WHERE {column} = $1 AND bridge = $2");
        let mut args = args![id, self.bridges];
        if !self.with_retried {
            sql += " AND NOT retried";
        }
        if !self.statuses.is_empty() {
            sql += &format!(" AND status IN ({})", in_list(3, self.statuses.len()));
            args.extend(self.statuses.iter().map(|status| Value::from(status.as_str())));
        }
        (sql, args)
    }
}

pub async fn list(db: &dyn Sql, filter: &Filter, limit: i64, offset: i64) -> Result<Vec<Job>> {
    let (clauses, mut args) = filter.clauses();
    let clauses =
        format!("{clauses} ORDER BY id DESC LIMIT ${} OFFSET ${}", args.len() + 1, args.len() + 2);
    args.extend(args![limit, offset]);
    jobs::select(db, &clauses, args).await
}

pub async fn count(db: &dyn Sql, filter: &Filter) -> Result<i64> {
    let (clauses, args) = filter.clauses();
    db.one(&format!("SELECT COUNT(*) FROM jobs {clauses}"), args).await?.at(0)
}
