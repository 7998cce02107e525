//! Which methods and paths a job may use.

use std::sync::LazyLock;

use globset::{Glob, GlobBuilder, GlobSet};
use http::Method;

use super::path::CleanPath;

/// What GitLab lets a job token call. `{,/**}` takes a path and everything below it.
const JOB_TOKEN_API: [&str; 15] = [
    "GET /api/v4/job{,/allowed_agents}",
    "GET /api/v4/projects/*/{jobs,pipelines/*/jobs}",
    "GET /api/v4/projects/*/jobs/*/artifacts{,/**}",
    "GET /api/v4/projects/*/jobs/artifacts/**",
    "POST /api/v4/projects/*/{,ref/*/}trigger/pipeline",
    "PUT /api/v4/projects/*/pipelines/*/metadata",
    "GET /api/v4/projects/*/repository/{branches,tags,tags/*,files/*/raw,archive,archive.*,changelog}",
    "GET /api/v4/projects/*/repository/commits/*{,/merge_requests,/refs}",
    "GET /api/v4/projects/*/merge_requests{,/*,/*/notes,/*/notes/*}",
    "* /api/v4/projects/*/{badges,deployments,environments,releases,packages}{,/**}",
    "* /api/v4/projects/*/{secure_files,terraform/state,registry/repositories}{,/**}",
    "* /api/v4/packages/**",
    "* /api/v4/{groups,group}/*/-/packages/**",
    "POST /api/v4/projects/*/catalog/publish",
    "POST /api/v4/internal/dast/site_validations/*/transition",
];

static DEFAULTS: LazyLock<Rules> = LazyLock::new(|| {
    let rules = JOB_TOKEN_API.iter().filter_map(|text| Rule::parse(text).ok());
    Rules::new(rules.collect()).unwrap_or_default()
});

/// How an allowed request is handled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Route {
    Plain,
    /// Artifacts of this job, which only its holder may send.
    Upload {
        job: u64,
    },
    LfsBatch,
    LfsObject,
}

/// One entry, such as `GET,POST /api/v4/projects/*/issues`.
#[derive(Clone, Debug)]
pub(super) struct Rule {
    /// Empty means any.
    methods: Vec<Method>,
    path: Glob,
}

impl Rule {
    pub fn parse(text: &str) -> Result<Self, String> {
        const KNOWN: [Method; 6] =
            [Method::GET, Method::HEAD, Method::POST, Method::PUT, Method::PATCH, Method::DELETE];
        let (methods, path) = text
            .find('/')
            .map(|slash| text.split_at(slash))
            .filter(|(methods, _)| methods.ends_with(' ') && !methods.trim().is_empty())
            .ok_or_else(|| {
                format!(
                    "{text:?} must be methods and a path, such as \"GET /api/v4/projects/*/issues\""
                )
            })?;
        let method = |name: &str| {
            let known =
                KNOWN.into_iter().find(|known| known.as_str().eq_ignore_ascii_case(name.trim()));
            known.ok_or_else(|| {
                format!("{name:?} is not a method; use GET, HEAD, POST, PUT, PATCH, DELETE or *")
            })
        };
        let methods = match methods.trim() {
            "*" => Vec::new(),
            list => list.split(',').map(method).collect::<Result<_, _>>()?,
        };
        // Requests are matched with no slash at the end, and with `%2F` in capitals.
        let path = path.trim_end().trim_end_matches('/').replace("%2f", "%2F");
        let path = GlobBuilder::new(&path).literal_separator(true).empty_alternates(true).build();
        Ok(Self { methods, path: path.map_err(|error| error.to_string())? })
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Rules {
    paths: GlobSet,
    methods: Vec<Vec<Method>>,
}

impl Rules {
    pub fn new(rules: Vec<Rule>) -> Result<Self, String> {
        let paths =
            GlobSet::new(rules.iter().map(|rule| &rule.path)).map_err(|error| error.to_string())?;
        Ok(Self { paths, methods: rules.into_iter().map(|rule| rule.methods).collect() })
    }

    fn contain(&self, method: &Method, path: &str) -> bool {
        let mut matched =
            self.paths.matches(path).into_iter().filter_map(|index| self.methods.get(index));
        matched.any(|methods| {
            methods.is_empty()
                || methods.contains(method)
                || (method == Method::HEAD && methods.contains(&Method::GET))
        })
    }
}

#[derive(Clone, Debug)]
pub(super) struct Allowlist {
    pub job_token_api: bool,
    pub allow: Rules,
    pub deny: Rules,
}

impl Allowlist {
    pub fn route(&self, method: &Method, path: &CleanPath) -> Option<Route> {
        let path = path.decoded();
        if self.deny.contain(method, path) || [Method::CONNECT, Method::TRACE].contains(method) {
            return None;
        }
        let segments: Vec<&str> = path.split('/').skip(1).collect();
        let reads = [Method::GET, Method::HEAD].contains(method);
        let route = match segments.as_slice() {
            ["api", "v4", "jobs", id, "artifacts"] if method == Method::POST => {
                return Some(Route::Upload { job: id.parse().ok()? });
            }
            ["api", "v4", "jobs", _, "artifacts" | "runtime_environment_key"] if reads => {
                Some(Route::Plain)
            }
            // With the server's token these would get around the router's say in who holds a job, so no setting opens them.
            ["api", "v4", name, ..]
                if matches!(name.split('.').next(), Some("jobs" | "runners")) =>
            {
                return None;
            }
            ["api", ..] => None,
            // `/-/` starts a project's pages, where a file could be named like a repository.
            _ if segments.contains(&"-") => None,
            _ => git_route(method, reads, &segments),
        };
        let is_listed = || {
            (self.job_token_api && DEFAULTS.contain(method, path))
                || self.allow.contain(method, path)
        };
        route.or_else(|| is_listed().then_some(Route::Plain))
    }
}

fn git_route(method: &Method, reads: bool, segments: &[&str]) -> Option<Route> {
    let posts = method == Method::POST;
    match segments {
        // Git asks for these with whatever the remote's URL says, which need not end in `.git`.
        [_, .., "info", "refs"] if reads => Some(Route::Plain),
        [_, .., "git-upload-pack" | "git-receive-pack"] if posts => Some(Route::Plain),
        _ => match segments
            .get(segments.iter().position(|segment| segment.ends_with(".git"))? + 1..)?
        {
            ["info", "lfs", "objects", "batch"] if posts => Some(Route::LfsBatch),
            ["gitlab-lfs", "objects", _, ..] if reads || posts || method == Method::PUT => {
                Some(Route::LfsObject)
            }
            ["info", "lfs", _, ..] if reads || posts || method == Method::PUT => Some(Route::Plain),
            _ => None,
        },
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn list(job_token_api: bool, allow: &[&str], deny: &[&str]) -> Allowlist {
        let rules = |texts: &[&str]| {
            Rules::new(texts.iter().map(|text| Rule::parse(text).unwrap()).collect()).unwrap()
        };
        Allowlist { job_token_api, allow: rules(allow), deny: rules(deny) }
    }

    fn route(list: &Allowlist, request: &str) -> Option<Route> {
        let (method, path) = request.split_once(' ').unwrap();
        list.route(&method.parse().unwrap(), &CleanPath::parse(path).unwrap())
    }

    #[test]
    fn the_defaults_take_what_a_job_needs() {
        let list = list(true, &[], &[]);
        assert_eq!(DEFAULTS.methods.len(), JOB_TOKEN_API.len());
        assert_eq!(route(&list, "POST /api/v4/jobs/7/%61rtifacts"), Some(Route::Upload { job: 7 }));
        assert_eq!(route(&list, "POST /a/b/c.git/info/lfs/objects/batch"), Some(Route::LfsBatch));
        assert_eq!(route(&list, "PUT /a/c.git/gitlab-lfs/objects/ab12/9"), Some(Route::LfsObject));
        for request in [
            "GET /api/v4/jobs/6/artifacts",
            "GET /a/b/c.git/info/refs",
            "GET /a/c/info/refs",
            "POST /a/c.git/git-upload-pack",
            "POST /a/c.git/info/lfs/locks/verify",
            "HEAD /api/v4/job",
            "GET /api/v4/projects/a%2Fb/jobs/artifacts/main/raw/dist/app.js",
            "POST /api/v4/projects/1/trigger/pipeline",
            "POST /api/v4/projects/1/ref/main/trigger/pipeline",
            "GET /api/v4/projects/1/repository/files/lib%2Fa%2Erb/raw",
            "GET /api/v4/projects/1/repository/commits/abc",
            "POST /api/v4/projects/1/releases",
            "PUT /api/v4/projects/1/packages/generic/app/1.0/app.tar.gz",
            "DELETE /api/v4/projects/1/terraform/state/prod/lock",
            "GET /api/v4/groups/2/-/packages/pypi/simple/app/",
        ] {
            assert_eq!(route(&list, request), Some(Route::Plain), "{request}");
        }
    }

    #[test]
    fn the_defaults_refuse_the_rest() {
        let list = list(true, &[], &[]);
        for request in [
            "GET /",
            "GET /api/v4/users",
            "POST /api/graphql",
            "POST /api/v4/job",
            "GET /api/v4/projects/1/variables",
            "GET /api/v4/projects/1/packagesx",
            "GET /api/v4/projects/1/packages/../variables",
            "GET /api/v4/projects/1/packages/%2e%2e/variables",
            "GET /api/v4/projects/1/repository/files/x.git/info/refs",
            "GET /a/b/-/raw/main/x.git/info/refs",
            "GET /a/b.git/config",
            "PUT /api/v4/projects/1/merge_requests/2/merge",
        ] {
            assert_eq!(route(&list, request), None, "{request}");
        }
    }

    #[test]
    fn settings_add_and_take_away() {
        let list =
            list(false, &["get, POST /api/v4/projects/*/issues/"], &["POST /**/git-receive-pack"]);
        assert!(route(&list, "POST /api/v4/projects/1/issues").is_some());
        assert!(route(&list, "POST /a/b.git/git-upload-pack").is_some());
        for request in [
            "PUT /api/v4/projects/1/issues",
            "GET /api/v4/job",
            "POST /a/b.git//git-receive-p%61ck",
        ] {
            assert_eq!(route(&list, request), None, "{request}");
        }
    }

    #[test]
    fn no_setting_opens_the_runner_api() {
        let list = list(true, &["* /**"], &[]);
        assert!(route(&list, "GET /api/v4/users").is_some());
        for request in [
            "PATCH /api/v4//jobs/1/trace",
            "PUT /api/v4/%6aobs/1",
            "POST /api/v4/jobs/1/artifacts.json",
            "DELETE /api/v4/runners.json",
        ] {
            assert_eq!(route(&list, request), None, "{request}");
        }
    }

    #[test]
    fn a_bad_entry_says_what_is_wrong() {
        assert!(Rule::parse("/api/v4/users").unwrap_err().contains("methods and a path"));
        assert!(Rule::parse("GET api/v4/users").unwrap_err().contains("methods and a path"));
        assert!(Rule::parse("FETCH /a").unwrap_err().contains("not a method"));
        assert!(Rule::parse("GET /{a").unwrap_err().contains("unclosed"));
    }
}
