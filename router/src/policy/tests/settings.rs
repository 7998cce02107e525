use super::*;

fn mistakes(text: &str) -> String {
    Settings::from_toml(&settings_text(text)).expect_err(text).to_string()
}

#[test]
fn all_mistakes_are_reported_at_once_with_their_lines() {
    let report = mistakes(
        "[scheduling]
        policy = 'fair'
        [[scheduling.shares]]
        path = 'a'
        weight = 0
        max_runing = 2
        [[scheduling.rules]]
        if = 'job.refs == 1'
        groups = ['pol']",
    );
    for expected in [
        "2: scheduling.policy",
        "5: scheduling.shares.weight",
        "6: scheduling.shares.max_runing",
        "8: scheduling.rules.if: `job.refs` does not exist; did you mean `job.ref`?",
        "9: scheduling.rules.groups",
    ] {
        assert!(report.contains(expected), "{expected} is not in {report}");
    }
}

#[test]
fn settings_that_cannot_work_are_refused() {
    let sized = "runner_groups = [{ name = 'x', token = 'x', slots = 3 }, { name = 'y', token = 'y', slots = 3 }]";
    for (groups, section, message) in [
        ("", "shares = [{ weight = 2 }]", "path: is missing"),
        ("", "shares = [{ path = '' }]", "expected the path of a group"),
        ("", "shares = [{ path = 'team-*' }]", "one whole segment"),
        ("", "shares = [{ path = 'a / b' }]", "no spaces"),
        ("", "shares = [{ path = 'a' }, { path = '/A/' }]", "has the same path"),
        ("", "shares = [{ path = 'a', start_rate = '10' }]", "a number of starts in a period"),
        ("", "shares = [{ path = 'a', start_rate = '0/s' }]", "a number of starts in a period"),
        ("", "shares = [{ path = 'a', start_rate = '1/0s' }]", "from 1ms to 30d"),
        ("", "shares = [{ path = 'a', start_rate = '1/d', burst = 1000000 }]", "in a year"),
        ("", "shares = [{ path = 'a', burst = 2 }]", "without start_rate"),
        ("", "shares = [{ path = 'a', reserved = 1 }]", "needs a runner group with `slots`"),
        (sized, "shares = [{ path = 'a', reserved = 1 }]", "among the groups x, y"),
        (
            sized,
            "shares = [{ path = 'a', reserved = 1, reserved_in = 'z' }]",
            "no runner group has that name",
        ),
        (
            sized,
            "shares = [{ path = 'a', reserved = 4, reserved_in = 'x' }]",
            "left to reserve (3)",
        ),
        (sized, "shares = [{ path = '*', reserved = 1, reserved_in = 'x' }]", "without *"),
        (
            sized,
            "shares = [{ path = 'a', reserved = 2, reserved_in = 'x', max_running = 1 }]",
            "than max_running",
        ),
        ("", "rules = [{ if = 'true' }]", "the rule does nothing"),
        ("", "rules = [{ priority = 1 }]", "if: is missing"),
        ("", "rules = [{ if = 'true', reject = 'no', priority = 1 }]", "in a rule that rejects"),
        ("", "rules = [{ if = 'true', reject = ' ' }]", "must not be empty"),
        ("", "webhook = { timeout = '1s' }", "url: is missing"),
    ] {
        let report = mistakes(&format!("{groups}\n[scheduling]\n{section}"));
        assert!(report.contains(message), "{section}: {report}");
    }
}
