//! Files, trees, archives and comparisons.

use axum::Router;
use axum::body::Body;
use axum::extract::{Path, State};
use axum::response::IntoResponse;
use axum::routing::get;
use base64::prelude::{BASE64_STANDARD, Engine};
use http::{HeaderName, HeaderValue, Method, Uri, header};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::reply::{created, no_content, ok};
use super::{ApiError, ApiResult, Page, Params, commits, fields};
use crate::access::{self, Action, Caller};
use crate::app::App;
use crate::git::{ArchiveFormat, EXECUTABLE_MODE, History, Output, Sha, TreeEntry};
use crate::projects::{Project, files};

/// A larger file is read through `/raw`, which streams.
const MAX_INLINE_BYTES: u64 = 16 << 20;
const MAX_COMPARED_COMMITS: u64 = 10_000;

type Address = Path<(String, String)>;

pub fn routes() -> Router<App> {
    Router::new()
        .route(
            "/api/v4/projects/{id}/repository/files/{file_path}",
            get(show).post(write).put(write).delete(write),
        )
        .route("/api/v4/projects/{id}/repository/files/{file_path}/raw", get(raw))
        .route("/api/v4/projects/{id}/repository/tree", get(tree))
        .route("/api/v4/projects/{id}/repository/compare", get(compare))
        .route("/api/v4/projects/{id}/repository/merge_base", get(merge_base))
        .route("/api/v4/projects/{id}/repository/archive", get(archive))
        .route("/api/v4/projects/{id}/repository/archive.tar.gz", get(archive))
        .route("/api/v4/projects/{id}/repository/archive.tar", get(archive))
        .route("/api/v4/projects/{id}/repository/archive.zip", get(archive))
}

async fn find_file(
    app: &App,
    project: &Project,
    path: &str,
    params: &Params,
) -> ApiResult<(Sha, TreeEntry)> {
    let commit = commits::resolve(app, project, fields::filled(params, "ref")?.as_deref()).await?;
    let entry = app.repositories.open(project.id).entry(&commit, path).await?;
    Ok((commit, entry.filter(TreeEntry::is_file).ok_or_else(|| ApiError::not_found("File"))?))
}

async fn show(
    State(app): State<App>,
    caller: Caller,
    Path((id, path)): Address,
    params: Params,
) -> ApiResult {
    let project = access::project(&app, &caller, &id, Action::ReadCode).await?;
    let repo = app.repositories.open(project.id);
    let (commit, entry) = find_file(&app, &project, &path, &params).await?;
    let content = repo.read_file(&commit, &path, MAX_INLINE_BYTES).await?.unwrap_or_default();
    let last_change = History { path: Some(path.clone()), limit: Some(1), ..History::default() };
    let mut file = json!({
        "file_name": entry.name(),
        "file_path": path,
        "size": content.len(),
        "encoding": "base64",
        "content_sha256": hex::encode(Sha256::digest(&content)),
        "ref": fields::filled(&params, "ref")?.unwrap_or(project.default_branch),
        "blob_id": entry.id,
        "commit_id": commit,
        "last_commit_id": repo.history(&commit, &last_change).await?.pop().map(|commit| commit.id),
        "execute_filemode": entry.mode == EXECUTABLE_MODE,
    });
    // A HEAD request learns the same from headers. A name that no header can hold is left out.
    let as_header = |(key, value): (&String, &Value)| {
        let name = HeaderName::try_from(format!("x-gitlab-{}", key.replace('_', "-"))).ok()?;
        Some((
            name,
            HeaderValue::try_from(value.as_str().map_or_else(|| value.to_string(), str::to_owned))
                .ok()?,
        ))
    };
    let headers: http::HeaderMap =
        file.as_object().into_iter().flatten().filter_map(as_header).collect();
    file["content"] = BASE64_STANDARD.encode(content).into();
    Ok((headers, ok(file)?).into_response())
}

async fn raw(
    State(app): State<App>,
    caller: Caller,
    Path((id, path)): Address,
    params: Params,
) -> ApiResult {
    let project = access::project(&app, &caller, &id, Action::FetchCode).await?;
    let (_, entry) = find_file(&app, &project, &path, &params).await?;
    download(entry.name(), app.repositories.open(project.id).stream_blob(&entry.id).await?)
}

async fn write(
    State(app): State<App>,
    caller: Caller,
    method: Method,
    Path((id, path)): Address,
    params: Params,
) -> ApiResult {
    let project = access::project(&app, &caller, &id, Action::PushCode).await?;
    let (verb, answer): (_, fn(Value) -> ApiResult) = match method {
        Method::POST => ("create", created),
        Method::PUT => ("update", ok),
        _ => ("delete", |_| no_content()),
    };
    let new = commits::new_commit(
        caller.user()?,
        &params,
        vec![commits::file_action(verb, path.clone(), &params)?],
    )?;
    files::commit(&app, &project, caller.user()?, &new).await?;
    answer(json!({ "file_path": path, "branch": new.branch }))
}

async fn tree(
    State(app): State<App>,
    caller: Caller,
    Path(id): Path<String>,
    page: Page,
    params: Params,
) -> ApiResult {
    let project = access::project(&app, &caller, &id, Action::ReadCode).await?;
    let repo = app.repositories.open(project.id);
    let revision = fields::filled(&params, "ref")?.unwrap_or(project.default_branch);
    let commit = repo.resolve(&revision).await?.ok_or_else(|| ApiError::not_found("Tree"))?;
    let folder = params.string("path")?.unwrap_or_default();
    let mut entries = repo.list_tree(&commit, &folder, fields::flag(&params, "recursive")?).await?;
    if entries.is_empty() && !folder.is_empty() {
        return Err(ApiError::not_found("Tree"));
    }
    entries.sort_by_key(|entry| !entry.is_folder());
    let entity = |entry: &TreeEntry| json!({ "id": entry.id, "name": entry.name(), "type": entry.kind, "path": entry.path, "mode": entry.mode });
    let shown = entries.iter().skip(page.offset() as usize).take(page.limit() as usize);
    Ok(page.respond(shown.map(entity).collect(), entries.len() as i64))
}

async fn compare(
    State(app): State<App>,
    caller: Caller,
    Path(id): Path<String>,
    params: Params,
) -> ApiResult {
    let project = access::project(&app, &caller, &id, Action::ReadCode).await?;
    let repo = app.repositories.open(project.id);
    let from = commits::resolve(&app, &project, Some(&params.required("from")?)).await?;
    let to = commits::resolve(&app, &project, Some(&params.required("to")?)).await?;
    let base =
        if fields::flag(&params, "straight")? { None } else { repo.merge_base(&from, &to).await? };
    let history = repo
        .history(&to, &History { limit: Some(MAX_COMPARED_COMMITS), ..History::after(&from) })
        .await?;
    let history: Vec<Value> =
        history.iter().rev().map(|commit| commits::entity(&app, &project, commit)).collect();
    let diffs = repo.diff(Some(base.as_ref().unwrap_or(&from)), &to).await?;
    ok(json!({
        "commit": history.last(),
        "commits": history,
        "diffs": diffs.iter().map(commits::diff_entity).collect::<Vec<_>>(),
        "compare_timeout": history.len() as u64 == MAX_COMPARED_COMMITS,
        "compare_same_ref": from == to,
    }))
}

async fn merge_base(
    State(app): State<App>,
    caller: Caller,
    Path(id): Path<String>,
    params: Params,
) -> ApiResult {
    let project = access::project(&app, &caller, &id, Action::ReadCode).await?;
    let Ok([one, other]) = <[String; 2]>::try_from(params.list("refs")?.unwrap_or_default()) else {
        return Err(ApiError::bad_request("refs must name two commits"));
    };
    let one = commits::resolve(&app, &project, Some(&one)).await?;
    let other = commits::resolve(&app, &project, Some(&other)).await?;
    let base = app.repositories.open(project.id).merge_base(&one, &other).await?;
    let base = commits::find(
        &app,
        &project,
        base.ok_or_else(|| ApiError::not_found("Merge Base"))?.as_str(),
    )
    .await?;
    ok(commits::entity(&app, &project, &base))
}

async fn archive(
    State(app): State<App>,
    caller: Caller,
    uri: Uri,
    Path(id): Path<String>,
    params: Params,
) -> ApiResult {
    let project = access::project(&app, &caller, &id, Action::FetchCode).await?;
    let commit =
        commits::resolve(&app, &project, fields::filled(&params, "sha")?.as_deref()).await?;
    let mut formats = [ArchiveFormat::Tar, ArchiveFormat::Zip].into_iter();
    let format = formats
        .find(|format| uri.path().ends_with(format.extension()))
        .unwrap_or(ArchiveFormat::TarGz);
    let folder = format!("{}-{commit}", project.path);
    let content = app.repositories.open(project.id).archive(&commit, format, &folder).await?;
    download(&format!("{folder}.{}", format.extension()), content)
}

/// Never shown by a browser: a page from a repository must not run with this server's origin.
fn download(name: &str, content: Output) -> ApiResult {
    let name = name.replace(|c: char| !(c.is_ascii_alphanumeric() || "._-".contains(c)), "_");
    let headers = [
        (header::CONTENT_TYPE, "application/octet-stream".to_owned()),
        (header::CONTENT_DISPOSITION, format!("attachment; filename=\"{name}\"")),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff".to_owned()),
    ];
    Ok((headers, Body::from_stream(content)).into_response())
}
