//! The payload as one offer's holder receives it.

use std::time::Duration;

use axum::extract::Request;
use ci_proto::{JobPayload, Token};
use serde_json::Value;
use url::Url;

use super::holder::Holder;
use super::wire::Problem;
use crate::config::Settings;
use crate::egress;

/// The address by which a runner reached the router, for want of an `external_url`.
pub(super) fn called_address(settings: &Settings, request: &Request) -> Option<Box<str>> {
    let header = |name: &str| request.headers().get(name).and_then(|value| value.to_str().ok());
    let is_secure = settings.tls.is_some() || header("x-forwarded-proto") == Some("https");
    let host =
        header("host").filter(|host| settings.external_url.is_none() && host.len() <= 260)?;
    Some(format!("{}://{host}", if is_secure { "https" } else { "http" }).into())
}

impl Holder<'_> {
    /// `fresh` is a payload that the server has just sent; otherwise the stored one is used.
    pub async fn payload(
        &self,
        fresh: Option<JobPayload>,
        token: &Token,
        called: Option<&str>,
    ) -> Result<JobPayload, Problem> {
        let mut payload = match fresh {
            Some(payload) => payload,
            None => self.stored_payload().await.map_err(|error| {
                tracing::error!(
                    job_id = self.grant.target.job_id,
                    "cannot read a job's payload: {error:#}"
                );
                Problem::Unavailable
            })?,
        };
        let settings = self.router.settings();
        let own = || Url::parse(&format!("http://{}", settings.listen)).ok();
        let url = settings.external_url.clone().or_else(|| Url::parse(called?).ok()).or_else(own);
        egress::rewrite_payload(
            &mut payload,
            token,
            &url.ok_or(Problem::Unavailable)?,
            &self.link.settings,
            &settings.egress,
        );
        shorten_timeout(&mut payload, self.grant.spent);
        Ok(payload)
    }

    async fn stored_payload(&self) -> anyhow::Result<JobPayload> {
        let payload = JobPayload::parse(&self.router.store.payload(self.grant.key).await?)?;
        anyhow::ensure!(
            *payload.token() == self.grant.target.job_token,
            "it belongs to another claim"
        );
        Ok(payload)
    }
}

/// The server's deadline and the job's tokens have run since the commit, but the runner counts from now.
fn shorten_timeout(payload: &mut JobPayload, spent: Duration) {
    let Some(timeout) =
        payload.timeout().filter(|timeout| !timeout.is_zero() && spent.as_secs() > 0)
    else {
        return;
    };
    let left = timeout.as_secs().saturating_sub(spent.as_secs()).max(1);
    payload.set_timeout(Duration::from_secs(left));
    if let Some(mut steps) = payload.get::<Vec<Value>>("steps") {
        let too_long =
            |timeout: &&mut Value| timeout.as_u64().is_some_and(|seconds| seconds > left);
        steps
            .iter_mut()
            .filter_map(|step| step.get_mut("timeout"))
            .filter(too_long)
            .for_each(|timeout| *timeout = left.into());
        drop(payload.set("steps", &steps));
    }
}

/// For a runner that asks for the metadata of acceptance when the server sent none.
pub(super) fn add_started_at(payload: &mut JobPayload) {
    const KEY: &str = "CI_JOB_STARTED_AT";
    let mut variables: Vec<Value> = payload.get("variables").unwrap_or_default();
    if !variables.iter().any(|variable| variable.get("key").is_some_and(|key| key == KEY)) {
        let now = jiff::Timestamp::now().strftime("%Y-%m-%dT%H:%M:%SZ").to_string();
        variables.insert(
            0,
            serde_json::json!({ "key": KEY, "value": now, "public": true, "masked": false }),
        );
        drop(payload.set("variables", &variables));
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn the_time_held_comes_off_every_timeout() {
        let steps = json!([{"timeout": 600, "new": null}, {"timeout": 5}]);
        let job = json!({"id": 1, "token": "t", "runner_info": {"timeout": 600}, "steps": steps});
        let mut payload = JobPayload::from_value(job).unwrap();
        shorten_timeout(&mut payload, Duration::from_millis(90_500));
        assert_eq!(payload.timeout(), Some(Duration::from_secs(510)));
        assert_eq!(
            payload.get::<Value>("steps"),
            Some(json!([{"timeout": 510, "new": null}, {"timeout": 5}]))
        );
    }
}
