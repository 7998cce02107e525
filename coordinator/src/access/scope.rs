//! What a personal access token may be used for, whatever its user may do. No IO.

use http::Method;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Scope {
    Api,
    ReadApi,
    ReadUser,
    ReadRepository,
    WriteRepository,
    CreateRunner,
}

/// What a token is presented for.
#[derive(Clone, Copy, Debug)]
pub enum Purpose<'a> {
    Fetch,
    Push,
    /// A request to the API or the pages. `route` is the pattern that it matched.
    Request {
        method: &'a Method,
        route: &'a str,
    },
}

impl Scope {
    pub fn parse(text: &str) -> Option<Self> {
        serde_json::from_value(text.into()).ok()
    }

    pub fn permits(self, purpose: Purpose<'_>) -> bool {
        match purpose {
            Purpose::Fetch => {
                matches!(self, Self::Api | Self::ReadRepository | Self::WriteRepository)
            }
            Purpose::Push => matches!(self, Self::Api | Self::WriteRepository),
            // Whoever holds a token may ask what it is, and may revoke it.
            Purpose::Request { route: "/api/v4/personal_access_tokens/self", .. } => true,
            Purpose::Request { method, route } => {
                let reads = method == Method::GET || method == Method::HEAD;
                match self {
                    Self::Api => true,
                    Self::ReadApi => reads,
                    Self::ReadUser => {
                        reads
                            && matches!(
                                route,
                                "/api/v4/user" | "/api/v4/users" | "/api/v4/users/{id}"
                            )
                    }
                    Self::ReadRepository | Self::WriteRepository => {
                        reads && route.starts_with("/api/v4/projects/{id}/repository/files/")
                    }
                    Self::CreateRunner => route == "/api/v4/user/runners",
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_scope_permits_its_own_purpose_only() {
        let request = |method, route| Purpose::Request { method, route };
        let cases = [
            (Scope::Api, Purpose::Push, true),
            (Scope::ReadApi, request(&Method::GET, "/api/v4/projects"), true),
            (Scope::ReadApi, request(&Method::POST, "/api/v4/projects"), false),
            (Scope::ReadApi, Purpose::Push, false),
            (Scope::ReadRepository, Purpose::Fetch, true),
            (Scope::ReadRepository, Purpose::Push, false),
            (
                Scope::WriteRepository,
                request(&Method::GET, "/api/v4/projects/{id}/variables"),
                false,
            ),
            (Scope::ReadUser, request(&Method::GET, "/api/v4/users/{id}/projects"), false),
            (Scope::CreateRunner, request(&Method::POST, "/api/v4/user/runners"), true),
            (
                Scope::CreateRunner,
                request(&Method::DELETE, "/api/v4/personal_access_tokens/self"),
                true,
            ),
        ];
        for (scope, purpose, expected) in cases {
            assert_eq!(scope.permits(purpose), expected, "{scope:?} {purpose:?}");
        }
    }
}
