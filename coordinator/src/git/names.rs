//! Object ids, and the names and paths that git may be given.

use std::fmt;

use serde::{Deserialize, Serialize};

/// File systems allow 255 bytes for a name, and git appends `.lock`.
const MAX_COMPONENT_BYTES: usize = 250;
const MAX_REF_BYTES: usize = 1024;
const MAX_PATH_BYTES: usize = 4096;

/// A full object id, in lower case.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Sha(String);

impl Sha {
    pub fn parse(text: &str) -> Option<Self> {
        (text.len() == 40 && is_hex(text)).then(|| Self(text.to_ascii_lowercase()))
    }

    /// What git's protocol and GitLab's API write for "no commit".
    pub fn zero() -> Self {
        Self("0".repeat(40))
    }

    pub fn is_zero(&self) -> bool {
        self.0.bytes().all(|byte| byte == b'0')
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn short(&self) -> &str {
        &self.0[..8]
    }
}

impl TryFrom<String> for Sha {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        Self::parse(&text).ok_or_else(|| format!("{text:?} is not a full commit id"))
    }
}

impl fmt::Display for Sha {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RefKind {
    Branch,
    Tag,
}

impl RefKind {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Branch => "branch",
            Self::Tag => "tag",
        }
    }

    pub fn prefix(self) -> &'static str {
        match self {
            Self::Branch => "refs/heads/",
            Self::Tag => "refs/tags/",
        }
    }

    pub fn qualify(self, name: &str) -> String {
        format!("{}{name}", self.prefix())
    }

    /// The kind and short name of a full ref, if it is a branch or a tag.
    pub fn split(full_name: &str) -> Option<(Self, &str)> {
        [Self::Branch, Self::Tag]
            .into_iter()
            .find_map(|kind| Some((kind, full_name.strip_prefix(kind.prefix())?)))
    }
}

pub(super) fn is_hex(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// Whether a branch or tag may have this short name: git's own rules, and none that a job's script
/// could mistake for an option, a commit id or another ref.
pub fn is_valid_ref_name(name: &str) -> bool {
    let misleading = name.starts_with('-')
        || name.starts_with("refs/")
        || matches!(name, "HEAD" | "@")
        || (matches!(name.len(), 40 | 64) && is_hex(name));
    !misleading && is_well_formed(name)
}

/// The rules of `git check-ref-format`.
pub(super) fn is_well_formed(name: &str) -> bool {
    let good_component = |part: &str| {
        (1..=MAX_COMPONENT_BYTES).contains(&part.len())
            && !part.starts_with('.')
            && !part.ends_with(".lock")
    };
    name.len() <= MAX_REF_BYTES
        && name.split('/').all(good_component)
        && !name.contains(|c: char| c.is_control() || " ~^:?*[\\".contains(c))
        && !name.contains("..")
        && !name.contains("@{")
        && !name.ends_with('.')
}

/// Whether a file may have this path: it stays inside a checkout and outside `.git`.
pub fn is_valid_path(path: &str) -> bool {
    path.len() <= MAX_PATH_BYTES
        && !path.contains('\0')
        && path.split('/').all(|part| !matches!(part, "" | "." | ".."))
        && !path.split(['/', '\\']).any(is_git_directory)
}

/// Windows and macOS have several spellings of `.git`.
fn is_git_directory(part: &str) -> bool {
    let ignored_by_macos = |c: &char| matches!(c, '\u{200c}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{206a}'..='\u{206f}' | '\u{feff}');
    let name: String =
        part.chars().take_while(|c| *c != ':').filter(|c| !ignored_by_macos(c)).collect();
    matches!(name.trim_end_matches(['.', ' ']).to_ascii_lowercase().as_str(), ".git" | "git~1")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ordinary_names_are_valid() {
        for name in ["main", "release/1.2", "v1.0.0-rc+1", "héllo", "a<b>&\"c'", "deadbeef", "$(x)"]
        {
            assert!(is_valid_ref_name(name), "{name}");
        }
    }

    #[test]
    fn options_revisions_and_impostors_are_not_names() {
        let (sha, long) = ("a".repeat(40), "x".repeat(251));
        let malformed = [
            "", "a b", "a..b", "a~1", "a^", "a:b", "a*", "/a", "a/", "a//b", ".a", "a.", "a.lock",
            "a\nb",
        ];
        let misleading =
            ["--upload-pack=x", "-x", "HEAD", "@", "a@{1}", "refs/heads/main", &sha, &long];
        for name in malformed.into_iter().chain(misleading) {
            assert!(!is_valid_ref_name(name), "{name:?}");
        }
    }

    #[test]
    fn paths_stay_inside_the_checkout() {
        for path in ["a", ".gitlab-ci.yml", ".github/x", "dir/-rf", "a b/\"c\"\n"] {
            assert!(is_valid_path(path), "{path:?}");
        }
        for path in [
            "",
            "/a",
            "a/",
            "../a",
            "a/./b",
            ".git/config",
            "a/.GIT/x",
            "git~1/x",
            ".git. /x",
            "a\\.git",
            "a\0",
        ] {
            assert!(!is_valid_path(path), "{path:?}");
        }
    }
}
