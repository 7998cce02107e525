//! Pages for people, rendered here and embedded in the binary. They check access with the same calls as the API.

mod address;
mod ansi;
mod commit;
mod frame;
mod graph;
mod job;
mod log;
mod merge_requests;
mod pipelines;
mod projects;
mod runners;
mod session;
mod trains;
mod views;

use axum::extract::Request;
use axum::response::{IntoResponse, Redirect, Response};
use futures_util::future::BoxFuture;
use http::{Method, StatusCode, header};

use self::address::{Address, InProject};
use self::session::Visit;
use crate::api::{ApiError, ApiResult};
use crate::app::App;

/// Answers every path outside the API and git.
pub fn serve(app: App, request: Request) -> BoxFuture<'static, Response> {
    Box::pin(respond(app, request))
}

async fn respond(app: App, request: Request) -> Response {
    let address = Address::parse(request.uri().path());
    let is_read = matches!(*request.method(), Method::GET | Method::HEAD);
    if let (Some(Address::Asset(name)), true) = (&address, is_read) {
        return frame::asset(name, request.headers());
    }
    let mut visit = Visit::begin(app, request.uri().clone(), request.headers().clone()).await;
    let outcome = match address {
        None => Err(ApiError::bare(StatusCode::NOT_FOUND)),
        Some(address) => match visit.read(request).await {
            Ok(()) if is_read => show(&visit, address).await,
            Ok(()) => act(&visit, address).await,
            Err(refusal) => Err(refusal),
        },
    };
    let mut response = outcome.unwrap_or_else(|error| match error.status.as_u16() {
        // The same for a page that is private and one that does not exist.
        401 | 404 if is_read && visit.user().is_none() => visit.to_sign_in(),
        _ => frame::error(&visit, &error),
    });
    frame::protect(response.headers_mut());
    response
        .headers_mut()
        .entry(header::CACHE_CONTROL)
        .or_insert(header::HeaderValue::from_static("no-store"));
    response
}

async fn show(visit: &Visit, address: Address) -> ApiResult {
    match address {
        Address::Home => projects::list(visit, None).await,
        Address::SignIn => session::sign_in_page(visit, None),
        Address::Runners => runners::list(visit).await,
        Address::Path(path) => match pipelines::list(visit, &path).await {
            Err(error) if error.status == StatusCode::NOT_FOUND => {
                projects::list(visit, Some(&path)).await
            }
            page => page,
        },
        Address::Project(project, page) => match page {
            InProject::Pipelines => pipelines::list(visit, &project).await,
            InProject::Pipeline(id, None) => pipelines::show(visit, &project, id).await,
            InProject::Job(id, None) => job::show(visit, &project, id).await,
            InProject::Job(id, Some(part)) => job::part(visit, &project, id, &part).await,
            InProject::MergeRequests => merge_requests::list(visit, &project).await,
            InProject::MergeRequest(iid, None) => merge_requests::show(visit, &project, iid).await,
            InProject::Trains => trains::show(visit, &project).await,
            InProject::Commit(sha) => commit::show(visit, &project, &sha).await,
            InProject::Runners => runners::of_project(visit, &project).await,
            InProject::Pipeline(..) | InProject::MergeRequest(..) => {
                Err(ApiError::bare(StatusCode::METHOD_NOT_ALLOWED))
            }
        },
        Address::SignOut | Address::Runner(..) | Address::Asset(_) => {
            Err(ApiError::bare(StatusCode::METHOD_NOT_ALLOWED))
        }
    }
}

/// Each action returns the page to go to next.
async fn act(visit: &Visit, address: Address) -> ApiResult {
    if address == Address::SignIn {
        return session::sign_in(visit).await;
    }
    visit.check_form()?;
    if address == Address::SignOut {
        return Ok(session::sign_out(visit));
    }
    visit.check_scope()?;
    let next = match address {
        Address::Runner(id, action) => runners::act(visit, id, &action).await?,
        Address::Project(project, InProject::Pipelines) => {
            pipelines::create(visit, &project).await?
        }
        Address::Project(project, InProject::Pipeline(id, Some(action))) => {
            pipelines::act(visit, &project, id, &action).await?
        }
        Address::Project(project, InProject::Job(id, Some(action))) => {
            job::act(visit, &project, id, &action).await?
        }
        Address::Project(project, InProject::MergeRequests) => {
            merge_requests::create(visit, &project).await?
        }
        Address::Project(project, InProject::MergeRequest(iid, Some(action))) => {
            merge_requests::act(visit, &project, iid, &action).await?
        }
        _ => return Err(ApiError::bare(StatusCode::METHOD_NOT_ALLOWED)),
    };
    Ok(Redirect::to(&visit.next_page().unwrap_or(next)).into_response())
}
