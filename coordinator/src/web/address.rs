//! Which page a path names. No IO.
//!
//! A project's path has any number of parts, so `/-/` separates it from the page, as on GitLab.

#[derive(Debug, PartialEq)]
pub enum Address {
    Home,
    Asset(String),
    SignIn,
    SignOut,
    Runners,
    Runner(i64, String),
    /// A project, a group or a user.
    Path(String),
    Project(String, InProject),
}

/// The text after an id is an action, or a part of the page.
#[derive(Debug, PartialEq)]
pub enum InProject {
    Pipelines,
    Pipeline(i64, Option<String>),
    Job(i64, Option<String>),
    MergeRequests,
    MergeRequest(i64, Option<String>),
    Trains,
    Commit(String),
    Runners,
}

impl Address {
    pub fn parse(path: &str) -> Option<Self> {
        let parts: Vec<&str> = path.split('/').filter(|part| !part.is_empty()).collect();
        let Some(divider) = parts.iter().position(|part| *part == "-") else {
            return Some(if parts.is_empty() { Self::Home } else { Self::Path(parts.join("/")) });
        };
        Some(match (parts.get(..divider)?, parts.get(divider + 1..)?) {
            ([], ["assets", name]) => Self::Asset((*name).into()),
            ([], ["sign_in"]) => Self::SignIn,
            ([], ["sign_out"]) => Self::SignOut,
            ([], ["runners"]) => Self::Runners,
            ([], ["runners", id, action]) => Self::Runner(id.parse().ok()?, (*action).into()),
            ([], _) => return None,
            (project, page) => Self::Project(project.join("/"), InProject::parse(page)?),
        })
    }
}

impl InProject {
    fn parse(parts: &[&str]) -> Option<Self> {
        let rest = parts.get(2).map(|rest| (*rest).to_owned());
        Some(match parts {
            ["pipelines"] => Self::Pipelines,
            ["merge_requests"] => Self::MergeRequests,
            ["merge_trains"] => Self::Trains,
            ["runners"] => Self::Runners,
            ["commit", sha] => Self::Commit((*sha).into()),
            ["pipelines", id] | ["pipelines", id, _] => Self::Pipeline(id.parse().ok()?, rest),
            ["jobs", id] | ["jobs", id, _] => Self::Job(id.parse().ok()?, rest),
            ["merge_requests", iid] | ["merge_requests", iid, _] => {
                Self::MergeRequest(iid.parse().ok()?, rest)
            }
            _ => return None,
        })
    }
}

/// Whether a browser that is sent to this stays on this server.
pub fn is_local(target: &str) -> bool {
    let is_plain = |byte: u8| byte.is_ascii_graphic() && byte != b'\\';
    target.starts_with('/') && !target.starts_with("//") && target.bytes().all(is_plain)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_project_may_be_nested_at_any_depth() {
        let job = InProject::Job(7, Some("retry".into()));
        assert_eq!(
            Address::parse("/a/b/c/-/jobs/7/retry"),
            Some(Address::Project("a/b/c".into(), job))
        );
        assert_eq!(Address::parse("/a/jobs/"), Some(Address::Path("a/jobs".into())));
        for path in ["/-", "/a/-", "/a/-/jobs/x", "/a/-/jobs/1/x/y", "/-/jobs/1"] {
            assert_eq!(Address::parse(path), None, "{path}");
        }
    }

    #[test]
    fn only_paths_of_this_server_are_local() {
        assert!(is_local("/a/b/-/jobs/1?page=2"));
        for target in
            ["", "//other.test", "/\\other.test", "/\t/other.test", "https://other.test", "/é"]
        {
            assert!(!is_local(target), "{target}");
        }
    }
}
