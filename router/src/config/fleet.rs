//! `[[upstreams]]` and `[[runner_groups]]`: where jobs come from and who runs them.

use std::sync::Arc;
use std::time::Duration;

use ci_proto::Token;

use super::read::{TIMEOUT, base_url};
use super::{GroupSettings, ModeSetting, Table, UpstreamSettings, parse_share_path};

const MODES: [(&str, ModeSetting); 3] = [
    ("auto", ModeSetting::Auto),
    ("two_phase", ModeSetting::TwoPhase),
    ("immediate", ModeSetting::Immediate),
];

pub(super) fn upstreams(root: &Table) -> Vec<UpstreamSettings> {
    let mut upstreams: Vec<(usize, UpstreamSettings)> = Vec::new();
    for table in required_tables(root, "upstreams", "a name, a url and a token") {
        let Some(upstream) = upstream(&table) else { continue };
        if let Some((line, _)) = upstreams.iter().find(|(_, other)| other.name == upstream.name) {
            table.error("name", format!("the upstream on line {line} has this name too"));
        }
        let is_twin =
            |other: &UpstreamSettings| other.url == upstream.url && other.token == upstream.token;
        if let Some((line, _)) = upstreams.iter().find(|(_, other)| is_twin(other)) {
            table.secret_error(
                "token",
                format!("the upstream on line {line} has the same url and token"),
            );
        }
        upstreams.push((table.line(), upstream));
    }
    upstreams.into_iter().map(|(_, upstream)| upstream).collect()
}

pub(super) fn groups(root: &Table, upstreams: &[UpstreamSettings]) -> Vec<GroupSettings> {
    let names: Vec<Arc<str>> = upstreams.iter().map(|upstream| upstream.name.clone()).collect();
    let mut groups: Vec<(usize, GroupSettings)> = Vec::new();
    for table in required_tables(root, "runner_groups", "a name and a token") {
        let group = group(&table, &names);
        if let Some((line, _)) = groups.iter().find(|(_, other)| other.name == group.name) {
            table.error("name", format!("the group on line {line} has this name too"));
        }
        if let Some((line, _)) = groups.iter().find(|(_, other)| other.token == group.token) {
            let message = format!(
                "the group on line {line} has this token too, and a token tells a runner's group"
            );
            table.secret_error("token", message);
        }
        groups.push((table.line(), group));
    }
    // Its jobs would be claimed and never run.
    let is_served =
        |name: &Arc<str>| groups.iter().any(|(_, group)| group.upstreams.contains(name));
    for name in names.iter().filter(|name| !groups.is_empty() && !is_served(name)) {
        root.error("runner_groups", format!("no group takes the jobs of the upstream \"{name}\""));
    }
    groups.into_iter().map(|(_, group)| group).collect()
}

fn upstream(table: &Table) -> Option<UpstreamSettings> {
    if !table.has("url") {
        table.error("url", "is missing");
    }
    let max_held = table.within("max_held", 1..=10_000_000).unwrap_or(10_000);
    let lookahead = table.get("lookahead");
    if lookahead.is_some_and(|lookahead| lookahead > max_held) {
        table.error("lookahead", format!("is above max_held ({max_held}); raise that too"));
    }
    Some(UpstreamSettings {
        name: name(table),
        // With a stand-in for a bad address, the groups that name this upstream are still checked.
        url: base_url(table, "url")
            .or_else(|| format!("http://line-{}.invalid", table.line()).parse().ok())?,
        token: token(table),
        mode: table.choice("mode", &MODES).unwrap_or(ModeSetting::Auto),
        lookahead,
        max_held,
        keep_alive: table.within("keep_alive", TIMEOUT).unwrap_or(Duration::from_secs(30)),
        max_hold: table.within("max_hold", TIMEOUT).unwrap_or(Duration::from_mins(10)),
        path: table.parse("path", parse_share_path),
        ca_pem: table.certificates("ca_file"),
        features: table
            .parse_list("features", |text| parse_name(text).map(|name| name.to_string())),
        poll_interval: table.within("poll_interval", TIMEOUT).unwrap_or(Duration::from_secs(1)),
        claims_per_minute: table.within("claims_per_minute", 1..=100_000_000).unwrap_or(1500),
    })
}

fn group(table: &Table, upstreams: &[Arc<str>]) -> GroupSettings {
    let group = GroupSettings {
        name: name(table),
        token: token(table),
        upstreams: table
            .names("upstreams", "upstream", upstreams)
            .unwrap_or_else(|| upstreams.to_vec()),
        tags: table.parse_list("tags", parse_tag),
        run_untagged: table.get("run_untagged").unwrap_or(true),
        protected: table.get("protected").unwrap_or(false),
        spill_after: table.get("spill_after").unwrap_or_default(),
        slots: table.within("slots", 1..=u32::MAX),
    };
    if !group.run_untagged && group.tags.as_ref().is_some_and(Vec::is_empty) {
        table.error("run_untagged", "is false and tags is empty, so the group could run no job");
    }
    group
}

fn required_tables<'a>(root: &Table<'a>, key: &str, contents: &str) -> Vec<Table<'a>> {
    let tables = root.tables(key);
    if tables.is_empty() {
        root.error(key, format!("is missing: add a [[{key}]] table with {contents}"));
    }
    tables
}

fn name(table: &Table) -> Arc<str> {
    let name =
        table.require::<String>("name").and_then(|text| table.report("name", parse_name(&text)));
    name.unwrap_or_else(|| format!("(line {})", table.line()).into())
}

/// Where the token is wrong, or is not to be read, a random one stands in and equals no other.
fn token(table: &Table) -> Token {
    if table.secret_spelling("token").is_none() {
        table.error("token", "is missing (or give token_file or token_env)");
    }
    table.secret("token").unwrap_or_else(|| Token::new(hex::encode(rand::random::<[u8; 16]>())))
}

/// Names appear in addresses, metric labels and Redis keys.
pub(super) fn parse_name(text: &str) -> Result<Arc<str>, String> {
    let is_plain = text.chars().all(|c| c.is_ascii_alphanumeric() || "_-.".contains(c));
    if is_plain && (1..=64).contains(&text.len()) {
        Ok(text.into())
    } else {
        Err("expected 1 to 64 ASCII letters, digits, dots, dashes and underscores".to_owned())
    }
}

fn parse_tag(text: &str) -> Result<String, String> {
    match text.trim() {
        "" => Err("a tag is empty".to_owned()),
        tag if tag.contains(',') => {
            Err(r#"a tag cannot hold a comma; write ["linux", "docker"]"#.to_owned())
        }
        tag => Ok(tag.to_owned()),
    }
}
