//! The job that a server hands to a runner.

mod views;

use std::{fmt, time::Duration};

use indexmap::IndexMap;
use serde::{
    Deserialize, Deserializer, Serialize, Serializer,
    de::{self, DeserializeOwned},
};
use serde_json::{
    Value,
    value::{RawValue, to_raw_value},
};
pub use views::{Artifact, ArtifactsFile, Dependency, GitInfo, JobInfo, Step, Variable};

use crate::{DecodeError, JobId, Token};

type Fields = IndexMap<String, Box<RawValue>>;

/// A job, kept as the server wrote it.
///
/// Each top-level field stays unparsed JSON, so unknown fields, nulls and duplicate variables pass
/// through byte for byte, and forwarding a job costs little more than copying it. Only `id` and
/// `token` must be present. The typed readers parse their field on every call and never fail:
/// what they cannot understand reads as absent.
///
/// It deserialises from JSON only, and not inside a type that serde buffers (`flatten`,
/// `untagged`, `tag`).
#[derive(Clone)]
pub struct JobPayload {
    id: JobId,
    token: Token,
    /// Holds `id` and `token` too, to keep their place.
    fields: Fields,
}

impl JobPayload {
    /// A payload with no other field.
    pub fn new(id: JobId, token: Token) -> Self {
        let mut payload = Self { id, token: token.clone(), fields: Fields::new() };
        payload.set_id(id);
        payload.set_token(token);
        payload
    }

    pub fn parse(json: &[u8]) -> Result<Self, DecodeError> {
        Self::from_fields(serde_json::from_slice(json)?)
    }

    pub fn from_value(json: Value) -> Result<Self, DecodeError> {
        Self::from_fields(serde_json::from_value(json)?)
    }

    fn from_fields(fields: Fields) -> Result<Self, DecodeError> {
        let id = parse_id(fields.get("id").map(AsRef::as_ref))?;
        let token = parse_token(fields.get("token").map(AsRef::as_ref))?;
        Ok(Self { id, token, fields })
    }

    /// The payload as JSON, secrets included.
    pub fn to_vec(&self) -> Vec<u8> {
        const PUNCTUATION: usize = r#""":,"#.len();
        let sizes = self.fields.iter().map(|(key, raw)| key.len() + raw.get().len() + PUNCTUATION);
        let mut json = Vec::with_capacity(sizes.sum::<usize>() + 1);
        serde_json::to_writer(&mut json, &self.fields).expect("raw JSON can be written to memory");
        json
    }

    pub fn id(&self) -> JobId {
        self.id
    }

    pub fn token(&self) -> &Token {
        &self.token
    }

    pub fn set_id(&mut self, id: JobId) {
        self.insert_value("id", &id.0.into());
        self.id = id;
    }

    /// Replaces the `token` field alone, not the copies of the token in other fields.
    pub fn set_token(&mut self, token: Token) {
        self.insert_value("token", &token.expose().into());
        self.token = token;
    }

    /// A top-level field as it was written.
    pub fn raw(&self, key: &str) -> Option<&RawValue> {
        self.fields.get(key).map(AsRef::as_ref)
    }

    /// A top-level field, if it is present and is a `T`.
    pub fn get<'a, T: Deserialize<'a>>(&'a self, key: &str) -> Option<T> {
        serde_json::from_str(self.raw(key)?.get()).ok()
    }

    /// Replaces a top-level field where it stands, or adds it at the end.
    pub fn set<T: Serialize + ?Sized>(&mut self, key: &str, value: &T) -> Result<(), DecodeError> {
        self.set_raw(key, to_raw_value(value)?)
    }

    /// Like [`Self::set`]. It fails only for an `id` or a `token` of the wrong type.
    pub fn set_raw(&mut self, key: &str, value: Box<RawValue>) -> Result<(), DecodeError> {
        match key {
            "id" => self.id = parse_id(Some(&value))?,
            "token" => self.token = parse_token(Some(&value))?,
            _ => {}
        }
        self.fields.insert(key.to_owned(), value);
        Ok(())
    }

    /// Takes out a top-level field other than `id` and `token`.
    pub fn remove(&mut self, key: &str) -> Option<Box<RawValue>> {
        if matches!(key, "id" | "token") { None } else { self.fields.shift_remove(key) }
    }

    pub fn job_info(&self) -> JobInfo {
        self.get("job_info").unwrap_or_default()
    }

    pub fn git_info(&self) -> GitInfo {
        self.get("git_info").unwrap_or_default()
    }

    /// `runner_info.timeout`, unless it is 0, which leaves the choice to the runner.
    pub fn timeout(&self) -> Option<Duration> {
        let seconds = self.get::<Value>("runner_info")?.get("timeout")?.as_u64()?;
        // Capped so that adding it to an instant cannot overflow.
        (seconds > 0).then(|| Duration::from_secs(seconds.min(u32::MAX.into())))
    }

    /// Sets `runner_info.timeout` in whole seconds: at least 1, as runners read 0 as two hours.
    pub fn set_timeout(&mut self, timeout: Duration) {
        let mut info: serde_json::Map<_, _> = self.get("runner_info").unwrap_or_default();
        info.insert("timeout".to_owned(), timeout.as_secs().max(1).into());
        self.insert_value("runner_info", &info.into());
    }

    /// In order, with duplicates. A runner uses the last of each key; users can set nearly any.
    pub fn variables(&self) -> Vec<Variable> {
        self.list("variables")
    }

    pub fn steps(&self) -> Vec<Step> {
        self.list("steps")
    }

    pub fn artifacts(&self) -> Vec<Artifact> {
        self.list("artifacts")
    }

    pub fn dependencies(&self) -> Vec<Dependency> {
        self.list("dependencies")
    }

    fn list<T: DeserializeOwned>(&self, key: &str) -> Vec<T> {
        let entries: Vec<&RawValue> = self.get(key).unwrap_or_default();
        entries.into_iter().filter_map(|entry| serde_json::from_str(entry.get()).ok()).collect()
    }

    fn insert_value(&mut self, key: &str, value: &Value) {
        let raw = to_raw_value(value).expect("a JSON value can be written to memory");
        self.fields.insert(key.to_owned(), raw);
    }
}

fn parse_id(raw: Option<&RawValue>) -> Result<JobId, DecodeError> {
    raw.and_then(|raw| serde_json::from_str(raw.get()).ok()).ok_or(DecodeError::Field("id"))
}

fn parse_token(raw: Option<&RawValue>) -> Result<Token, DecodeError> {
    raw.and_then(|raw| serde_json::from_str::<Token>(raw.get()).ok())
        .filter(|token| !token.is_empty())
        .ok_or(DecodeError::Field("token"))
}

impl fmt::Debug for JobPayload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("JobPayload").field("id", &self.id).finish_non_exhaustive()
    }
}

impl Serialize for JobPayload {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.fields.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for JobPayload {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::from_fields(Fields::deserialize(deserializer)?).map_err(de::Error::custom)
    }
}

#[cfg(test)]
mod tests;
