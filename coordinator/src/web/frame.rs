//! What surrounds every page: navigation, assets, errors and the headers that confine it.

use std::fmt::Display;

use askama::Template;
use axum::response::{Html, IntoResponse, Response};
use http::{HeaderMap, HeaderValue, StatusCode, header};

use super::session::Visit;
use super::views::Link;
use crate::access::{self, Action};
use crate::api::{ApiError, ApiResult};
use crate::projects::Project;

const ASSETS: [(&str, &str, &str); 3] = [
    ("pages.css", "text/css; charset=utf-8", include_str!("assets/pages.css")),
    ("pages.js", "text/javascript; charset=utf-8", include_str!("assets/pages.js")),
    ("icon.svg", "image/svg+xml", include_str!("assets/icon.svg")),
];

const POLICY: &str = "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; connect-src 'self'; \
                      form-action 'self'; base-uri 'none'; frame-ancestors 'none'";

#[derive(Template)]
#[template(path = "frame.html")]
pub struct Frame<'a> {
    visit: &'a Visit,
    title: String,
    crumbs: Vec<Link>,
    tabs: Vec<Link>,
    /// Whether the browser should keep the page's regions up to date.
    is_live: bool,
    body: String,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Tab {
    Pipelines,
    MergeRequests,
    Trains,
    Runners,
    None,
}

impl<'a> Frame<'a> {
    pub fn new(visit: &'a Visit, title: impl Into<String>) -> Self {
        Self {
            visit,
            title: title.into(),
            crumbs: Vec::new(),
            tabs: Vec::new(),
            is_live: false,
            body: String::new(),
        }
    }

    pub fn below(mut self, full_path: &str) -> Self {
        let mut path = String::new();
        for part in full_path.split('/') {
            path = format!("{path}/{part}");
            self.crumbs.push(Link::new(part, &path));
        }
        self
    }

    /// A live page of a project, with the tabs that the visitor may open.
    pub async fn in_project(
        visit: &'a Visit,
        project: &Project,
        current: Tab,
        title: impl Display,
    ) -> ApiResult<Self> {
        let mut frame = Self::new(visit, format!("{title} · {}", project.full_path))
            .below(&project.full_path)
            .live();
        for (tab, text, page, action) in [
            (Tab::Pipelines, "Pipelines", "pipelines", Action::ReadPipeline),
            (Tab::MergeRequests, "Merge requests", "merge_requests", Action::ReadMergeRequest),
            (Tab::Trains, "Merge trains", "merge_trains", Action::ReadPipeline),
            (Tab::Runners, "Runners", "runners", Action::ManageCi),
        ] {
            if access::can(&visit.app, &visit.caller, project, action).await? {
                frame.tabs.push(
                    Link::new(text, format!("/{}/-/{page}", project.full_path))
                        .current_if(tab == current),
                );
            }
        }
        Ok(frame)
    }

    pub fn live(self) -> Self {
        Self { is_live: true, ..self }
    }

    pub fn still(self) -> Self {
        Self { is_live: false, ..self }
    }

    pub fn show(mut self, body: &dyn askama::DynTemplate) -> ApiResult {
        self.body = body.dyn_render().map_err(anyhow::Error::from)?;
        Ok(Html(self.render().map_err(anyhow::Error::from)?).into_response())
    }
}

#[derive(Template)]
#[template(path = "error.html")]
struct ErrorPage {
    status: StatusCode,
    message: String,
}

pub fn error(visit: &Visit, error: &ApiError) -> Response {
    let message = match (&error.message, error.status) {
        (_, StatusCode::NOT_FOUND) => "There is no such page, or you may not see it.".into(),
        (serde_json::Value::String(text), _) => {
            text.split_once(" - ").map_or(&**text, |(_, why)| why).into()
        }
        (serde_json::Value::Object(fields), _) => {
            let faults = fields.iter().flat_map(|(field, faults)| {
                faults.as_array().into_iter().flatten().map(move |fault| (field, fault))
            });
            let line = |(field, fault): (&String, &serde_json::Value)| {
                format!(
                    "{} {}",
                    if field == "base" { "" } else { field },
                    fault.as_str().unwrap_or_default()
                )
                .trim()
                .to_owned()
            };
            faults.map(line).collect::<Vec<_>>().join("\n")
        }
        (other, _) => other.to_string(),
    };
    let page = Frame::new(visit, error.status.to_string())
        .show(&ErrorPage { status: error.status, message });
    (error.status, page).into_response()
}

pub fn asset(name: &str, request: &HeaderMap) -> Response {
    let Some((_, kind, text)) = ASSETS.iter().find(|(known, ..)| *known == name) else {
        return ApiError::bare(StatusCode::NOT_FOUND).into_response();
    };
    let tag = format!("\"{:08x}\"", crc32fast::hash(text.as_bytes()));
    if request.get(header::IF_NONE_MATCH).is_some_and(|known| *known == tag) {
        return StatusCode::NOT_MODIFIED.into_response();
    }
    (
        [(header::CONTENT_TYPE, *kind), (header::CACHE_CONTROL, "no-cache"), (header::ETAG, &tag)],
        *text,
    )
        .into_response()
}

pub fn protect(headers: &mut HeaderMap) {
    headers.insert(header::CONTENT_SECURITY_POLICY, HeaderValue::from_static(POLICY));
    headers.insert(header::REFERRER_POLICY, HeaderValue::from_static("same-origin"));
}
