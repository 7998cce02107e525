//! Every keyword, by the place where it may stand. `docs/keywords.md` is checked against this.

pub struct Keywords {
    /// How the manual names this place.
    pub place: &'static str,
    pub supported: &'static [&'static str],
    /// Valid in GitLab and not acted on here, each with what that means for the user.
    pub warned: &'static [(&'static str, &'static str)],
}

impl Keywords {
    const fn of(place: &'static str, supported: &'static [&'static str]) -> Self {
        Self { place, supported, warned: &[] }
    }

    const fn warning(self, warned: &'static [(&'static str, &'static str)]) -> Self {
        Self { warned, ..self }
    }

    pub fn names(&self) -> impl Iterator<Item = &'static str> {
        self.supported.iter().copied().chain(self.warned.iter().map(|(name, _)| *name))
    }
}

const ID_TOKENS: (&str, &str) = ("id_tokens", "the job gets no ID token");
const IDENTITY: (&str, &str) = ("identity", "the job gets no cloud credentials");
const DESCRIPTION: (&str, &str) = ("description", "the text is not shown");
pub const NO_PAGES: &str = "the job runs, but no site is published";

#[rustfmt::skip]
mod table {
    use super::*;

    pub const ROOT: Keywords = Keywords::of("top level", &[
        "default", "include", "stages", "variables", "workflow",
        "after_script", "before_script", "cache", "image", "services",
    ]);
    pub const SPEC: Keywords =
        Keywords::of("spec", &["inputs", "include", "component"]).warning(&[DESCRIPTION]);
    pub const INPUT: Keywords = Keywords::of("spec:inputs", &[
        "default", "description", "options", "regex", "rules", "type",
    ]);
    pub const INPUT_RULE: Keywords = Keywords::of("spec:inputs:rules", &["if", "options", "default"]);
    pub const INCLUDE: Keywords = Keywords::of("include", &[
        "local", "project", "file", "ref", "remote", "integrity", "template", "component",
        "artifact", "job", "inputs", "rules",
    ]).warning(&[("cache", "the file is fetched every time")]);
    pub const INCLUDE_RULE: Keywords =
        Keywords::of("include:rules", &["if", "changes", "exists", "when", "included"]);
    pub const WORKFLOW: Keywords =
        Keywords::of("workflow", &["name", "rules", "auto_cancel", "semantics"]);
    pub const WORKFLOW_RULE: Keywords = Keywords::of("workflow:rules", &[
        "if", "changes", "exists", "when", "included", "variables", "auto_cancel",
    ]);
    pub const AUTO_CANCEL: Keywords =
        Keywords::of("workflow:auto_cancel", &["on_new_commit", "on_job_failure"]);
    pub const GLOBAL_VARIABLE: Keywords =
        Keywords::of("variables (top level)", &["value", "expand", "description", "options"]);
    pub const VARIABLE: Keywords = Keywords::of("variables", &["value", "expand"]);
    pub const DEFAULT: Keywords = Keywords::of("default", &[
        "after_script", "artifacts", "before_script", "cache", "hooks", "image", "interruptible",
        "retry", "services", "tags", "timeout",
    ]).warning(&[ID_TOKENS, IDENTITY]);

    pub const JOB: Keywords = Keywords::of("job", &[
        "script", "stage", "needs", "rules", "extends", "variables", "image", "artifacts", "tags",
        "when", "after_script", "allow_failure", "before_script", "cache", "coverage",
        "dependencies", "environment", "except", "hooks", "included", "inherit", "interruptible",
        "manual_confirmation", "only", "parallel", "resource_group", "retry", "run", "services",
        "start", "start_in", "timeout",
    ]).warning(&[
        ("dast_configuration", "no scanner profile is applied"),
        DESCRIPTION,
        ID_TOKENS,
        IDENTITY,
        ("inputs", "the job gets no inputs"),
        ("pages", NO_PAGES),
        ("publish", NO_PAGES),
        ("release", "the job runs, but no release is created"),
        ("secrets", "the job gets no secrets; use masked variables"),
    ]);
    pub const TRIGGER_JOB: Keywords = Keywords::of("job with trigger", &[
        "trigger", "stage", "needs", "rules", "extends", "variables", "when", "allow_failure",
        "environment", "except", "included", "inherit", "interruptible", "manual_confirmation",
        "only", "parallel", "resource_group", "start", "start_in",
    ]).warning(&[DESCRIPTION]);
    pub const RULE: Keywords = Keywords::of("rules", &[
        "if", "changes", "exists", "when", "start", "start_in", "included", "allow_failure",
        "variables", "needs", "interruptible",
    ]);
    pub const CHANGES: Keywords = Keywords::of("rules:changes", &["paths", "regexp", "compare_to"]);
    pub const EXISTS: Keywords = Keywords::of("rules:exists", &["paths", "regexp", "project", "ref"]);
    pub const POLICY: Keywords = Keywords::of("only, except", &["refs", "variables", "changes"])
        .warning(&[("kubernetes", "no cluster is ever active")]);
    pub const START: Keywords = Keywords::of("start", &["mode", "blocking", "in"]);
    pub const ALLOW_FAILURE: Keywords = Keywords::of("allow_failure", &["exit_codes"]);
    pub const NEED: Keywords = Keywords::of("needs", &[
        "job", "artifacts", "optional", "parallel", "pipeline", "project", "ref",
    ]);
    pub const PARALLEL: Keywords = Keywords::of("parallel", &["matrix"]);
    pub const INHERIT: Keywords = Keywords::of("inherit", &["default", "variables"]);
    pub const RETRY: Keywords = Keywords::of("retry", &["max", "when", "exit_codes"]);
    pub const ENVIRONMENT: Keywords =
        Keywords::of("environment", &["name", "url", "action", "deployment_tier"]).warning(&[
            ("on_stop", "the stop job does not start by itself"),
            ("auto_stop_in", "the environment is not stopped after that time"),
            ("kubernetes", "no cluster is connected"),
        ]);
    pub const TRIGGER: Keywords =
        Keywords::of("trigger", &["include", "project", "branch", "strategy", "forward", "inputs"]);
    pub const FORWARD: Keywords =
        Keywords::of("trigger:forward", &["yaml_variables", "pipeline_variables"]);

    pub const IMAGE: Keywords =
        Keywords::of("image", &["name", "entrypoint", "pull_policy", "docker", "kubernetes"]);
    pub const SERVICE: Keywords = Keywords::of("services", &[
        "name", "alias", "entrypoint", "command", "variables", "pull_policy", "docker", "kubernetes",
    ]);
    pub const DOCKER: Keywords = Keywords::of("image:docker", &["platform", "user"]);
    pub const KUBERNETES: Keywords = Keywords::of("image:kubernetes", &["user"]);
    pub const HOOKS: Keywords = Keywords::of("hooks", &["pre_get_sources_script"]);
    pub const STEP: Keywords =
        Keywords::of("run", &["name", "script", "step", "func", "env", "inputs"]);
    pub const CACHE: Keywords = Keywords::of("cache", &[
        "key", "paths", "untracked", "unprotect", "policy", "when", "fallback_keys",
    ]);
    pub const CACHE_KEY: Keywords = Keywords::of("cache:key", &["files", "files_commits", "prefix"]);
    pub const ARTIFACTS: Keywords = Keywords::of("artifacts", &[
        "paths", "exclude", "name", "untracked", "when", "expire_in", "reports", "access", "public",
    ]).warning(&[("expose_as", "merge requests show no link to the artifacts")]);
    pub const REPORTS: Keywords = Keywords::of("artifacts:reports", &[
        "dotenv", "junit", "coverage_report", "codequality", "accessibility", "annotations",
        "api_fuzzing", "browser_performance", "cluster_image_scanning", "container_scanning",
        "coverage_fuzzing", "cyclonedx", "dast", "dependency_scanning", "license_scanning",
        "load_performance", "lsif", "metrics", "performance", "repository_xray", "requirements",
        "requirements_v2", "sarif", "sast", "scip", "secret_detection", "terraform",
    ]);
    pub const COVERAGE_REPORT: Keywords =
        Keywords::of("artifacts:reports:coverage_report", &["coverage_format", "path"]);

    #[cfg(test)]
    pub const ALL: &[Keywords] = &[
        ROOT, SPEC, INPUT, INPUT_RULE, INCLUDE, INCLUDE_RULE, WORKFLOW, WORKFLOW_RULE, AUTO_CANCEL,
        GLOBAL_VARIABLE, VARIABLE, DEFAULT, JOB, TRIGGER_JOB, RULE, CHANGES, EXISTS, POLICY, START,
        ALLOW_FAILURE, NEED, PARALLEL, INHERIT, RETRY, ENVIRONMENT, TRIGGER, FORWARD, IMAGE, SERVICE,
        DOCKER, KUBERNETES, HOOKS, STEP, CACHE, CACHE_KEY, ARTIFACTS, REPORTS, COVERAGE_REPORT,
    ];
}

pub use table::*;
