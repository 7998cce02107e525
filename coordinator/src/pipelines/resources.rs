//! Hands each free resource group to its next job.

use anyhow::Result;

use crate::app::App;
use crate::processing::{self, ProcessMode, Status};
use crate::store::{self, Sql};
use crate::time;

pub(super) const WORKER: &str = "resource_groups";

#[derive(Debug, Clone)]
pub struct ResourceGroup {
    pub id: i64,
    pub project_id: i64,
    pub key: String,
    pub process_mode: ProcessMode,
    pub created_at: i64,
    pub updated_at: i64,
}

/// Nothing records who holds a resource: the job that is pending or running does. So a crash
/// cannot leave a resource held by nobody.
pub(super) async fn admit_waiting(app: App) -> Result<()> {
    for group in store::resource_groups::with_waiting_jobs(&app.db).await? {
        // Most groups are busy, and finding that out needs no transaction.
        if next_job(&app.db, &group).await?.is_none() {
            continue;
        }
        let tx = app.db.begin().await?;
        tx.lock("resource group", group.id).await?;
        if let Some(id) = next_job(&tx, &group).await?
            && let Some(job) = store::jobs::find(&tx, id).await?
            && job.status == Status::WaitingForResource
        {
            store::jobs::transition(&tx, &job, job.moved_to(Status::Pending, time::now())).await?;
        }
        tx.commit().await?;
    }
    Ok(())
}

async fn next_job(db: &dyn Sql, group: &ResourceGroup) -> Result<Option<i64>> {
    let contenders = store::resource_groups::contenders(db, group).await?;
    Ok(processing::admit(group.process_mode, &contenders))
}
