//! Turns terminal output into HTML. No IO.
//!
//! The only markup that comes out is `<div>` and `<span class>` with classes made of digits; all text is escaped.

use std::fmt::Write;

/// Colours are the terminal's sixteen, plus one, with 0 for the default.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Style {
    foreground: u8,
    background: u8,
    /// Bit 0 is bold, then faint, italic and underlined.
    effects: u8,
}

impl Style {
    pub fn pack(self) -> u32 {
        u32::from_le_bytes([self.foreground, self.background, self.effects, 0])
    }

    pub fn unpack(packed: u32) -> Self {
        let [foreground, background, effects, _] = packed.to_le_bytes();
        Self { foreground, background, effects }
    }

    fn apply(&mut self, parameters: &str) {
        let mut codes = parameters
            .split([';', ':'])
            .map(|code| if code.is_empty() { 0 } else { code.parse().unwrap_or(u8::MAX) });
        while let Some(code) = codes.next() {
            match code {
                0 => *self = Self::default(),
                1..=4 => self.effects |= 1 << (code - 1),
                22 => self.effects &= !0b11,
                23 | 24 => self.effects &= !(1 << (code - 21)),
                30..=37 => self.foreground = code - 29,
                40..=47 => self.background = code - 39,
                90..=97 => self.foreground = code - 81,
                100..=107 => self.background = code - 91,
                38 => self.foreground = extended_colour(&mut codes),
                48 => self.background = extended_colour(&mut codes),
                39 => self.foreground = 0,
                49 => self.background = 0,
                _ => {}
            }
        }
    }

    fn write(self, html: &mut String, text: &str) {
        let is_styled = self != Self::default();
        if is_styled {
            let _ = write!(html, "<span class=\"f{} b{}", self.foreground, self.background);
            (0..4)
                .filter(|bit| self.effects & (1 << bit) != 0)
                .for_each(|bit| html.extend([' ', 'e', char::from(b'0' + bit)]));
            html.push_str("\">");
        }
        for character in text.chars() {
            match character {
                '&' => html.push_str("&amp;"),
                '<' => html.push_str("&lt;"),
                '>' => html.push_str("&gt;"),
                '\t' => html.push('\t'),
                other if other.is_control() => {}
                other => html.push(other),
            }
        }
        if is_styled {
            html.push_str("</span>");
        }
    }
}

/// The nearest of the sixteen to a 256-colour or true-colour code.
fn extended_colour(codes: &mut impl Iterator<Item = u8>) -> u8 {
    let [red, green, blue] = match (codes.next(), codes.next()) {
        (Some(5), Some(basic @ 0..16)) => return basic + 1,
        (Some(5), Some(grey @ 232..)) => return if grey < 244 { 9 } else { 8 },
        (Some(5), Some(cube)) => {
            [(cube - 16) / 36, (cube - 16) / 6 % 6, (cube - 16) % 6].map(|level| level * 51)
        }
        (Some(2), Some(red)) => [red, codes.next().unwrap_or(0), codes.next().unwrap_or(0)],
        _ => return 0,
    };
    let half = red.max(green).max(blue) / 2;
    1 + u8::from(red > half) + 2 * u8::from(green > half) + 4 * u8::from(blue > half)
}

/// One `<div>` for each line. `style` carries the colours from one call to the next.
pub fn to_html(bytes: &[u8], style: &mut Style) -> String {
    let mut html = String::new();
    for line in String::from_utf8_lossy(bytes).split_terminator('\n') {
        let line = without_timestamp(line).trim_end_matches('\r');
        let is_section = line.contains("section_start:");
        let start = html.len();
        html.push_str(if is_section { "<div class=\"section\">" } else { "<div>" });
        let content = html.len();
        // A carriage return starts the line again. That is also what hides the runner's section marks.
        for attempt in line.split('\r') {
            html.truncate(content);
            write_line(&mut html, attempt, style);
        }
        if html.len() == content && (is_section || line.contains("section_end:")) {
            html.truncate(start);
        } else {
            html.push_str("</div>");
        }
    }
    html
}

/// Runners with `FF_TIMESTAMPS` start each line with a time and a stream, such as `2026-01-02T03:04:05.678901Z 00O `.
fn without_timestamp(line: &str) -> &str {
    let is_stamp = |stamp: &str| {
        matches!(
            stamp.as_bytes(),
            [b'0'..=b'9', _, _, _, b'-', .., b'Z', b' ', _, _, b'O' | b'E', b' ' | b'+']
        )
    };
    line.split_at_checked(32).filter(|(stamp, _)| is_stamp(stamp)).map_or(line, |(_, rest)| rest)
}

fn write_line(html: &mut String, line: &str, style: &mut Style) {
    for (index, piece) in line.split('\x1b').enumerate() {
        let text = if index == 0 { piece } else { after_escape(piece, style) };
        if !text.is_empty() {
            style.write(html, text);
        }
    }
}

/// Acts on the sequence that `piece` begins with, and returns the text after it.
fn after_escape<'a>(piece: &'a str, style: &mut Style) -> &'a str {
    let mut characters = piece.chars();
    match characters.next() {
        Some('[') => {
            let sequence = characters.as_str();
            let Some(end) = sequence.find(|c| ('@'..='~').contains(&c)) else { return "" };
            let (parameters, rest) = sequence.split_at(end);
            if rest.starts_with('m') {
                style.apply(parameters);
            }
            rest.get(1..).unwrap_or_default()
        }
        // A title or a link's address, up to a bell or the next escape.
        Some(']') => piece.split_once('\x07').map_or("", |(_, text)| text),
        Some('(' | ')') => piece.get(2..).unwrap_or_default(),
        _ => characters.as_str(),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn html(text: &str) -> String {
        to_html(text.as_bytes(), &mut Style::default())
    }

    #[test]
    fn colours_carry_over_lines_and_calls() {
        let mut style = Style::default();
        assert_eq!(
            to_html(b"a \x1b[32;1mb\n", &mut style),
            "<div>a <span class=\"f3 b0 e0\">b</span></div>"
        );
        let mut style = Style::unpack(style.pack());
        assert_eq!(
            to_html(b"c\x1b[0;m d\r\n", &mut style),
            "<div><span class=\"f3 b0 e0\">c</span> d</div>"
        );
        assert_eq!(
            html("\x1b[38;5;196mx\x1b[38;2;0;0;200my"),
            "<div><span class=\"f2 b0\">x</span><span class=\"f5 b0\">y</span></div>"
        );
    }

    #[test]
    fn progress_bars_section_marks_and_timestamps_are_not_shown() {
        assert_eq!(html("10%\r50%\r100%\n\n"), "<div>100%</div><div></div>");
        assert_eq!(
            html("section_start:1:a\r\x1b[0KBuild\nsection_end:2:a\r\x1b[0K\n"),
            "<div class=\"section\">Build</div>"
        );
        assert_eq!(html("2026-01-02T03:04:05.678901Z 00O hello\n"), "<div>hello</div>");
        assert_eq!(html("\x1b]8;;javascript:x\x1b\\link\x1b]8;;\x07!"), "<div>link!</div>");
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn no_input_makes_markup(text in "([<>&\"é\r\n\x07;:m0-9]|\x1b|\x1b\\[|\x1b\\]|38;5;|48;2;|script){0,60}") {
            let mut rest = html(&text);
            for tag in regex::Regex::new("</?div( class=\"section\")?>|</span>|<span class=\"[fbe0-9 ]*\">").iter() {
                rest = tag.replace_all(&rest, "").into_owned();
            }
            prop_assert!(!rest.contains(['<', '>']), "{rest}");
        }
    }
}
