//! The coordinator's pages.

mod access;
mod browser;

use ci_tests::*;
use serde_json::{Value, json};

/// A user with one token, and the given role in the project if any.
async fn token_of(
    server: &Coordinator,
    name: &str,
    member_of: Option<(&Project, u32)>,
    scope: &str,
) -> Value {
    let user = json!({ "username": name, "name": name, "email": format!("{name}@example.test") });
    let id = server.api().post("/users", user).await["id"].clone();
    if let Some((project, level)) = member_of {
        project.api.post("/members", json!({ "user_id": id, "access_level": level })).await;
    }
    server
        .api()
        .post(
            &format!("/users/{id}/personal_access_tokens"),
            json!({ "name": "t", "scopes": [scope] }),
        )
        .await
}

async fn open_merge_request(project: &Project, branch: &str, title: &str) -> Value {
    project.commit(branch, &[(&format!("{}.txt", branch.len()), branch)]).await;
    project
        .api
        .post(
            "/merge_requests",
            json!({ "source_branch": branch, "target_branch": "main", "title": title }),
        )
        .await
}
