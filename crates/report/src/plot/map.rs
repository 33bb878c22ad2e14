//! The topology, with its bottlenecks.

use std::fmt::{self, Display, Formatter};

use tidemark_model::{LinkId, Topology};

use super::layout::{self, Point};
use super::svg::tenths;
use super::{BOTTLENECK, INK, MUTED, USED};
use crate::history::LinkHistory;
use crate::text::{self, Escaped};

const WIDTH: f64 = 520.0;
const MOST_HEIGHT: f64 = 340.0;
const LEGEND_HEIGHT: f64 = 24.0;
const IDLE: &str = "#d5d9e2";

pub struct Map<'a> {
    topology: &'a Topology,
    links: &'a [LinkHistory],
    points: Vec<Point>,
    height: f64,
    /// Of a switch.
    radius: f64,
}

impl<'a> Map<'a> {
    /// More switches than this make a blot, and take long to lay out.
    pub const MOST_SWITCHES: usize = 1500;
    /// Switches of this radius hold their names, and their links have arrows and figures.
    const LARGE: f64 = 17.0;

    pub fn new(topology: &'a Topology, links: &'a [LinkHistory]) -> Option<Self> {
        let switches = topology.switches();
        if !(1..=Self::MOST_SWITCHES).contains(&switches.len()) {
            return None;
        }
        let mut points = layout::positions(topology);
        let [(left, wide), (top, tall)] = [0, 1].map(|axis| {
            let least = points.iter().map(|p| p[axis]).fold(f64::MAX, f64::min);
            (least, points.iter().map(|p| p[axis] - least).fold(1e-9, f64::max))
        });
        let margin = if switches.len() > 40 { 12.0 } else { 34.0 };
        let across = (WIDTH - 2.0 * margin) / wide;
        let down = across.min((MOST_HEIGHT - 2.0 * margin) / tall);
        // A round drawing is widened a little, to use the room.
        let is_geographic = switches.iter().all(|switch| switch.position.is_some());
        let across = across.min(down * if is_geographic { 1.0 } else { 1.6 });
        for [x, y] in &mut points {
            *x = tenths((WIDTH - wide * across) / 2.0 + (*x - left) * across);
            *y = tenths(margin + (*y - top) * down);
        }
        let is_roomy = |(index, a): (usize, &Point)| {
            points[..index].iter().all(|b| (a[0] - b[0]).hypot(a[1] - b[1]) > 70.0)
        };
        let are_short = switches.iter().all(|switch| switch.name.chars().count() <= 4);
        let radius = if are_short && points.iter().enumerate().all(is_roomy) {
            Self::LARGE
        } else {
            tenths((30.0 / (switches.len() as f64).sqrt()).clamp(1.2, 6.0))
        };
        let height = (tall * down + 2.0 * margin + LEGEND_HEIGHT).round();
        Some(Self { topology, links, points, height, radius })
    }

    fn ends(&self, link: LinkId) -> [Point; 2] {
        let link = self.topology.link(link);
        [self.points[link.from.index()], self.points[link.to.index()]]
    }

    /// An arrow on the right-hand side of the wire, so that both directions show.
    fn used_link(&self, f: &mut Formatter, link: &LinkHistory) -> fmt::Result {
        let [[x, y], [to_x, to_y]] = self.ends(link.id);
        let length = (to_x - x).hypot(to_y - y).max(1e-9);
        let (along_x, along_y) = ((to_x - x) / length, (to_y - y) / length);
        let is_two_way = self.links.binary_search_by_key(&link.id.reverse(), |l| l.id).is_ok();
        let size = (self.radius / 2.0).clamp(1.0, 4.0);
        let lane = if is_two_way { size } else { 0.0 };
        let at = |along: f64, aside: f64| {
            let aside = aside + lane;
            [x + along_x * along - along_y * aside, y + along_y * along + along_x * aside]
                .map(tenths)
        };
        let (colour, width) = if link.holds > 0 { (BOTTLENECK, size) } else { (USED, size / 2.0) };
        let tip = length - self.radius - 1.0;
        let base = if self.radius >= 4.0 { tip - size * 2.6 } else { tip };
        let ([x1, y1], [x2, y2]) = (at(self.radius, 0.0), at(base, 0.0));
        let (id, name, ends) = (link.id.0, link.name(), self.topology.link(link.id));
        let (name, from, to) = (Escaped(&name), ends.from.0, ends.to.0);
        let class = if link.holds > 0 { "link bottleneck" } else { "link" };
        write!(f, r#"<g data-key="l{id}" data-name="{name}" data-ends="{from} {to}" "#)?;
        write!(f, r#"class="{class}" stroke="{colour}" fill="{colour}">"#)?;
        write!(f, r#"<path d="M{x1} {y1}L{x2} {y2}" stroke-width="{width}"/>"#)?;
        if base < tip {
            let [[ax, ay], [bx, by], [cx, cy]] =
                [at(tip, 0.0), at(base, size * 1.3), at(base, -size * 1.3)];
            write!(f, r#"<polygon points="{ax},{ay} {bx},{by} {cx},{cy}" stroke="none"/>"#)?;
        }
        if self.radius == Self::LARGE
            && let Some(load) = link.utilization().last()
        {
            let [x, y] = at(length / 2.0 - 3.0, 12.0 + 9.0 * along_y.abs());
            let (y, load) = (y + 4.0, load * 100.0);
            write!(
                f,
                r#"<text x="{x}" y="{y:.1}" stroke="none" text-anchor="middle">{load:.0}%</text>"#
            )?;
        }
        writeln!(f, "</g>")
    }

    fn switches(&self, f: &mut Formatter) -> fmt::Result {
        let radius = self.radius;
        for (index, (switch, [x, y])) in
            self.topology.switches().iter().zip(&self.points).enumerate()
        {
            let (name, edge) = (Escaped(&switch.name), (radius / 4.0).min(1.4));
            write!(
                f,
                r##"<g data-switch="{index}" data-name="{name}"><circle cx="{x}" cy="{y}" r="{radius}" fill="#fff" stroke="{INK}" stroke-width="{edge}"/>"##
            )?;
            if self.points.len() <= 40 {
                let y = if radius == Self::LARGE { y + 4.0 } else { y - radius - 4.0 };
                let name = text::shortened(&switch.name, 13);
                let name = Escaped(&name);
                write!(
                    f,
                    r#"<text x="{x}" y="{y:.1}" text-anchor="middle" fill="{INK}">{name}</text>"#
                )?;
            }
            writeln!(f, "</g>")?;
        }
        Ok(())
    }
}

/// A whole SVG document, which may also stand inside HTML.
impl Display for Map<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let height = self.height;
        super::begin_svg(f, [WIDTH, height], "Topology")?;
        write!(f, r#"<path stroke="{IDLE}" stroke-width="{}" d=""#, (self.radius / 3.0).min(1.5))?;
        for link in self.topology.link_ids().step_by(2) {
            let [[x1, y1], [x2, y2]] = self.ends(link);
            write!(f, "M{x1} {y1}L{x2} {y2}")?;
        }
        writeln!(f, r#""/>"#)?;
        let (bottlenecks, others): (Vec<_>, Vec<_>) = self.links.iter().partition(|l| l.holds > 0);
        others.into_iter().chain(bottlenecks).try_for_each(|link| self.used_link(f, link))?;
        self.switches(f)?;
        let legend =
            [(BOTTLENECK, 4, "bottleneck", 130), (USED, 2, "in use", 240), (IDLE, 2, "idle", 325)];
        for (colour, width, name, x) in legend {
            let y = height - 12.0;
            write!(f, r#"<path d="M{x} {y}h20" stroke="{colour}" stroke-width="{width}"/>"#)?;
            writeln!(f, r#"<text x="{}" y="{}" fill="{MUTED}">{name}</text>"#, x + 26, y + 4.0)?;
        }
        writeln!(f, "</svg>")
    }
}
