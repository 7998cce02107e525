//! `include:component`: `host/group/project/name@version`.

use super::source::{Finder, unreadable};
use crate::ci_config::context::{FileError, Tree};
use crate::ci_config::problem::{Problem, Result, quoted};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Component {
    pub tree: Tree,
    pub path: String,
    pub name: String,
    /// What follows the `@`.
    pub reference: String,
    /// The tag, if the reference led to a version.
    pub version: Option<String>,
}

pub fn find(finder: &Finder<'_>, address: &str) -> Result<Component> {
    let malformed = || {
        Problem::new(finder.at, format!("Component {} has no valid path", quoted(address)))
            .suggest("write it as `$CI_SERVER_FQDN/group/project/name@version`")
    };
    let (location, reference) = address.split_once('@').ok_or_else(malformed)?;
    let (host, location) = location.split_once('/').ok_or_else(malformed)?;
    let (project, name) = location.rsplit_once('/').ok_or_else(malformed)?;
    if reference.is_empty() || ["", ".", ".."].contains(&name) {
        return Err(malformed());
    }
    check_host(finder, host, address)?;

    let tag = match wanted_version(reference) {
        Some(wanted) => newest(finder, project, &wanted)?,
        None => None,
    };
    let tree = finder.project(project, Some(tag.as_deref().unwrap_or(reference)))?;
    let version = tag.or_else(|| version(reference).map(|_| reference.to_owned()));
    for path in [format!("templates/{name}.yml"), format!("templates/{name}/template.yml")] {
        if finder.session.files.read(&tree, &path) != Err(FileError::NotFound) {
            let (name, reference) = (name.to_owned(), reference.to_owned());
            return Ok(Component { tree, path, name, reference, version });
        }
    }
    Err(Problem::new(finder.at, format!("Component {} - content not found", quoted(address)))
        .suggest(format!(
            "the project needs `templates/{name}.yml` or `templates/{name}/template.yml`"
        )))
}

/// A project of the same path on this server could belong to anyone, so it must not stand in for
/// another server's. A checkout has no server, and takes any host.
fn check_host(finder: &Finder<'_>, host: &str, address: &str) -> Result<()> {
    let names = ["CI_SERVER_FQDN", "CI_SERVER_HOST"];
    let predefined = finder.session.context.predefined.iter();
    let own: Vec<_> =
        predefined.filter(|it| names.contains(&it.key.as_str())).map(|it| &it.value).collect();
    if own.is_empty() || own.iter().any(|own| own.eq_ignore_ascii_case(host)) {
        return Ok(());
    }
    Err(Problem::new(finder.at, format!("Component {} is not on this server", quoted(address)))
        .suggest("mirror its project here, and start the path with `$CI_SERVER_FQDN`"))
}

/// The leading numbers that `~latest`, `1` or `1.2` ask for.
fn wanted_version(reference: &str) -> Option<Vec<u64>> {
    if reference == "~latest" {
        return Some(Vec::new());
    }
    numbers(reference).filter(|numbers| numbers.len() < 3)
}

fn newest(finder: &Finder<'_>, project: &str, wanted: &[u64]) -> Result<Option<String>> {
    let tags = finder.session.files.tags(project);
    let tags = tags
        .map_err(|error| unreadable(finder.at, &format!("Project {}", quoted(project)), &error))?;
    let versions = tags.into_iter().filter_map(|tag| Some((version(&tag)?, tag)));
    let newest = versions.filter(|(version, _)| version.starts_with(wanted)).max();
    if newest.is_none() && wanted.is_empty() {
        return Err(Problem::new(
            finder.at,
            format!("Project {} has no released version", quoted(project)),
        )
        .suggest("tag one, as in `1.0.0`"));
    }
    Ok(newest.map(|(_, tag)| tag))
}

/// `1.2.3` or `v1.2.3`. A pre-release is chosen only by its full name.
fn version(tag: &str) -> Option<Vec<u64>> {
    numbers(tag.strip_prefix('v').unwrap_or(tag)).filter(|numbers| numbers.len() == 3)
}

fn numbers(text: &str) -> Option<Vec<u64>> {
    text.split('.').map(|part| part.parse().ok()).collect()
}
