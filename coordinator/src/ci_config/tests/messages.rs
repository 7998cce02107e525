//! What errors, warnings and the lint answer tell the user.

use serde_json::json;

use super::*;

fn linted(push: &Push, dry_run: bool) -> LintAnswer {
    lint(
        Root::Path(".gitlab-ci.yml"),
        &push.context,
        push,
        LintOptions { dry_run, include_jobs: true },
    )
}

#[test]
fn an_error_in_an_included_template_is_shown_there_and_once() {
    let push = Push::new("include: ci/base.yml\na: {extends: .base}\nb: {extends: .base}")
        .file("ci/base.yml", ".base:\n  script: x\n  artifacts:\n    path: [out]\n");
    let expected = "\
ci/base.yml:4:5: jobs:a:artifacts config contains unknown keys: path
    4 |     path: [out]
      |     ^
      = did you mean `paths`?";
    assert_eq!(json!(linted(&push, false))["errors"], json!([expected]));
}

#[test]
fn all_independent_errors_are_reported_in_file_order() {
    let yaml = "a: {script: x, when: sometimes}\nb: {script: x, timeout: soon, stage: biuld}";
    let answer = linted(&Push::new(yaml), false);
    let places = answer.errors.iter().map(|error| error.location.as_ref().unwrap().to_string());
    assert_eq!(
        places.collect::<Vec<_>>(),
        [".gitlab-ci.yml:1:22", ".gitlab-ci.yml:2:25", ".gitlab-ci.yml:2:38"]
    );
}

#[test]
fn common_slips_get_the_advice_that_fits() {
    let slips = [
        ("", "is empty"),
        ("- script: x", "should be a hash"),
        (".hidden: {script: x}", "at least one visible job"),
        ("stage: [a]\njob: {script: x}", "did you mean `stages`?"),
        ("varaibles: {A: 1}\njob: {script: x}", "did you mean `variables`?"),
        ("tags: [a]\njob: {script: x}", "put `tags` under `default`"),
        ("spec: {inputs: {}}\njob: {script: x}", "end the `spec` header"),
        ("job: {scirpt: x}", "did you mean `script`?"),
        ("job: {script: []}", "can't be blank"),
        ("job:\n  script:\n    - echo a: b", "`: ` makes it a hash"),
        ("job:\n  script: echo a: b", "put quotes around a value that contains `: `"),
        ("job:\n  script: 'x", "close the string"),
        ("job:\n  script: [x", "close the bracket"),
        ("job:\n  script: \"a\\d\"", "use single quotes"),
        (".a: &setup x\njob: {script: *setpu}", "did you mean `setup`?"),
        ("job: {script: x, tags: docker}", "should be an array"),
        ("job: {script: x, variables: [A: 1]}", "without a dash"),
        ("job: {script: x, allow_failure: 'true'}", "without quotes"),
        ("job: {script: x, when: never}", "only in a rule"),
        ("job: {script: x, when: delayed}", "start_in can't be blank"),
        ("job: {script: x, start_in: 1h}", "add `when: delayed`"),
        ("job: {script: x, when: delayed, start_in: 8 days}", "1 week"),
        ("job: {script: x, coverage: '\\d+'}", "between slashes"),
        (
            "job: {script: x, environment: {name: a, on_stop: stop}}",
            "on_stop job stop is not defined",
        ),
        ("default: {stage: a}\njob: {script: x}", "`stage` belongs in an ordinary job"),
        ("variables: {A: {value: c, options: [a, b]}}\njob: {script: x}", "present in options"),
    ];
    for (yaml, advice) in slips {
        refused(yaml, advice);
    }
    let misspelled = Push::new("include: ci/biuld.yml").file("ci/build.yml", "");
    assert_refused(&misspelled, "does not exist (did you mean `ci/build.yml`?)");
}

#[test]
fn what_is_not_acted_on_gives_a_warning_that_names_it() {
    let yaml = "
default: {id_tokens: {T: {aud: x}}}
pages: {script: x}
job:
  script: x
  release: {tag_name: v1, description: d}
  secrets: {S: {vault: a/b}}
  artifacts: {paths: [a], expose_as: report}
  environment: {name: a, auto_stop_in: 1 day}
mirror: {needs: {pipeline: a/b}}
---
unread: {script: x}";
    let plan = plan(yaml);
    let names = [
        "id_tokens",
        "pages",
        "release",
        "secrets",
        "expose_as",
        "auto_stop_in",
        "needs:pipeline",
        "document",
    ];
    assert_eq!((plan.jobs.len(), plan.warnings.len()), (2, names.len()));
    for (warning, name) in plan.warnings.iter().zip(names) {
        assert!(warning.message.contains(name), "{warning}");
    }
}

#[test]
fn an_excerpt_is_short_and_holds_no_control_characters() {
    let yaml = format!("job: {{script: {}, \"\\e[2J\": 1}} # \t", "x".repeat(5000));
    let error = linted(&Push::new(yaml), false).errors.remove(0);
    let at = error.location.clone().unwrap();
    assert!(at.excerpt.len() < 300 && at.excerpt.chars().nth(at.excerpt_offset) == Some('"'));
    assert!(!error.to_string().contains(['\u{1b}', '\t']));
}

#[test]
fn the_lint_answer_lists_all_jobs_or_those_of_a_push() {
    let push = Push::new(
        "include: a.yml\nb: {script: y, needs: [a], when: manual, only: [tags], environment: prod}",
    )
    .file("a.yml", "a: {script: x, tags: [$CI_COMMIT_BRANCH], rules: [{when: always}]}");
    let all = json!(linted(&push, false));
    let b = json!({ "name": "b", "stage": "test", "before_script": [], "script": ["y"], "after_script": [],
        "tag_list": [], "only": { "refs": ["tags"] }, "except": null, "environment": "prod",
        "when": "manual", "allow_failure": true, "needs": [{ "name": "a", "artifacts": true }] });
    assert_eq!((&all["valid"], &all["jobs"][1]), (&json!(true), &b));
    assert_eq!(
        (&all["includes"][0]["type"], &all["includes"][0]["location"]),
        (&json!("local"), &json!("a.yml"))
    );
    assert_eq!(plan(all["merged_yaml"].as_str().unwrap()), push.plan());

    let pushed = linted(&push, true).jobs.unwrap();
    assert_eq!((pushed.len(), pushed[0].when, &*pushed[0].tag_list[0]), (1, "always", "main"));
}
