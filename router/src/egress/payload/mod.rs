//! What changes in a job's payload, so that the job talks to the router.

use std::borrow::Cow;

use ci_proto::{JobPayload, Token};
use serde::Deserialize;
use serde_json::value::{RawValue, to_raw_value};
use serde_json::{Map, Value, json};
use url::Url;

use super::EgressSettings;
use super::addresses::{base, locate};
use super::settings::Rewrites;
use crate::config::UpstreamSettings;

/// Puts the offer's token and the router's address into a payload. Whatever cannot be read is left as it is.
///
/// `CI_JOB_TOKEN` and the registries' credentials keep the server's token, since registries know no other.
pub(crate) fn rewrite_payload(
    payload: &mut JobPayload,
    offer_token: &Token,
    router_url: &Url,
    upstream: &UpstreamSettings,
    egress: &EgressSettings,
) {
    rewrite(payload, offer_token, router_url, &upstream.url, egress.rewrites);
}

fn rewrite(
    payload: &mut JobPayload,
    token: &Token,
    router_url: &Url,
    upstream_url: &Url,
    rewrites: Rewrites,
) {
    let server_token = payload.token().clone();
    payload.set_token(token.clone());
    if let Some(mut dependencies) =
        payload.get::<Vec<Value>>("dependencies").filter(|list| !list.is_empty())
    {
        for slot in dependencies.iter_mut().filter_map(|dependency| dependency.get_mut("token")) {
            *slot = token.expose().into();
        }
        set(payload, "dependencies", &dependencies);
    }

    let git_base = with_token(router_url, token);
    let repository = rewrite_repo_url(payload, &git_base, upstream_url);
    let Some(mut variables) = Variables::read(payload) else { return };
    let router = base(router_url.as_str());
    if let Some(Repository { old_url, new_url, server_url }) = &repository {
        variables.repoint("CI_REPOSITORY_URL", Some(old_url), new_url);
        // The runner hides a secret in the log only if a masked variable holds it.
        variables.add("CI_ROUTER_OFFER_TOKEN", token.expose(), true);
        if rewrites.git_urls {
            variables.redirect_git(
                &git_base,
                &[base(server_url.as_str()), &with_token(server_url, &server_token)],
            );
        }
    }
    if rewrites.api_url {
        // The first value of a key is the server's own.
        let old_url = variables.values("CI_API_V4_URL").next().map(str::to_owned);
        variables.repoint("CI_API_V4_URL", old_url.as_deref(), &format!("{router}/api/v4"));
    }
    if rewrites.server_url {
        variables.repoint("CI_SERVER_URL", None, router);
    } else if variables.values("FF_CONCRETE").next().is_some() {
        // This flag sends artifacts to CI_SERVER_URL, where the offer's token means nothing.
        variables.add("FF_CONCRETE", "false", false);
    }
    if let Ok(list) =
        to_raw_value(&variables.entries.iter().map(|entry| &*entry.json).collect::<Vec<_>>())
    {
        set(payload, "variables", &list);
    }
}

struct Repository {
    old_url: String,
    new_url: String,
    server_url: Url,
}

fn rewrite_repo_url(
    payload: &mut JobPayload,
    git_base: &str,
    upstream_url: &Url,
) -> Option<Repository> {
    let mut git_info: Map<String, Value> = payload.get("git_info")?;
    let old_url = git_info.get("repo_url")?.as_str()?.to_owned();
    let (server_url, project) =
        locate(&old_url, payload.job_info().project_full_path.as_deref(), upstream_url)?;
    let new_url = format!("{git_base}/{project}.git");
    git_info.insert("repo_url".to_owned(), new_url.as_str().into());
    set(payload, "git_info", &git_info);
    Some(Repository { old_url, new_url, server_url })
}

fn with_token(url: &Url, token: &Token) -> String {
    let mut url = url.clone();
    // These fail only for a URL without a host.
    let _ = url.set_username("gitlab-ci-token").and(url.set_password(Some(token.expose())));
    base(url.as_str()).to_owned()
}

fn set(payload: &mut JobPayload, key: &str, value: &impl serde::Serialize) {
    if let Err(error) = payload.set(key, value) {
        tracing::warn!(%error, key, "cannot rewrite a field of the payload");
    }
}

/// The list of variables. Entries that do not change keep their bytes.
struct Variables<'a> {
    entries: Vec<Entry<'a>>,
}

struct Entry<'a> {
    json: Cow<'a, RawValue>,
    fields: Fields<'a>,
}

#[derive(Default, Deserialize)]
struct Fields<'a> {
    #[serde(borrow)]
    key: Cow<'a, str>,
    #[serde(borrow)]
    value: Cow<'a, str>,
}

impl<'a> Variables<'a> {
    fn read(payload: &'a JobPayload) -> Option<Self> {
        let entry = |json: &'a RawValue| Entry {
            json: Cow::Borrowed(json),
            fields: serde_json::from_str(json.get()).unwrap_or_default(),
        };
        Some(Self {
            entries: payload.get::<Vec<&RawValue>>("variables")?.into_iter().map(entry).collect(),
        })
    }

    fn values(&self, key: &str) -> impl Iterator<Item = &str> {
        self.entries
            .iter()
            .filter(move |entry| entry.fields.key == key)
            .map(|entry| &*entry.fields.value)
    }

    /// Gives the server's entry for `key` a new URL. The server expands references, so other values may hold the old one.
    fn repoint(&mut self, key: &str, old_url: Option<&str>, new_url: &str) {
        let own = self.entries.iter().position(|entry| entry.fields.key == key);
        let old_url = old_url.filter(|url| url.contains("://"));
        for (index, entry) in self.entries.iter_mut().enumerate() {
            if own == Some(index) {
                entry.set_value(new_url.to_owned());
            } else if let Some(old_url) = old_url.filter(|url| entry.fields.value.contains(url)) {
                entry.set_value(entry.fields.value.replace(old_url, new_url));
            }
        }
    }

    /// Makes git use `git_base` in place of each prefix, after any settings that the job passes to git in the same way.
    fn redirect_git(&mut self, git_base: &str, prefixes: &[&str]) {
        let taken: u16 = self
            .values("GIT_CONFIG_COUNT")
            .last()
            .and_then(|count| count.parse().ok())
            .unwrap_or(0);
        let taken = usize::from(taken);
        for (index, prefix) in (taken..).zip(prefixes) {
            self.add(
                &format!("GIT_CONFIG_KEY_{index}"),
                &format!("url.{git_base}/.insteadOf"),
                false,
            );
            self.add(&format!("GIT_CONFIG_VALUE_{index}"), &format!("{prefix}/"), false);
        }
        self.add("GIT_CONFIG_COUNT", &(taken + prefixes.len()).to_string(), false);
    }

    fn add(&mut self, key: &str, value: &str, masked: bool) {
        if let Ok(json) =
            to_raw_value(&json!({ "key": key, "value": value, "public": false, "masked": masked }))
        {
            self.entries.push(Entry { json: Cow::Owned(json), fields: Fields::default() });
        }
    }
}

impl Entry<'_> {
    fn set_value(&mut self, value: String) {
        let Ok(mut object) = serde_json::from_str::<Map<String, Value>>(self.json.get()) else {
            return;
        };
        object.insert("value".to_owned(), value.as_str().into());
        if let Ok(json) = to_raw_value(&object) {
            (self.json, self.fields.value) = (Cow::Owned(json), Cow::Owned(value));
        }
    }
}

#[cfg(test)]
mod tests;
