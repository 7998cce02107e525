//! What in the router's state needs an operator's eye, in words.

use ci_proto::daemon::units::format_size;

use super::claims::ClaimLimit;
use super::views::{Status, UpstreamView};
use super::work::TroubleKind;
use crate::policy::Span;

/// Longer than the pause between calls to a server that refuses them.
const RECENT_SECONDS: f64 = 70.0;

pub(super) fn of(status: &Status) -> Vec<String> {
    let mut warnings: Vec<String> =
        status.upstreams.iter().flat_map(about_upstream).flatten().collect();
    if status.undelivered_log_bytes > status.max_spool / 2 {
        warnings.push(format!(
            "Undelivered logs take {} of max_spool = {}. At the limit, runners must keep their logs themselves.",
            format_size(status.undelivered_log_bytes),
            format_size(status.max_spool)
        ));
    }
    warnings
}

fn about_upstream(upstream: &UpstreamView) -> [Option<String>; 2] {
    let UpstreamView { name, held, lookahead, max_held, .. } = upstream;
    let recent = |kind: TroubleKind| {
        let error = upstream.last_error.as_ref()?;
        (error.kind == kind.as_str() && error.seconds_ago < RECENT_SECONDS)
            .then_some(Span(error.seconds_ago))
    };
    let health = if let Some(ago) = recent(TroubleKind::Forbidden) {
        Some(format!("Upstream {name} refused the router {ago} ago. Is its token still valid?"))
    } else if let Some(seconds) = upstream.down_seconds {
        Some(format!(
            "Upstream {name} has not answered for {}. Logs and results are kept for it.",
            Span(seconds)
        ))
    } else {
        recent(TroubleKind::Throttled)
            .map(|ago| format!("Upstream {name} throttled the router {ago} ago."))
    };
    let limit = upstream.blocked_by.map(|limit| {
        let setting = match limit {
            ClaimLimit::MaxHeld => format!("max_held = {max_held}"),
            ClaimLimit::Lookahead => format!("lookahead = {lookahead}"),
        };
        format!("Runners are idle, but {setting} blocks claims from upstream {name}: its {held} held jobs cannot run now.")
    });
    [health, limit]
}
