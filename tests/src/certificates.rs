//! A private certificate authority, made with `openssl`.

use std::{fs, path::PathBuf, sync::Arc};

use tempfile::TempDir;
use tokio::process::Command;
use tokio_rustls::{
    TlsAcceptor,
    rustls::{
        ServerConfig,
        crypto::aws_lc_rs,
        pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    },
};

use crate::tools::{run_ok, temp_dir, tool};

const NEW_KEY: &str = "req -x509 -days 2 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256";

/// An authority, and a certificate that it signed for `127.0.0.1` and `localhost`.
pub struct Certificates {
    dir: TempDir,
}

impl Certificates {
    pub async fn generate() -> Self {
        let dir = temp_dir("certificates");
        for arguments in [
            "-subj /CN=authority -keyout ca.key -out ca.pem",
            "-subj /CN=localhost -keyout server.key -out server.pem -CA ca.pem -CAkey ca.key \
             -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1,DNS:localhost",
        ] {
            let mut openssl = Command::new(tool("openssl"));
            openssl.args(NEW_KEY.split(' ')).args(arguments.split(' '));
            run_ok(openssl.current_dir(dir.path())).await;
        }
        Self { dir }
    }

    pub fn ca_file(&self) -> PathBuf {
        self.dir.path().join("ca.pem")
    }

    pub fn cert_file(&self) -> PathBuf {
        self.dir.path().join("server.pem")
    }

    pub fn key_file(&self) -> PathBuf {
        self.dir.path().join("server.key")
    }

    /// A client that trusts this authority alone.
    pub fn client(&self) -> reqwest::Client {
        let pem = fs::read(self.ca_file()).expect("the authority's certificate");
        let authority = reqwest::Certificate::from_pem(&pem).expect("a certificate");
        reqwest::Client::builder().no_proxy().tls_certs_only([authority]).build().expect("a client")
    }

    pub(crate) fn acceptor(&self) -> TlsAcceptor {
        let certificate = CertificateDer::from_pem_file(self.cert_file()).expect("a certificate");
        let key = PrivateKeyDer::from_pem_file(self.key_file()).expect("a key");
        let config = ServerConfig::builder_with_provider(Arc::new(aws_lc_rs::default_provider()))
            .with_safe_default_protocol_versions()
            .and_then(|config| {
                config.with_no_client_auth().with_single_cert(vec![certificate], key)
            });
        TlsAcceptor::from(Arc::new(config.expect("TLS settings")))
    }
}
