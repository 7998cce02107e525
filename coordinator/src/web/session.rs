//! Who is visiting, and whether a form is really theirs.
//!
//! The cookie holds the access token, sealed. It is checked on every request, so revoking it ends the session, and
//! replicas need no shared state.

use askama::Template;
use axum::extract::Request;
use axum::response::{IntoResponse, Redirect, Response};
use ci_proto::Token;
use ci_proto::daemon::Sealer;
use http::{HeaderMap, Method, StatusCode, Uri, header};
use serde::{Deserialize, Serialize};

use super::address::is_local;
use super::frame::Frame;
use crate::access::scope::Purpose;
use crate::access::{self, Caller, User};
use crate::api::{ApiError, ApiResult, Params};
use crate::app::App;
use crate::time;

const COOKIE: &str = "ci_session";
const LIFETIME_SECONDS: i64 = 7 * 24 * 3600;
const FORM_LIMIT: usize = 64 << 10;

pub struct Visit {
    pub app: App,
    pub caller: Caller,
    pub params: Params,
    pub headers: HeaderMap,
    /// The path and query of the request.
    pub here: String,
    /// What this session's forms carry, and another site cannot know.
    pub form_token: String,
    /// Whether the access token's scopes allow changes.
    pub may_write: bool,
}

#[derive(Serialize, Deserialize)]
struct Session {
    token: Token,
    form_token: Token,
    until: i64,
}

impl Session {
    fn sealer(app: &App) -> anyhow::Result<Sealer> {
        Ok(Sealer::from_hex(&app.sealer.derive("sessions"))?)
    }

    fn seal(&self, app: &App) -> anyhow::Result<String> {
        Ok(hex::encode(Self::sealer(app)?.seal(&serde_json::to_vec(self)?, COOKIE.as_bytes())))
    }

    fn open(app: &App, headers: &HeaderMap) -> Option<Self> {
        let cookies =
            headers.get_all(header::COOKIE).iter().filter_map(|value| value.to_str().ok());
        let sealed = cookies
            .flat_map(|line| line.split(';'))
            .find_map(|cookie| cookie.trim().strip_prefix(COOKIE)?.strip_prefix('='))?;
        let plain =
            Self::sealer(app).ok()?.open(&hex::decode(sealed).ok()?, COOKIE.as_bytes()).ok()?;
        serde_json::from_slice(&plain).ok().filter(|session: &Self| time::now() < session.until)
    }
}

fn purpose(method: &Method) -> Purpose<'_> {
    Purpose::Request { method, route: "pages" }
}

impl Visit {
    pub async fn begin(app: App, uri: Uri, headers: HeaderMap) -> Self {
        let here = uri.path_and_query().map_or("/", |here| here.as_str()).to_owned();
        let session = Session::open(&app, &headers);
        let (caller, params) = (Caller::Anonymous, Params::default());
        let mut visit = Self {
            app,
            caller,
            params,
            headers,
            here,
            form_token: String::new(),
            may_write: false,
        };
        if let Some(session) = session
            && let Ok((user, token)) =
                access::authenticate_token(&visit.app, session.token.expose()).await
        {
            visit.caller = Caller::User(user);
            visit.form_token = session.form_token.expose().to_owned();
            visit.may_write = token.permits(purpose(&Method::POST));
        }
        visit
    }

    /// Reads the query and the form, unless another site made the browser send it.
    pub async fn read(&mut self, request: Request) -> ApiResult<()> {
        if !request.method().is_safe() && self.is_from_another_site() {
            return Err(ApiError::forbidden_because("the request came from another site"));
        }
        self.params = Params::read(request, FORM_LIMIT).await?;
        Ok(())
    }

    fn is_from_another_site(&self) -> bool {
        let header =
            |name: &str| self.headers.get(name).map(|value| value.to_str().unwrap_or_default());
        match (header("sec-fetch-site"), header("origin")) {
            (Some(site), _) => !matches!(site, "same-origin" | "none"),
            (None, Some(origin)) => {
                let is_called_host =
                    origin.split_once("://").is_some_and(|(_, host)| Some(host) == header("host"));
                !is_called_host && origin != self.app.external_url
            }
            (None, None) => false,
        }
    }

    pub fn check_form(&self) -> ApiResult<()> {
        self.caller.user()?;
        let sent = self.params.string("form_token")?.unwrap_or_default();
        // `Token` compares in constant time.
        if Token::new(sent) != Token::new(self.form_token.clone()) {
            return Err(ApiError::forbidden_because(
                "the form is from another session; reload the page",
            ));
        }
        Ok(())
    }

    pub fn check_scope(&self) -> ApiResult<()> {
        if self.may_write {
            Ok(())
        } else {
            Err(ApiError::forbidden_because("the token can only read"))
        }
    }

    pub fn user(&self) -> Option<&User> {
        self.caller.user().ok()
    }

    /// Where the form or link asked to go afterwards.
    pub fn next_page(&self) -> Option<String> {
        self.params.string("next").ok()?.filter(|next| is_local(next))
    }

    pub fn to_sign_in(&self) -> Response {
        let next: String = form_urlencoded::byte_serialize(self.here.as_bytes()).collect();
        Redirect::to(&format!("/-/sign_in?next={next}")).into_response()
    }

    fn with_cookie(&self, value: &str, seconds: i64, next: &str) -> Response {
        let secure = if self.app.external_url.starts_with("https:") { "; Secure" } else { "" };
        let cookie =
            format!("{COOKIE}={value}; Path=/; Max-Age={seconds}; HttpOnly; SameSite=Lax{secure}");
        ([(header::SET_COOKIE, cookie)], Redirect::to(next)).into_response()
    }
}

#[derive(Template)]
#[template(path = "sign_in.html")]
struct SignIn<'a> {
    next: String,
    problem: Option<&'a str>,
}

pub fn sign_in_page(visit: &Visit, problem: Option<&str>) -> ApiResult {
    let page = SignIn { next: visit.next_page().unwrap_or_else(|| "/".into()), problem };
    let mut response = Frame::new(visit, "Sign in").show(&page)?;
    if problem.is_some() {
        *response.status_mut() = StatusCode::UNAUTHORIZED;
    }
    Ok(response)
}

pub async fn sign_in(visit: &Visit) -> ApiResult {
    let secret = visit.params.string("token")?.unwrap_or_default().trim().to_owned();
    match access::authenticate_token(&visit.app, &secret).await {
        Ok((_, token)) if token.permits(purpose(&Method::GET)) => {}
        Ok(_) => return sign_in_page(visit, Some("That token needs the api or read_api scope.")),
        Err(error) if error.status.is_client_error() => {
            return sign_in_page(
                visit,
                Some("That token is unknown, expired or revoked, or its user is blocked."),
            );
        }
        Err(error) => return Err(error),
    }
    let until = time::now() + LIFETIME_SECONDS * 1000;
    let session = Session { token: Token::new(secret), form_token: Token::generate(""), until };
    Ok(visit.with_cookie(
        &session.seal(&visit.app)?,
        LIFETIME_SECONDS,
        visit.next_page().as_deref().unwrap_or("/"),
    ))
}

pub fn sign_out(visit: &Visit) -> Response {
    visit.with_cookie("", 0, "/-/sign_in")
}
