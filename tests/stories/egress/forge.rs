//! The git side of a GitLab: `git http-backend` for repositories, and LFS with objects in storage or on the server.

use std::collections::HashMap;
use std::path::PathBuf;
use std::process::Stdio;
use std::sync::Arc;

use axum::extract::{Path, Request, State};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::{get, post};
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use ci_tests::fake::{Endpoint, FakeGitLab, JobSpec, Options};
use ci_tests::{Port, Repo};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::io::AsyncWriteExt;
use tokio_util::task::AbortOnDropHandle;
use url::Url;

/// The content of the LFS file that is fetched from storage. A shorter one is fetched from the server.
pub const LARGE: &str = "a large file, kept in object storage\n";
pub const SMALL: &str = "a small file\n";

type Objects = Arc<Mutex<HashMap<String, Bytes>>>;

/// Has `team/app`, with LFS files and the submodules `team/near` by a relative URL and `team/far` by an absolute one.
///
/// Payloads name it by an address where nothing listens, so whatever goes past the router fails.
pub struct Forge {
    pub gitlab: FakeGitLab,
    pub objects: Objects,
    name: Port,
    sha: String,
    _root: TempDir,
    _storage: AbortOnDropHandle<()>,
}

#[derive(Clone)]
struct Site {
    root: PathBuf,
    name: Url,
    storage: Url,
    objects: Objects,
}

impl Forge {
    pub async fn start() -> Self {
        let (root, name, objects) =
            (tempfile::tempdir().unwrap(), Port::reserve(), Objects::default());
        let storage =
            axum::Router::new().route("/{oid}", get(stored).put(store)).with_state(objects.clone());
        let (storage, _storage) = super::serve(storage).await;
        let site = Site {
            root: root.path().to_owned(),
            name: name.url(),
            storage,
            objects: objects.clone(),
        };
        let sha = site.populate().await;
        let routes = axum::Router::new()
            .route("/team/app.git/info/lfs/objects/batch", post(batch))
            .route("/team/app.git/gitlab-lfs/objects/{oid}", get(kept))
            .route(
                "/team/old.git/info/refs",
                get(async || {
                    Redirect::permanent("../../near.git/info/refs?service=git-upload-pack")
                }),
            )
            .route("/api/v4/projects/1/releases", get(async || "releases"))
            .fallback(backend)
            .with_state(site);
        let gitlab = FakeGitLab::start(Options {
            routes,
            external_url: Some(name.url()),
            ..Options::default()
        })
        .await;
        Self { gitlab, objects, name, sha, _root: root, _storage }
    }

    /// A job that checks out `team/app`.
    pub fn job(&self) -> JobSpec {
        let git_info = json!({
            "repo_url": format!("{}team/app.git", self.name.url()),
            "ref": "main",
            "ref_type": "branch",
            "sha": self.sha,
            "refspecs": ["+refs/heads/main:refs/remotes/origin/main"],
        });
        let spec = JobSpec { fields: json!({ "git_info": git_info }), ..JobSpec::new("team/app") };
        spec.variable("GIT_STRATEGY", "clone").variable("GIT_SUBMODULE_STRATEGY", "recursive")
    }

    pub fn assert_saw_only_its_own_tokens(&self) {
        let own: Vec<_> = self.gitlab.jobs().into_iter().filter_map(|job| job.token).collect();
        let login = |token: &str| {
            format!("Basic {}", BASE64_STANDARD.encode(format!("gitlab-ci-token:{token}")))
        };
        for call in self.gitlab.calls_to(Endpoint::Other) {
            let given =
                call.header("authorization").or(call.header("job-token")).unwrap_or_default();
            assert!(
                own.iter().any(|token| given == token.expose() || given == login(token.expose())),
                "{call}"
            );
        }
    }
}

impl Site {
    /// Returns the head of `team/app`.
    async fn populate(&self) -> String {
        let mut heads = Vec::new();
        for name in ["near", "far"] {
            let repo = self.repository(name).await;
            heads.push(repo.commit(name, &[("name.txt", name)]).await);
            repo.push().await;
        }
        let app = self.repository("app").await;
        let modules = format!(
            "[submodule \"near\"]\npath = near\nurl = ../near.git\n[submodule \"far\"]\npath = far\nurl = {}team/far.git\n",
            self.name
        );
        let attributes = "*.bin filter=lfs diff=lfs merge=lfs -text\n";
        let pointers = [LARGE, SMALL].map(|content| {
            // A token's digest is a plain SHA-256, like the name of an LFS object.
            let oid = ci_proto::Token::new(content).digest().to_string();
            self.objects.lock().insert(oid.clone(), content.into());
            format!(
                "version https://git-lfs.github.com/spec/v1\noid sha256:{oid}\nsize {}\n",
                content.len()
            )
        });
        let files = [
            (".gitmodules", &*modules),
            (".gitattributes", attributes),
            ("large.bin", &pointers[0]),
            ("small.bin", &pointers[1]),
        ];
        app.commit("files", &files).await;
        for (head, path) in heads.iter().zip(["near", "far"]) {
            app.git(&["update-index", "--add", "--cacheinfo", &format!("160000,{head},{path}")])
                .await;
        }
        app.git(&["commit", "--quiet", "--message", "submodules"]).await;
        app.push().await;
        app.git(&["rev-parse", "HEAD"]).await
    }

    async fn repository(&self, name: &str) -> Repo {
        let bare = self.root.join(format!("team/{name}.git")).display().to_string();
        let repo = Repo::init(&bare).await;
        repo.git(&["init", "--quiet", "--bare", "--initial-branch=main", &bare]).await;
        repo
    }
}

async fn backend(State(site): State<Site>, request: Request) -> Response {
    let (head, body) = request.into_parts();
    let mut command = tokio::process::Command::new("git");
    command.arg("http-backend").env("GIT_PROJECT_ROOT", &site.root).envs([
        ("GIT_HTTP_EXPORT_ALL", "1"),
        ("REMOTE_USER", "job"),
        ("REQUEST_METHOD", head.method.as_str()),
        ("PATH_INFO", head.uri.path()),
        ("QUERY_STRING", head.uri.query().unwrap_or_default()),
    ]);
    for (variable, header) in [
        ("CONTENT_TYPE", "content-type"),
        ("HTTP_CONTENT_ENCODING", "content-encoding"),
        ("GIT_PROTOCOL", "git-protocol"),
    ] {
        command.envs(head.headers.get(header).map(|value| (variable, value.to_str().unwrap())));
    }
    let mut child =
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    let input = axum::body::to_bytes(body, usize::MAX).await.unwrap();
    let _ = child.stdin.take().unwrap().write_all(&input).await;
    let output = Bytes::from(child.wait_with_output().await.unwrap().stdout);
    let end = output.windows(4).position(|window| window == b"\r\n\r\n").unwrap();
    let fields =
        str::from_utf8(&output[..end]).unwrap().lines().filter_map(|line| line.split_once(": "));
    let response = fields.fold(Response::builder(), |response, (name, value)| match name {
        "Status" => response.status(&value[..3]),
        _ => response.header(name, value),
    });
    response.body(output.slice(end + 4..).into()).unwrap()
}

/// Like GitLab's, its links to itself repeat the `Authorization` that it was sent.
async fn batch(State(site): State<Site>, headers: HeaderMap, body: Bytes) -> impl IntoResponse {
    let request: Value = serde_json::from_slice(&body).unwrap();
    let operation = request["operation"].as_str().unwrap();
    let answer = |object: &Value| {
        let oid = object["oid"].as_str().unwrap();
        let action = if object["size"] == SMALL.len() {
            let href = format!("{}team/app.git/gitlab-lfs/objects/{oid}", site.name);
            json!({ "href": href, "header": { "Authorization": headers["authorization"].to_str().unwrap() } })
        } else {
            json!({ "href": format!("{}{oid}", site.storage), "header": { "X-Signature": oid } })
        };
        json!({ "oid": oid, "size": object["size"], "authenticated": true, "actions": { operation: action } })
    };
    let objects: Vec<_> = request["objects"].as_array().unwrap().iter().map(answer).collect();
    ([("content-type", "application/vnd.git-lfs+json")], json!({ "objects": objects }).to_string())
}

async fn kept(State(site): State<Site>, Path(oid): Path<String>) -> Bytes {
    site.objects.lock()[&oid].clone()
}

/// Like S3, storage takes its signature, and refuses a second kind of credential.
fn check_signature(headers: &HeaderMap, oid: &str) -> Result<(), StatusCode> {
    let is_signed = headers.get("x-signature").is_some_and(|signature| signature == oid);
    if is_signed && !headers.contains_key("authorization") {
        Ok(())
    } else {
        Err(StatusCode::FORBIDDEN)
    }
}

async fn stored(
    State(objects): State<Objects>,
    Path(oid): Path<String>,
    headers: HeaderMap,
) -> Result<Bytes, StatusCode> {
    check_signature(&headers, &oid).map(|()| objects.lock()[&oid].clone())
}

async fn store(
    State(objects): State<Objects>,
    Path(oid): Path<String>,
    headers: HeaderMap,
    body: Bytes,
) -> Result<(), StatusCode> {
    check_signature(&headers, &oid).map(|()| drop(objects.lock().insert(oid, body)))
}
