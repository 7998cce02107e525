//! Register, verify, reset and unregister. A runner's identity here is its group's token, so these change nothing, and
//! none of them reaches an upstream, where it would delete or invalidate the runner that the whole fleet shares.

use axum::extract::Request;
use axum::response::Response;
use ci_proto::{Token, header};
use http::{HeaderValue, StatusCode};
use serde::Deserialize;

use super::wire::{self, Problem};
use crate::config::{GroupSettings, Settings};
use crate::shared::Shared;

#[derive(Debug, PartialEq)]
pub(super) enum Call {
    Register,
    Verify,
    ResetToken,
    Unregister,
}

#[derive(Deserialize)]
struct Credentials {
    token: Token,
}

pub(super) fn group_of<'a>(
    settings: &'a Settings,
    token: &Token,
) -> Result<&'a GroupSettings, Problem> {
    settings.runner_groups.iter().find(|group| group.token == *token).ok_or(Problem::UnknownRunner)
}

pub(super) async fn answer(
    router: &Shared,
    call: Call,
    request: Request,
) -> Result<Response, Problem> {
    let Credentials { token } = wire::parameters(request).await?;
    let settings = router.settings();
    let group = group_of(&settings, &token)?;
    let status = match call {
        Call::Unregister => return Ok(wire::empty(StatusCode::NO_CONTENT)),
        Call::Verify => StatusCode::OK,
        Call::Register | Call::ResetToken => StatusCode::CREATED,
    };
    // The official runner needs an id other than 0. With no expiry it stops trying to rotate the token.
    let id = settings.runner_groups.iter().take_while(|other| other.name != group.name).count() + 1;
    let body = serde_json::json!({ "id": id, "token": token.expose(), "token_expires_at": null });
    let mut response = wire::json(status, body.to_string());
    response.headers_mut().insert(header::TWO_PHASE_COMMIT, HeaderValue::from_static("yes"));
    Ok(response)
}
