//! A server in memory, for tests of the compiler and of what builds on it.

use std::collections::BTreeMap;

use super::{Context, Error, FileError, Files, Plan, Root, Tree, Variable, compile};

const PROJECT: &str = "team/app";

/// The plan for a push to `main`. Panics if there is none.
pub fn plan(yaml: &str) -> Plan {
    Push::new(yaml).plan()
}

/// A push to the `main` branch of `team/app`, and the files that it can read.
pub struct Push {
    pub context: Context,
    /// By project, ref and path. Remote files, templates and artifacts have those words as project.
    files: BTreeMap<(String, String, String), Vec<u8>>,
    pub changed: BTreeMap<Option<String>, Vec<String>>,
}

impl Push {
    pub fn new(yaml: impl AsRef<[u8]>) -> Self {
        let predefined = [("CI_COMMIT_BRANCH", "main"), ("CI_SERVER_FQDN", "ci.test")];
        let context = Context {
            tree: Tree { project: PROJECT.to_owned(), sha: "main".to_owned() },
            source: "push".to_owned(),
            ref_name: "main".to_owned(),
            predefined: predefined.map(|(key, value)| Variable::new(key, value)).to_vec(),
            ..Context::default()
        };
        Self { context, files: BTreeMap::new(), changed: BTreeMap::new() }
            .file(".gitlab-ci.yml", yaml)
    }

    pub fn file(self, path: &str, content: impl AsRef<[u8]>) -> Self {
        self.file_in(PROJECT, "main", path, content)
    }

    pub fn file_in(
        mut self,
        project: &str,
        at: &str,
        path: &str,
        content: impl AsRef<[u8]>,
    ) -> Self {
        self.files.insert((project.into(), at.into(), path.into()), content.as_ref().to_vec());
        self
    }

    pub fn variable(mut self, key: &str, value: &str) -> Self {
        self.context.overrides.push(Variable::new(key, value));
        self
    }

    pub fn compile(&self) -> Result<Plan, Error> {
        compile(Root::Path(".gitlab-ci.yml"), &self.context, self)
    }

    #[track_caller]
    pub fn plan(&self) -> Plan {
        self.compile().map_err(|error| error.to_string()).unwrap()
    }

    #[track_caller]
    pub fn job_names(&self) -> Vec<String> {
        match self.compile() {
            Err(Error::NoJobs) => Vec::new(),
            _ => self.plan().jobs.into_iter().map(|job| job.name).collect(),
        }
    }

    /// All errors, one a line. Panics if the configuration is valid.
    #[track_caller]
    pub fn error(&self) -> String {
        self.compile().map(|plan| plan.jobs.len()).unwrap_err().to_string()
    }

    fn get(&self, project: &str, at: &str, path: &str) -> Result<Vec<u8>, FileError> {
        self.files
            .get(&(project.into(), at.into(), path.into()))
            .cloned()
            .ok_or(FileError::NotFound)
    }
}

impl Files for Push {
    fn resolve(&self, project: &str, reference: Option<&str>) -> Result<Tree, FileError> {
        let tree =
            Tree { project: project.to_owned(), sha: reference.unwrap_or("main").to_owned() };
        if self.paths(&tree)?.is_empty() { Err(FileError::NotFound) } else { Ok(tree) }
    }

    fn read(&self, tree: &Tree, path: &str) -> Result<Vec<u8>, FileError> {
        self.get(&tree.project, &tree.sha, path)
    }

    fn paths(&self, tree: &Tree) -> Result<Vec<String>, FileError> {
        let keys = self
            .files
            .keys()
            .filter(|(project, at, _)| (project, at) == (&tree.project, &tree.sha));
        Ok(keys.map(|(_, _, path)| path.clone()).collect())
    }

    fn tags(&self, project: &str) -> Result<Vec<String>, FileError> {
        Ok(self.files.keys().filter(|key| key.0 == project).map(|key| key.1.clone()).collect())
    }

    fn changed_paths(&self, compare_to: Option<&str>) -> Result<Option<Vec<String>>, FileError> {
        match self.changed.get(&compare_to.map(str::to_owned)) {
            None if compare_to.is_some() => Err(FileError::NotFound),
            paths => Ok(paths.cloned()),
        }
    }

    fn last_commit(&self, path: &str) -> Result<Option<String>, FileError> {
        Ok(self.get(PROJECT, "main", path).ok().map(|_| self.context.tree.sha.clone()))
    }

    fn remote(&self, url: &str) -> Result<Vec<u8>, FileError> {
        self.get("remote", "", url)
    }

    fn template(&self, name: &str) -> Result<Vec<u8>, FileError> {
        self.get("template", "", name)
    }

    fn artifact(&self, job: &str, path: &str) -> Result<Vec<u8>, FileError> {
        self.get("artifact", job, path)
    }
}
