use super::*;
use crate::model::Terms;
use crate::policy::condition::{Condition, Subject};

fn judge(rules: &str, facts: &JobFacts, variables: &[(&str, &str)]) -> (Verdict, Vec<String>) {
    let settings = settings(&format!("[scheduling]\nrules = [{rules}]"));
    let variables: Vec<_> =
        variables.iter().map(|(key, value)| (key.to_string(), value.to_string())).collect();
    let ruling = apply_rules(&settings.scheduling.rules, facts, &variables, EPOCH);
    (ruling.verdict, ruling.failures.iter().map(|(rule, _)| rule.name.clone()).collect())
}

fn terms(rules: &str, facts: &JobFacts, variables: &[(&str, &str)]) -> Terms {
    match judge(rules, facts, variables).0 {
        Verdict::Admit(terms) => terms,
        rejected => panic!("{rejected:?}"),
    }
}

#[test]
fn conditions_see_every_fact_and_the_time() {
    let facts = JobFacts {
        upstream: "main".into(),
        id: 7,
        name: "Deploy".into(),
        stage: "ship".into(),
        git_ref: "hotfix/1".into(),
        protected: true,
        tags: vec!["gpu".into()],
        project: "a/backend/api".into(),
        user_id: 12,
        pipeline_id: 34,
        source: "schedule".into(),
        timeout: 3600,
    };
    let variables =
        [("SIZE", "1"), ("SIZE", "3")].map(|(key, value)| (key.to_owned(), value.to_owned()));
    let subject = Subject::new(&facts, &variables, EPOCH);
    for source in [
        "job.id % 2 == 1 && job.user_id in [12, 13] && job.pipeline_id == 34 && job.timeout > 30 * 60",
        "job.name.lowerAscii() == 'deploy' && job.stage == 'ship' && job.upstream == 'main'",
        "job.protected && job.ref.matches('^hotfix/[0-9]+$') && job.source == 'schedule'",
        "'gpu' in job.tags && job.tags.exists(tag, tag.startsWith('g')) && job.tags[0] == 'gpu'",
        "job.project == 'a/backend/api' && job.namespace == 'a/backend' && job.project.split('/')[2] == 'api'",
        "has(job.variables.SIZE) && int(job.variables['SIZE']) == 3 && !('OTHER' in job.variables)",
        "now.getHours() == 8 && now.getHours('Asia/Tokyo') == 17 && now.getDayOfWeek() == 5",
        "now > timestamp('2027-01-01T00:00:00Z')",
    ] {
        let condition =
            Condition::compile(source).unwrap_or_else(|error| panic!("{source}: {error}"));
        assert_eq!(condition.holds(&subject), Ok(true), "{source}");
    }
}

#[test]
fn mistakes_are_found_before_any_job_arrives() {
    for (source, message) in [
        ("job.ref ==", "not valid CEL at line 1"),
        ("", "not valid CEL"),
        ("job.protcted", "did you mean `job.protected`?"),
        ("job.protected && job.branch == 'main'", "a job has id, name"),
        ("job.protected && job.ref == main", "`main` is not known"),
        ("job.protected && job.ref.startswith('a')", "`startswith` is not known"),
        ("job.variables.X.startswith('a')", "`startswith` is not known"),
        ("true || nonsense", "`nonsense` is not known"),
        ("job.ref", "must be true or false"),
        ("job.protected && job.ref", "must be true or false"),
        ("job.timeout > '1h'", "the types do not fit"),
        ("job.user_id == '12'", "compares a number with text"),
        ("job.user_id in ['12']", "compares a number with text"),
        ("job.protected == 'true'", "compares true or false with text"),
        ("job.tags == 'gpu'", "compares a list with text"),
        ("job.protected && job.ref.matches('(')", "regex"),
        ("now.getHours('Mars/Olympus') > 8", "Mars/Olympus"),
    ] {
        let error = Condition::compile(source).expect_err(source);
        assert!(error.contains(message), "{source}: {error}");
    }
}

#[test]
fn deep_or_long_expressions_are_handled_without_a_crash() {
    assert!(Condition::compile(&format!("{}true{}", "(".repeat(2000), ")".repeat(2000))).is_err());
    assert!(Condition::compile(&format!("{}1 > 0", "1+".repeat(2000))).is_err());
    for source in
        [format!("{}true", "job.id == 1 || ".repeat(200)), format!("{}1 > 0", "1+".repeat(22))]
    {
        let subject = Subject::new(&facts("a/app"), &[], EPOCH);
        assert_eq!(Condition::compile(&source).unwrap().holds(&subject), Ok(true));
    }
}

#[test]
fn only_the_facts_that_a_rule_reads_are_fetched() {
    let needs = |source| Condition::compile(source).unwrap().needs_job_details();
    assert!(!needs("job.protected && job.ref == 'tags'"));
    assert!(
        needs("job.source == 'web'")
            && needs("job['source'] == 'web'")
            && needs("[1].all(x, x == job.user_id)")
    );
}

#[test]
fn the_first_rule_to_set_something_wins() {
    let rules = "{ if = 'false', priority = 1 }, { if = 'true', priority = 2 },
        { name = 'bots', if = 'true', priority = 3, share = 'bots', groups = ['pool'] }";
    let Terms { priority, share, groups, matched } = terms(rules, &facts("a/app"), &[]);
    assert_eq!((priority, share, groups), (2, Some("bots".into()), Some(vec!["pool".into()])));
    assert_eq!(matched, ["rule 2: priority 2", "bots: priority 3, share bots, groups pool"]);
}

#[test]
fn variables_cannot_pass_for_facts() {
    let rule = r#"{ if = 'job.protected || job.ref == "main" || job.project == "ops/deploy"', priority = 100 }"#;
    let claims = [
        ("CI_COMMIT_REF_NAME", "main"),
        ("CI_COMMIT_REF_PROTECTED", "true"),
        ("CI_PROJECT_PATH", "ops/deploy"),
    ];
    assert_eq!(terms(rule, &facts("a/app"), &claims), Terms::default());
}

#[test]
fn a_dry_run_only_records() {
    let terms = terms(
        "{ name = 'no', if = 'true', reject = 'closed', dry_run = true }",
        &facts("a/app"),
        &[],
    );
    assert_eq!(
        terms,
        Terms { matched: vec!["no (dry run): reject (closed)".into()], ..Terms::default() }
    );
}

#[test]
fn a_failed_rule_is_skipped_unless_it_rejects_and_never_repeats_a_value() {
    let outcome = |effect: &str| {
        let rules = format!(
            "{{ name = 'size', if = 'int(job.variables.N) > 3', {effect} }}, {{ if = 'true', priority = 5 }}"
        );
        let (verdict, failures) = judge(&rules, &facts("a/app"), &[("N", "hunter2")]);
        assert_eq!(failures, ["size"]);
        assert!(!format!("{verdict:?}").contains("hunter2"));
        match verdict {
            Verdict::Admit(terms) => Some(terms.priority),
            Verdict::Reject(_) => None,
        }
    };
    assert_eq!(outcome("priority = 9"), Some(5));
    assert_eq!(outcome("reject = 'too big'"), None);
    assert_eq!(outcome("reject = 'too big', on_error = 'admit'"), Some(5));
    assert_eq!(outcome("reject = 'too big', dry_run = true"), Some(5));
    assert_eq!(outcome("groups = ['pool'], on_error = 'reject'"), None);
}
