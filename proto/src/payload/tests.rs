use super::*;

const JOB: &str = concat!(
    r#"{"id":7,"token":"secret-1","image":null,"future":{"big":123456789012345678901234567890},"#,
    r#""job_info":{"name":"build","project_id":"odd","project_full_path":"team/app"},"#,
    r#""git_info":{"repo_url":"http://u:secret-1@host/team/app.git","ref":"main","depth":null},"#,
    r#""runner_info":{"timeout":600,"uuid":"u"},"run":"[{\"name\":\"a\"}]","artifacts":null,"#,
    r#""variables":[{"key":"A","value":"secret-2"},7,{"key":"A","value":null}],"#,
    r#""dependencies":[{"id":6,"token":"secret-1","artifacts_file":{"filename":null}}]}"#,
);

fn job() -> JobPayload {
    JobPayload::parse(JOB.as_bytes()).unwrap()
}

#[test]
fn a_payload_passes_through_byte_for_byte() {
    assert_eq!(job().to_vec(), JOB.as_bytes());
    let stored = serde_json::to_string(&[job()]).unwrap();
    let [restored]: [JobPayload; 1] = serde_json::from_str(&stored).unwrap();
    assert_eq!(restored.to_vec(), JOB.as_bytes());
}

#[test]
fn setting_a_field_leaves_the_rest_alone() {
    let mut job = job();
    job.set("token", "other").unwrap();
    job.set_timeout(Duration::from_millis(300));
    let expected = JOB.replacen("secret-1", "other", 1).replace(":600", ":1");
    assert_eq!(String::from_utf8(job.to_vec()).unwrap(), expected);
    assert_eq!(job.token().expose(), "other");
    assert_eq!(job.set("id", "seven"), Err(DecodeError::Field("id")));
}

#[test]
fn an_odd_value_spoils_only_itself() {
    let job = job();
    assert_eq!(job.job_info().project_id, None);
    assert_eq!(job.job_info().project_full_path.as_deref(), Some("team/app"));
    assert_eq!(job.git_info().ref_name, "main");
    assert_eq!(job.timeout(), Some(Duration::from_secs(600)));
    let values: Vec<_> = job.variables().into_iter().map(|variable| variable.value).collect();
    assert_eq!(values, ["secret-2", ""]);
    assert_eq!(job.dependencies()[0].artifacts_file, None);
    assert!(job.artifacts().is_empty() && job.steps().is_empty());
}

#[test]
fn only_the_id_and_the_token_are_needed() {
    let parse = |json: &str| JobPayload::parse(json.as_bytes()).map(|job| job.id());
    assert_eq!(parse(r#"{"id":1,"token":"t"}"#), Ok(JobId(1)));
    assert_eq!(parse(r#"{"token":"t"}"#), Err(DecodeError::Field("id")));
    assert_eq!(parse(r#"{"id":1,"token":""}"#), Err(DecodeError::Field("token")));
    assert_eq!(parse(r#"{"id":1,"tok"#), Err(DecodeError::Truncated));
    let built = JobPayload::from_value(serde_json::json!({"id": 1, "token": "t"})).unwrap();
    assert_eq!(built.to_vec(), JobPayload::new(JobId(1), Token::new("t")).to_vec());
}

#[test]
fn nothing_prints_a_secret() {
    let job = job();
    let error = JobPayload::parse(br#""secret-3""#).unwrap_err();
    let all = (&job, job.git_info(), job.variables(), job.dependencies(), &error);
    assert!(!format!("{all:?} {error}").contains("secret"));
}
