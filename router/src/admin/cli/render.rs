//! The admin API's answers as text for a terminal.

use ci_proto::daemon::units::format_size;

use crate::admin::api::StatusAnswer;
use crate::dispatch::{
    Changed, JobCounts, Queue, QueueFilter, Status, UpstreamView, foremost, share_rank,
};
use crate::policy::{Holds, Span};

const MAX_SHARES: usize = 30;
const MAX_HOSTS_PER_GROUP: usize = 10;

pub(super) fn status(StatusAnswer { version, leader, status }: &StatusAnswer) -> String {
    let JobCounts { waiting, offered, running, finishing } = status.jobs;
    let mut text = format!(
        "ci-router {version}, {}\n\
         Jobs: {waiting} waiting, {offered} offered, {running} running, {finishing} finishing. Idle runners: {}.\n",
        if *leader { "leading" } else { "following another replica" },
        status.waiting_runners,
    );
    if status.undelivered_log_bytes > 0 {
        text += &format!("Undelivered logs: {}\n", format_size(status.undelivered_log_bytes));
    }
    text += &holds(&status.holds);
    text.extend(status.warnings.iter().map(|warning| format!("Warning: {warning}\n")));
    let sections = [lines(&text), upstreams(status), groups(status), shares(status)];
    sections.into_iter().filter(|section| !section.is_empty()).collect::<Vec<_>>().join("\n")
}

fn upstreams(status: &Status) -> String {
    let row = |upstream: &UpstreamView| {
        let state = match upstream.down_seconds {
            Some(seconds) => format!("down for {}", Span(seconds)),
            None if upstream.retired => "removed".to_owned(),
            None if status.holds.paused_upstreams.contains(&*upstream.name) => "paused".to_owned(),
            None => if upstream.up { "up" } else { "connecting" }.to_owned(),
        };
        let mode = upstream.mode.map_or("not known yet", |mode| mode.as_str());
        let (held, lookahead) = (upstream.held.to_string(), upstream.lookahead.to_string());
        [upstream.name.to_string(), state, mode.to_owned(), held, lookahead, upstream.url.clone()]
    };
    table(
        ["UPSTREAM", "STATE", "MODE", "HELD", "LOOKAHEAD", "URL"],
        status.upstreams.iter().map(row).collect(),
    )
}

fn groups(status: &Status) -> String {
    let drained = |is_drained| if is_drained { "drained" } else { "" }.to_owned();
    let mut rows = Vec::new();
    for summary in &status.groups {
        let group = &summary.view;
        let running = group
            .slots
            .map_or(group.running.to_string(), |slots| format!("{}/{slots}", group.running));
        let (queued, oldest) =
            (group.queued.to_string(), wait(group.queued, group.oldest_wait_seconds));
        rows.push([
            group.name.to_string(),
            running,
            group.parked.to_string(),
            queued,
            oldest,
            drained(group.drained),
        ]);
        for host in
            foremost(group.hosts.iter().collect(), MAX_HOSTS_PER_GROUP, |host| !host.drained)
        {
            let (name, running, idle) =
                (format!("  {}", host.host), host.running.to_string(), host.parked.to_string());
            rows.push([name, running, idle, String::new(), String::new(), drained(host.drained)]);
        }
        rows.extend(and_more(summary.hosts_total, MAX_HOSTS_PER_GROUP));
    }
    table(["GROUP / HOST", "RUNNING", "IDLE", "WAITING", "OLDEST", ""], rows)
}

fn shares(status: &Status) -> String {
    let percent = |fraction: f64| format!("{:.0}%", fraction * 100.0);
    let shown = foremost(status.shares.iter().collect(), MAX_SHARES, |share| share_rank(share));
    let rows = shown.into_iter().map(|share| {
        [
            share.path.to_string(),
            share.weight.to_string(),
            share.running.to_string(),
            share.queued.to_string(),
            wait(share.queued, share.oldest_wait_seconds),
            percent(share.used_fraction),
            percent(share.due_fraction),
            share.blocked.as_ref().map(ToString::to_string).unwrap_or_default(),
        ]
    });
    let rows = rows.chain(and_more(status.shares_total, MAX_SHARES)).collect();
    table(["SHARE", "WEIGHT", "RUNNING", "WAITING", "OLDEST", "USED", "DUE", ""], rows)
}

pub(super) fn queue(queue: &Queue, filter: &QueueFilter) -> String {
    let state = filter.state.as_str();
    let rows = queue.jobs.iter().map(|job| {
        let priority = if job.expedited { "bumped".to_owned() } else { job.priority.to_string() };
        let name = format!("{}:{}", job.upstream, job.id);
        [
            name,
            job.project.to_string(),
            job.name.clone(),
            priority,
            Span(job.seconds).to_string(),
            job.why.clone(),
        ]
    });
    let text =
        table(["JOB", "PROJECT", "NAME", "PRIORITY", &state.to_uppercase(), "WHY"], rows.collect());
    match (queue.total, queue.jobs.len()) {
        (0, _) => format!("No {state} jobs.\n"),
        (total, shown) if shown < total => {
            format!("{text}{shown} of {total} {state} jobs; see --limit and --offset.\n")
        }
        _ => text,
    }
}

pub(super) fn changed(changed: &Changed) -> String {
    lines(&format!("{}\n{}", changed.message, holds(&changed.holds)))
}

fn holds(holds: &Holds) -> String {
    let lists = [
        ("Paused shares", &holds.paused_shares),
        ("Paused upstreams", &holds.paused_upstreams),
        ("Drained groups", &holds.drained_groups),
        ("Drained hosts", &holds.drained_hosts),
    ];
    let mut text = if holds.paused { "Paused: all dispatch\n" } else { "" }.to_owned();
    for (title, names) in lists.into_iter().filter(|(_, names)| !names.is_empty()) {
        text +=
            &format!("{title}: {}\n", Vec::from_iter(names.iter().map(String::as_str)).join(", "));
    }
    text
}

fn wait(jobs: usize, seconds: f64) -> String {
    if jobs == 0 { "-".to_owned() } else { Span(seconds).to_string() }
}

fn and_more<const N: usize>(total: usize, shown: usize) -> Option<[String; N]> {
    let first =
        |column| if column == 0 { format!("  and {} more", total - shown) } else { String::new() };
    (total > shown).then(|| std::array::from_fn(first))
}

fn table<const N: usize>(titles: [&str; N], rows: Vec<[String; N]>) -> String {
    if rows.is_empty() {
        return String::new();
    }
    let rows: Vec<_> = [titles.map(plain)]
        .into_iter()
        .chain(rows.into_iter().map(|row| row.map(|cell| plain(&cell))))
        .collect();
    // One long name must not push every other row off the screen.
    let width = |column: usize| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0).min(48)
    };
    let widths: [usize; N] = std::array::from_fn(width);
    let line = |row: &[String; N]| {
        let cells: String =
            row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
        format!("{}\n", cells.trim_end())
    };
    rows.iter().map(line).collect()
}

pub(super) fn lines(text: &str) -> String {
    text.lines().map(|line| plain(line) + "\n").collect()
}

/// Users name their jobs and runners their hosts, and neither may steer the operator's terminal.
pub(super) fn plain(text: &str) -> String {
    let steers =
        |c: char| c.is_control() || matches!(c, '\u{202A}'..='\u{202E}' | '\u{2066}'..='\u{2069}');
    text.replace(steers, "\u{FFFD}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_lines_up_and_shows_names_as_text() {
        let rows = vec![["é".to_owned(), "1".to_owned()], ["a\x1b[2J\n".to_owned(), String::new()]];
        assert_eq!(table(["JOB", "N"], rows), "JOB     N\né       1\na\u{FFFD}[2J\u{FFFD}\n");
    }
}
