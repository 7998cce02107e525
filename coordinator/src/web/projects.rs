//! The projects that the visitor may see, all or below one group.

use askama::Template;

use super::frame::Frame;
use super::session::Visit;
use super::views::{Ago, Badge, Pager, url};
use crate::access::{self, Action};
use crate::api::{ApiError, ApiResult};
use crate::projects::Project;
use crate::store::members::Viewer;
use crate::store::{self, Order};
use crate::time;

#[derive(Template)]
#[template(path = "projects.html")]
struct Projects {
    heading: String,
    search: String,
    rows: Vec<Row>,
    pager: Pager,
    server_url: String,
}

struct Row {
    project: Project,
    /// The newest pipeline, where it leads, and when it was made.
    latest: Option<(Badge, String, Ago)>,
}

pub async fn list(visit: &Visit, below: Option<&str>) -> ApiResult {
    let (app, pager) = (&visit.app, Pager::new(visit)?);
    let namespace = match below {
        Some(path) => Some(access::namespace(app, &visit.caller, path, None).await?),
        None => None,
    };
    let search = visit.params.string("search")?.filter(|text| !text.is_empty());
    let query = store::projects::Query {
        viewer: Viewer { user: visit.user().cloned(), least_role: None, now: time::now() },
        ancestor_id: namespace.as_ref().map(|namespace| namespace.id),
        search: search.clone(),
        order: Order { column: "full_path", descending: false },
        ..Default::default()
    };
    let (projects, total) =
        store::projects::list(&app.db, &query, pager.limit(), pager.offset()).await?;
    if total == 0 && search.is_none() && visit.user().is_none() {
        return Err(ApiError::unauthorized());
    }
    let mut rows = Vec::new();
    for project in projects {
        let mut latest = None;
        if access::can(app, &visit.caller, &project, Action::ReadPipeline).await? {
            latest =
                store::pipelines::first(&app.db, &store::pipelines::Filter::of(project.id)).await?;
        }
        let latest = latest.map(|it| {
            (
                Badge::of_pipeline(&it),
                url(&project, format!("pipelines/{}", it.id)),
                Ago::new(it.created_at),
            )
        });
        rows.push(Row { project, latest });
    }
    let heading = namespace.as_ref().map_or("Projects", |namespace| &namespace.name).to_owned();
    let mut frame = Frame::new(visit, &heading).live();
    if let Some(namespace) = &namespace {
        frame = frame.below(&namespace.full_path);
    }
    frame.show(&Projects {
        heading,
        search: search.unwrap_or_default(),
        rows,
        pager: pager.of(total),
        server_url: app.external_url.clone(),
    })
}
