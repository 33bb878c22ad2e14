//! What a file says, before anything is assumed. Each format's reader makes a [`Draft`].

use std::collections::HashSet;
use std::net::Ipv4Addr;
use std::time::Duration;

use tidemark_model::Rate;

use crate::notes::Notes;

#[derive(Default)]
pub struct Draft {
    pub format: &'static str,
    pub nodes: Vec<Node>,
    pub edges: Vec<Edge>,
    pub demands: Vec<Demand>,
    /// Whether edges from a to b and from b to a are the two directions of one link.
    pub directed: bool,
    /// Whether the file says that its points are not degrees.
    pub is_drawing: bool,
    /// Where [`Edge::implied`] comes from, to complete "the capacity is taken from ...".
    pub implied_by: &'static str,
    pub notes: Notes,
}

#[derive(Default)]
pub struct Node {
    /// What edges and demands call it.
    pub id: String,
    pub label: Option<String>,
    /// Longitude and latitude in degrees, unless the file turns out to be a drawing on a plane.
    pub point: Option<[f64; 2]>,
    /// A box that a drawing has around other nodes.
    pub is_box: bool,
    pub is_host: bool,
    pub ip: Option<Ipv4Addr>,
    /// A byte offset in the file.
    pub at: Option<usize>,
}

#[derive(Clone, Default)]
pub struct Edge {
    pub ends: [String; 2],
    /// The speed that the file states.
    pub capacity: Option<Rate>,
    /// A speed that the file only suggests, which the user's `--capacity` overrides.
    pub implied: Option<Rate>,
    /// The key and the value of a capacity that is a plain number.
    pub bare_capacity: Option<(String, f64)>,
    pub delay: Option<Duration>,
    pub length_km: Option<f64>,
    pub ports: [Option<u64>; 2],
    /// A byte offset in the file.
    pub at: Option<usize>,
}

pub struct Demand {
    pub name: String,
    pub ends: [String; 2],
    /// `None` for a demand of nothing.
    pub peak: Option<Rate>,
    /// A byte offset in the file.
    pub at: usize,
}

/// `number` times `unit` bit/s. Formats write zero for "unknown" or "none".
pub fn speed(number: &str, unit: f64) -> Result<Option<Rate>, String> {
    let bps = number.trim().parse::<f64>().map(|number| (number * unit).round());
    match bps {
        Ok(0.0) => Ok(None),
        Ok(bps) if (1.0..=Rate::MAX.bps() as f64).contains(&bps) => {
            Ok(Some(Rate::from_bps(bps as u64)))
        }
        Ok(_) => Err(format!("{number} is not a rate from 1bps to {}", Rate::MAX)),
        Err(_) => Err(format!("{number:?} is not a number")),
    }
}

/// `None` unless both are numbers.
pub fn point(x: &str, y: &str) -> Option<[f64; 2]> {
    let number = |text: &str| text.trim().parse().ok().filter(|number: &f64| number.is_finite());
    Some([number(x)?, number(y)?])
}

impl Draft {
    /// Settles what the readers leave open: boxes, points and capacities without a unit.
    pub fn tidy(&mut self, capacity_unit: Option<Rate>) -> Result<(), (Option<usize>, String)> {
        let mut boxes = HashSet::new();
        for node in self.nodes.extract_if(.., |node| node.is_box) {
            self.notes.case("group boxes are no switches", node.label.unwrap_or(node.id.clone()));
            boxes.insert(node.id);
        }
        for edge in
            self.edges.extract_if(.., |edge| edge.ends.iter().any(|end| boxes.contains(end)))
        {
            self.notes.case("links to a group box are left out", edge.ends.join(" - "));
        }

        let is_off_the_globe = |[x, y]: [f64; 2]| x.abs() > 180.0 || y.abs() > 90.0;
        if self.is_drawing || self.nodes.iter().filter_map(|node| node.point).any(is_off_the_globe)
        {
            self.nodes.iter_mut().for_each(|node| node.point = None);
            self.notes.add("the coordinates are not degrees, so they give no delays");
        }

        for edge in self.edges.iter_mut().filter(|edge| edge.capacity.is_none()) {
            let Some((key, number)) = &edge.bare_capacity else { continue };
            match capacity_unit {
                Some(unit) => {
                    let capacity = speed(&number.to_string(), unit.bps() as f64);
                    edge.capacity = capacity.map_err(|why| (edge.at, format!("{key}: {why}")))?;
                }
                None => self.notes.kind(
                    "capacities without a unit are ignored, unless you give the unit as in \
                     --capacity-unit Mbps",
                    format!("{key} {number}"),
                ),
            }
        }
        Ok(())
    }
}
