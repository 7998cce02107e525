//! The `[egress]` table.

use std::time::Duration;

use super::allowlist::{Allowlist, Rule, Rules};
use super::guard::{Guard, HostPattern};
use crate::config::Table;

#[derive(Clone, Debug)]
pub(crate) struct EgressSettings {
    pub(super) rewrites: Rewrites,
    pub(super) allowlist: Allowlist,
    pub(super) guard: Guard,
    pub(super) max_transfers: usize,
    pub(super) stall_timeout: Duration,
}

/// What is pointed at the router besides the repository's URL.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Rewrites {
    /// `CI_API_V4_URL`.
    pub api_url: bool,
    /// `CI_SERVER_URL`.
    pub server_url: bool,
    /// Every URL on the server that git is given.
    pub git_urls: bool,
}

impl EgressSettings {
    pub fn read(table: &Table) -> Self {
        let rules = |key| {
            let rules = Rules::new(table.parse_list(key, Rule::parse).unwrap_or_default());
            rules.map_err(|message| table.error(key, message)).unwrap_or_default()
        };
        let stall_timeout = Duration::from_millis(100)..=Duration::from_hours(24);
        Self {
            rewrites: Rewrites {
                api_url: table.get("rewrite_api_url").unwrap_or(false),
                server_url: table.get("rewrite_server_url").unwrap_or(false),
                git_urls: table.get("rewrite_git_urls").unwrap_or(false),
            },
            allowlist: Allowlist {
                job_token_api: table.get("job_token_api").unwrap_or(true),
                allow: rules("allow"),
                deny: rules("deny"),
            },
            guard: Guard { hosts: table.parse_list("redirect_hosts", HostPattern::parse) },
            max_transfers: table.within("max_transfers", 1..=1_000_000).unwrap_or(4096),
            // As long as the official runner waits for an answer. A server can take minutes to pack a repository.
            stall_timeout: table
                .within("stall_timeout", stall_timeout)
                .unwrap_or(Duration::from_mins(10)),
        }
    }
}
