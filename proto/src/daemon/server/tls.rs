//! The listener's certificate.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fmt, io};

use parking_lot::RwLock;
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use crate::daemon::text;

/// A certificate chain and its key, from PEM files. Clones share what [`Tls::reload`] reads.
#[derive(Clone)]
pub struct Tls {
    cert_file: PathBuf,
    key_file: PathBuf,
    config: Arc<RwLock<Arc<ServerConfig>>>,
}

impl Tls {
    /// Reads both files and checks that they belong together. Blocks.
    pub fn load(cert_file: &Path, key_file: &Path) -> io::Result<Self> {
        let config = Arc::new(RwLock::new(read(cert_file, key_file)?));
        Ok(Self { cert_file: cert_file.to_owned(), key_file: key_file.to_owned(), config })
    }

    /// Reads the files again, for new connections. After an error the old certificate stays in use. Blocks.
    pub fn reload(&self) -> io::Result<()> {
        let config = read(&self.cert_file, &self.key_file)?;
        *self.config.write() = config;
        Ok(())
    }

    pub(super) async fn accept(&self, socket: TcpStream) -> Option<TlsStream<TcpStream>> {
        let acceptor = TlsAcceptor::from(self.config.read().clone());
        acceptor
            .accept(socket)
            .await
            .inspect_err(|error| tracing::debug!(%error, "TLS handshake failed"))
            .ok()
    }
}

impl fmt::Debug for Tls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tls").field("cert_file", &self.cert_file).finish_non_exhaustive()
    }
}

fn read(cert_file: &Path, key_file: &Path) -> io::Result<Arc<ServerConfig>> {
    let (cert_name, key_name) = (cert_file.display(), key_file.display());
    let chain = CertificateDer::pem_slice_iter(text::read(cert_file)?.as_bytes())
        .collect::<Result<Vec<_>, _>>()
        .ok()
        .filter(|chain| !chain.is_empty())
        .ok_or_else(|| io::Error::other(format!("{cert_name} holds no certificate in PEM form")))?;
    let key = PrivateKeyDer::from_pem_slice(text::read(key_file)?.as_bytes()).map_err(|_| {
        io::Error::other(format!("{key_name} holds no unencrypted private key in PEM form"))
    })?;
    let mut config = ServerConfig::builder_with_provider(Arc::new(
        rustls::crypto::aws_lc_rs::default_provider(),
    ))
    .with_safe_default_protocol_versions()
    .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
    .map_err(|error| {
        io::Error::other(format!("cannot use {cert_name} with the key {key_name}: {error}"))
    })?;
    config.alpn_protocols = vec![b"http/1.1".to_vec()];
    Ok(Arc::new(config))
}
