//! YAML as Psych reads it, `extends` and `!reference`.

use super::*;

fn variables(yaml: &str) -> String {
    listed(&job(yaml).variables)
}

#[test]
fn the_last_of_two_keys_wins_and_an_anchor_on_the_first_still_works() {
    let yaml = "
a: &first {script: one, tags: [kept]}
b: *first
a: {script: two, script: three, variables: {V: 1, V: 2}}";
    let plan = plan(yaml);
    let (a, b) = (&plan.jobs[0], &plan.jobs[1]);
    assert_eq!((&*a.name, &*a.runner.script[0], &*listed(&a.variables)), ("a", "three", "V=2"));
    assert!(a.tags.is_empty());
    assert_eq!((&*b.runner.script[0], &*b.tags[0]), ("one", "kept"));
}

#[test]
fn an_anchor_can_be_defined_again() {
    let yaml = ".a: &x one\n.b: &y [*x]\n.c: &x two\njob: {script: [*y, *x]}";
    assert_eq!(job(yaml).runner.script, ["one", "two"]);
}

#[test]
fn merge_keys_apply_in_file_order_and_the_first_of_a_list_wins() {
    let with = |body: &str| {
        let anchors = ".a: &a {X: a, A: a}\n.b: &b {X: b, B: b}\n.c: &c {<<: *a, X: c}";
        let job = job(&format!("{anchors}\njob: {{script: x, variables: {{{body}}}}}"));
        (job.variables.iter().find(|it| it.key == "X").unwrap().value.clone(), job.variables.len())
    };
    assert_eq!(with("<<: *a, <<: *b"), ("b".into(), 3));
    assert_eq!(with("<<: [*a, *b]"), ("a".into(), 3));
    assert_eq!(with("X: own, <<: *a"), ("a".into(), 2));
    assert_eq!(with("<<: *a, X: own"), ("own".into(), 2));
    assert_eq!(with("<<: *b, X: own, <<: [*c, *b]"), ("c".into(), 3));
    assert_eq!(with("<<: {X: inline}"), ("inline".into(), 1));
    refused(".a: &a [x]\njob: {<<: *a, script: x}", "`<<` merges hashes");
}

#[test]
fn a_merge_key_replaces_hashes_but_extends_merges_them() {
    let base = ".base: &base {script: x, tags: [a], variables: {A: 1}}\n";
    assert_eq!(variables(&format!("{base}job: {{<<: *base, variables: {{B: 2}}}}")), "B=2");
    let extended = job(&format!("{base}job: {{extends: .base, tags: [b], variables: {{B: 2}}}}"));
    assert_eq!((&*listed(&extended.variables), extended.tags), ("A=1 B=2", vec!["b".to_owned()]));
}

#[test]
fn later_bases_win_and_null_removes_an_inherited_key() {
    let yaml = "
.a: {script: a, tags: [a], timeout: 1m, variables: {X: a, A: a}}
.b: {extends: .a, script: b, variables: {X: b}}
.c: {script: c}
job: {extends: [.b, .c], timeout: null}";
    let job = job(yaml);
    assert_eq!((&*job.runner.script[0], job.timeout_seconds), ("c", None));
    assert_eq!(listed(&job.variables), "X=b A=a");
    refused("a: {extends: b}\nb: {extends: a}", "a -> b -> a");
    refused(".base: {script: x}\na: {extends: .bsae}", "did you mean `.base`?");
    refused(".base: [x]\na: {extends: .base}", "needs a hash");
}

#[test]
fn hidden_keys_hold_anything_and_script_lists_flatten_to_depth_ten() {
    let yaml = ".s: &s one\n.l: &l [two, [three]]\n.n: 5\n.e:\n.h: {not: a keyword}
job: {before_script: *s, script: [*s, *l], after_script: [*l], tags: [*l]}";
    let flat = job(yaml);
    assert_eq!(flat.runner.before_script, ["one"]);
    assert_eq!(flat.runner.script, ["one", "two", "three"]);
    assert_eq!((flat.runner.after_script.len(), flat.tags.len()), (2, 2));

    let nested = |depth| format!("job: {{script: {}x{}}}", "[".repeat(depth), "]".repeat(depth));
    assert_eq!(job(&nested(10)).runner.script, ["x"]);
    refused(&nested(11), "the limit is 10 levels");
}

#[test]
fn references_resolve_inside_references_in_rules_and_through_extends() {
    let included = ".inner: {script: [inner], rules: [{if: $NO, when: never}], variables: {V: v}}";
    let yaml = "
include: shared.yml
.heir: {extends: .inner}
.outer:
  script: [!reference [.heir, script], outer]
  rules: [!reference [.heir, rules], {when: manual}]
.alias: !reference [.outer]
job:
  script: [!reference [.alias, script], own]
  rules: [!reference [.outer, rules]]
  variables: {COPY: !reference [.heir, variables, V]}";
    let push = Push::new(yaml).file("shared.yml", included);
    let job = push.plan().jobs.remove(0);
    assert_eq!(job.runner.script, ["inner", "outer", "own"]);
    assert_eq!((job.start, &*listed(&job.variables)), (Start::Manual { blocking: true }, "COPY=v"));
    assert!(push.variable("NO", "1").job_names().is_empty());

    refused("a: {script: !reference [a, script]}", "circular chain");
    refused(".a: {script: x}\nb: {script: !reference [.a, scirpt]}", "did you mean `script`?");
    refused("a: {script: !reference .a}", "takes an array");
    refused("a: {script: !refrence [.a]}", "did you mean `!reference`?");
}

#[test]
fn scalars_mean_what_they_do_in_ruby() {
    #[rustfmt::skip]
    let cases = [
        ("0755", "493"), ("false", "false"), ("'0755'", "0755"), ("!!str 0755", "0755"),
        ("089", "089"), ("0o17", "0o17"), ("0x1F", "31"), ("0b101", "5"), ("-012", "-10"),
        ("00", "0"), ("+7", "7"), ("1_000", "1000"), ("1,000", "1000"), ("1_", "1_"),
        ("3.10", "3.1"), ("2.0", "2.0"), ("1.", "1.0"), (".5", "0.5"), ("1.2.3", "1.2.3"),
        ("1e3", "1e3"), ("1.0e+3", "1000.0"), ("1.0e+20", "1.0e+20"), (".", "."),
        ("1:30", "5400"), ("1:30:05", "5405"), ("80:80", "80:80"), (":8080", "8080"),
        ("yes", "true"), ("Off", "false"), ("oN", "true"), ("y", "y"), ("n", "n"),
        ("~", ""), ("", ""), ("NULL", ""), (".inf", "Infinity"), ("2024-01-02", "2024-01-02"),
        ("123456789012345678901234567890", "123456789012345678901234567890"),
    ];
    for (written, value) in cases {
        let yaml = format!("variables:\n  V: {written}\njob: {{script: x}}");
        assert_eq!(variables(&yaml), format!("V={value}"), "{written}");
    }
    assert_eq!(Push::new("1: {script: x}\n'on': {script: x}").job_names(), ["1", "on"]);
    refused("job: {script: [true]}", "put quotes around it");
}

#[test]
fn quotes_and_brackets_may_continue_at_any_indentation() {
    let yaml = "
job:
  tags: [
a, \"b]\", it's, # ]
  'c
d'
]
  stage:\ttest
  script:
    - \"one
  two\"
    - |
      echo '[
        kept
    - plain
      [text
  variables: {
  A: 1
  }";
    let job = job(yaml);
    assert_eq!(job.tags, ["a", "b]", "it's", "c d"]);
    assert_eq!(job.runner.script, ["one two", "echo '[\n  kept\n", "plain [text"]);
    refused("job:\n  script: [\nx, true]", ".gitlab-ci.yml:3:4: ");
}

#[test]
fn any_marked_encoding_and_line_end_reads_like_the_clean_file() {
    let included =
        "größe:\n  script:\n    - |\n      eins 🚀\n      zwei\n    - >\n      a\n      b\n";
    let root = "spec:\n  inputs:\n---\n# comment\ninclude: more.yml\n";
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| -> Vec<u8> {
        format!("\u{feff}{text}").encode_utf16().flat_map(bytes).collect()
    };
    type Form<'a> = &'a dyn Fn(&str) -> Vec<u8>;
    let forms: [Form<'_>; 6] = [
        &|text| format!("\u{feff}{text}").into(),
        &|text| text.replace('\n', "\r\n").into(),
        &|text| text.replace('\n', "\r").into(),
        &|text| utf16(text, u16::to_le_bytes),
        &|text| utf16(text, u16::to_be_bytes),
        &|text| utf16(&text.replace('\n', "\r\n"), u16::to_le_bytes),
    ];
    let clean = Push::new(root).file("more.yml", included).plan();
    assert_eq!(clean.jobs[0].runner.script, ["eins 🚀\nzwei\n", "a b\n"]);
    let broken = "job:\n  script: x\n  stage: tset\n";
    for form in forms {
        assert_eq!(Push::new(form(root)).file("more.yml", form(included)).plan(), clean);
        assert_eq!(Push::new(form(broken)).compile(), Push::new(broken).compile());
    }
}

#[test]
fn tabs_and_code_pages_are_named_as_the_cause() {
    refused("job:\n\tscript: x", ":2:");
    for yaml in ["job:\n\tscript: x", "job:\n  script: x\n\tstage: test", "job:\n  script:\n\t- x"]
    {
        refused(yaml, "a tab is used for indentation");
    }
    let latin1 = Push::new(b"job:\n  script: gr\xF6\xDFe\n");
    assert_refused(&latin1, ":2:13: wrong encoding: line 2 is not UTF-8");
    assert_refused(&latin1, "code page");
    for yaml in [
        "job:\n\u{a0}\u{a0}script: x",
        "job:\n  script:\u{a0}x",
        "job:\n  stage:\u{a0}a\n  script: x",
    ] {
        refused(yaml, "no-break");
    }
}
