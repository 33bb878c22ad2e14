//! The P4 tutorials' `topology.json`, and the `p4app.json` of p4-utils and p4app.
//!
//! A link is `[a, b, delay, Mbit/s]` in the tutorials, where `s1-p2` names a port, and
//! `[a, b, {options}]` in p4-utils.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use serde_json::Value;
use tidemark_model::Rate;
use tidemark_model::units::parse_time;

use crate::Error;
use crate::draft::{Draft, Edge, Node, speed};
use crate::notes::Notes;

/// `None` for JSON of another kind.
pub fn read(root: &Value) -> Option<Result<Draft, Error>> {
    let targets = get(root, "targets").and_then(Value::as_object).into_iter();
    let (topology, links) = [root]
        .into_iter()
        .chain(get(root, "topology"))
        .chain(targets.flat_map(|targets| targets.values()))
        .find_map(|place| Some((place, get(place, "links")?.as_array()?)))?;
    let format = if std::ptr::eq(topology, root) { "topology.json" } else { "p4app.json" };
    Some(draft(format, topology, links))
}

fn draft(format: &'static str, topology: &Value, links: &[Value]) -> Result<Draft, Error> {
    let mut draft = Draft { format, ..Draft::default() };
    let hosts = members(topology, "hosts");
    let mut switches = members(topology, "switches");
    switches.extend(members(topology, "routers"));
    let is_declared = |name: &str| hosts.contains_key(name) || switches.contains_key(name);
    for (number, link) in (1..).zip(links) {
        let edge = edge(link, topology, is_declared, &mut draft.notes);
        draft.edges.push(edge.map_err(|why| Error::new(format!("link {number}, {link}: {why}")))?);
    }
    let mut seen = HashSet::new();
    let linked = draft.edges.iter().flat_map(|edge| &edge.ends).map(String::as_str);
    for name in linked.chain(switches.keys().copied()).chain(hosts.keys().copied()) {
        if !seen.insert(name) {
            continue;
        }
        if !is_declared(name) {
            draft.notes.case("undeclared nodes are assumed hosts if they begin with h", name);
        }
        let ip = hosts.get(name).and_then(|host| get(host, "ip")?.as_str()?.split('/').next());
        draft.nodes.push(Node {
            id: name.to_owned(),
            is_host: hosts.contains_key(name) || !is_declared(name) && name.starts_with('h'),
            ip: ip.and_then(|ip| ip.trim().parse().ok()),
            ..Node::default()
        });
    }
    Ok(draft)
}

/// The value of `key`, in any case, unless it is null.
fn get<'a>(object: &'a Value, key: &str) -> Option<&'a Value> {
    let found = object.as_object()?.iter().find(|(name, _)| name.eq_ignore_ascii_case(key));
    found.map(|(_, value)| value).filter(|value| !value.is_null())
}

/// Older files list names, and newer ones map each to its settings.
fn members<'a>(topology: &'a Value, key: &str) -> BTreeMap<&'a str, &'a Value> {
    match get(topology, key) {
        Some(Value::Object(map)) => map.iter().map(|(name, value)| (name.trim(), value)).collect(),
        Some(Value::Array(names)) => {
            names.iter().filter_map(|name| Some((name.as_str()?.trim(), name))).collect()
        }
        _ => BTreeMap::new(),
    }
}

fn edge(
    link: &Value,
    topology: &Value,
    is_declared: impl Fn(&str) -> bool,
    notes: &mut Notes,
) -> Result<Edge, String> {
    let Some([Value::String(a), Value::String(b), rest @ ..]) = link.as_array().map(Vec::as_slice)
    else {
        return Err("a link is a list that begins with two names".into());
    };
    let (own, by_position) = match rest {
        [options @ Value::Object(_), ..] => (options, &[][..]),
        _ => (&Value::Null, rest),
    };
    let option = |key: &str| {
        get(own, key)
            .or_else(|| get(get(topology, "default")?, key))
            .or_else(|| get(topology, &format!("default_{key}")))
    };
    let nth = |index: usize| by_position.get(index).filter(|value| !value.is_null());
    let [(a, port_a), (b, port_b)] =
        [(a.trim(), "port1"), (b.trim(), "port2")].map(|(end, key)| {
            let split =
                end.rsplit_once("-p").and_then(|(name, port)| Some((name, port.parse().ok()?)));
            match split.filter(|_| !is_declared(end)) {
                Some((name, port)) => (name.to_owned(), Some(Ok(port))),
                None => (end.to_owned(), get(own, key).map(port)),
            }
        });
    if option("loss").is_some_and(|loss| plain(loss).parse() != Ok(0.0)) {
        notes.case("loss is left out", format!("{a} - {b}"));
    }
    Ok(Edge {
        ends: [a, b],
        capacity: nth(1).or(option("bw")).map(bandwidth).transpose()?.flatten(),
        delay: nth(0).or(option("delay")).map(|value| delay(value, notes)).transpose()?,
        ports: [port_a.transpose()?, port_b.transpose()?],
        ..Edge::default()
    })
}

fn plain(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), |text| text.trim().to_owned())
}

fn port(value: &Value) -> Result<u64, String> {
    plain(value).trim_end_matches(".0").parse().map_err(|_| format!("{value} is not a port"))
}

/// Mininet counts in Mbit/s.
fn bandwidth(value: &Value) -> Result<Option<Rate>, String> {
    let text = plain(value);
    if text.parse::<f64>().is_ok() {
        return speed(&text, 1e6);
    }
    let rate = text.parse().map_err(|why| format!("{why}"))?;
    Ok(Some(rate).filter(|&rate| rate > Rate::ZERO))
}

fn delay(value: &Value, notes: &mut Notes) -> Result<Duration, String> {
    let mut text = plain(value);
    if text.parse::<f64>().is_ok_and(|number| number != 0.0) {
        notes.add("a delay without a unit is assumed to be in ms");
        text += "ms";
    }
    parse_time(&text).map_err(|why| why.to_string())
}
