use std::{
    fmt,
    hash::{Hash, Hasher},
    str::FromStr,
    sync::Arc,
};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

/// A runner's or a job's secret.
///
/// It has no `Display`, its `Debug` shows nothing, and comparing two takes the same time wherever
/// they differ. Serialising it writes the secret, as the wire needs.
#[derive(Clone, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Token(Arc<str>);

impl Token {
    pub fn new(secret: impl Into<String>) -> Self {
        Self(secret.into().into())
    }

    /// A new token: `prefix` and 160 random bits, safe in a URL and in a header.
    pub fn generate(prefix: &str) -> Self {
        Self::new(format!("{prefix}{}", hex::encode(rand::random::<[u8; 20]>())))
    }

    /// The secret itself.
    pub fn expose(&self) -> &str {
        &self.0
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// What to store and to look up in place of the secret.
    pub fn digest(&self) -> TokenDigest {
        TokenDigest(Sha256::digest(self.0.as_bytes()).into())
    }
}

impl PartialEq for Token {
    fn eq(&self, other: &Self) -> bool {
        self.0.as_bytes().ct_eq(other.0.as_bytes()).into()
    }
}

impl Eq for Token {}

impl Hash for Token {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.hash(state);
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token(..)")
    }
}

/// The SHA-256 of a [`Token`], written as 64 hex digits.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TokenDigest([u8; 32]);

impl TokenDigest {
    pub const fn from_bytes(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }

    pub const fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }
}

impl fmt::Display for TokenDigest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

/// Abbreviated: enough to tell digests apart, too little to test guesses of a weak token against.
impl fmt::Debug for TokenDigest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [a, b, c, ..] = self.0;
        write!(f, "TokenDigest({}..)", hex::encode([a, b, c]))
    }
}

impl FromStr for TokenDigest {
    type Err = hex::FromHexError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut bytes = [0; 32];
        hex::decode_to_slice(text, &mut bytes)?;
        Ok(Self(bytes))
    }
}

impl Serialize for TokenDigest {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for TokenDigest {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_is_serialised_but_never_printed() {
        let token = Token::new("glrt-secret");
        assert_eq!(format!("{token:?} {token:#?}"), "Token(..) Token(..)");
        assert_eq!(serde_json::to_string(&token).unwrap(), r#""glrt-secret""#);
    }

    #[test]
    fn generated_tokens_differ() {
        let (first, second) = (Token::generate("glcbt-"), Token::generate("glcbt-"));
        assert_ne!(first, second);
        assert_eq!(first.expose().strip_prefix("glcbt-").map(str::len), Some(40));
    }

    #[test]
    fn the_digest_is_sha256_in_hex() {
        let digest = Token::new("abc").digest();
        let json = r#""ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad""#;
        assert_eq!(serde_json::to_string(&digest).unwrap(), json);
        assert_eq!(serde_json::from_str::<TokenDigest>(json).unwrap(), digest);
    }
}
