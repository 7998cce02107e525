use std::time::Duration;

use super::replay::{Fate, replay};
use super::*;

const SERVER: &str = "[[upstreams]]\nname = 'main'\nurl = 'http://localhost'\ntoken = 'a'\n";
const POOL: &str = "[[runner_groups]]\nname = 'pool'\ntoken = 'b'\ntags = ['gpu']\n";

/// Each job's offset and duration in milliseconds, and its project.
fn read(text: impl AsRef<[u8]>) -> Vec<(u128, String, u128)> {
    let jobs = Workload::parse(text.as_ref()).unwrap().jobs;
    let row = |job: &workload::Arrival| {
        (
            job.at.since(jobs[0].at).as_millis(),
            job.facts.project.to_string(),
            job.duration.as_millis(),
        )
    };
    jobs.iter().map(row).collect()
}

/// Each job's wait in seconds, or its other fate.
fn waits(settings: &str, runners: usize, workload: &str) -> Vec<Result<u64, Fate>> {
    let jobs = Workload::parse(workload.as_bytes()).unwrap().jobs;
    let fates = replay(Settings::from_toml(settings).unwrap(), None, &[runners], &jobs).unwrap();
    let wait = |(job, fate): (&workload::Arrival, Fate)| match fate {
        Fate::Started { at, .. } => Ok(at.since(job.at).as_secs()),
        other => Err(other),
    };
    jobs.iter().zip(fates).map(wait).collect()
}

fn summarize(settings: &str, runners: usize, workload: &str) -> Summary {
    let jobs = Workload::parse(workload.as_bytes()).unwrap().jobs;
    let fates = replay(Settings::from_toml(settings).unwrap(), None, &[runners], &jobs).unwrap();
    Summary::new("<test>".to_owned(), runners, &jobs, &fates, 1)
}

#[test]
fn every_way_of_saving_a_workload_gives_the_same_jobs() {
    let clean = "at,project,duration\n0,a/app,1.5\n90,b/app,1200\n";
    let expected = [(0, "a/app".to_owned(), 1500), (90_000, "b/app".to_owned(), 1_200_000)];
    let utf16: Vec<u8> = format!("\u{feff}{}", clean.replace(',', "\t"))
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    assert_eq!(read(utf16), expected);
    for text in [
        clean,
        "\u{feff}at,project,duration\r\n0,a/app,1.5\r\n90,b/app,1200",
        "sep=;\nJobs in March;;\n;;\nAt;Project;Duration (s)\n0;a/app;1,5\n;;\n90;b/app;1.200,00\n",
        "Project , Duration , Created At,note\n b/app , 20m , 2026-03-01 09:01:30 UTC\n/a/app,1500ms,2026-03-01T10:00:00+01:00,\"a,\nb\"",
        "at,project,duration,\n0:00:00,a/app,0:00:01.5,\n\n# later\n0:01:30,b/app,\"1,200.0\",\n",
        "at,project,duration\n3/14/2026 1:00 PM,a/app,1.5\n3/14/2026 13:01:30,b/app,\"1,200\"\n",
        "at\tproject\tduration\n14/03/2026 9:00\ta/app\t1,5\n14.03.2026 09:01:30\tb/app\t1.200\n",
        "at|project|duration\n1772355600|a/app|1.500\n1772355690000|b/app|1 200\n",
        "{\"at\": 0, \"project\": \"a/app\", \"duration\": 1.5}\n\n{\"at\": \"90s\", \"project\": \"b/app\", \"duration\": 1.2e3, \"ref\": null}",
        "[\n{\"at\": 0, \"project\": \"a/app\", \"duration\": 1.5},\n{\"at\": 90, \"project\": \"b/app\",\n\"duration\": 1200}]",
    ] {
        assert_eq!(read(text), expected, "{text}");
    }
}

#[test]
fn optional_columns_become_the_facts_that_rules_see() {
    let text = "at,project,duration,count,ref,protected,tags,user_id,timeout,colour\n0,a/b,1,2,main,TRUE,\"gpu, big disk\",7.0,10m,red";
    let Workload { jobs, notes } = Workload::parse(text.as_bytes()).unwrap();
    let facts = &jobs[1].facts;
    assert_eq!(
        (jobs.len(), &*facts.git_ref, facts.protected, facts.user_id, facts.timeout),
        (2, "main", true, 7, 600)
    );
    assert_eq!(
        (facts.tags.clone(), jobs[1].duration),
        (vec!["gpu".into(), "big disk".into()], Duration::from_secs(1))
    );
    assert_eq!(notes, ["these columns are ignored: \"colour\""]);
}

#[test]
fn what_is_wrong_or_ambiguous_is_refused_with_its_line() {
    for (text, message) in [
        ("", "no jobs"),
        ("at,project,duration\n", "no jobs"),
        ("0,a/app,5\n", "with a header"),
        ("title\nat,project,length\n0,a,5", "line 2: the header has no column named duration"),
        ("at,project,duration,duration\n0,a,5,6", "two columns for duration"),
        ("at,project,duration\n\n\n0,a,-5", "line 4: duration is \"-5\""),
        ("at,project,duration\n0,a,NaN\n0,,5", "line 3: project is missing"),
        ("at,project,duration\n0,a,1e300", "at most a year"),
        ("at,project,duration\n1e300,a,1", "or a date"),
        ("at,project,duration\n0,a,1,5", "more cells than the header"),
        ("at,project,duration\n0.5,a,\"1,234\"\n0,a,\"1,5\"", "write 1234 or 1.234s"),
        ("at,project,duration\n0,a,5\n#N/A,a,5", "line 3: at is \"#N/A\""),
        ("at,project,duration\n46083.375,a,5\n46083.5,a,5", "a spreadsheet's number for a date"),
        ("at,project,duration\n0,a,\"1,234\"", "write 1234 or 1.234s"),
        ("at;project;duration\n0;a;1.234", "write 1234 or 1.234s"),
        ("at,project,duration\n0,a,5:30", "hours or minutes"),
        ("at,project,duration\n01/02/2026 09:00,a,5", "the day or the month could be first"),
        ("at,project,duration\n0,a,5\n2026-03-01,a,5", "line 3: at must be a date on every line"),
        ("at,project,duration,name\n0,a,5,\"x\n1,a,5,y\n", "line 2: a quote is not closed"),
        ("at,project,duration,count\n0,a,5,99999999999", "at most 5000000 jobs"),
        (
            "{\"at\": 0, \"project\": \"a\", \"duration\": 1}\n{\"at\": 0,",
            "line 2: expected one JSON object",
        ),
        (
            "[{\"at\": 0, \"project\": \"a\", \"duration\": 1},\n{\"at\": 0}]",
            "line 2: duration is missing",
        ),
        ("PK\u{3}\u{4}", "save it as CSV"),
    ] {
        let error = format!("{:#}", Workload::parse(text.as_bytes()).expect_err(text));
        assert!(error.contains(message), "{text:?}: {error}");
    }
}

#[test]
fn waits_are_exact_on_either_kind_of_server() {
    let workload = "at,project,duration,count\n0,a/app,10,3\n1,b/app,10,1\n90000,a/app,10,1";
    assert_eq!(
        waits(&format!("{SERVER}{POOL}"), 1, workload),
        [Ok(0), Ok(20), Ok(30), Ok(9), Ok(0)]
    );
    // One shared token on a stock server leaves the order to the server.
    let stock = format!("{SERVER}mode = 'immediate'\n{POOL}");
    assert_eq!(waits(&stock, 1, workload), [Ok(0), Ok(10), Ok(20), Ok(29), Ok(0)]);
}

#[test]
fn a_replay_waits_out_slow_rates_and_ends_though_jobs_cannot_run() {
    let scheduling = "[scheduling]
        shares = [{ path = 'slow', start_rate = '1/d' }]
        rules = [{ if = 'job.id == 7', reject = 'no' }]";
    let workload =
        "at,project,duration,tags,id\n0,slow/a,1\n0,slow/a,1\n0,b/a,1,mainframe\n0,b/a,1,,7";
    let fates = waits(&format!("{SERVER}{POOL}{scheduling}"), 2, workload);
    assert_eq!(fates, [Ok(0), Ok(86_400), Err(Fate::NeverStarted), Err(Fate::Failed)]);
}

#[test]
fn the_table_has_each_teams_waits_and_its_share_while_all_compete() {
    let settings = format!("{SERVER}{POOL}[[scheduling.shares]]\npath = 'a'\nweight = 3");
    let summary = summarize(
        &settings,
        4,
        "at,project,duration,count\n0,x/setup,60,4\n1,a/app,60,30\n1,b/app,60,30",
    );
    assert_eq!(
        summary.to_string(),
        "<test>: 4 slots, done in 16m00s\n  \
         TEAM    JOBS  MEDIAN WAIT  P95 WAIT  MAX WAIT  SLOT TIME   SHARE\n  \
         a         30        4m59s     9m59s     9m59s     30m00s   67.6%\n  \
         b         30       11m59s    14m59s    14m59s     30m00s   22.5%\n  \
         x          4           0s        0s        0s      4m00s    9.8%\n  \
         SHARE is of the slot time during the 9m59s in which 2 or more teams had jobs waiting.\n"
    );
}

#[test]
fn names_stay_text_in_the_chart() {
    let summary =
        summarize(&format!("{SERVER}{POOL}"), 1, "at,project,duration\n0,<script>&/app,5");
    let svg = chart::draw(&[summary]).unwrap();
    assert!(
        svg.contains("&lt;script&gt;&amp;")
            && svg.contains("&lt;test&gt;")
            && !svg.contains("<script")
    );
}
