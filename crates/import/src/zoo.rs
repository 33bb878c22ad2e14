//! The Internet Topology Zoo's attributes, which its GML and GraphML files share.

use std::collections::HashMap;

use tidemark_model::Rate;
use tidemark_model::units::parse_time;

use crate::draft::{Draft, Edge, Node, position, speed};

/// With the keys in lower case.
pub type Attributes = HashMap<String, String>;

pub fn draft(format: &'static str) -> Draft {
    Draft { format, implied_by: "their label, such as OC-192", ..Draft::default() }
}

pub fn node(id: String, attributes: &Attributes, at: usize) -> Node {
    let get = |keys: &[&str]| keys.iter().find_map(|key| attributes.get(*key));
    let degrees = get(&["longitude", "lon"]).zip(get(&["latitude", "lat"]));
    Node {
        id,
        label: get(&["label", "name"]).cloned(),
        position: degrees.and_then(|(longitude, latitude)| position(longitude, latitude)),
        at: Some(at),
        ..Node::default()
    }
}

pub fn add_edge(
    draft: &mut Draft,
    ends: [String; 2],
    attributes: &Attributes,
    at: usize,
) -> Result<(), String> {
    let get = |key: &str| attributes.get(key).filter(|value| !value.trim().is_empty());
    let raw = get("linkspeedraw").map(|raw| speed(raw, 1.0)).transpose();
    let in_units = get("linkspeed").zip(get("linkspeedunits"));
    let mut capacity = raw
        .map_err(|why| format!("LinkSpeedRaw: {why}"))?
        .flatten()
        .or_else(|| rate(&in_units.map(|(number, unit)| format!("{number}{unit}"))?));
    let mut delay = None;
    // Other tools write GML and GraphML too, but agree on no unit.
    for key in ["capacity", "bandwidth", "bw", "delay", "latency"] {
        let Some(value) = get(key) else { continue };
        let understood = match key {
            "delay" | "latency" => parse_time(value).map(|time| delay = Some(time)).is_ok(),
            _ => rate(value).map(|rate| capacity.get_or_insert(rate)).is_some(),
        };
        if !understood {
            draft.notes.add(&format!("a {key} without a clear unit is ignored"));
        }
    }
    let implied =
        ["linklabel", "linktype"].into_iter().filter_map(get).find_map(|text| named(text));
    draft.edges.push(Edge { ends, capacity, implied, delay, at: Some(at), ..Edge::default() });
    Ok(())
}

fn rate(text: &str) -> Option<Rate> {
    text.parse().ok().filter(|&rate| rate > Rate::ZERO)
}

/// The line rate of a carrier such as `OC-48c`, `STM-16` or `10GE`, or of a label that is a rate.
fn named(label: &str) -> Option<Rate> {
    let plain = label.to_ascii_lowercase().replace([' ', '-'], "");
    let multiple = |prefix: &str, bps: u64| {
        let times: u16 = plain.strip_prefix(prefix)?.trim_end_matches('c').parse().ok()?;
        Some(u64::from(times) * bps)
    };
    let bps = match &*plain {
        "t1" | "ds1" => Some(1_544_000),
        "e1" => Some(2_048_000),
        "e3" => Some(34_368_000),
        "t3" | "ds3" => Some(44_736_000),
        "ge" | "gbe" | "gige" | "1ge" => Some(1_000_000_000),
        "10ge" | "10gbe" | "10gige" => Some(10_000_000_000),
        _ => multiple("oc", 51_840_000).or_else(|| multiple("stm", 155_520_000)),
    };
    let in_range = |rate: &Rate| Rate::ZERO < *rate && *rate <= Rate::MAX;
    bps.map(Rate::from_bps).filter(in_range).or_else(|| rate(label))
}
