//! What a file says, before anything is assumed. Each format's reader makes a [`Draft`].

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
    /// Where [`Edge::implied`] comes from, to complete "the capacity is taken from ...".
    pub implied_by: &'static str,
    pub notes: Notes,
}

#[derive(Default)]
pub struct Node {
    /// What edges and demands call it.
    pub id: String,
    pub label: Option<String>,
    /// Longitude and latitude, in degrees.
    pub position: Option<[f64; 2]>,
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
    pub delay: Option<Duration>,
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

/// `None` unless both are numbers that can be degrees.
pub fn position(longitude: &str, latitude: &str) -> Option<[f64; 2]> {
    let degrees =
        |text: &str, most: f64| text.trim().parse().ok().filter(|x: &f64| x.abs() <= most);
    Some([degrees(longitude, 180.0)?, degrees(latitude, 90.0)?])
}
