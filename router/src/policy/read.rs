//! Reads and checks the `[scheduling]` section.

use std::collections::HashMap;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use super::condition::Condition;
use super::rate::Rate;
use super::rules::{Effects, Rule};
use super::settings::{
    Affinity, OnError, Placement, PolicyKind, Reservation, SchedulingSettings, ShareLimits,
    ShareSettings, SplitBy, WebhookSettings,
};
use crate::config::{GroupSettings, Table, parse_duration, parse_share_path};

const SECOND: Duration = Duration::from_secs(1);
const MILLISECOND: Duration = Duration::from_millis(1);
const MONTH: Duration = Duration::from_secs(30 * 86_400);
const MAX_STARTS: u32 = 1_000_000;
const ON_ERROR: [(&str, OnError); 2] = [("admit", OnError::Admit), ("reject", OnError::Reject)];

impl SchedulingSettings {
    pub fn read(table: &Table, groups: &[GroupSettings]) -> Self {
        let defaults = Self::default();
        let policies = [("fair_share", PolicyKind::FairShare), ("fifo", PolicyKind::Fifo)];
        let splits = [
            ("project", SplitBy::Project),
            ("user", SplitBy::User),
            ("pipeline", SplitBy::Pipeline),
        ];
        let placements = [("spread", Placement::Spread), ("pack", Placement::Pack)];
        let affinities = [
            ("none", Affinity::None),
            ("pipeline", Affinity::Pipeline),
            ("project", Affinity::Project),
        ];
        Self {
            policy: table.choice("policy", &policies).unwrap_or(defaults.policy),
            half_life: table.within("half_life", SECOND..=MONTH).unwrap_or(defaults.half_life),
            max_debt: table.get("max_debt"),
            split_by: table.choice("split_by", &splits).unwrap_or(defaults.split_by),
            aging_after: table.get("aging_after").unwrap_or(defaults.aging_after),
            aging_percent: table.within("aging_percent", 0..=50).unwrap_or(defaults.aging_percent),
            placement: table.choice("placement", &placements).unwrap_or(defaults.placement),
            affinity: table.choice("affinity", &affinities).unwrap_or(defaults.affinity),
            affinity_wait: (table.within("affinity_wait", Duration::ZERO..=SECOND * 600))
                .unwrap_or(defaults.affinity_wait),
            shares: read_shares(&table.tables("shares"), groups),
            rules: read_rules(&table.tables("rules"), groups),
            webhook: read_webhook(&table.table("webhook")),
            record_workload: table.path("record_workload"),
        }
    }
}

fn read_shares(tables: &[Table], groups: &[GroupSettings]) -> Vec<ShareSettings> {
    let mut lines = HashMap::new();
    let mut unreserved: HashMap<_, _> =
        groups.iter().filter_map(|it| Some((it.name.clone(), it.slots?))).collect();
    let mut shares = Vec::new();
    for table in tables {
        let path = required(table, "path", parse_pattern);
        let limits = ShareLimits {
            weight: table.within("weight", 0.001..=1_000_000.0),
            max_running: table.get("max_running"),
            start_rate: read_rate(table),
        };
        let reserved = read_reservation(table, groups);
        if let Some(Reservation { slots, group }) = &reserved {
            let left = unreserved.entry(group.clone()).or_default();
            if path.as_ref().is_some_and(|path| path.contains('*')) {
                table.error("reserved", "needs a path without *");
            } else if limits.max_running.is_some_and(|cap| cap < *slots) {
                table.error("reserved", "is more than max_running lets the share use");
            } else if slots > left {
                table.error(
                    "reserved",
                    format!(
                        "is more than the slots that group {group} has left to reserve ({left})"
                    ),
                );
            } else {
                *left -= slots;
            }
        }
        let Some(path) = path else { continue };
        if let Some(line) = lines.insert(path.clone(), table.line()) {
            table.error("path", format!("the share at line {line} has the same path"));
        }
        shares.push(ShareSettings { path, limits, reserved });
    }
    shares
}

fn required<T>(
    table: &Table,
    key: &'static str,
    parse: fn(&str) -> Result<T, String>,
) -> Option<T> {
    parse(&table.require::<String>(key)?).map_err(|message| table.error(key, message)).ok()
}

/// A share's path, in which whole segments may be `*`.
fn parse_pattern(text: &str) -> Result<Arc<str>, String> {
    let path = text.trim().trim_matches('/');
    for segment in path.split('/').filter(|segment| *segment != "*") {
        if segment.contains('*') {
            return Err(r#"a * stands for one whole segment, as in "team-a/*""#.to_owned());
        }
        // Anything but a whole segment would be trimmed, and then never match.
        if *parse_share_path(segment)? != *segment {
            return Err("a path has no spaces".to_owned());
        }
    }
    Ok(path.to_ascii_lowercase().into())
}

fn read_rate(table: &Table) -> Option<Rate> {
    let burst = table.within("burst", 1..=MAX_STARTS).and_then(NonZeroU32::new);
    if burst.is_some() && !table.has("start_rate") {
        table.error("burst", "has no effect without start_rate");
    }
    let (count, period) = table.parse("start_rate", parse_rate)?;
    let rate = Rate { count, period, burst: burst.unwrap_or(NonZeroU32::MIN) };
    if (period / count.get()).saturating_mul(rate.burst.get()) > MONTH * 12 {
        table.error("burst", "is more than start_rate allows in a year");
    }
    Some(rate)
}

fn parse_rate(text: &str) -> Result<(NonZeroU32, Duration), String> {
    const EXPECTED: &str =
        r#"expected a number of starts in a period, such as "10/s", "30/m" or "5/10m""#;
    let (count, period) = text.split_once('/').ok_or(EXPECTED)?;
    let count: NonZeroU32 = count.trim().parse().map_err(|_| EXPECTED)?;
    let period = match period.trim() {
        "s" | "sec" | "second" => SECOND,
        "m" | "min" | "minute" => SECOND * 60,
        "h" | "hour" => SECOND * 3600,
        "d" | "day" => SECOND * 86_400,
        other => parse_duration(other).map_err(|_| EXPECTED)?,
    };
    if count.get() > MAX_STARTS || !(MILLISECOND..=MONTH).contains(&period) {
        return Err(format!("must be at most {MAX_STARTS} starts, in a period from 1ms to 30d"));
    }
    Ok((count, period))
}

fn read_reservation(table: &Table, groups: &[GroupSettings]) -> Option<Reservation> {
    let sized: Vec<_> = groups
        .iter()
        .filter(|group| group.slots.is_some())
        .map(|group| group.name.clone())
        .collect();
    let named =
        table.parse("reserved_in", |name| match groups.iter().find(|group| &*group.name == name) {
            Some(group) if group.slots.is_some() => Ok(group.name.clone()),
            Some(_) => {
                Err("that runner group needs `slots`, as runners never report their capacity"
                    .to_owned())
            }
            None => Err("no runner group has that name".to_owned()),
        });
    if table.has("reserved_in") && !table.has("reserved") {
        table.error("reserved_in", "has no effect without reserved");
    }
    let slots = table.get::<u32>("reserved").filter(|&slots| slots > 0)?;
    if table.has("reserved_in") {
        return Some(Reservation { slots, group: named? });
    }
    match &sized[..] {
        [group] => return Some(Reservation { slots, group: group.clone() }),
        [] => table.error(
            "reserved",
            "needs a runner group with `slots`, as runners never report their capacity",
        ),
        _ => table.error(
            "reserved",
            format!("needs reserved_in, to choose among the groups {}", sized.join(", ")),
        ),
    }
    None
}

fn read_rules(tables: &[Table], groups: &[GroupSettings]) -> Vec<Rule> {
    let group_names: Vec<_> = groups.iter().map(|group| group.name.clone()).collect();
    let mut lines = HashMap::new();
    let mut rules = Vec::new();
    for (index, table) in tables.iter().enumerate() {
        let name = table.parse("name", parse_line).unwrap_or_else(|| format!("rule {}", index + 1));
        if let Some(line) = lines.insert(name.clone(), table.line()) {
            table.error("name", format!("the rule at line {line} has the same name"));
        }
        let effects = Effects {
            priority: table.get("priority"),
            share: table.parse("share", parse_share_path),
            groups: table.names("groups", "runner group", &group_names),
            reject: table.parse("reject", parse_line),
        };
        match (
            table.has("reject"),
            ["priority", "share", "groups"].into_iter().find(|key| table.has(key)),
        ) {
            (true, Some(key)) => table.error(key, "has no effect in a rule that rejects"),
            (false, None) => {
                table.error("", "the rule does nothing: give it priority, share, groups or reject")
            }
            _ => {}
        }
        // Or a job could get past a rejection by making the rule fail.
        let safe = if effects.reject.is_some() { OnError::Reject } else { OnError::Admit };
        let on_error = table.choice("on_error", &ON_ERROR).unwrap_or(safe);
        let dry_run = table.get("dry_run").unwrap_or(false);
        if let Some(condition) = required(table, "if", Condition::compile) {
            rules.push(Rule { name, condition, effects, dry_run, on_error });
        }
    }
    rules
}

fn parse_line(text: &str) -> Result<String, String> {
    let line = text.split_whitespace().collect::<Vec<_>>().join(" ");
    if line.is_empty() { Err("must not be empty".to_owned()) } else { Ok(line) }
}

fn read_webhook(table: &Table) -> Option<WebhookSettings> {
    let url = if table.is_present() { table.require("url") } else { table.get("url") };
    let token = table.secret("token");
    let timeout = table.within("timeout", MILLISECOND..=SECOND * 30).unwrap_or(SECOND * 2);
    let on_error = table.choice("on_error", &ON_ERROR).unwrap_or(OnError::Reject);
    let ca_pem = table.certificates("ca_file");
    Some(WebhookSettings { url: url?, token, timeout, on_error, ca_pem })
}
