//! What each classic keyword becomes under the unified semantics.

use serde_json::{Value as Json, json};

use crate::ci_config::yaml::{Node, Position, Value};

/// The unified entries that take the place of `when` and `start_in`, or `None` if those can stay.
///
/// `job` is the job that a rule belongs to. A rule that no job uses is translated on its own.
pub fn entries(node: &Node, job: Option<&Node>) -> Option<Vec<(&'static str, Json)>> {
    let inherited = job.and_then(when).unwrap_or("on_success");
    let allowed = allows_failure(node)
        .or(job.map(job_allows_failure))
        .unwrap_or(when(node) == Some("manual"));
    let manual =
        if allowed { json!("manual") } else { json!({ "mode": "manual", "blocking": true }) };
    let start = match when(node) {
        Some("never") => return Some(vec![("included", json!(false))]),
        Some("manual") => manual,
        Some("delayed") => json!({ "mode": "delayed", "in": node.get("start_in")?.to_json() }),
        Some(when) if ["manual", "delayed"].contains(&inherited) => {
            return Some(vec![("when", json!(when)), ("start", json!("automatic"))]);
        }
        None if inherited == "manual" && Some(allowed) != job.map(job_allows_failure) => manual,
        _ => return None,
    };
    let mut entries = vec![("start", start)];
    if ["on_failure", "always"].contains(&inherited) {
        entries.push(("when", json!("on_success")));
    }
    // What `when: manual` on a job used to imply.
    if job.is_none() && allowed && allows_failure(node).is_none() {
        entries.push(("allow_failure", json!(true)));
    }
    Some(entries)
}

/// An entry on one line, as it would be written by hand.
pub fn inline(key: &str, value: &Json) -> String {
    match value {
        Json::Object(fields) => {
            let fields: Vec<_> = fields.iter().map(|(key, value)| inline(key, value)).collect();
            format!("{key}: {{{}}}", fields.join(", "))
        }
        Json::String(text)
            if text.chars().all(|c| c.is_ascii_alphanumeric() || "_ ".contains(c)) =>
        {
            format!("{key}: {text}")
        }
        _ => format!("{key}: {value}"),
    }
}

/// The rules in a `rules` value, with nested arrays flattened.
pub fn rules_in(node: Option<&Node>) -> Vec<&Node> {
    match node.map(|node| (node, node.value())) {
        Some((_, Value::List(items))) => {
            items.iter().flat_map(|item| rules_in(Some(item))).collect()
        }
        Some((node, Value::Map(_))) => vec![node],
        _ => Vec::new(),
    }
}

/// A job's rules, written out in the unified form.
pub fn rules(job: &Node) -> Node {
    let translate = |rule: &Node| {
        let mut json = rule.to_json();
        if let Some(object) = json.as_object_mut() {
            if let Some(entries) = entries(rule, Some(job)) {
                object.retain(|key, _| key != "when" && key != "start_in");
                object.extend(entries.into_iter().map(|(key, value)| (key.to_owned(), value)));
            }
            object.extend(needs(rule, job).map(|needs| ("needs".to_owned(), needs.to_json())));
        }
        json
    };
    node(rules_in(job.get("rules")).into_iter().map(translate).collect())
}

/// The `needs` of a job or of its rule, without the artifacts that its `dependencies` leaves out.
/// `None` if that changes nothing.
pub fn needs(owner: &Node, job: &Node) -> Option<Node> {
    let dependencies = flattened(job.get("dependencies").filter(|node| !node.is_null())?);
    let fetches = |name: &str| {
        let endings =
            dependencies.iter().filter_map(|dependency| dependency.as_str()?.strip_prefix(name));
        endings.into_iter().any(|ending| {
            ending.is_empty()
                || ending.starts_with(": [")
                || ending.starts_with(' ') && ending.contains('/')
        })
    };
    let written = flattened(owner.get("needs").filter(|node| !node.is_null())?);
    let translate = |need: &&Node| {
        let name = need.get("job").unwrap_or(need).as_str().unwrap_or_default();
        if fetches(name) || need.get("project").or(need.get("pipeline")).is_some() {
            return need.to_json();
        }
        let mut json =
            if need.as_map().is_some() { need.to_json() } else { json!({ "job": name }) };
        json.as_object_mut().map(|object| object.insert("artifacts".to_owned(), json!(false)));
        json
    };
    let translated: Vec<_> = written.iter().map(translate).collect();
    let same = written.iter().zip(&translated).all(|(old, new)| old.to_json() == *new);
    (!same).then(|| node(translated.into()))
}

pub fn node(json: Json) -> Node {
    Node::from_json(&json, Position::default())
}

fn flattened(node: &Node) -> Vec<&Node> {
    node.as_list().map_or_else(|| vec![node], |items| items.iter().flat_map(flattened).collect())
}

pub fn when(node: &Node) -> Option<&str> {
    node.get("when")?.as_str()
}

fn allows_failure(node: &Node) -> Option<bool> {
    let value = node.get("allow_failure").filter(|node| !node.is_null())?.value();
    Some(matches!(value, Value::Bool(true)))
}

fn job_allows_failure(job: &Node) -> bool {
    allows_failure(job).unwrap_or(when(job) == Some("manual"))
}
