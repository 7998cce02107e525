//! Where the router may go when a server sends it elsewhere. No IO.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use url::{Host, Url};

pub(super) const METADATA: &str = "it is a link-local or metadata address";
const LOOPBACK: &str = "it is the router's own machine, and is not in redirect_hosts";

/// Clouds' metadata services outside the link-local ranges: Alibaba, Azure, Oracle, AWS (two) and Google.
const METADATA_ADDRESSES: [IpAddr; 6] = [
    IpAddr::V4(Ipv4Addr::new(100, 100, 100, 200)),
    IpAddr::V4(Ipv4Addr::new(168, 63, 129, 16)),
    IpAddr::V4(Ipv4Addr::new(192, 0, 0, 192)),
    IpAddr::V6(Ipv6Addr::new(0xfd00, 0xec2, 0, 0, 0, 0, 0, 0x254)),
    IpAddr::V6(Ipv6Addr::new(0xfd00, 0xec2, 0, 0, 0, 0, 0, 0x23)),
    IpAddr::V6(Ipv6Addr::new(0xfd20, 0xce, 0, 0, 0, 0, 0, 0x254)),
];
/// Refused by name too, since behind a proxy it is the proxy that resolves them.
const METADATA_NAMES: [&str; 5] = [
    "metadata",
    "metadata.google.internal",
    "metadata.goog",
    "instance-data",
    "instance-data.ec2.internal",
];

/// An entry of `redirect_hosts`: `host`, `host:port` or `*.domain`.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct HostPattern {
    host: String,
    subdomains: bool,
    port: Option<u16>,
}

impl HostPattern {
    pub fn parse(text: &str) -> Result<Self, String> {
        let name = text.strip_prefix("*.").unwrap_or(text);
        let (host, port) = match name.rsplit_once(':').map(|(host, port)| (host, port.parse())) {
            Some((host, Ok(port))) => (host, Some(port)),
            _ => (name, None),
        };
        let host = Host::parse(host).ok().filter(|_| !host.contains('*')).ok_or_else(|| {
            format!("{text:?} is not a host; write it like \"s3.example.com\", \"minio:9000\" or \"*.amazonaws.com\"")
        })?;
        Ok(Self {
            host: host.to_string().trim_end_matches('.').to_owned(),
            subdomains: name != text,
            port,
        })
    }

    fn matches(&self, url: &Url) -> bool {
        let subdomain = host_name(url).strip_suffix(&self.host);
        subdomain.is_some_and(|subdomain| {
            if self.subdomains { subdomain.ends_with('.') } else { subdomain.is_empty() }
        }) && self.port.is_none_or(|port| url.port_or_known_default() == Some(port))
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Guard {
    /// The only hosts to follow to, if the operator named any.
    pub hosts: Option<Vec<HostPattern>>,
}

impl Guard {
    pub fn lists(&self, url: &Url) -> bool {
        self.hosts.iter().flatten().any(|pattern| pattern.matches(url))
    }

    /// Judges a URL that `upstream` named, by all that can be known without looking the name up.
    pub fn check_url(&self, url: &Url, upstream: &Url) -> Result<(), &'static str> {
        if !matches!(url.scheme(), "http" | "https") {
            return Err("it is not an HTTP address");
        }
        if METADATA_NAMES.contains(&host_name(url)) {
            return Err(METADATA);
        }
        self.check_addresses(url, upstream, known_address(url).as_slice())?;
        if self.hosts.is_some() && !self.lists(url) {
            Err("it is not in redirect_hosts")
        } else {
            Ok(())
        }
    }

    /// Judges the addresses that a URL's host stands for.
    pub fn check_addresses(
        &self,
        url: &Url,
        upstream: &Url,
        addresses: &[IpAddr],
    ) -> Result<(), &'static str> {
        let is_local = |address: &IpAddr| address.to_canonical().is_loopback();
        if addresses.iter().any(|address| is_forbidden(*address)) {
            return Err(METADATA);
        }
        // What listens on loopback trusts its callers. A server on this machine is one of them already.
        let trusts_loopback =
            self.lists(url) || known_address(upstream).as_ref().is_some_and(is_local);
        if addresses.iter().any(is_local) && !trusts_loopback { Err(LOOPBACK) } else { Ok(()) }
    }
}

/// Whether no setting lets the router connect here.
pub(super) fn is_forbidden(address: IpAddr) -> bool {
    METADATA_ADDRESSES.contains(&address)
        || address.is_multicast()
        || match address {
            IpAddr::V4(v4) => {
                v4.is_link_local() || v4.is_broadcast() || matches!(v4.octets(), [0, ..])
            }
            IpAddr::V6(v6) => {
                v6.is_unicast_link_local() || inner_v4(v6).is_some_and(|v4| is_forbidden(v4.into()))
            }
        }
}

/// The IPv4 address that a mapped, compatible, NAT64 or 6to4 address leads to.
fn inner_v4(address: Ipv6Addr) -> Option<Ipv4Addr> {
    match address.octets() {
        _ if address.is_loopback() => None,
        [0, 0x64, 0xff, 0x9b, .., a, b, c, d] | [0x20, 0x02, a, b, c, d, ..] => {
            Some(Ipv4Addr::new(a, b, c, d))
        }
        _ => address.to_ipv4(),
    }
}

fn known_address(url: &Url) -> Option<IpAddr> {
    match url.host()? {
        Host::Ipv4(address) => Some(address.into()),
        Host::Ipv6(address) => Some(address.into()),
        Host::Domain(_) => (host_name(url).rsplit('.').next() == Some("localhost"))
            .then(|| Ipv4Addr::LOCALHOST.into()),
    }
}

fn host_name(url: &Url) -> &str {
    url.host_str().unwrap_or_default().trim_end_matches('.')
}

#[cfg(test)]
mod tests {
    use super::*;

    fn guard(hosts: &[&str]) -> Guard {
        Guard { hosts: Some(hosts.iter().map(|host| HostPattern::parse(host).unwrap()).collect()) }
    }

    fn check(guard: &Guard, url: &str) -> Result<(), &'static str> {
        guard.check_url(&url.parse().unwrap(), &"https://git.test".parse().unwrap())
    }

    #[test]
    fn metadata_addresses_are_refused_in_every_spelling_and_even_if_listed() {
        for host in [
            "169.254.169.254",
            "169.254.170.2.",
            "2852039166",
            "0xA9FEA9FE",
            "0251.0376.0251.0376",
            "[::ffff:169.254.169.254]",
            "[::169.254.169.254]",
            "[64:ff9b::a9fe:a9fe]",
            "[2002:a9fe:a9fe::]",
            "[fe80::1]",
            "[fd00:ec2::254]",
            "[::]",
            "0.0.0.0",
            "100.100.100.200",
            "168.63.129.16",
            "METADATA.google.internal.",
        ] {
            for guard in [Guard::default(), guard(&[host])] {
                assert_eq!(
                    check(&guard, &format!("http://s3.test@{host}/x")),
                    Err(METADATA),
                    "{host}"
                );
            }
        }
    }

    #[test]
    fn a_name_is_refused_if_any_of_its_addresses_is() {
        let url = "https://s3.test".parse().unwrap();
        let judge = |address: [u8; 4]| {
            Guard::default().check_addresses(&url, &url, &[[10, 0, 0, 1].into(), address.into()])
        };
        assert_eq!(judge([10, 0, 0, 2]), Ok(()));
        assert_eq!(judge([169, 254, 169, 254]), Err(METADATA));
        assert_eq!(judge([127, 0, 0, 2]), Err(LOOPBACK));
    }

    #[test]
    fn loopback_is_for_a_local_server_or_a_listed_host() {
        for url in [
            "http://127.0.0.1:9000",
            "http://[::1]:9000",
            "http://[::ffff:127.0.0.1]",
            "http://a.localhost",
        ] {
            assert_eq!(check(&Guard::default(), url), Err(LOOPBACK), "{url}");
            assert_eq!(
                Guard::default()
                    .check_url(&url.parse().unwrap(), &"http://localhost".parse().unwrap()),
                Ok(())
            );
        }
        assert_eq!(check(&guard(&["[::1]:9000"]), "http://[::1]:9000"), Ok(()));
    }

    #[test]
    fn a_list_narrows_the_hosts() {
        assert_eq!(check(&Guard::default(), "http://10.1.2.3:9000/x"), Ok(()));
        assert!(check(&Guard::default(), "file:///etc/passwd").is_err());
        let narrow = guard(&["*.S3.test", "minio:9000"]);
        for url in ["https://a.b.s3.test/x", "http://minio:9000/x"] {
            assert_eq!(check(&narrow, url), Ok(()), "{url}");
        }
        for url in [
            "https://s3.test",
            "https://xs3.test",
            "https://a.s3.test.other",
            "http://minio",
            "http://xminio:9000",
        ] {
            assert!(check(&narrow, url).is_err(), "{url}");
        }
        assert!(check(&guard(&[]), "https://s3.test").is_err());
        assert!(
            ["https://s3.test", "s3.*.test", "", "a:b"]
                .iter()
                .all(|text| HostPattern::parse(text).is_err())
        );
    }
}
