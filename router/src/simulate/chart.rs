//! Draws replays as an SVG: who held the slots over time, and how long each team waited. All share their scales.

use std::fmt::{self, Write};

use super::summary::{Summary, Team};
use crate::policy::Span;

/// Okabe and Ito's palette, which stays distinct for the colour-blind. Further teams are grey.
const COLORS: [&str; 7] =
    ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442"];
const GREY: &str = "#b0b6bd";
const LONGEST_LABEL: usize = 22;
const COLUMNS: usize = 280;

const WIDTH: f64 = 1070.0;
const PANEL_HEIGHT: f64 = 290.0;
const PLOT_TOP: f64 = 68.0;
const PLOT_HEIGHT: f64 = 182.0;
const SLOTS_LEFT: f64 = 56.0;
const SLOTS_WIDTH: f64 = 560.0;
const LABELS_LEFT: f64 = 648.0;
const WAITS_LEFT: f64 = 816.0;
const WAITS_WIDTH: f64 = 110.0;

struct Scales {
    seconds: f64,
    slots: f64,
    wait: f64,
    /// The teams that get a colour: those with the most slot time.
    named: Vec<String>,
}

pub(super) fn draw(summaries: &[Summary]) -> Result<String, fmt::Error> {
    let mut teams: Vec<&Team> =
        summaries.iter().take(1).flat_map(|summary| &summary.teams).collect();
    teams.sort_by(|a, b| b.slot_seconds.total_cmp(&a.slot_seconds));
    let named: Vec<_> = teams.iter().take(COLORS.len()).map(|team| team.name.clone()).collect();
    let shown = summaries
        .iter()
        .flat_map(|summary| &summary.teams)
        .filter(|team| named.contains(&team.name));
    let scales = Scales {
        seconds: summaries.iter().map(|summary| summary.seconds).fold(1.0, f64::max),
        slots: summaries.iter().map(|summary| summary.slots as f64).fold(1.0, f64::max),
        wait: shown.filter_map(|team| team.wait_seconds).map(|waits| waits.p95).fold(1.0, f64::max),
        named,
    };
    let height = PANEL_HEIGHT * summaries.len() as f64;
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' role='img' width='{WIDTH}' height='{height}' \
         viewBox='0 0 {WIDTH} {height}' font-family='system-ui, sans-serif' font-size='12' fill='#24292f'>\n\
         <title>Slots in use and waits, by team</title>\n<rect width='100%' height='100%' fill='#fff'/>\n"
    );
    for (index, summary) in summaries.iter().enumerate() {
        writeln!(svg, "<g transform='translate(0 {})'>", PANEL_HEIGHT * index as f64)?;
        writeln!(
            svg,
            "<text x='{SLOTS_LEFT}' y='30' font-size='16' font-weight='600'>{}</text>",
            escape(&summary.name)
        )?;
        draw_axes(&mut svg, &scales)?;
        draw_slots(&mut svg, summary, &scales)?;
        draw_waits(&mut svg, summary, &scales)?;
        svg += "</g>\n";
    }
    Ok(svg + "</svg>\n")
}

fn text(svg: &mut String, (x, y): (f64, f64), anchor: &str, words: &str) -> fmt::Result {
    writeln!(svg, "<text x='{x:.1}' y='{y:.1}' text-anchor='{anchor}'>{}</text>", escape(words))
}

fn bar(svg: &mut String, (x, y): (f64, f64), width: f64, color: &str, opacity: f64) -> fmt::Result {
    writeln!(
        svg,
        "<rect x='{x:.1}' y='{y:.1}' width='{width:.1}' height='12' fill='{color}' opacity='{opacity}'/>"
    )
}

fn slots_y(slots: f64, scales: &Scales) -> f64 {
    PLOT_TOP + PLOT_HEIGHT * (1.0 - slots / scales.slots)
}

fn draw_axes(svg: &mut String, scales: &Scales) -> fmt::Result {
    text(svg, (SLOTS_LEFT, PLOT_TOP - 14.0), "start", "Slots in use")?;
    for slots in [0.0, (scales.slots / 2.0).floor(), scales.slots] {
        let y = slots_y(slots, scales);
        writeln!(svg, "<path d='M{SLOTS_LEFT} {y:.1}h{SLOTS_WIDTH}' stroke='#d0d7de'/>")?;
        text(svg, (SLOTS_LEFT - 8.0, y + 4.0), "end", &slots.to_string())?;
    }
    let steps =
        [1, 2, 5, 10, 30, 60, 120, 300, 600, 1200, 1800, 3600, 7200, 21_600, 43_200, 86_400]
            .map(f64::from);
    let days = (scales.seconds / 7.0 / 86_400.0).ceil() * 86_400.0;
    let step = steps.into_iter().find(|step| scales.seconds / step <= 7.0).unwrap_or(days);
    for seconds in (0..=(scales.seconds / step) as u32).map(|tick| f64::from(tick) * step) {
        let (x, y) = (SLOTS_LEFT + SLOTS_WIDTH * seconds / scales.seconds, PLOT_TOP + PLOT_HEIGHT);
        writeln!(svg, "<path d='M{x:.1} {y}v5' stroke='#8c959f'/>")?;
        let label =
            ci_proto::daemon::units::format_duration(std::time::Duration::from_secs_f64(seconds));
        text(svg, (x, y + 19.0), "middle", &label)?;
    }
    Ok(())
}

/// Stacks the teams, each as the mean number of slots that it held in each column of time.
fn draw_slots(svg: &mut String, summary: &Summary, scales: &Scales) -> fmt::Result {
    let layers = scales.named.iter().map(Some).zip(COLORS).chain([(None, GREY)]);
    let mut top = [0.0; COLUMNS];
    let mut paths = Vec::new();
    for (name, color) in layers {
        let in_layer = |team: &&Team| {
            name.map_or(!scales.named.contains(&team.name), |name| *name == team.name)
        };
        let mut runs = summary.teams.iter().filter(in_layer).flat_map(|team| &team.runs).peekable();
        if runs.peek().is_none() {
            continue;
        }
        for &(start, end) in runs {
            let [start, end] =
                [start, end].map(|seconds| seconds / scales.seconds * COLUMNS as f64);
            for (column, slots) in
                top.iter_mut().enumerate().take(end.ceil() as usize).skip(start as usize)
            {
                *slots += end.min(column as f64 + 1.0) - start.max(column as f64);
            }
        }
        let column_width = SLOTS_WIDTH / COLUMNS as f64;
        let outline: String = top
            .iter()
            .map(|&slots| format!("V{:.1}h{column_width}", slots_y(slots, scales)))
            .collect();
        let bottom = slots_y(0.0, scales);
        paths.push(format!("<path d='M{SLOTS_LEFT} {bottom}{outline}V{bottom}z' fill='{color}'/>"));
    }
    // Each layer reaches down to the axis, so the lower ones are painted last.
    paths.iter().rev().try_for_each(|path| writeln!(svg, "{path}"))
}

/// One row per team, which is also the legend.
fn draw_waits(svg: &mut String, summary: &Summary, scales: &Scales) -> fmt::Result {
    text(svg, (LABELS_LEFT, PLOT_TOP - 14.0), "start", "Team")?;
    text(svg, (WAITS_LEFT, PLOT_TOP - 14.0), "start", "Wait: median / 95th percentile")?;
    let row_y = |row: usize| PLOT_TOP + 24.0 * row as f64;
    for (row, (name, color)) in scales.named.iter().zip(COLORS).enumerate() {
        let y = row_y(row);
        bar(svg, (LABELS_LEFT, y), 12.0, color, 1.0)?;
        text(svg, (LABELS_LEFT + 18.0, y + 10.0), "start", &shorten(name))?;
        let Some(waits) =
            summary.teams.iter().find(|team| team.name == *name).and_then(|team| team.wait_seconds)
        else {
            text(svg, (WAITS_LEFT, y + 10.0), "start", "no job started")?;
            continue;
        };
        let [median, p95] =
            [waits.median, waits.p95].map(|seconds| (WAITS_WIDTH * seconds / scales.wait).max(1.0));
        bar(svg, (WAITS_LEFT, y), p95, color, 0.35)?;
        bar(svg, (WAITS_LEFT, y), median, color, 1.0)?;
        let label = format!("{} / {}", Span(waits.median), Span(waits.p95));
        text(svg, (WAITS_LEFT + p95 + 6.0, y + 10.0), "start", &label)?;
    }
    let others = summary.teams.len().saturating_sub(scales.named.len());
    if others > 0 {
        let y = row_y(scales.named.len());
        bar(svg, (LABELS_LEFT, y), 12.0, GREY, 1.0)?;
        text(svg, (LABELS_LEFT + 18.0, y + 10.0), "start", &format!("{others} more"))?;
    }
    Ok(())
}

/// Keeps the end of a path, which tells it from its siblings.
fn shorten(name: &str) -> String {
    match name.chars().count().checked_sub(LONGEST_LABEL) {
        None | Some(0) => name.to_owned(),
        Some(excess) => ['…'].into_iter().chain(name.chars().skip(excess + 1)).collect(),
    }
}

fn escape(words: &str) -> String {
    let words =
        words.replace(|c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}'), " ");
    words.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}
