use super::*;

const SERVER_REPO: &str = "https://gitlab-ci-token:server@git.test/gl/team/app.git";
const ROUTER_REPO: &str = "http://gitlab-ci-token:offer@router.test/ci/team/app.git";

fn job() -> Value {
    json!({
        "id": 7,
        "token": "server",
        "job_info": { "project_full_path": "team/app" },
        "git_info": { "repo_url": SERVER_REPO, "sha": "abc", "new": null },
        "credentials": [{ "password": "server" }],
        "dependencies": [{ "id": 6, "token": "server", "new": 1 }],
        "variables": [
            { "key": "CI_JOB_TOKEN", "value": "server", "masked": true },
            { "key": "CI_REPOSITORY_URL", "value": SERVER_REPO, "new": 1 },
            { "key": "CI_SERVER_URL", "value": "https://git.test/gl" },
            { "key": "CI_API_V4_URL", "value": "https://git.test/gl/api/v4" },
            { "key": "MIRROR", "value": format!("--from {SERVER_REPO}") },
            { "key": "PACKAGES", "value": "https://git.test/gl/api/v4/projects/1/packages" },
            { "key": "EMPTY", "value": null },
        ],
    })
}

fn rewritten(job: Value, rewrites: Rewrites) -> Value {
    let mut payload = JobPayload::from_value(job).unwrap();
    let (router, upstream) =
        ("http://router.test/ci/".parse().unwrap(), "http://inside".parse().unwrap());
    rewrite(&mut payload, &Token::new("offer"), &router, &upstream, rewrites);
    serde_json::from_slice(&payload.to_vec()).unwrap()
}

/// The value that a runner would use.
fn variable<'a>(job: &'a Value, key: &str) -> &'a Value {
    &job["variables"].as_array().unwrap().iter().rfind(|entry| entry["key"] == key).unwrap()["value"]
}

fn with_variable(key: &str, value: &str) -> Value {
    let mut job = job();
    job["variables"].as_array_mut().unwrap().push(json!({ "key": key, "value": value }));
    job
}

#[test]
fn only_the_offers_token_and_the_repository_change() {
    let mut expected = job();
    expected["token"] = "offer".into();
    expected["dependencies"][0]["token"] = "offer".into();
    expected["git_info"]["repo_url"] = ROUTER_REPO.into();
    expected["variables"][1]["value"] = ROUTER_REPO.into();
    expected["variables"][4]["value"] = format!("--from {ROUTER_REPO}").into();
    let mask = json!({ "key": "CI_ROUTER_OFFER_TOKEN", "value": "offer", "public": false, "masked": true });
    expected["variables"].as_array_mut().unwrap().push(mask);
    assert_eq!(rewritten(job(), Rewrites::default()), expected);
}

#[test]
fn the_api_url_changes_wherever_the_server_expanded_it() {
    let rewrites = Rewrites { api_url: true, ..Rewrites::default() };
    let job = rewritten(job(), rewrites);
    assert_eq!(variable(&job, "CI_API_V4_URL"), "http://router.test/ci/api/v4");
    assert_eq!(variable(&job, "PACKAGES"), "http://router.test/ci/api/v4/projects/1/packages");
    let overridden =
        rewritten(with_variable("CI_API_V4_URL", "https://other.test/api/v4"), rewrites);
    assert_eq!(variable(&overridden, "CI_API_V4_URL"), "https://other.test/api/v4");
}

#[test]
fn artifacts_never_go_past_the_router() {
    let job = rewritten(with_variable("FF_CONCRETE", "true"), Rewrites::default());
    assert_eq!(variable(&job, "FF_CONCRETE"), "false");
    let job = rewritten(
        with_variable("FF_CONCRETE", "true"),
        Rewrites { server_url: true, ..Rewrites::default() },
    );
    assert_eq!(variable(&job, "FF_CONCRETE"), "true");
    assert_eq!(variable(&job, "CI_SERVER_URL"), "http://router.test/ci");
}

#[test]
fn git_is_redirected_after_the_jobs_own_settings() {
    let job = rewritten(
        with_variable("GIT_CONFIG_COUNT", "1"),
        Rewrites { git_urls: true, ..Rewrites::default() },
    );
    assert_eq!(variable(&job, "GIT_CONFIG_COUNT"), "3");
    assert_eq!(
        variable(&job, "GIT_CONFIG_KEY_1"),
        "url.http://gitlab-ci-token:offer@router.test/ci/.insteadOf"
    );
    assert_eq!(variable(&job, "GIT_CONFIG_VALUE_1"), "https://git.test/gl/");
    assert_eq!(variable(&job, "GIT_CONFIG_VALUE_2"), "https://gitlab-ci-token:server@git.test/gl/");
}

#[test]
fn odd_fields_are_left_alone() {
    let odd = |token| json!({ "id": 7, "token": token, "git_info": 3, "dependencies": [4], "variables": [5, null] });
    assert_eq!(
        rewritten(odd("server"), Rewrites { api_url: true, server_url: true, git_urls: true }),
        odd("offer")
    );
}
