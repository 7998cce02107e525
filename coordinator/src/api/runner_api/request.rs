//! `POST /jobs/request`.

use axum::Json;
use axum::extract::{Request, State};
use axum::response::IntoResponse;
use ci_proto::header::{LAST_UPDATE, PREFER, parse_prefer_wait};
use http::StatusCode;

use super::{MAX_BODY, identity};
use crate::api::{ApiError, ApiResult, Params, admit};
use crate::app::App;
use crate::queue::{Answer, Claimant};
use crate::runners::{self, Runner};

pub async fn request_job(State(app): State<App>, request: Request) -> ApiResult {
    // Boxed, so that a parked request holds none of what it took to read it.
    let (claimant, runner) = Box::pin(read(&app, request)).await?;
    let polling = (!claimant.wait.is_zero()).then_some([("gitlab-ci-builds-polling", "yes")]);
    Ok(match claimant.request(&app, runner).await? {
        Answer::Job(payload) => (StatusCode::CREATED, Json(payload)).into_response(),
        Answer::Nothing { last_update } => {
            let last_update = last_update.map(|value| [(LAST_UPDATE, value)]);
            (StatusCode::NO_CONTENT, polling, last_update, ()).into_response()
        }
        Answer::Contended => ApiError::bare(StatusCode::CONFLICT).into_response(),
    })
}

async fn read(app: &App, request: Request) -> ApiResult<(Claimant, Box<Runner>)> {
    let prefer = request.headers().get(PREFER).and_then(|value| value.to_str().ok());
    let longest = app.settings.jobs.long_poll;
    let wait = prefer.and_then(parse_prefer_wait).map_or(longest, |wait| wait.min(longest));
    let params = Params::read(request, MAX_BODY).await?;
    let (system_id, info) = (identity::system_id(&params)?, identity::info(&params)?);
    let last_update = params.string("last_update")?;

    let _permit = admit(app)?;
    let runner = identity::authenticate(app, &params).await?;
    let manager_id = runners::record_contact(app, &runner, &system_id, info.as_ref()).await?;
    let features = info.unwrap_or_default().features.enabled().collect();
    let token_digest = runner.token_digest.clone();
    Ok((Claimant { token_digest, manager_id, features, last_update, wait }, Box::new(runner)))
}
