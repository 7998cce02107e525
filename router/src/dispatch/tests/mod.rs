//! The dispatcher on a fake clock.

mod chaos;
mod model_disk;
mod model_server;
mod situations;
mod turns;

use std::sync::Arc;

use ci_proto::Token;

use super::Claimed;
use crate::config::Settings;
use crate::model::{JobFacts, Time};

const START: Time = Time(1_800_000_000_000);

fn settings(toml: &str) -> Arc<Settings> {
    Arc::new(Settings::from_toml(toml).unwrap_or_else(|errors| panic!("{errors}")))
}

fn claimed(upstream: &str, id: u64, token: Token, at: Time) -> Box<Claimed> {
    let project = format!("team-{}/app", id % 7).into();
    let facts =
        JobFacts { upstream: upstream.into(), id, project, timeout: 3600, ..JobFacts::default() };
    Box::new(Claimed {
        facts,
        server_token: token,
        server_url: None,
        at,
        repeated: false,
        payload: "{}".into(),
    })
}
