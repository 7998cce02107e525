//! Settings whose value lies outside the settings file: secrets, certificates and paths.

use std::io::Read;
use std::path::{Path, PathBuf};

use ci_proto::Token;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use super::errors::{Origin, quotable};
use super::table::Table;

/// Room for tens of thousands of shares, or for every public certificate.
const LARGEST_FILE: u64 = 16 << 20;

/// Reads a text file, however an editor saved it.
pub(super) fn read_text(path: &Path) -> Result<String, String> {
    let mut bytes = Vec::new();
    let read = std::fs::File::open(path)
        .and_then(|file| file.take(LARGEST_FILE + 1).read_to_end(&mut bytes));
    if read.map_err(|error| error.to_string())? as u64 > LARGEST_FILE {
        return Err(format!("it is larger than {} MiB", LARGEST_FILE >> 20));
    }
    ci_proto::daemon::text::decode(&bytes).map_err(|error| error.to_string())
}

fn read_named(path: &Path) -> Result<String, String> {
    read_text(path)
        .map_err(|why| format!("cannot read {}: {why}", quotable(&path.to_string_lossy())))
}

fn read_variable(name: &str) -> Result<String, String> {
    let is_name = !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    if !is_name {
        return Err(r#"expected the bare name of a variable, such as "RUNNER_TOKEN""#.to_owned());
    }
    std::env::var(name).map_err(|_| format!("the variable {} is not set", quotable(name)))
}

fn as_token(text: &str) -> Result<Token, String> {
    match text.trim() {
        "" => Err("the secret is empty".to_owned()),
        text if text.bytes().all(|byte| byte.is_ascii_graphic()) => Ok(Token::new(text)),
        _ => Err("the secret must be one word of printable ASCII".to_owned()),
    }
}

fn spellings(key: &str) -> [String; 3] {
    [key.to_owned(), format!("{key}_file"), format!("{key}_env")]
}

impl Table<'_> {
    /// A secret, given in place, as `KEY_file` or as `KEY_env`.
    pub fn secret(&self, key: &str) -> Option<Token> {
        let [_, file_key, env_key] = spellings(key);
        let given = (self.get::<String>(key), self.path(&file_key), self.get::<String>(&env_key));
        let (spelling, text) = match given {
            (None, None, None) => return None,
            (Some(text), None, None) => (key, Ok(text)),
            (None, Some(_), None) | (None, None, Some(_)) if self.reading.offline => return None,
            (None, Some(path), None) => (&*file_key, read_named(&path)),
            (None, None, Some(name)) => (&*env_key, read_variable(&name)),
            _ => (key, Err(format!("give only one of {key}, {file_key} and {env_key}"))),
        };
        self.report(spelling, text.and_then(|text| as_token(&text)))
    }

    /// The key under which the secret is given, if it is.
    pub(super) fn secret_spelling(&self, key: &str) -> Option<String> {
        spellings(key).into_iter().find(|spelling| self.has(spelling))
    }

    /// Records a mistake in a secret's value, however the secret was given.
    pub(super) fn secret_error(&self, key: &str, message: impl Into<String>) {
        self.error(self.secret_spelling(key).as_deref().unwrap_or(key), message);
    }

    /// A path. One in the file starts from the file's folder, and one in a flag from the working folder.
    pub fn path(&self, key: &str) -> Option<PathBuf> {
        self.parse(key, |text| match self.origin(key) {
            _ if text.is_empty() => Err("is empty".to_owned()),
            Origin::Outside(_) => Ok(text.into()),
            Origin::Line(_) | Origin::File => Ok(self.reading.base.join(text)),
        })
    }

    /// The contents of a file of PEM certificates.
    pub fn certificates(&self, key: &str) -> Option<Vec<u8>> {
        let pem = self.contents(key)?.into_bytes();
        let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&pem).collect();
        let usable = found.is_ok_and(|certificates| !certificates.is_empty());
        self.report(
            key,
            usable
                .then_some(pem)
                .ok_or("expected PEM certificates (-----BEGIN CERTIFICATE-----)".into()),
        )
    }

    pub(super) fn contents(&self, key: &str) -> Option<String> {
        let path = self.path(key).filter(|_| !self.reading.offline)?;
        self.report(key, read_named(&path))
    }
}
