//! Packing, uploading and downloading artifacts. They are held in memory.

use std::{
    fs::{self, File},
    io::{self, Cursor},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, ensure};
use bytes::Bytes;
use ci_proto::{ArtifactUpload, Client, JobPayload};
use flate2::{Compression, write::GzEncoder};
use globset::{GlobBuilder, GlobSet, GlobSetBuilder};
use tokio::task::spawn_blocking;
use zip::{ZipArchive, ZipWriter, write::SimpleFileOptions};

use super::{log::Log, persist, workspace::Workspace};

pub(super) async fn download(
    client: &Client,
    job: &JobPayload,
    workspace: &Workspace,
    log: &Log,
) -> anyhow::Result<()> {
    for dependency in job.dependencies().iter().filter(|found| found.artifacts_file.is_some()) {
        log.write(&format!("Downloading the artifacts of {}\n", dependency.name));
        let token = dependency.token.as_ref().unwrap_or(job.token());
        let response = client.download_artifacts(dependency.id, token).await?;
        ensure!(response.status() == 200, "the download got {}", response.status());
        let (archive, into) = (response.bytes().await?, workspace.project_dir().to_owned());
        spawn_blocking(move || ZipArchive::new(Cursor::new(archive))?.extract(into)).await??;
    }
    Ok(())
}

pub(super) async fn upload(
    client: &Client,
    job: &JobPayload,
    workspace: &Workspace,
    passed: bool,
    log: &Log,
) -> anyhow::Result<()> {
    let due = ["always", if passed { "on_success" } else { "on_failure" }];
    for artifact in job.artifacts() {
        if !due.contains(&artifact.when.as_deref().unwrap_or("on_success")) {
            continue;
        }
        let (wanted, excluded) =
            (globs(&artifact.paths, workspace)?, globs(&artifact.exclude, workspace)?);
        let format = artifact.artifact_format.clone().unwrap_or_else(|| "zip".to_owned());
        let name = workspace.expand(artifact.name.as_deref().unwrap_or("artifacts"));
        let upload = ArtifactUpload {
            filename: Some(if format == "zip" { format!("{name}.zip") } else { name }),
            artifact_type: artifact.artifact_type,
            artifact_format: artifact.artifact_format,
            expire_in: artifact.expire_in,
        };
        let root = workspace.project_dir().to_owned();
        let packed = spawn_blocking(move || {
            let mut files = Vec::new();
            list(&root, Path::new(""), &mut files)?;
            files.retain(|file| covers(&wanted, file) && !covers(&excluded, file));
            (!files.is_empty()).then(|| pack(&format, &root, &files)).transpose()
        });
        let Some(body) = packed.await?.context("cannot pack the artifacts")? else {
            log.write(&format!("No files match {}\n", artifact.paths.join(", ")));
            continue;
        };
        log.write(&format!("Uploading {} bytes of artifacts\n", body.len()));
        let send = || client.upload_artifacts(job.id(), job.token(), &upload, body.clone());
        let answer = persist(send).await?;
        let reason = answer.message().unwrap_or_default();
        ensure!(answer.status() == 201, "the upload got {}: {reason}", answer.status());
    }
    Ok(())
}

fn globs(patterns: &[String], workspace: &Workspace) -> anyhow::Result<GlobSet> {
    let mut set = GlobSetBuilder::new();
    for pattern in patterns {
        let pattern = workspace.expand(pattern);
        let pattern = pattern.trim_start_matches("./").trim_end_matches('/');
        set.add(GlobBuilder::new(pattern).literal_separator(true).build()?);
    }
    Ok(set.build()?)
}

/// A pattern that names a folder covers all that is in it.
fn covers(globs: &GlobSet, file: &Path) -> bool {
    file.ancestors().any(|path| globs.is_match(path))
}

fn list(root: &Path, folder: &Path, files: &mut Vec<PathBuf>) -> io::Result<()> {
    for entry in fs::read_dir(root.join(folder))? {
        let entry = entry?;
        let (path, kind) = (folder.join(entry.file_name()), entry.file_type()?);
        if kind.is_dir() && entry.file_name() != ".git" {
            list(root, &path, files)?;
        } else if kind.is_file() {
            files.push(path);
        }
    }
    Ok(())
}

fn pack(format: &str, root: &Path, files: &[PathBuf]) -> anyhow::Result<Bytes> {
    let mut packed = Vec::new();
    if format == "zip" {
        let mut zip = ZipWriter::new(Cursor::new(&mut packed));
        for path in files {
            let mut file = File::open(root.join(path))?;
            let mode = file.metadata()?.permissions().mode();
            zip.start_file_from_path(path, SimpleFileOptions::default().unix_permissions(mode))?;
            io::copy(&mut file, &mut zip)?;
        }
        zip.finish()?;
        return Ok(packed.into());
    }
    // Reports are their files one after another, each as a gzip member or as it is.
    for path in files {
        let mut file = File::open(root.join(path))?;
        if format == "gzip" {
            let mut member = GzEncoder::new(&mut packed, Compression::fast());
            io::copy(&mut file, &mut member)?;
            member.finish()?;
        } else {
            io::copy(&mut file, &mut packed)?;
        }
    }
    Ok(packed.into())
}
