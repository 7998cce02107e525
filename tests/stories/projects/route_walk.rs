//! Every route, called by everybody who has no business there.
//!
//! The list of routes is the running server's own, so a new route is walked without anybody
//! remembering to add it, and is expected to refuse until it is named in [`is_theirs`].

use std::collections::BTreeSet;

use ci_tests::Reply;
use ci_tests::sim::Kind;

use super::victim::{CANARY, Victim};
use super::*;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Who {
    Anonymous,
    Stranger,
    /// Owns another project.
    Neighbour,
    NeighboursJob,
    /// A job of the victim's own project, which runs for its owner.
    OwnJob,
    FinishedJob,
}

struct Outsider {
    who: Who,
    user_id: Option<u64>,
    token: String,
}

type Route = (String, String);

/// What may succeed. Even so, only [`Who::OwnJob`] may see anything of the victim in the answer.
fn is_theirs(who: Who, method: &str, route: &str) -> bool {
    const ANYBODY: &[&str] = &["GET /-/liveness", "GET /-/readiness", "GET /-/metrics"];
    const VISITORS: &[&str] = &["GET /projects", "GET /groups"];
    const USERS: &[&str] = &[
        "GET /user",
        "GET /users",
        "GET /users/{id}",
        "GET /users/{id}/projects",
        "GET /namespaces",
        "GET /merge_requests",
        "GET /runners",
        "GET /personal_access_tokens",
        "GET /personal_access_tokens/self",
        "DELETE /personal_access_tokens/self",
        "POST /personal_access_tokens/self/rotate",
        "POST /user/personal_access_tokens",
    ];
    const JOBS: &[&str] = &["GET /job"];
    const OWN_JOBS: &[&str] = &[
        "GET /jobs/{job_id}/artifacts",
        "GET P/jobs",
        "GET P/pipelines/{pipeline_id}/jobs",
        "GET P/jobs/{job_id}/artifacts",
        "GET P/jobs/{job_id}/artifacts/{*path}",
        "GET P/jobs/artifacts/{*rest}",
        "PUT P/pipelines/{pipeline_id}/metadata",
        "POST P/trigger/pipeline",
        "POST P/ref/{name}/trigger/pipeline",
        "GET P/repository/branches",
        "GET P/repository/branches/{name}",
        "GET P/repository/tags",
        "GET P/repository/tags/{name}",
        "GET P/repository/commits/{sha}",
        "GET P/repository/commits/{sha}/refs",
        "GET P/repository/files/{file_path}/raw",
        "GET P/repository/archive",
        "GET P/repository/archive.tar",
        "GET P/repository/archive.tar.gz",
        "GET P/repository/archive.zip",
        "GET /{project}.git/info/refs?service=git-upload-pack",
        "POST /{project}.git/git-upload-pack",
    ];
    let lists: &[&[&str]] = match who {
        Who::FinishedJob => &[ANYBODY],
        Who::Anonymous => &[ANYBODY, VISITORS],
        Who::Stranger | Who::Neighbour => &[ANYBODY, VISITORS, USERS],
        Who::NeighboursJob => &[ANYBODY, VISITORS, JOBS],
        Who::OwnJob => &[ANYBODY, VISITORS, JOBS, OWN_JOBS],
    };
    let short = route.replace("/api/v4/projects/{id}/", "P/").replace("/api/v4", "");
    lists.concat().contains(&format!("{method} {short}").as_str())
}

/// Each method of each pattern in the server's router, and git's routes, which have no pattern.
async fn routes(server: &Coordinator, victim: &Victim) -> Vec<Route> {
    let log = server.log();
    let table =
        log.lines().find(|line| line.contains("the routes")).expect("the routes in the log");
    let mut routes = Vec::new();
    for pattern in table
        .split('"')
        .filter(|part| part.starts_with('/') && !part.contains("__private__axum"))
        .collect::<BTreeSet<_>>()
    {
        if pattern == "/" {
            continue;
        }
        let reply = Api::new(&server.url())
            .call("OPTIONS", &victim.address("GET", pattern), Value::Null)
            .await;
        let methods =
            reply.header("allow").unwrap_or_else(|| panic!("no methods for {pattern}: {reply:?}"));
        routes.extend(
            methods
                .split(',')
                .filter(|method| *method != "HEAD")
                .map(|method| (method.to_owned(), pattern.to_owned())),
        );
    }
    for service in ["git-upload-pack", "git-receive-pack"] {
        routes.push(("GET".into(), format!("/{{project}}.git/info/refs?service={service}")));
        routes.push(("POST".into(), format!("/{{project}}.git/{service}")));
    }
    routes
}

/// Presents the token in every way that its kind is ever presented.
async fn call(
    server: &Coordinator,
    victim: &Victim,
    caller: &Outsider,
    method: &str,
    address: &str,
) -> Reply {
    let mut request = Api::new(&server.url()).request(method.parse().unwrap(), address);
    if let Some((_, service)) = address.split_once(".git/") {
        if caller.who != Who::Anonymous {
            request = request.basic_auth("gitlab-ci-token", Some(&caller.token));
        }
        return Reply::of(
            request.header("content-type", format!("application/x-{service}-request")).body("0000"),
        )
        .await;
    }
    let mut parameters = victim.parameters();
    if caller.who != Who::Anonymous {
        request = request.header(
            if caller.user_id.is_some() { "private-token" } else { "job-token" },
            &caller.token,
        );
    }
    parameters["token"] = caller.token.as_str().into();
    // On a read, most of them would be filters that hide what must not leak.
    Reply::of(if method == "GET" {
        request
    } else {
        request.header("content-range", "0-1").json(&parameters)
    })
    .await
}

/// All that the administrator can read of the victim, without what changes by itself.
async fn snapshot(
    server: &Coordinator,
    victim: &Victim,
    routes: &[Route],
) -> Vec<(String, reqwest::StatusCode, String)> {
    fn settled(value: &mut Value) {
        match value {
            Value::Object(fields) => {
                fields.retain(|key, _| {
                    !key.contains("duration")
                        && !["contacted_at", "last_used_at"].contains(&key.as_str())
                });
                fields.values_mut().for_each(settled);
            }
            Value::Array(items) => {
                // A finished job's log is archived in the background.
                items.retain(|item| item["file_type"] != "trace");
                items.iter_mut().for_each(settled);
            }
            _ => {}
        }
    }
    let mut answers = Vec::new();
    for (method, route) in
        routes.iter().filter(|(method, route)| method == "GET" && is_about_victim(route))
    {
        let reply = Api::new(&server.url())
            .with_token(Coordinator::ROOT_TOKEN)
            .call(method, &victim.address(method, route), Value::Null)
            .await;

        let mut body =
            serde_json::from_slice(&reply.body).unwrap_or_else(|_| Value::from(reply.text()));
        settled(&mut body);
        answers.push((route.clone(), reply.status, body.to_string()));
    }
    answers
}

fn is_about_victim(route: &str) -> bool {
    route.starts_with("/api/v4/") && route.contains('{') && !route.starts_with("/api/v4/jobs/")
}

#[tokio::test]
async fn nobody_gets_what_is_not_theirs_on_any_route() {
    let server = Coordinator::config().args(&["--log-level", "debug"]).start().await;
    let (stranger, neighbour) =
        (Person::new(&server, "stranger").await, Person::new(&server, "neighbour").await);
    let next_door = server.project("next-door/app").await;
    server
        .api()
        .post("/groups/next-door/members", json!({ "user_id": neighbour.id, "access_level": 50 }))
        .await;
    neighbour.view(&next_door).run(BRANCH_CI).await;
    let neighbours_job = server.runner(Kind::Modern).await.start().await;
    let victim = Victim::new(&server).await;
    let user = |who, person: &Person| Outsider {
        who,
        user_id: Some(person.id),
        token: person.token.clone(),
    };
    let job = |who, token: &ci_proto::Token| Outsider {
        who,
        user_id: None,
        token: token.expose().to_owned(),
    };
    let mut outsiders = [
        Outsider { who: Who::Anonymous, user_id: None, token: "none".into() },
        user(Who::Stranger, &stranger),
        user(Who::Neighbour, &neighbour),
        job(Who::NeighboursJob, neighbours_job.token()),
        job(Who::FinishedJob, victim.finished_job.token()),
        job(Who::OwnJob, victim.own_job.token()),
    ];
    let routes = routes(&server, &victim).await;
    for known in [
        "PUT /api/v4/jobs/{job_id}",
        "DELETE /api/v4/groups/{id}/variables/{key}",
        "POST /api/v4/projects/{id}/merge_trains/merge_requests/{iid}",
    ] {
        assert!(
            routes.iter().any(|(method, route)| format!("{method} {route}") == known),
            "the walk misses {known}"
        );
    }
    let before = snapshot(&server, &victim, &routes).await;

    let (mut faults, mut rightful_writes) = (Vec::new(), Vec::new());
    for (method, route) in &routes {
        let address = victim.address(method, route);
        for caller in &mut outsiders {
            let theirs = is_theirs(caller.who, method, route);
            if theirs && caller.who == Who::OwnJob && method != "GET" {
                rightful_writes.push((method, address.clone()));
                continue;
            }
            let reply = call(&server, &victim, caller, method, &address).await;
            let as_expected = if route == "/api/v4/runners/router/discovery" {
                reply.status == 501
            } else if theirs {
                reply.status.is_success()
            } else {
                matches!(reply.status.as_u16(), 401 | 403 | 404)
            };
            if !as_expected
                || (reply.text().contains(CANARY) && !(theirs && caller.who == Who::OwnJob))
            {
                faults.push(format!(
                    "{:?}: {method} {route}: {} {:.200}",
                    caller.who,
                    reply.status,
                    reply.text()
                ));
            }
            if let Some(user_id) = caller.user_id.filter(|_| route.contains("/self")) {
                caller.token = new_token(&server, user_id, "api").await;
            }
        }
        // The victim's job, trigger or runner, asked for by way of a project that is the caller's.
        if route.starts_with("/api/v4/projects/{id}/") && route.contains("_id}") {
            let detour = address.replacen(
                &format!("/projects/{}/", victim.project.id),
                &format!("/projects/{}/", next_door.id),
                1,
            );
            let reply = call(&server, &victim, &outsiders[2], method, &detour).await;
            if !reply.status.is_client_error() || reply.text().contains(CANARY) {
                faults.push(format!(
                    "by a detour: {method} {route}: {} {:.200}",
                    reply.status,
                    reply.text()
                ));
            }
        }
    }
    for (before, after) in before.iter().zip(snapshot(&server, &victim, &routes).await) {
        if *before != after {
            faults.push(format!("a refused call changed {before:?} to {after:?}"));
        }
        if !before.1.is_success() {
            faults.push(format!("the walk does not know how to read {before:?}"));
        }
    }

    for (method, address) in rightful_writes {
        let reply = call(&server, &victim, &outsiders[5], method, &address).await;
        assert!(reply.status.is_success(), "a job may {method} {address}: {}", reply.text());
    }
    // A 404 was a refusal only if the address exists. What deletes comes last, the innermost first.
    let root =
        Outsider { who: Who::Stranger, user_id: Some(1), token: Coordinator::ROOT_TOKEN.into() };
    let mut writes: Vec<&Route> = routes
        .iter()
        .filter(|(method, route)| {
            method != "GET" && is_about_victim(route) && !route.contains("/trigger/")
        })
        .collect();
    writes.sort_by_key(|(method, route)| {
        (
            method == "DELETE",
            route.ends_with("erase"),
            !route.contains("/runners/"),
            std::cmp::Reverse(route.len()),
        )
    });
    for (method, route) in writes {
        let reply = call(&server, &victim, &root, method, &victim.address(method, route)).await;
        if matches!(reply.status.as_u16(), 401 | 404 | 500..) {
            faults
                .push(format!("the walk does not know how to {method} {route}: {}", reply.text()));
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
    println!("walked {} routes", routes.len());
}
