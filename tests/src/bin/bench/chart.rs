//! The chart: our bar above the peer's, with a tick at the target. Each pair has its own scale.

use crate::figure::Figure;

const WIDTH: f64 = 760.0;
const LONGEST_BAR: f64 = 440.0;
const MARGIN: f64 = 16.0;
const ROW_HEIGHT: f64 = 58.0;

const STYLE: &str = "text{font:12px system-ui,sans-serif;fill:#1f2328}.work{font-weight:600}\
.page{fill:#fff}.ours{fill:#1f6feb}.missed{fill:#d1242f}.peer{fill:#9ba3ad}.target{fill:#1f2328}\
@media(prefers-color-scheme:dark){text,.target{fill:#e6edf3}.page{fill:#0d1117}.peer{fill:#59636e}}";

pub fn svg(figures: &[Figure]) -> String {
    let compared = figures.iter().filter_map(|figure| Some((figure, figure.peer.as_ref()?)));
    let mut body = String::new();
    let mut top = 52.0;
    for (figure, (peer, peers_value)) in compared {
        let longest =
            figure.ours.max(*peers_value).max(figure.limit().unwrap_or(0.0)).max(f64::MIN_POSITIVE);
        let length = |value: f64| (value / longest * LONGEST_BAR).max(1.0);
        body +=
            &format!("<text class='work' x='{MARGIN}' y='{top}'>{}</text>\n", escape(&figure.work));
        let ours = if figure.is_met() == Some(false) { "missed" } else { "ours" };
        for (class, name, value, y) in
            [(ours, "ours", figure.ours, top + 7.0), ("peer", peer, *peers_value, top + 22.0)]
        {
            body += &format!(
                "<rect class='{class}' x='{MARGIN}' y='{y}' width='{:.1}' height='12' rx='2'/>\
                 <text x='{}' y='{}'>{}: {}</text>\n",
                length(value),
                2.0 * MARGIN + LONGEST_BAR,
                y + 10.0,
                escape(name),
                figure.unit.show(value),
            );
        }
        if let Some(limit) = figure.limit() {
            let (x, y) = (MARGIN + length(limit) - 1.0, top + 4.0);
            body += &format!("<rect class='target' x='{x:.1}' y='{y}' width='2' height='18'/>\n");
        }
        top += ROW_HEIGHT;
    }
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 {WIDTH} {top}' width='{WIDTH}' role='img'>\n\
         <title>Benchmark figures beside their peers</title>\n<style>{STYLE}</style>\n\
         <rect class='page' width='100%' height='100%'/>\n\
         <text x='{MARGIN}' y='22'>Shorter is better, except for jobs a second. \
         The tick is the target; a red bar misses it.</text>\n{body}</svg>\n"
    )
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;")
}
