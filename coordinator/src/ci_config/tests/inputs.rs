use super::*;

fn including(inputs: &str, spec: &str, body: &str) -> Push {
    Push::new(format!("include: {{local: part.yml, inputs: {{{inputs}}}}}\nother: {{script: x}}"))
        .file("part.yml", format!("spec: {{inputs: {{{spec}}}}}\n---\n{body}"))
}

fn filled(inputs: &str, spec: &str, block: &str) -> Push {
    including(inputs, spec, &format!("job:\n  script:\n    - |-\n      <$[[ {block} ]]>"))
}

#[track_caller]
fn script(push: Push) -> String {
    push.plan().jobs[0].runner.script.concat()
}

#[test]
fn an_input_keeps_its_type_when_it_is_the_whole_value() {
    let spec =
        "name: , count: {type: number, default: 2}, soft: {type: boolean}, after: {type: array}";
    let body = "
job-$[[ inputs.name ]]:
  parallel: $[[ inputs.count ]]
  allow_failure: $[[inputs.soft]]
  needs: $[[ inputs.after ]]
  script: echo $[[ inputs.count ]] $[[ inputs.after[0] ]] $[[inputs.after[0]]] [[ -z $A ]]";
    let job = including("name: a, soft: true, after: [other]", spec, body).plan().jobs.remove(0);
    assert_eq!((&*job.name, job.allow_failure, needs_of(&job)), ("job-a 1/2", true, vec!["other"]));
    assert_eq!(job.runner.script, ["echo 2 other other [[ -z $A ]]"]);
}

#[test]
fn an_inputs_text_stays_text() {
    assert_eq!(
        script(filled(r#"a: "x\ny: $[[ inputs.a ]]""#, "a: ", "inputs.a")),
        "<x\ny: $[[ inputs.a ]]>"
    );
    assert_eq!(job("job: {script: '$[[ inputs.a ]]'}").runner.script, ["$[[ inputs.a ]]"]);
}

#[test]
fn functions_apply_in_order() {
    let value = |given, block| script(filled(&format!("a: '{given}'"), "a: ", block));
    assert_eq!(value("on $CI_COMMIT_BRANCH $UNSET", "inputs.a | expand_vars"), "<on main $UNSET>");
    assert_eq!(value("$CI_COMMIT_BRANCH", "inputs.a | expand_vars | truncate(1, 2)"), "<ai>");
    assert_eq!(value("a b;$c", "inputs.a | posix_escape"), r"<a\ b\;\$c>");
    assert_eq!(value("a|b", "inputs.a | split('|')"), r#"<["a","b"]>"#);

    let mut secret = filled("a: $TOKEN", "a: ", "inputs.a | expand_vars");
    secret
        .context
        .overrides
        .push(Variable { masked: true, ..Variable::new("TOKEN", "masked-secret") });
    assert_refused(&secret, "masked variables cannot be used");
    assert_refused(&filled("a: x", "a: ", "inputs.a | truncat(1,2)"), "did you mean `truncate`?");
    assert_refused(
        &filled("a: x", "a: ", &format!("inputs.a{}", "|expand_vars".repeat(4))),
        "too many functions",
    );
}

#[test]
fn values_are_checked_against_the_declaration() {
    let faults = [
        ("", "a: ", ".gitlab-ci.yml:1:10: `a` input: required value has not been provided"),
        (
            "a: x, nmae: x",
            "a: , name: {default: n}",
            "unknown input arguments: `nmae` (did you mean `name`?)",
        ),
        ("a: x", "a: {type: number}", "should be a number"),
        ("a: [x]", "a: ", "should be a string"),
        ("a: prod", "a: {options: [dev, test]}", "not in the list of allowed options"),
        ("", "a: {default: v, regex: '^v\\d$'}", "does not match"),
        ("b: x", "b: ", "part.yml:5:7: unknown interpolation key: `inputs.a`"),
    ];
    for (inputs, spec, expected) in faults {
        assert_refused(&filled(inputs, spec, "inputs.a"), expected);
    }
    let headless =
        Push::new("include: {local: a.yml, inputs: {a: 1}}").file("a.yml", "a: {script: x}");
    assert_refused(&headless, "declare it under `spec:inputs`");
}

#[test]
fn rules_make_one_input_depend_on_another() {
    let spec = r#"a: {rules: [{if: '$[[ inputs.cloud ]] == "x"', options: [x1, x2], default: x1}, {default: any}]}, cloud: "#;
    assert_eq!(script(filled("cloud: x", spec, "inputs.a")), "<x1>");
    assert_eq!(script(filled("cloud: z", spec, "inputs.a")), "<any>");
    assert_refused(&filled("cloud: x, a: z1", spec, "inputs.a"), "allowed options");
}

#[test]
fn a_pipeline_takes_inputs_and_passes_them_to_its_includes() {
    let yaml = "spec: {include: [{local: shared.yml}]}\n---\ninclude: $[[ inputs.part ]].yml";
    let mut push = Push::new(yaml).file("shared.yml", "inputs: {part: {default: a}}");
    push = push.file("a.yml", "a: {script: x}").file("b.yml", "b: {script: x}");
    assert_eq!(push.job_names(), ["a"]);
    push.context.inputs.insert("part".into(), "b".into());
    assert_eq!(push.job_names(), ["b"]);
}
