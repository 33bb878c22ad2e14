//! Links between switches: their capacities and delays, and what becomes of parallel ones.

use std::time::Duration;

use tidemark_model::units::format_time;
use tidemark_model::{Rate, SwitchId};

use crate::Error;
use crate::draft::Edge;
use crate::site::Site;

/// Where no link of the file has a speed. It is low enough for an emulated network to carry.
const DEFAULT_CAPACITY: Rate = Rate::from_bps(10_000_000);
const DEFAULT_DELAY: Duration = Duration::from_millis(1);

const EARTH_RADIUS_KM: f64 = 6371.0;
/// Light in fibre goes at about 200,000 km/s.
const MICROSECONDS_PER_KM: f64 = 5.0;

pub struct Rules {
    /// The user's `--capacity`.
    pub capacity: Option<Rate>,
    pub directed: bool,
    pub implied_by: &'static str,
}

pub fn add(site: &mut Site, edges: &[([SwitchId; 2], &Edge)], rules: &Rules) -> Result<(), Error> {
    let slowest = edges.iter().filter_map(|(_, edge)| edge.capacity.or(edge.implied)).min();
    let measured: Vec<Option<Duration>> = edges
        .iter()
        .map(|&(ends, edge)| {
            edge.delay.or_else(|| edge.length_km.or_else(|| distance(site, ends)).map(in_fibre))
        })
        .collect();
    let mut known: Vec<Duration> = measured.iter().flatten().copied().collect();
    known.sort_unstable();
    // Files that state delays state them for the links that are special.
    let from_map = edges.iter().all(|(_, edge)| edge.delay.is_none());
    let (usual, why) = match known.get(known.len() / 2) {
        Some(&median) if from_map => {
            (median, "without a length or coordinates are assumed to have the median delay,")
        }
        _ => (DEFAULT_DELAY, "without a delay are assumed to have"),
    };
    let no_delay = format!("links {why} {}", format_time(usual));

    // By `LinkId`, the sum of the edges that run that way.
    let mut sums: Vec<Rate> = Vec::new();
    for (&([a, b], edge), delay) in edges.iter().zip(measured) {
        let name = [a, b].map(|end| &*site.topology.switch(end).name).join(" - ");
        let (capacity, note) = capacity(edge, rules, slowest);
        note.inspect(|note| site.notes.case(note, &name));
        match (edge.delay, delay) {
            (None, Some(_)) if edge.length_km.is_some() => {
                site.notes.add("delays are the links' lengths, taken as km, at 200,000 km/s")
            }
            (None, Some(_)) => site.notes.add("delays are great-circle distances at 200,000 km/s"),
            (None, None) => site.notes.case(&no_delay, &name),
            _ => {}
        }
        let delay = delay.unwrap_or(usual);
        let link = site.topology.link_between(a, b).unwrap_or_else(|| {
            let link = site.topology.add_link(a, b, capacity, delay);
            site.topology.link_mut(link).port = site.claim(a, edge.ports[0]);
            site.topology.link_mut(link.reverse()).port = site.claim(b, edge.ports[1]);
            sums.extend([Rate::ZERO; 2]);
            link
        });
        let (this_way, other_way) = (sums[link.index()], sums[link.reverse().index()]);
        if this_way > Rate::ZERO || other_way > Rate::ZERO && !rules.directed {
            site.notes.case("parallel links are merged, with their capacities added", &name);
        } else if other_way > Rate::ZERO {
            site.notes.case("opposite links are one duplex link, with the lower capacity", &name);
        }
        let this_way = this_way + capacity;
        sums[link.index()] = this_way;
        let total = match other_way {
            other_way if rules.directed && other_way > Rate::ZERO => this_way.min(other_way),
            other_way => this_way + other_way,
        };
        if total > Rate::MAX {
            return Err(Error::new(format!("the links {name} sum to more than {}", Rate::MAX)));
        }
        for way in [link, link.reverse()] {
            let merged = site.topology.link_mut(way);
            (merged.capacity, merged.delay) = (total, merged.delay.min(delay));
        }
    }
    if rules.capacity.is_some() && edges.iter().all(|(_, edge)| edge.capacity.is_some()) {
        site.notes.add("--capacity is not used, since no link lacks a speed; --scale changes them");
    }
    Ok(())
}

/// The capacity of `edge`, and a note unless the file stated it.
fn capacity(edge: &Edge, rules: &Rules, slowest: Option<Rate>) -> (Rate, Option<String>) {
    let (capacity, how) = match (edge.capacity, rules.capacity, edge.implied, slowest) {
        (Some(stated), ..) => return (stated, None),
        (_, Some(given), ..) => {
            return (given, Some(format!("links without a speed get the --capacity of {given}")));
        }
        (_, _, Some(implied), _) => (implied, format!("the capacity of {}", rules.implied_by)),
        (_, _, _, Some(slowest)) => (slowest, format!("the file's lowest capacity, {slowest}")),
        _ => (DEFAULT_CAPACITY, format!("a capacity of {DEFAULT_CAPACITY}")),
    };
    let note = format!("links without a speed are assumed to have {how} (--capacity sets another)");
    (capacity, Some(note))
}

/// The km along the great circle, by the haversine formula.
fn distance(site: &Site, [a, b]: [SwitchId; 2]) -> Option<f64> {
    let radians = |end| Some(site.topology.switch(end).position?.map(f64::to_radians));
    let ([lon_a, lat_a], [lon_b, lat_b]) = (radians(a)?, radians(b)?);
    let haversine = |angle: f64| (angle / 2.0).sin().powi(2);
    let central = haversine(lat_b - lat_a) + lat_a.cos() * lat_b.cos() * haversine(lon_b - lon_a);
    Some(2.0 * EARTH_RADIUS_KM * central.sqrt().min(1.0).asin())
}

fn in_fibre(km: f64) -> Duration {
    Duration::from_micros(((km * MICROSECONDS_PER_KM).round() as u64).max(1))
}
