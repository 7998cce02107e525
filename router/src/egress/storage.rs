//! Connections to hosts that a server names, such as its object storage.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use reqwest::Client;
use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use tokio::net::lookup_host;
use url::Url;

use super::Error;
use super::guard::{self, Guard};
use crate::config::UpstreamSettings;
use crate::upstream;

const LOOKUP_TIMEOUT: Duration = Duration::from_secs(2);

/// A client for each upstream, which trusts the same certificates and cannot connect to a forbidden address.
#[derive(Default)]
pub(super) struct Clients(Mutex<HashMap<Arc<str>, (UpstreamSettings, Client)>>);

impl Clients {
    /// The client to call `url` with, if the guard lets it be called.
    pub async fn for_url(
        &self,
        url: &Url,
        upstream: &UpstreamSettings,
        guard: &Guard,
    ) -> Result<Client, Error> {
        let refused = |reason| Error::Redirect {
            host: url.host_str().unwrap_or_default().to_owned(),
            reason,
        };
        guard.check_url(url, &upstream.url).map_err(refused)?;
        guard.check_addresses(url, &upstream.url, &addresses_of(url).await).map_err(refused)?;
        let known =
            self.0.lock().get(&upstream.name).filter(|(settings, _)| settings == upstream).cloned();
        if let Some((_, client)) = known {
            return Ok(client);
        }
        // Building a client reads the system's certificates.
        let builder = upstream::http_client(upstream).dns_resolver(GuardedResolver);
        let client =
            tokio::task::spawn_blocking(move || builder.build()).await.ok().and_then(Result::ok);
        let client = client.ok_or_else(|| refused("no HTTP client can be made for it"))?;
        self.0.lock().insert(upstream.name.clone(), (upstream.clone(), client.clone()));
        Ok(client)
    }
}

/// Behind a proxy this is the only look at the addresses, and it may find none: the name need not resolve here.
async fn addresses_of(url: &Url) -> Vec<IpAddr> {
    let Some(name) = url.domain() else { return Vec::new() };
    let found = tokio::time::timeout(LOOKUP_TIMEOUT, lookup_host((name, 0))).await;
    found.into_iter().flatten().flatten().map(|address| address.ip()).collect()
}

/// Checks the very addresses that are connected to, since a name can answer differently the second time.
struct GuardedResolver;

impl Resolve for GuardedResolver {
    fn resolve(&self, name: Name) -> Resolving {
        Box::pin(async move { Ok(permitted(lookup_host((name.as_str(), 0)).await?.collect())?) })
    }
}

fn permitted(addresses: Vec<SocketAddr>) -> io::Result<Addrs> {
    if addresses.iter().any(|address| guard::is_forbidden(address.ip())) {
        return Err(io::Error::other(guard::METADATA));
    }
    Ok(Box::new(addresses.into_iter()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_resolver_hands_on_no_forbidden_address() {
        let (storage, metadata) =
            (SocketAddr::from(([10, 0, 0, 1], 0)), SocketAddr::from(([169, 254, 169, 254], 0)));
        assert_eq!(permitted(vec![storage]).unwrap().collect::<Vec<_>>(), [storage]);
        assert!(permitted(vec![storage, metadata]).is_err());
    }
}
