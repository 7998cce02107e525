//! Finds the Redis primary, directly or through Sentinel.

use anyhow::{Context, Result, bail};
use percent_encoding::percent_decode_str;
use redis::sentinel::{SentinelClientBuilder, SentinelServerType};
use redis::{Client, ConnectionAddr, IntoConnectionInfo, TlsCertificates, TlsMode};

use crate::config::RedisSettings;

const SENTINEL_FORM: &str = "redis_url should look like redis+sentinel://[user:password@]host:port,host:port/name[/db][?sentinel_password=…]";

pub(super) enum Address {
    Direct(Box<Client>),
    Sentinel(Sentinels),
}

#[derive(Default)]
pub(super) struct Sentinels {
    hosts: Vec<(String, u16)>,
    name: String,
    db: i64,
    username: Option<String>,
    password: Option<String>,
    sentinel_password: Option<String>,
    tls: bool,
    ca_pem: Option<Vec<u8>>,
}

impl Address {
    /// No error quotes the URL, which may hold a password.
    pub fn parse(settings: &RedisSettings) -> Result<Address> {
        let url = settings.url.expose();
        if let Some((scheme @ ("redis+sentinel" | "rediss+sentinel"), rest)) = url.split_once("://")
        {
            let sentinels = Sentinels::parse(rest).context(SENTINEL_FORM)?;
            let (tls, ca_pem) = (scheme.starts_with("rediss"), settings.ca_pem.clone());
            return Ok(Address::Sentinel(Sentinels { tls, ca_pem, ..sentinels }));
        }
        let Ok(info) = url.into_connection_info() else {
            bail!(
                "redis_url should look like redis://[user:password@]host:port[/db], or rediss:// for TLS"
            )
        };
        let client = match &settings.ca_pem {
            Some(pem) => Client::build_with_tls(info, certificates(pem))
                .context("redis_ca_file needs a rediss:// URL")?,
            None => Client::open(info)?,
        };
        Ok(Address::Direct(Box::new(client)))
    }

    /// Sentinel is asked afresh each time, so reconnecting follows a failover.
    pub async fn primary(&self) -> Result<Client> {
        match self {
            Address::Direct(client) => Ok((**client).clone()),
            Address::Sentinel(sentinels) => {
                // All at once, so that one that hangs costs nothing.
                let asked = sentinels.hosts.iter().map(|host| Box::pin(sentinels.ask(host)));
                Ok(futures_util::future::select_ok(asked)
                    .await
                    .context("no Sentinel names a primary")?
                    .0)
            }
        }
    }
}

impl Sentinels {
    fn parse(text: &str) -> Option<Sentinels> {
        let decode = |text: &str| {
            Some(percent_decode_str(text).decode_utf8_lossy().into_owned())
                .filter(|s| !s.is_empty())
        };
        let (text, query) = text.split_once('?').unwrap_or((text, ""));
        let (credentials, text) = text.rsplit_once('@').unwrap_or(("", text));
        let (username, password) = credentials.split_once(':').unwrap_or((credentials, ""));
        let (hosts, path) = text.split_once('/')?;
        let (name, db) = path.split_once('/').unwrap_or((path, "0"));
        let host = |host: &str| {
            let (name, port) =
                host.rsplit_once(':').filter(|_| !host.ends_with(']')).unwrap_or((host, "26379"));
            Some((decode(name.trim_matches(['[', ']']))?, port.parse().ok()?))
        };
        Some(Sentinels {
            hosts: hosts.split(',').map(host).collect::<Option<_>>()?,
            name: decode(name)?,
            db: db.parse().ok()?,
            username: decode(username),
            password: decode(password),
            sentinel_password: if query.is_empty() {
                None
            } else {
                decode(query.strip_prefix("sentinel_password=")?)
            },
            ..Sentinels::default()
        })
    }

    async fn ask(&self, (host, port): &(String, u16)) -> Result<Client> {
        let address = match self.tls {
            true => ConnectionAddr::TcpTls {
                host: host.clone(),
                port: *port,
                insecure: false,
                tls_params: None,
            },
            false => ConnectionAddr::Tcp(host.clone(), *port),
        };
        let mut builder =
            SentinelClientBuilder::new([address], &self.name, SentinelServerType::Master)?
                .set_client_to_redis_db(self.db);
        if self.tls {
            builder = builder
                .set_client_to_redis_tls_mode(TlsMode::Secure)
                .set_client_to_sentinel_tls_mode(TlsMode::Secure);
        }
        if let Some(pem) = &self.ca_pem {
            builder = builder
                .set_client_to_redis_certificates(certificates(pem))
                .set_client_to_sentinel_certificates(certificates(pem));
        }
        if let Some(username) = &self.username {
            builder = builder.set_client_to_redis_username(username);
        }
        if let Some(password) = &self.password {
            builder = builder.set_client_to_redis_password(password);
        }
        if let Some(password) = &self.sentinel_password {
            builder = builder.set_client_to_sentinel_password(password);
        }
        Ok(builder.build()?.async_get_client().await?)
    }
}

fn certificates(pem: &[u8]) -> TlsCertificates {
    TlsCertificates { client_tls: None, root_cert: Some(pem.to_vec()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_a_sentinel_address() {
        let parsed =
            Sentinels::parse("ci:p%40ss@a:1,[::1]:2,c/main/3?sentinel_password=s").unwrap();
        assert_eq!(parsed.hosts, [("a".into(), 1), ("::1".into(), 2), ("c".into(), 26379)]);
        assert_eq!((parsed.name.as_str(), parsed.db), ("main", 3));
        assert_eq!(
            (parsed.username.as_deref(), parsed.password.as_deref()),
            (Some("ci"), Some("p@ss"))
        );
        assert_eq!(parsed.sentinel_password.as_deref(), Some("s"));
    }

    #[test]
    fn refuses_a_malformed_one() {
        for text in ["a:1", "a:1/", "a:x/main", ",a/main", "a/main/x", "a/main?other=1"] {
            assert!(Sentinels::parse(text).is_none(), "{text}");
        }
    }
}
