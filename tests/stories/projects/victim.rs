//! A private project with one of everything, for the walk over all routes.

use std::io::{Cursor, Write};

use ci_proto::{ArtifactUpload, Token};
use ci_tests::sim::{Kind, SimJob, SimRunner};
use zip::write::{SimpleFileOptions, ZipWriter};

use super::*;

/// In the name or content of everything that belongs to the victim.
pub const CANARY: &str = "canary";

const CI: &str = "
workflow: {rules: [{if: $CI_MERGE_REQUEST_EVENT_TYPE == 'merge_train'}, {if: $CI_COMMIT_BRANCH == 'main'}]}
canary-build: {script: [make], artifacts: {paths: [canary]}, rules: [when: always]}
canary-one: {stage: deploy, script: [make], rules: [if: $CI_COMMIT_BRANCH]}
canary-two: {stage: deploy, script: [make], resource_group: CANARY, rules: [if: $CI_COMMIT_BRANCH]}
";

pub struct Victim {
    pub project: Project,
    pub finished_job: SimJob,
    pub own_job: SimJob,
    /// A job that runs beside `own_job`.
    other_job: SimJob,
    group_id: u64,
    user_id: u64,
    /// The value of a placeholder, by the segment before it.
    values: Vec<(&'static str, String)>,
}

impl Victim {
    pub async fn new(server: &Coordinator) -> Self {
        let project = server.project("canary-group/canary-app").await;
        let (api, group_id) = (&project.api, server.group("canary-group").await);
        let group = server.api().below(&format!("/groups/{group_id}"));
        let user = json!({ "username": "member", "name": "Member", "email": "canary@example.com" });
        let user_id = number(&server.api().post("/users", user).await["id"]);
        let token = server
            .api()
            .post(
                &format!("/users/{user_id}/personal_access_tokens"),
                json!({ "name": CANARY, "scopes": ["api"] }),
            )
            .await;
        for owner in [api, &group] {
            owner.post("/members", json!({ "user_id": user_id, "access_level": REPORTER })).await;
            owner.post("/variables", json!({ "key": "CANARY", "value": CANARY })).await;
        }
        server.api().post("/admin/ci/variables", json!({ "key": "CANARY", "value": CANARY })).await;
        let friend = server.project("canary-group/sub/canary-friend").await;
        api.post("/job_token_scope/allowlist", json!({ "target_project_id": friend.id })).await;
        let runner = json!({ "runner_type": "project_type", "project_id": project.id, "description": CANARY });
        let runner = server.api().post("/user/runners", runner).await;

        let worker =
            SimRunner::new(&server.url(), &Token::new(text(&runner["token"])), Kind::Modern);
        let passed = project.run("canary-build: {script: [make]}").await;
        build(&worker).await;
        project.wait_for_pipeline(passed, "success").await;
        let sha = project.commit("main", &[(".gitlab-ci.yml", CI), (CANARY, CANARY)]).await;
        let pipeline = project.pipeline_for(&sha).await;
        let finished_job = build(&worker).await;
        let (own_job, other_job) = (worker.start().await, worker.start().await);

        api.post("/repository/tags", json!({ "tag_name": CANARY, "ref": "main" })).await;
        api.post("/repository/branches", json!({ "branch": CANARY, "ref": "main" })).await;
        for kind in ["branches", "tags"] {
            api.post(&format!("/protected_{kind}"), json!({ "name": CANARY })).await;
        }
        api.put("", with_trains()).await;
        let iid = propose(&project, "canary-topic").await;
        join_train(&project, iid).await;
        wait_for("the train's pipeline", async || {
            train(&project).await[0]["pipeline"]["id"].as_u64()
        })
        .await;
        let trigger = api.post("/triggers", json!({ "description": CANARY })).await;
        let schedule = json!({ "description": CANARY, "ref": "main", "cron": "0 0 29 2 *" });
        let schedule = api.post("/pipeline_schedules", schedule).await["id"].clone();
        api.post(
            &format!("/pipeline_schedules/{schedule}/variables"),
            json!({ "key": "CANARY", "value": CANARY }),
        )
        .await;

        let values = vec![
            ("projects", project.id.to_string()),
            ("groups namespaces", group_id.to_string()),
            ("users members all", user_id.to_string()),
            ("personal_access_tokens", token["id"].to_string()),
            ("allowlist", friend.id.to_string()),
            ("runners", runner["id"].to_string()),
            ("pipelines", pipeline.to_string()),
            ("jobs", finished_job.id().to_string()),
            ("triggers", trigger["id"].to_string()),
            ("pipeline_schedules", schedule.to_string()),
            ("merge_requests", iid.to_string()),
            ("variables resource_groups", "CANARY".to_owned()),
            ("commits ref merge_trains", "main".to_owned()),
            ("branches tags protected_branches protected_tags files artifacts", CANARY.to_owned()),
        ];
        Self { project, finished_job, own_job, other_job, group_id, user_id, values }
    }

    /// The pattern, filled in with what is the victim's.
    pub fn address(&self, method: &str, pattern: &str) -> String {
        let mut segments: Vec<String> = Vec::new();
        for segment in pattern.replace("{project}", &self.project.path).split('/') {
            let before = segments.last().map_or("", String::as_str);
            let known =
                self.values.iter().find(|(names, _)| names.split(' ').any(|name| name == before));
            segments.push(match segment {
                "{job_id}" if pattern.starts_with("/api/v4/jobs/") && method != "GET" => {
                    self.other_job.id().to_string()
                }
                "{*rest}" => "main/download?job=canary-build".to_owned(),
                "{*path}" if method == "POST" => "keep".to_owned(),
                "merge_requests" if before == "v4" => "merge_requests?scope=all".to_owned(),
                "compare" => "compare?from=main&to=canary-topic".to_owned(),
                "merge_base" => "merge_base?refs=main,canary-topic".to_owned(),
                _ if segment.starts_with('{') => {
                    known.unwrap_or_else(|| panic!("no value for {segment} in {pattern}")).1.clone()
                }
                _ => segment.to_owned(),
            });
        }
        segments.join("/")
    }

    /// Enough for any write to get past the check of its parameters, and aimed at the victim.
    pub fn parameters(&self) -> Value {
        json!({
            "namespace_id": self.group_id,
            "parent_id": self.group_id,
            "project_id": self.project.id,
            "target_project_id": self.project.id,
            "user_id": self.user_id,
            "runner_id": self.values.iter().find(|(name, _)| *name == "runners").map(|(_, id)| id),
            "runner_type": "project_type",
            "access_level": DEVELOPER,
            "name": "intruder",
            "description": "intruder",
            "scopes": ["api"],
            "key": "INTRUDER",
            "value": "intruder",
            "ref": "main",
            "branch": "main",
            "commit_message": "Intrude",
            "content": "intruder",
            "state": "running",
            "status": "accepted",
            "system_id": "s_intruder",
        })
    }
}

async fn build(worker: &SimRunner) -> SimJob {
    let mut job = worker.start().await;
    let mut archive = ZipWriter::new(Cursor::new(Vec::new()));
    archive.start_file(CANARY, SimpleFileOptions::default()).unwrap();
    archive.write_all(CANARY.as_bytes()).unwrap();
    let archive = archive.finish().unwrap().into_inner();
    let uploaded = job
        .client
        .upload_artifacts(job.id(), job.token(), &ArtifactUpload::default(), archive)
        .await;
    assert_eq!(uploaded.unwrap().status(), 201);
    job.complete(CANARY).await;
    job
}
