//! A request's path, in the one form that is both checked and sent on.

use percent_encoding::percent_decode_str;

/// A path with no empty or dot segments, and nothing that a server further on could read as one.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct CleanPath {
    /// Decoded, but for slashes inside a segment, which stay `%2F`. No slash at the end.
    decoded: String,
    encoded: String,
}

impl CleanPath {
    pub fn parse(raw: &str) -> Option<Self> {
        let mut segments: Vec<(String, &str)> = Vec::new();
        for encoded in raw.strip_prefix('/')?.split('/') {
            let decoded = percent_decode_str(encoded).decode_utf8_lossy();
            match &*decoded {
                "" | "." => {}
                ".." => drop(segments.pop()?),
                _ if could_traverse(&decoded) => return None,
                _ => segments.push((decoded.into_owned(), encoded)),
            }
        }
        let mut path = Self { decoded: String::new(), encoded: String::new() };
        for (decoded, encoded) in &segments {
            // A word is spelt out, so that the server routes by what was checked. In a name, escapes can matter.
            let is_word =
                decoded.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
            path.decoded.extend(["/", &decoded.replace('/', "%2F")]);
            path.encoded.extend(["/", if is_word { decoded } else { *encoded }]);
        }
        if raw.ends_with('/') {
            path.encoded.push('/');
        }
        Some(path)
    }

    /// What patterns are matched against.
    pub fn decoded(&self) -> &str {
        &self.decoded
    }

    /// What goes on the wire.
    pub fn encoded(&self) -> &str {
        &self.encoded
    }
}

/// Whether a proxy that decodes once more, or that treats `\` or `;` specially, could find a way up in this segment.
fn could_traverse(segment: &str) -> bool {
    let again = percent_decode_str(segment).decode_utf8_lossy();
    again.contains(|c: char| c == '\\' || c.is_ascii_control())
        || again.split('/').any(|piece| matches!(piece.split(';').next(), Some("." | "..")))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn paths_are_decoded_and_normalised() {
        for (raw, decoded, encoded) in [
            ("/a//b/./c/../d/", "/a/b/d", "/a/b/d/"),
            ("/a/%2e%2E/%62", "/b", "/b"),
            (
                "/projects/team%2fapp/lib%2Fa%2Erb",
                "/projects/team%2Fapp/lib%2Fa.rb",
                "/projects/team%2fapp/lib%2Fa%2Erb",
            ),
            ("/caf%C3%A9/1.0+b%3F", "/café/1.0+b?", "/caf%C3%A9/1.0+b%3F"),
        ] {
            let path = CleanPath::parse(raw).unwrap();
            assert_eq!((path.decoded(), path.encoded()), (decoded, encoded));
        }
    }

    #[test]
    fn hidden_ways_up_are_refused() {
        for raw in [
            "*",
            "/..",
            "/a/..%2Fb",
            "/a/%252e%252e/b",
            "/a/..;x/b",
            "/a\\..\\b",
            "/a%5Cb",
            "/a%00",
            "/a%0d%0a",
        ] {
            assert_eq!(CleanPath::parse(raw), None, "{raw}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: proptest::test_runner::RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn the_url_that_is_sent_has_the_path_that_was_checked(
            raw in "/(/|/|\\.|\\.\\.|%2e|%2F|%25|%61|a|b|;|%|%3F|%23){0,12}"
        ) {
            if let Some(path) = CleanPath::parse(&raw) {
                let url = url::Url::parse(&format!("http://server{}", path.encoded())).unwrap();
                let sent = CleanPath::parse(url.path()).unwrap();
                prop_assert_eq!(sent.decoded(), path.decoded());
            }
        }
    }
}
