//! A project's merge trains.

use std::collections::BTreeMap;

use askama::Template;

use super::frame::{Frame, Tab};
use super::merge_requests::Row;
use super::pipelines::Summary;
use super::session::Visit;
use crate::access::{self, Action};
use crate::api::ApiResult;
use crate::merge;
use crate::store::merge_trains::Query;
use crate::store::{self, Order};

const MOST_RIDING: i64 = 200;
const MOST_MERGED: i64 = 10;

#[derive(Template)]
#[template(path = "trains.html")]
struct Trains {
    is_enabled: bool,
    /// The cars bound for each branch, front first.
    trains: BTreeMap<String, Vec<Row>>,
    merged: Vec<Row>,
}

pub async fn show(visit: &Visit, path: &str) -> ApiResult {
    let app = &visit.app;
    let project = access::project(app, &visit.caller, path, Action::ReadPipeline).await?;
    let mut page = Trains {
        is_enabled: project.settings.uses_merge_trains(),
        trains: BTreeMap::new(),
        merged: Vec::new(),
    };
    for (merged, limit) in [(false, MOST_RIDING), (true, MOST_MERGED)] {
        let order = Order { column: "id", descending: merged };
        let query =
            Query { project_id: project.id, target_branch: None, merged: Some(merged), order };
        for car in store::merge_trains::list(&app.db, &query, limit, 0).await?.0 {
            let mut row =
                Row::of(visit, &project, merge::load(app, car.merge_request_id).await?).await?;
            row.pipeline = None;
            if let Some(pipeline) = car.pipeline(app).await? {
                row.pipeline = Some(Summary::of(visit, &project, &pipeline).await?);
            }
            if merged {
                page.merged.push(row)
            } else {
                page.trains.entry(car.target_branch).or_default().push(row)
            }
        }
    }
    Frame::in_project(visit, &project, Tab::Trains, "Merge trains").await?.show(&page)
}
