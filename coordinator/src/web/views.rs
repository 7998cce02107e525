//! The small pieces that pages share. Templates escape every field.

use askama::Template;

use super::session::Visit;
use crate::api::ApiResult;
use crate::job::Job;
use crate::pipelines::Pipeline;
use crate::processing::Status;
use crate::projects::Project;
use crate::{store, time};

const PER_PAGE: i64 = 25;

#[derive(Clone, Template)]
#[template(
    source = r#"<a href="{{ url }}"{% if is_current %} aria-current="page"{% endif %}>{{ text }}</a>"#,
    ext = "html"
)]
pub struct Link {
    pub text: String,
    pub url: String,
    pub is_current: bool,
}

impl Link {
    pub fn new(text: impl Into<String>, url: impl Into<String>) -> Self {
        Self { text: text.into(), url: url.into(), is_current: false }
    }

    pub fn current_if(self, is_current: bool) -> Self {
        Self { is_current, ..self }
    }
}

/// A status, told by shape and word as well as colour.
#[derive(Clone, Template)]
#[template(path = "badge.html")]
pub struct Badge {
    pub tone: &'static str,
    pub icon: &'static str,
    pub text: String,
    pub is_icon_only: bool,
}

impl Badge {
    pub fn new(tone: &'static str, icon: &'static str, text: impl Into<String>) -> Self {
        Self { tone, icon, text: text.into(), is_icon_only: false }
    }

    pub fn of(status: Status) -> Self {
        match status {
            Status::Success => Self::new("good", "check", "passed"),
            Status::Failed => Self::new("bad", "cross", "failed"),
            Status::Running => Self::new("busy", "spin", "running"),
            Status::Canceling => Self::new("quiet", "spin", "canceling"),
            Status::Pending => Self::new("warn", "pause", "pending"),
            Status::WaitingForRunnerAck => Self::new("warn", "spin", "preparing"),
            Status::WaitingForResource => Self::new("warn", "clock", "waiting for resource"),
            Status::Scheduled => Self::new("quiet", "clock", "delayed"),
            Status::Manual => Self::new("plain", "play", "manual"),
            Status::Canceled => Self::new("quiet", "stop", "canceled"),
            Status::Skipped => Self::new("quiet", "skip", "skipped"),
            Status::Created => Self::new("quiet", "dot", "created"),
        }
    }

    pub fn of_job(job: &Job) -> Self {
        match job.status {
            Status::Failed if job.allow_failure => Self::new("warn", "alert", "failed, allowed"),
            status => Self::of(status),
        }
    }

    pub fn of_pipeline(pipeline: &Pipeline) -> Self {
        match pipeline.status {
            Status::Success if pipeline.has_warnings => {
                Self::new("warn", "alert", "passed with warnings")
            }
            Status::Manual => Self::new("plain", "play", "blocked"),
            status => Self::of(status),
        }
    }

    /// The icon alone, with the words kept for tooltips and screen readers.
    pub fn icon_for(self, name: &str) -> Self {
        Self { text: format!("{name}: {}", self.text), is_icon_only: true, ..self }
    }
}

/// A form that is one button.
#[derive(Template)]
#[template(path = "button.html")]
pub struct Button {
    pub url: String,
    pub text: &'static str,
    /// Shown instead of the text.
    pub icon: Option<&'static str>,
    pub is_primary: bool,
    pub question: Option<String>,
    pub fields: Vec<(&'static str, String)>,
}

impl Button {
    pub fn new(visit: &Visit, text: &'static str, url: String) -> Self {
        let fields = vec![("form_token", visit.form_token.clone())];
        Self { url, text, icon: None, is_primary: false, question: None, fields }
    }

    pub fn with(mut self, field: &'static str, value: impl Into<String>) -> Self {
        self.fields.push((field, value.into()));
        self
    }
}

#[derive(Template)]
#[template(
    source = r#"<time datetime="{{ exact }}" title="{{ exact }}">{{ text }}</time>"#,
    ext = "html"
)]
pub struct Ago {
    exact: String,
    text: String,
}

impl Ago {
    pub fn new(at: i64) -> Self {
        let text = match (time::now() - at) / 60_000 {
            ..1 => "just now".into(),
            minutes @ ..60 => format!("{minutes} min ago"),
            minutes @ ..2880 => format!("{} h ago", minutes / 60),
            minutes => format!("{} days ago", minutes / 1440),
        };
        Self { exact: time::iso(at), text }
    }
}

pub fn span(seconds: f64) -> String {
    match seconds as i64 {
        ..10 => format!("{seconds:.1} s"),
        whole @ ..60 => format!("{whole} s"),
        whole @ ..3600 => format!("{} min {} s", whole / 60, whole % 60),
        whole => format!("{} h {} min", whole / 3600, whole % 3600 / 60),
    }
}

#[derive(Template)]
#[template(path = "pager.html")]
pub struct Pager {
    number: i64,
    total: i64,
    /// The rest of the query, ending in `&` unless it is empty.
    query: String,
}

impl Pager {
    pub fn new(visit: &Visit) -> ApiResult<Self> {
        let number = visit.params.int("page")?.unwrap_or(1).clamp(1, 1_000_000);
        let pairs = visit.here.split_once('?').map_or("", |(_, query)| query).split('&');
        let query = pairs
            .filter(|pair| !pair.is_empty() && !pair.starts_with("page="))
            .flat_map(|pair| [pair, "&"]);
        Ok(Self { number, total: 0, query: query.collect() })
    }

    pub fn limit(&self) -> i64 {
        PER_PAGE
    }

    pub fn offset(&self) -> i64 {
        (self.number - 1) * PER_PAGE
    }

    pub fn of(self, total: i64) -> Self {
        Self { total, ..self }
    }

    fn last(&self) -> i64 {
        (self.total + PER_PAGE - 1) / PER_PAGE
    }
}

/// The path of one of a project's pages.
pub fn url(project: &Project, page: impl std::fmt::Display) -> String {
    format!("/{}/-/{page}", project.full_path)
}

pub fn commit_link(project: &Project, sha: &str) -> Link {
    Link::new(sha.get(..8).unwrap_or(sha), url(project, format!("commit/{sha}")))
}

pub async fn user_name(visit: &Visit, id: i64) -> ApiResult<String> {
    Ok(store::users::find(&visit.app.db, id).await?.map(|user| user.name).unwrap_or_default())
}

/// Links that narrow a list by one parameter. The first choice is the default.
pub fn choices(
    visit: &Visit,
    key: &str,
    options: &[(&'static str, &'static str)],
) -> ApiResult<(&'static str, Vec<Link>)> {
    let given = visit.params.string(key)?;
    let chosen =
        options.iter().find(|(value, _)| Some(*value) == given.as_deref()).or(options.first());
    let chosen = chosen.map_or("", |(value, _)| value);
    let link = |(value, text): &(&str, &str)| {
        Link::new(*text, format!("?{key}={value}")).current_if(*value == chosen)
    };
    Ok((chosen, options.iter().map(link).collect()))
}

impl askama::filters::HtmlSafe for Link {}
impl askama::filters::HtmlSafe for Badge {}
impl askama::filters::HtmlSafe for Button {}
impl askama::filters::HtmlSafe for Ago {}
impl askama::filters::HtmlSafe for Pager {}
