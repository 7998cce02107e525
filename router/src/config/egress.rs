//! The `[egress]` table.

use super::{EgressSettings, Table};

impl EgressSettings {
    pub(super) fn read(table: &Table) -> Self {
        EgressSettings { rewrite_api_url: table.get("rewrite_api_url").unwrap_or(false) }
    }
}
