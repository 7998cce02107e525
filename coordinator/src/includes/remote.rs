//! Fetches a URL that any user may have chosen, without letting it reach into the server's network.

use std::error::Error;
use std::net::IpAddr;
use std::sync::OnceLock;

use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use reqwest::{Client, Response, header, redirect};
use url::{Host, Url};

use super::address::is_public;
use crate::ci_config::MAX_FILE_BYTES;

const MAX_REDIRECTS: usize = 5;

#[derive(Debug, thiserror::Error)]
#[error("requests to private addresses are not allowed without `--allow-private-includes`")]
struct PrivateAddress;

pub struct Fetcher {
    allowed: Vec<String>,
    /// Made on first use, since loading the certificates takes longer than most lints.
    guarded: OnceLock<Result<Client, String>>,
    unguarded: OnceLock<Result<Client, String>>,
}

impl Fetcher {
    pub fn new(allowed: Vec<String>) -> Self {
        Self { allowed, guarded: OnceLock::new(), unguarded: OnceLock::new() }
    }

    /// Errors name no URL, which may hold a secret.
    pub async fn get(&self, url: &str) -> Result<Vec<u8>, String> {
        let mut url = Url::parse(url).map_err(|error| error.to_string())?;
        for _ in 0..=MAX_REDIRECTS {
            let response = self.client_for(&url)?.get(url.clone()).send().await.map_err(cause)?;
            let status = response.status();
            match response.headers().get(header::LOCATION) {
                _ if status.is_success() => return body(response).await,
                Some(target) if status.is_redirection() => {
                    let target = url.join(&String::from_utf8_lossy(target.as_bytes()));
                    let target =
                        target.map_err(|error| format!("a redirect is broken: {error}"))?;
                    if url.scheme() == "https" && target.scheme() != "https" {
                        return Err("a redirect leads away from HTTPS".to_owned());
                    }
                    url = target;
                }
                _ => return Err(format!("the server answered {status}")),
            }
        }
        Err(format!("it redirects more than {MAX_REDIRECTS} times"))
    }

    /// Called for the first URL and for each redirect.
    fn client_for(&self, url: &Url) -> Result<Client, String> {
        let literal = match url.host().filter(|_| ["http", "https"].contains(&url.scheme())) {
            None => return Err("only HTTP and HTTPS addresses are allowed".to_owned()),
            Some(Host::Domain(_)) => None,
            Some(Host::Ipv4(address)) => Some(IpAddr::V4(address)),
            Some(Host::Ipv6(address)) => Some(IpAddr::V6(address)),
        };
        if self.may_be_private(url) {
            return self.unguarded.get_or_init(|| builder().build().map_err(cause)).clone();
        }
        // An address in the URL itself never meets the resolver.
        if literal.is_some_and(|address| !is_public(address)) {
            return Err(PrivateAddress.to_string());
        }
        self.guarded
            .get_or_init(|| builder().dns_resolver(PublicOnly).build().map_err(cause))
            .clone()
    }

    fn may_be_private(&self, url: &Url) -> bool {
        let host = url.host_str().unwrap_or_default();
        let with_port = format!("{host}:{}", url.port_or_known_default().unwrap_or_default());
        let names = ["true", host, &with_port];
        self.allowed
            .iter()
            .any(|entry| names.iter().any(|name| entry.trim().eq_ignore_ascii_case(name)))
    }
}

fn builder() -> reqwest::ClientBuilder {
    Client::builder()
        // A proxy would resolve the name itself, out of the guard's sight.
        .no_proxy()
        .redirect(redirect::Policy::none())
        .pool_max_idle_per_host(0)
        .user_agent(concat!("ci-coordinator/", env!("CARGO_PKG_VERSION")))
}

/// The connection uses the very addresses that were checked, so a name cannot change in between.
struct PublicOnly;

impl Resolve for PublicOnly {
    fn resolve(&self, name: Name) -> Resolving {
        Box::pin(async move {
            let addresses: Vec<_> = tokio::net::lookup_host((name.as_str(), 0)).await?.collect();
            if !addresses.iter().all(|address| is_public(address.ip())) {
                return Err(PrivateAddress.into());
            }
            Ok(Box::new(addresses.into_iter()) as Addrs)
        })
    }
}

async fn body(mut response: Response) -> Result<Vec<u8>, String> {
    let mut content = Vec::new();
    while content.len() <= MAX_FILE_BYTES
        && let Some(chunk) = response.chunk().await.map_err(cause)?
    {
        content.extend_from_slice(&chunk);
    }
    content.truncate(MAX_FILE_BYTES + 1);
    Ok(content)
}

fn cause(error: reqwest::Error) -> String {
    let error = error.without_url();
    let causes = std::iter::successors(Some(&error as &dyn Error), |error| (*error).source());
    causes.last().map(ToString::to_string).unwrap_or_default()
}
