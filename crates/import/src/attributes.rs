//! The attributes of nodes and edges that GML, GraphML and node-link JSON share: those of the
//! Internet Topology Zoo, and those that other tools commonly write.

use std::collections::BTreeMap;

use tidemark_model::Rate;
use tidemark_model::units::parse_time;

use crate::draft::{Draft, Edge, Node, point, speed};
use crate::labels;

/// With the keys in lower case.
pub type Attributes = BTreeMap<String, String>;

const CAPACITIES: [&str; 4] = ["capacity", "bandwidth", "bw", "speed"];
const DELAYS: [&str; 2] = ["delay", "latency"];
const LENGTHS: [&str; 5] = ["dist", "distance", "dist_km", "distance_km", "length_km"];
const LABELS: [&str; 3] = ["linklabel", "linktype", "label"];

pub fn draft(format: &'static str) -> Draft {
    Draft { format, implied_by: "their label", ..Draft::default() }
}

/// `at` is a byte offset in the file.
pub fn node(id: String, attributes: &Attributes, at: Option<usize>) -> Node {
    let get = |keys: &[&str]| keys.iter().find_map(|key| attributes.get(*key));
    let degrees = get(&["longitude", "lon"]).zip(get(&["latitude", "lat"]));
    Node {
        id,
        label: get(&["label", "name"]).cloned(),
        point: degrees.and_then(|(longitude, latitude)| point(longitude, latitude)),
        is_box: get(&["isgroup"]).is_some_and(|value| value == "1"),
        at,
        ..Node::default()
    }
}

pub fn add_edge(
    draft: &mut Draft,
    ends: [String; 2],
    attributes: &Attributes,
    at: Option<usize>,
) -> Result<(), String> {
    let get = |key: &str| attributes.get(key).map(|value| value.trim()).filter(|it| !it.is_empty());
    let mut edge = Edge { ends, at, ..Edge::default() };
    let raw = get("linkspeedraw").map(|raw| speed(raw, 1.0)).transpose();
    let in_units = get("linkspeed").zip(get("linkspeedunits"));
    edge.capacity = raw
        .map_err(|why| format!("LinkSpeedRaw: {why}"))?
        .flatten()
        .or_else(|| rate(&in_units.map(|(number, unit)| format!("{number}{unit}"))?));
    for (key, value) in attributes.keys().filter_map(|key| Some((key, get(key)?))) {
        if !add_quantity(draft, &mut edge, key, value) {
            draft.notes.kind("values that cannot be read are ignored", format!("{key} {value:?}"));
        }
    }

    let texts = || LABELS.into_iter().filter_map(get);
    match (edge.capacity, texts().find_map(|text| Some((text, labels::read(text)?)))) {
        // The Zoo states the speed of one line where the label has the count after it.
        (Some(stated), Some((text, reading)))
            if stated == reading.each && stated < reading.rate =>
        {
            draft.notes.kind(
                "a stated speed is multiplied by the count in its label",
                format!("{text:?}"),
            );
            edge.capacity = Some(reading.rate);
        }
        (Some(_), _) => {}
        (None, Some((text, reading))) => {
            reading.doubt.inspect(|doubt| draft.notes.kind(doubt, format!("{text:?}")));
            edge.implied = Some(reading.rate);
        }
        (None, None) => {
            texts().take(1).for_each(|text| {
                draft.notes.kind("no speed can be read from these labels", format!("{text:?}"))
            });
        }
    }
    draft.edges.push(edge);
    Ok(())
}

/// Takes a capacity, a delay or a length, whose unit may end the key, as in `delay_ms`. Returns
/// false for one that cannot be read.
fn add_quantity(draft: &mut Draft, edge: &mut Edge, key: &str, value: &str) -> bool {
    let number = value.parse::<f64>().ok().filter(|number| (0.0..f64::INFINITY).contains(number));
    let (name, unit) = key.split_once('_').unwrap_or((key, ""));
    let with_unit =
        |unit: &str| if number.is_some() { format!("{value}{unit}") } else { value.into() };
    if LENGTHS.contains(&key) {
        edge.length_km =
            value.trim_end_matches("km").trim().parse().ok().filter(|km| (0.0..1e6).contains(km));
        edge.length_km.is_some()
    } else if DELAYS.contains(&name) && (unit.is_empty() || parse_time(&format!("1{unit}")).is_ok())
    {
        if unit.is_empty() && number.is_some_and(|number| number > 0.0) {
            draft.notes.add("a delay without a unit is assumed to be in ms");
        }
        let delay = parse_time(&with_unit(if unit.is_empty() { "ms" } else { unit }));
        delay.map(|delay| edge.delay = Some(delay)).is_ok()
    } else if CAPACITIES.contains(&name) && unit.is_empty() && number.is_some() {
        // Tools agree on no unit, and a guess could be wrong by a factor of a million.
        edge.bare_capacity =
            number.filter(|&number| number > 0.0).map(|number| (key.into(), number));
        true
    } else if CAPACITIES.contains(&name) && (unit.is_empty() || rate(&format!("1{unit}")).is_some())
    {
        rate(&with_unit(unit)).map(|rate| edge.capacity.get_or_insert(rate)).is_some()
    } else {
        true
    }
}

fn rate(text: &str) -> Option<Rate> {
    text.parse().ok().filter(|&rate| rate > Rate::ZERO)
}
