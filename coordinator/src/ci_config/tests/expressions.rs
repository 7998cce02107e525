use super::*;

fn push(expression: &str) -> Push {
    let yaml = format!("job: {{script: x, rules: [{{if: {}}}]}}", serde_json::json!(expression));
    let variables = [
        ("A", "rel/12"),
        ("RE", r"/^rel\/\d+$/"),
        ("UPPER", "/^REL/i"),
        ("T", "dev"),
        ("V", "v"),
        ("EMPTY", ""),
        ("ARABIC", "٣"),
        ("WORD", "é"),
        ("SIGNS", "a{b}<c>[d]-&~"),
        ("LINES", "one\ntwo"),
        ("NESTED", "$V"),
        ("BROKEN", "/(/"),
    ];
    variables.into_iter().fold(Push::new(yaml), |push, (key, value)| push.variable(key, value))
}

#[track_caller]
fn check(holding: &[&str], failing: &[&str]) {
    for (expressions, jobs) in [(holding, 1), (failing, 0)] {
        for expression in expressions {
            assert_eq!(push(expression).job_names().len(), jobs, "{expression}");
        }
    }
}

#[test]
fn values_compare_as_text_and_unset_is_not_empty() {
    check(
        &[
            "$V",
            "$V == 'v'",
            "\"v\" == $V",
            "$UNSET == null",
            "$EMPTY == ''",
            "$UNSET != ''",
            "$U1 == $U2",
            "!$EMPTY",
        ],
        &[
            "$EMPTY",
            "$UNSET",
            "null",
            "$EMPTY == null",
            "$V != 'v'",
            "$NESTED == 'v'",
            "$V == '$V'",
            "!$V",
        ],
    );
}

#[test]
fn and_binds_tighter_than_or_and_both_take_an_empty_string_for_true() {
    check(
        &[
            "$V || $UNSET && $UNSET",
            "$UNSET && $UNSET || $V",
            "$EMPTY && $V",
            "(($V))",
            "$V\n&& $T",
        ],
        &["($V || $UNSET) && $UNSET", "$EMPTY || $V", "$V && $EMPTY", "!($V == 'v')"],
    );
}

#[test]
fn a_variable_can_hold_the_pattern() {
    check(
        &["$A =~ $RE", "$A =~ $UPPER", "$T !~ $RE", "$A =~ '/^rel/'"],
        &["$T =~ $RE", "$A !~ $RE"],
    );
    assert_refused(&push("$A =~ $BROKEN"), "no valid pattern");
}

#[test]
fn patterns_are_those_of_re2() {
    check(
        &[
            r"$ARABIC =~ /^\D$/",
            r"$WORD =~ /^\W$/",
            r"$WORD =~ /^\p{L}$/",
            r"$A =~ /\brel\b/",
            r"$A =~ /^[\w-.\/]+$/",
            r"$A =~ /^[[:alpha:]]{3}\/[0-9]{1,}\z/",
            r"$SIGNS =~ /a{b}\<c\>/",
            r"$SIGNS =~ /[[]d[]][a-c-][&&][~~]/",
            r"$SIGNS =~ /\Q[d]\E/",
            "$LINES =~ /^two$/m",
            "$LINES =~ /one.two/s",
            "$A =~ /REL/i && $T =~ /d/",
        ],
        &[
            r"$ARABIC =~ /\d/",
            r"$ARABIC =~ /[\d]/",
            r"$WORD =~ /\w/",
            r"$WORD =~ /\b/",
            "$LINES =~ /^two$/",
            "$A =~ /REL/",
        ],
    );
    assert_refused(&push("$A =~ /(?!x)/"), "look-around");
    assert_refused(&push("$A =~ /(a/"), "unclosed group");
}

#[test]
fn an_unset_variable_matches_as_an_empty_string_and_is_no_pattern() {
    check(
        &["$UNSET !~ /x/", "$A !~ $UNSET", "$UNSET =~ /^$/"],
        &["$UNSET =~ /x/", "$A =~ $UNSET", "$UNSET =~ $UNSET"],
    );
}

#[test]
fn a_string_on_the_right_of_a_match_is_searched_for_the_left() {
    check(
        &["$T =~ \"development\"", "$T =~ $T", "$T !~ 'de'"],
        &["$T =~ 'de'", "$T =~ 'd.v'", "$T !~ 'development'"],
    );
}

#[test]
fn nothing_expands_inside_a_pattern_and_braces_are_an_error() {
    check(&[], &["$V =~ /^$V$/", "$V =~ /${V}/"]);
    let faults = [
        ("${V} == \"x\"", "without braces"),
        ("$V = 'v'", "compare with `==`"),
        ("$V == v", "`v` is not a variable"),
        ("$V == 'v", "not closed"),
        ("($V", "not closed"),
        ("$V)", "has no `(`"),
        ("$V &&", "a value is missing"),
        ("", "a value is missing"),
        ("$V $T", "an operator is missing"),
        ("$V =~ /a/b/", "invalid expression syntax"),
    ];
    for (expression, cause) in faults {
        assert_refused(&push(expression), cause);
    }
    refused("job: {script: x, only: {variables: ['${V}']}}", "without braces");
    refused("workflow: {rules: [{if: '${V}'}]}\njob: {script: x}", "without braces");
}
