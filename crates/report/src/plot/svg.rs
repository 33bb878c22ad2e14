//! Drawing a chart.

use std::fmt::{self, Display, Formatter, Write};

use super::{Chart, Frame, INK, Kind, Line, MUTED};
use crate::text::{self, Escaped};

const GRID: &str = "#e6e9ef";
const SQUEEZED: &str = "#f4f6f9";
const FAIR_DASHES: &str = "5 4";
const LABEL_HEIGHT: f64 = 15.0;

/// A whole SVG document, which may also stand inside HTML.
impl Display for Chart {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        super::begin_svg(f, [self.frame.width, self.frame.height], &self.title)?;
        // The script hides what is `timed` when it zooms.
        writeln!(f, r#"<g class="timed">"#)?;
        self.time_axis(f)?;
        self.marks(f)?;
        writeln!(f, "</g>")?;
        self.value_axis(f)?;
        self.legend(f)?;
        writeln!(f, r#"<g class="lines" fill="none" stroke-linejoin="round">"#)?;
        self.lines(f)?;
        writeln!(f, r#"</g><g class="timed labels">"#)?;
        self.labels(f)?;
        writeln!(f, "</g></svg>")
    }
}

impl Chart {
    fn x(&self, time: f64) -> f64 {
        tenths(self.frame.left + self.time.place(time) * (self.frame.right - self.frame.left))
    }

    fn y(&self, value: f64) -> f64 {
        tenths(self.frame.bottom - self.values.place(value) * (self.frame.bottom - self.frame.top))
    }

    fn time_axis(&self, f: &mut Formatter) -> fmt::Result {
        let Frame { left, right, top, bottom, height, .. } = self.frame;
        let squeezed = || self.time.pieces().iter().filter(|piece| piece.is_squeezed);
        for piece in squeezed() {
            let (x, width) = (self.x(piece.from), tenths(self.x(piece.to) - self.x(piece.from)));
            let tall = bottom - top;
            writeln!(
                f,
                r#"<rect x="{x}" y="{top}" width="{width}" height="{tall}" fill="{SQUEEZED}"/>"#
            )?;
        }
        for (time, label) in self.time.ticks(right - left) {
            let (x, y) = (self.x(time), bottom + 19.0);
            write!(f, r#"<path d="M{x} {bottom}v5" stroke="{MUTED}"/>"#)?;
            writeln!(f, r#"<text x="{x}" y="{y}" text-anchor="middle">{label}</text>"#)?;
        }
        let note = if squeezed().next().is_some() { " (compressed where shaded)" } else { "" };
        let (x, y) = ((left + right) / 2.0, height - 10.0);
        writeln!(f, r#"<text x="{x}" y="{y}" text-anchor="middle">time{note}</text>"#)
    }

    fn value_axis(&self, f: &mut Formatter) -> fmt::Result {
        let Frame { left, right, top, bottom, .. } = self.frame;
        for (value, label) in self.values.ticks() {
            let (x, y) = (left - 8.0, self.y(value));
            write!(f, r#"<path d="M{left} {y}H{right}" stroke="{GRID}"/>"#)?;
            writeln!(f, r#"<text x="{x}" y="{}" text-anchor="end">{label}</text>"#, y + 4.0)?;
        }
        writeln!(f, r#"<path d="M{left} {bottom}H{right}" stroke="{MUTED}"/>"#)?;
        if let Some((value, _)) = self.reference {
            let y = self.y(value);
            writeln!(
                f,
                r#"<path d="M{left} {y}H{right}" stroke="{INK}" stroke-dasharray="{FAIR_DASHES}"/>"#
            )?;
        }
        let (middle, unit) = ((top + bottom) / 2.0, self.values.unit_note());
        writeln!(
            f,
            r#"<text transform="translate(15 {middle}) rotate(-90)" text-anchor="middle">{}{unit}</text>"#,
            self.quantity
        )
    }

    /// Says what a dashed line is.
    fn legend(&self, f: &mut Formatter) -> fmt::Result {
        let has_fair = !self.crowded && self.lines.iter().any(|line| line.kind == Kind::Fair);
        let Some(name) = self.reference.map(|(_, name)| name).or(has_fair.then_some("fair rate"))
        else {
            return Ok(());
        };
        let (x, y) = (self.frame.left, self.frame.height - 14.0);
        write!(f, r#"<path d="M{x} {y}h23" stroke="{INK}" stroke-dasharray="{FAIR_DASHES}"/>"#)?;
        writeln!(f, r#"<text x="{}" y="{}">{name}</text>"#, x + 29.0, y + 4.0)
    }

    /// A line for each event, and a bracket over each settling that has room for one.
    fn marks(&self, f: &mut Formatter) -> fmt::Result {
        let Frame { left, top, bottom, .. } = self.frame;
        let mut events: Vec<f64> = self.events.iter().map(|&time| self.x(time).round()).collect();
        events.dedup();
        let reach = if events.len() > 20 { bottom - 6.0 } else { top };
        for x in events.into_iter().filter(|&x| x > left + 1.0) {
            writeln!(f, r##"<path d="M{x} {bottom}V{reach}" stroke="#b6bdca"/>"##)?;
        }
        let mut taken_from = f64::MAX;
        for (number, settling) in self.settlings.iter().rev().enumerate() {
            let Some(took) = settling.took else { continue };
            let (from, to) = (self.x(settling.start), self.x(settling.start + took));
            if to > taken_from || to - from < if number == 0 { 2.0 } else { 40.0 } {
                continue;
            }
            let words = if to - from > 130.0 { "settled in " } else { "" };
            let (middle, bar) = (tenths((from + to) / 2.0), top - 7.0);
            write!(f, r#"<path d="M{from} {top}V{bar}H{to}V{top}" fill="none" stroke="{INK}"/>"#)?;
            write!(f, r#"<path d="M{to} {top}V{bottom}" stroke="{INK}" stroke-dasharray="1 3"/>"#)?;
            writeln!(
                f,
                r#"<text x="{middle}" y="{}" text-anchor="middle" fill="{INK}" font-weight="600">{words}{}</text>"#,
                bar - 6.0,
                text::time(took)
            )?;
            taken_from = from.min(middle - 28.0);
        }
        Ok(())
    }

    fn lines(&self, f: &mut Formatter) -> fmt::Result {
        // A crowd is faint, so that it is dark where many lines agree.
        let faint = (4.0 / (self.lines.len() as f64).sqrt()).clamp(0.16, 0.8);
        for (index, line) in self.lines.iter().enumerate() {
            let style = match (line.kind, self.crowded) {
                (Kind::Fair, true) => continue,
                (Kind::Fair, false) => {
                    format!(r#"stroke-width="1.1" stroke-dasharray="{FAIR_DASHES}""#)
                }
                (Kind::Seen, true) => format!(r#"stroke-opacity="{faint:.2}""#),
                (Kind::Seen, false) => self.stroke(index).to_owned(),
            };
            let (key, colour, steps) = (&line.key, line.colour, self.steps(line));
            let kind = if line.kind == Kind::Fair { "fair" } else { "seen" };
            writeln!(
                f,
                r#"<path data-key="{key}" class="{kind}" stroke="{colour}" {style} d="{steps}"/>"#
            )?;
        }
        Ok(())
    }

    /// Flows with the same share end on one line, so those drawn first are wider and still show.
    fn stroke(&self, index: usize) -> &'static str {
        let end =
            |line: &Line| line.points.last().filter(|_| line.kind == Kind::Seen).map(|v| self.y(v));
        let covers = |line: &&Line| {
            end(line).zip(end(&self.lines[index])).is_some_and(|(a, b)| (a - b).abs() < 1.0)
        };
        match self.lines[index + 1..].iter().filter(covers).count() {
            1 if self.reference.is_none() => r#"stroke-width="4.6" stroke-opacity="0.55""#,
            2 if self.reference.is_none() => r#"stroke-width="7" stroke-opacity="0.4""#,
            _ => r#"stroke-width="2""#,
        }
    }

    fn steps(&self, line: &Line) -> String {
        let mut path = String::new();
        let mut pen = None;
        for &(time, value) in line.points.points() {
            let (x, y) = (self.x(time), self.y(value));
            let _ = match (pen, value.is_nan()) {
                (None, true) => Ok(()),
                (None, false) => write!(path, "M{x} {y}"),
                (Some(_), true) => write!(path, "H{x}"),
                (Some(last), false) if last == y => Ok(()),
                (Some(_), false) => write!(path, "H{x}V{y}"),
            };
            pen = (!value.is_nan()).then_some(y);
        }
        if pen.is_some() {
            let _ = write!(path, "H{}", self.frame.right);
        }
        path
    }

    /// Labels for a crowd: each is a height, a value, a line and what to call it.
    fn extremes(&self) -> Vec<(f64, f64, &Line, &str)> {
        let seen = self.lines.iter().filter(|line| line.kind == Kind::Seen);
        let mut ends: Vec<_> = seen.filter_map(|line| Some((line.points.last()?, line))).collect();
        ends.sort_by(|a, b| b.0.total_cmp(&a.0));
        let picks =
            [(ends.first(), "most"), (ends.get(ends.len() / 2), "median"), (ends.last(), "least")];
        let labels = picks.into_iter().filter_map(|(end, name)| Some((*end?, name)));
        labels.map(|((value, line), name)| (self.y(value), value, line, name)).collect()
    }

    /// Names each line at its end, and gives the value there if that is the end of the chart.
    fn labels(&self, f: &mut Formatter) -> fmt::Result {
        let Frame { width, right, top, bottom, .. } = self.frame;
        let mut lasting = if self.crowded { self.extremes() } else { Vec::new() };
        for line in self.lines.iter().filter(|line| line.kind == Kind::Seen && !self.crowded) {
            match (line.points.last(), line.points.points()) {
                (Some(value), _) => lasting.push((self.y(value), value, line, &line.name)),
                (None, [.., (_, value), (ended, _)]) => {
                    let (x, y) = (self.x(*ended) - 3.0, self.y(*value) - 5.0);
                    let (key, colour, name) =
                        (&line.key, line.colour, text::shortened(&line.name, 16));
                    writeln!(
                        f,
                        r#"<text data-key="{key}" x="{x:.1}" y="{y:.1}" text-anchor="end" fill="{colour}" font-weight="600">{}</text>"#,
                        Escaped(&name)
                    )?;
                }
                (None, _) => {}
            }
        }
        lasting.sort_by(|a, b| a.0.total_cmp(&b.0));
        let heights = spread(lasting.iter().map(|label| label.0).collect(), top, bottom);
        let room = ((width - right - 14.0) / 6.4) as usize;
        for ((end, value, line, name), y) in lasting.into_iter().zip(heights) {
            let (key, colour, x) = (&line.key, line.colour, right + 12.0);
            let name = text::shortened(name, room);
            let mut value = self.values.unit.show(value);
            if name.chars().count() + value.len() >= room {
                value.clear();
            }
            write!(
                f,
                r#"<g data-key="{key}"><path d="M{right} {end}L{} {y:.1}" stroke="{colour}" stroke-width="0.7"/>"#,
                x - 3.0
            )?;
            writeln!(
                f,
                r#"<text x="{x}" y="{:.1}"><tspan fill="{colour}" font-weight="600">{}</tspan> {value}</text></g>"#,
                y + 4.0,
                Escaped(&name)
            )?;
        }
        Ok(())
    }
}

/// Moves labels at rising `heights` apart, as little as it can.
fn spread(heights: Vec<f64>, top: f64, bottom: f64) -> Vec<f64> {
    // Labels that would touch form a stack, centred on what they want: (sum of that, count).
    let mut stacks: Vec<(f64, f64)> = Vec::new();
    let first = |&(sum, count): &(f64, f64)| {
        let tall = (count - 1.0) * LABEL_HEIGHT;
        (sum / count - tall / 2.0).min(bottom - tall).max(top)
    };
    for height in heights {
        let mut stack = (height, 1.0);
        while let Some(above) =
            stacks.pop_if(|above| first(above) + above.1 * LABEL_HEIGHT > first(&stack))
        {
            stack = (stack.0 + above.0, stack.1 + above.1);
        }
        stacks.push(stack);
    }
    let rows = |stack: &(f64, f64)| {
        let first = first(stack);
        (0..stack.1 as u32).map(move |row| first + f64::from(row) * LABEL_HEIGHT)
    };
    stacks.iter().flat_map(rows).collect()
}

pub fn tenths(pixels: f64) -> f64 {
    (pixels * 10.0).round() / 10.0
}
