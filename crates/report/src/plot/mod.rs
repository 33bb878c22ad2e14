//! Charts and the map of the network, as SVG.
//!
//! Styles are attributes, since tools that turn SVG into PDF ignore much of CSS. The report's
//! script gets the same charts as JSON, for hovering and zooming.

mod charts;
mod layout;
mod map;
mod svg;
mod time_axis;
mod value_axis;

use std::fmt::{self, Formatter};

use serde::Serialize;

use crate::history::{LinkHistory, Series, Settling};
use crate::text::Escaped;
pub use charts::{Plotter, comparison};
pub use map::Map;
pub use time_axis::TimeAxis;
use value_axis::ValueAxis;

const PALETTE: [&str; 12] = [
    "#1f6fb2", "#d9661f", "#2a9160", "#c23b5c", "#7b57b8", "#1597a8", "#96692f", "#c458a8",
    "#7c8a1d", "#4a5568", "#e09c00", "#23408e",
];
const INK: &str = "#1c2430";
const MUTED: &str = "#667085";
const USED: &str = "#8794aa";
const BOTTLENECK: &str = "#d92d20";
const FONT: &str = "Inter, 'Helvetica Neue', Helvetica, Arial, sans-serif";

/// In the first tag of every drawing.
pub const MARK: &str = r#"class="tidemark""#;

/// With more lines than this, a chart shows a crowd and names none of them.
const NAMED: usize = PALETTE.len();

/// Opens an SVG document with a white ground.
fn begin_svg(f: &mut Formatter, [width, height]: [f64; 2], title: &str) -> fmt::Result {
    write!(
        f,
        r#"<svg xmlns="http://www.w3.org/2000/svg" {MARK} width="{width}" height="{height}" "#
    )?;
    write!(
        f,
        r#"viewBox="0 0 {width} {height}" font-family="{FONT}" font-size="12" fill="{MUTED}" "#
    )?;
    write!(f, r#"role="img" aria-label="{}">"#, Escaped(title))?;
    writeln!(f, r#"<rect width="{width}" height="{height}" fill="white"/>"#)
}

/// The colour of one of `count` lines. Many colours in a crowd would only mix to grey.
pub fn colour(rank: usize, count: usize) -> &'static str {
    PALETTE[if count > NAMED { 0 } else { rank }]
}

/// In a crowd of links, bottlenecks stand out.
pub fn link_colour(link: &LinkHistory, rank: usize, count: usize) -> &'static str {
    match (count > NAMED, link.holds > 0) {
        (false, _) => colour(rank, count),
        (true, true) => BOTTLENECK,
        (true, false) => USED,
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    /// What was seen.
    Seen,
    /// The fair rate of the flow with the same key.
    Fair,
}

#[derive(Serialize)]
pub struct Line {
    /// What picks it in the report: `f3` for a flow, `l0` for a link.
    pub key: String,
    pub name: String,
    pub kind: Kind,
    pub colour: &'static str,
    pub points: Series,
}

/// A chart's size, and the edges of its plot area, in pixels.
#[derive(Clone, Copy, Serialize)]
pub struct Frame {
    width: f64,
    height: f64,
    left: f64,
    right: f64,
    top: f64,
    bottom: f64,
}

impl Frame {
    fn new(width: f64, height: f64, right_margin: f64) -> Self {
        let (left, right) = (66.0, width - right_margin);
        Self { width, height, left, right, top: 30.0, bottom: height - 50.0 }
    }
}

#[derive(Serialize)]
pub struct Chart {
    /// Also the stem of its file's name.
    pub id: String,
    #[serde(skip)]
    pub title: String,
    #[serde(skip)]
    pub caption: String,
    /// What the lines show, as in "allowed rate".
    quantity: &'static str,
    frame: Frame,
    time: TimeAxis,
    values: ValueAxis,
    lines: Vec<Line>,
    /// Whether the lines are too many to name, or to draw their fair rates.
    crowded: bool,
    /// A level line across the chart, and its name.
    #[serde(skip)]
    reference: Option<(f64, &'static str)>,
    #[serde(skip)]
    settlings: Vec<Settling>,
    /// The times of the events.
    #[serde(skip)]
    events: Vec<f64>,
}
