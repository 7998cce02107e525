//! The `artifacts` keyword.

use super::field::{Field, Section};
use super::keywords::{ARTIFACTS, COVERAGE_REPORT, REPORTS};
use crate::ci_config::problem::Result;
use crate::ci_config::runner_options::{Artifact, ArtifactsAccess};

pub fn read(field: &Field<'_>) -> Result<(Vec<Artifact>, ArtifactsAccess)> {
    let section = field.section(&ARTIFACTS)?;
    let expire_in = section.read("expire_in", |field| match field.text()? {
        text if text.eq_ignore_ascii_case("never") => Ok("never".to_owned()),
        text => field.seconds().map(|_| text),
    });
    let archive = Artifact {
        name: section.read("name", Field::text),
        untracked: section.read("untracked", Field::boolean).unwrap_or(false),
        paths: section.read("paths", Field::strings).unwrap_or_default(),
        exclude: section.read("exclude", Field::strings).unwrap_or_default(),
        when: when(&section),
        artifact_type: "archive".to_owned(),
        artifact_format: "zip".to_owned(),
        expire_in: expire_in.clone(),
    };
    let mut artifacts = Vec::new();
    if archive.untracked || !archive.paths.is_empty() {
        artifacts.push(archive);
    }
    if let Some(reports) = section.read("reports", |field| field.section(&REPORTS)) {
        for kind in REPORTS.supported {
            let report = reports.read(kind, |field| report(kind, field));
            artifacts
                .extend(report.map(|report| Artifact { expire_in: expire_in.clone(), ..report }));
        }
    }
    Ok((artifacts, access(&section)))
}

/// After which results artifacts or a cache are saved.
pub fn when(section: &Section<'_>) -> String {
    let when = section.read("when", |field| field.word(&["on_success", "on_failure", "always"]));
    when.unwrap_or_else(|| "on_success".to_owned())
}

fn access(section: &Section<'_>) -> ArtifactsAccess {
    if section.has("access") {
        section.forbid(&["public"], "may not be used with `access`", "keep only `access`");
    }
    let access = section.read("access", |field| {
        field.choice(&[
            ("all", ArtifactsAccess::All),
            ("developer", ArtifactsAccess::Developer),
            ("maintainer", ArtifactsAccess::Maintainer),
            ("none", ArtifactsAccess::None),
        ])
    });
    match section.read("public", Field::boolean) {
        Some(false) => ArtifactsAccess::Developer,
        _ => access.unwrap_or_default(),
    }
}

fn report(keyword: &str, field: &Field<'_>) -> Result<Artifact> {
    let (kind, paths) = if keyword == "coverage_report" {
        let section = field.section(&COVERAGE_REPORT)?;
        let kind = section.require("coverage_format")?.word(&["cobertura", "jacoco"])?;
        (kind, vec![section.require("path")?.string()?])
    } else {
        (keyword.to_owned(), field.string_or_strings()?)
    };
    let (format, name) = match kind.as_str() {
        "dotenv" => ("gzip", ".env".to_owned()),
        "junit" => ("gzip", "junit.xml".to_owned()),
        "metrics" => ("gzip", "metrics.txt".to_owned()),
        "cobertura" | "jacoco" => ("gzip", format!("{kind}-coverage.xml")),
        "annotations" | "cyclonedx" | "repository_xray" => ("gzip", format!("{kind}.json")),
        "lsif" | "scip" => ("zip", format!("{kind}.json")),
        "codequality" => ("raw", "gl-code-quality-report.json".to_owned()),
        _ => ("raw", format!("gl-{}-report.json", kind.replace('_', "-"))),
    };
    Ok(Artifact {
        name: Some(name),
        paths,
        when: "always".to_owned(),
        artifact_type: kind,
        artifact_format: format.to_owned(),
        ..Artifact::default()
    })
}
