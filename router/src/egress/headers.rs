//! Which headers cross the router.

use http::{HeaderMap, HeaderName};

/// Requests keep only what is listed: a server trusts some headers to name the user, the client's address or the method.
const REQUEST: [&str; 7] =
    ["accept", "cache-control", "git-protocol", "pragma", "range", "user-agent", "x-request-id"];
const REQUEST_PREFIXES: [&str; 6] =
    ["accept-", "content-", "if-", "npm-", "x-checksum", "x-conan-"];

/// These describe the connection to the server, or the server's host, and would be wrong about the router's.
const NOT_IN_RESPONSES: [&str; 10] = [
    "alt-svc",
    "connection",
    "keep-alive",
    "proxy-authenticate",
    "proxy-connection",
    "set-cookie",
    "strict-transport-security",
    "trailer",
    "transfer-encoding",
    "upgrade",
];

pub(super) fn for_request(headers: &HeaderMap) -> HeaderMap {
    keep(headers, |name| {
        REQUEST.contains(&name) || REQUEST_PREFIXES.iter().any(|prefix| name.starts_with(prefix))
    })
}

pub(super) fn for_response(headers: &HeaderMap) -> HeaderMap {
    keep(headers, |name| !NOT_IN_RESPONSES.contains(&name))
}

/// What a download from object storage needs of a request.
pub(super) fn for_storage(headers: &HeaderMap) -> HeaderMap {
    keep(headers, |name| matches!(name, "range" | "user-agent") || name.starts_with("if-"))
}

fn keep(headers: &HeaderMap, wanted: fn(&str) -> bool) -> HeaderMap {
    let kept = headers.iter().filter(|(name, _)| wanted(HeaderName::as_str(name)));
    kept.map(|(name, value)| (name.clone(), value.clone())).collect()
}
