//! Who may call the admin API.
//!
//! With `admin_token`, whoever sends it. Without one the listener is on loopback, where the danger is the operator's
//! own browser: another site's page can send requests there, or point its own name there.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use axum::extract::{ConnectInfo, Request, State};
use axum::middleware::Next;
use axum::response::Response;
use ci_proto::Token;
use ci_proto::daemon::message;
use http::header::{self, HeaderValue};
use http::uri::Authority;
use http::{HeaderMap, Method, StatusCode};

use super::Admin;

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
                      base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

#[derive(Debug, PartialEq, thiserror::Error)]
enum Denial {
    #[error("this router needs its admin token, as `Authorization: Bearer TOKEN`")]
    Token,
    #[error(
        "without admin_token, the admin listener answers only to localhost and loopback addresses"
    )]
    ForeignHost,
    #[error("another site's page may not call the admin API")]
    CrossSite,
}

pub(super) async fn guard(
    State(admin): State<Arc<Admin>>,
    request: Request,
    next: Next,
) -> Response {
    let Err(denial) = check(request.headers(), admin.router.settings().admin_token.as_ref()) else {
        return next.run(request).await;
    };
    if request.method() == Method::POST {
        let peer =
            request.extensions().get::<ConnectInfo<SocketAddr>>().map(|peer| peer.to_string());
        tracing::warn!(target: "audit", path = request.uri().path(), peer, %denial, "admin action denied");
    }
    if denial != Denial::Token {
        return message(StatusCode::FORBIDDEN, &denial.to_string());
    }
    let mut response = message(StatusCode::UNAUTHORIZED, &denial.to_string());
    response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    response
}

fn check(headers: &HeaderMap, token: Option<&Token>) -> Result<(), Denial> {
    let value = |name: &str| headers.get(name).map(|value| value.to_str().unwrap_or_default());
    let host = value("host").unwrap_or_default();
    let is_own_page = match (value("sec-fetch-site"), value("origin")) {
        (Some(site), _) => matches!(site, "same-origin" | "none"),
        // Browsers send only `Origin` to a plain HTTP address that is not loopback.
        (None, Some(origin)) => {
            origin.split_once("://").is_some_and(|(_, name)| name.eq_ignore_ascii_case(host))
        }
        (None, None) => true,
    };
    if !is_own_page {
        return Err(Denial::CrossSite);
    }
    let Some(token) = token else {
        return if is_loopback(host) { Ok(()) } else { Err(Denial::ForeignHost) };
    };
    match value("authorization").and_then(|value| value.split_once(' ')) {
        Some((scheme, given))
            if scheme.eq_ignore_ascii_case("bearer") && Token::new(given.trim()) == *token =>
        {
            Ok(())
        }
        _ => Err(Denial::Token),
    }
}

fn is_loopback(host: &str) -> bool {
    let Ok(authority) = host.parse::<Authority>() else { return false };
    let address = authority.host().trim_matches(['[', ']']).parse::<IpAddr>();
    authority.host().eq_ignore_ascii_case("localhost")
        || address.is_ok_and(|address| address.is_loopback())
}

/// Keeps every answer out of caches and of other sites' frames, and the dashboard to its own files.
pub(super) async fn harden(mut response: Response) -> Response {
    for (name, value) in [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "same-origin"),
        (header::CACHE_CONTROL, "no-store"),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

#[cfg(test)]
mod tests {
    use super::*;

    fn judge(headers: &[(&str, &str)], token: Option<&str>) -> Result<(), Denial> {
        let headers = headers
            .iter()
            .map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()))
            .collect();
        check(&headers, token.map(Token::new).as_ref())
    }

    #[test]
    fn without_a_token_only_loopback_names_pass() {
        for host in ["localhost", "LOCALHOST:8091", "127.0.0.1:8091", "[::1]:8091"] {
            assert_eq!(judge(&[("host", host)], None), Ok(()), "{host}");
        }
        for host in [
            "",
            "rebound.test:8091",
            "127.0.0.1.rebound.test",
            "localhost.rebound.test",
            "0.0.0.0:8091",
        ] {
            let headers = [("host", host), ("sec-fetch-site", "same-origin")];
            assert_eq!(judge(&headers, None), Err(Denial::ForeignHost), "{host}");
        }
    }

    #[test]
    fn other_sites_and_other_local_ports_are_refused() {
        let host = ("host", "localhost:8091");
        assert_eq!(judge(&[host, ("origin", "http://localhost:8091")], None), Ok(()));
        for header in [
            ("origin", "http://localhost:3000"),
            ("origin", "null"),
            ("sec-fetch-site", "cross-site"),
            ("sec-fetch-site", "same-site"),
        ] {
            assert_eq!(judge(&[host, header], None), Err(Denial::CrossSite), "{header:?}");
        }
    }

    #[test]
    fn a_token_that_is_set_is_needed_everywhere() {
        assert_eq!(
            judge(&[("host", "router.test"), ("authorization", "Bearer right")], Some("right")),
            Ok(())
        );
        for given in ["", "right", "Bearer wrong", "Bearer ", "Basic right"] {
            assert_eq!(
                judge(&[("host", "localhost"), ("authorization", given)], Some("right")),
                Err(Denial::Token)
            );
        }
    }
}
