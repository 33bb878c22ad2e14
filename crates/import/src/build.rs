//! From a draft to a scenario: names, hosts and demands.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use tidemark_model::{Attachment, Change, FlowSpec, Host, Network, Rate, Scenario, Step, SwitchId};

use crate::draft::{Draft, Edge, Node};
use crate::flows::{MOST_FLOWS, too_many_flows};
use crate::notes::Notes;
use crate::site::Site;
use crate::{Error, Imported, Options, links, samples};

/// Leaves room within the model's 128 bytes for the number that makes a name unique.
const MAX_LABEL: usize = 100;

/// Hands out names that no other has.
#[derive(Default)]
struct Namer {
    /// With the last number that was tried after each.
    taken: HashMap<String, usize>,
}

impl Namer {
    /// The names for `labels`. A label that stands once is never given to another.
    fn unique(labels: Vec<String>, notes: &mut Notes) -> Vec<String> {
        let mut namer = Self::default();
        let firsts: Vec<bool> =
            labels.iter().map(|label| namer.taken.insert(label.clone(), 1).is_none()).collect();
        let name = |(label, is_first): (String, bool)| {
            if is_first {
                return label;
            }
            let name = namer.numbered(&label);
            notes.case("repeated names are numbered", &name);
            name
        };
        labels.into_iter().zip(firsts).map(name).collect()
    }

    fn numbered(&mut self, label: &str) -> String {
        loop {
            let number = self.taken.entry(label.to_owned()).and_modify(|n| *n += 1).or_insert(2);
            let name = format!("{label}-{number}");
            if !self.taken.contains_key(&name) {
                self.taken.insert(name.clone(), 1);
                return name;
            }
        }
    }
}

/// The first of `labels` that holds something, with its white space made plain.
fn tidy<'a>(labels: impl IntoIterator<Item = &'a String>) -> String {
    let tidy = |label: &String| {
        let label = label.replace(char::is_control, " ");
        let label = label.split_whitespace().collect::<Vec<_>>().join(" ");
        label[..label.floor_char_boundary(MAX_LABEL)].trim_end().to_owned()
    };
    labels.into_iter().map(tidy).find(|label| !label.is_empty()).unwrap_or("unnamed".into())
}

pub fn build(mut draft: Draft, text: &str, options: Options) -> Result<Imported, Error> {
    let fault = |at: Option<usize>, why: String| match at {
        Some(at) => Error::within(text, at, why),
        None => Error::new(why),
    };
    draft.tidy(options.capacity_unit).map_err(|(at, why)| fault(at, why))?;
    let Draft { format, nodes, edges, demands, directed, implied_by, notes, .. } = draft;
    if demands.len() > MOST_FLOWS {
        return Err(too_many_flows());
    }
    let mut indices = HashMap::new();
    for (index, node) in nodes.iter().enumerate() {
        if indices.insert(&node.id, index).is_some() {
            return Err(fault(node.at, format!("two nodes have the id {:?}", node.id)));
        }
    }
    let find = |[a, b]: &[String; 2], at| {
        let find = |id: &String| {
            indices.get(id).copied().ok_or_else(|| fault(at, format!("no node has the id {id:?}")))
        };
        Ok::<_, Error>([find(a)?, find(b)?])
    };

    let mut site = Site::new(notes);
    let labels = nodes.iter().map(|node| tidy(node.label.iter().chain([&node.id])));
    let names = Namer::unique(labels.collect(), &mut site.notes);
    let mut switches = Vec::with_capacity(nodes.len());
    for (node, name) in nodes.iter().zip(&names) {
        switches.push((!node.is_host).then(|| {
            let id = site.topology.add_switch(name);
            site.topology.switch_mut(id).position = node.point;
            id
        }));
    }
    let (mut trunks, mut accesses) = (Vec::new(), Vec::new());
    for edge in &edges {
        let ends = find(&edge.ends, edge.at)?;
        match ends.map(|node| switches[node]) {
            _ if ends[0] == ends[1] => site.notes.case("self-loops are left out", &names[ends[0]]),
            [Some(a), Some(b)] => trunks.push(([a, b], edge)),
            [None, Some(switch)] => accesses.push((ends[0], switch, edge.ports[1], edge)),
            [Some(switch), None] => accesses.push((ends[1], switch, edge.ports[0], edge)),
            [None, None] => {
                site.notes.case("links between hosts are left out", edge.ends.join(" - "))
            }
        }
    }
    if trunks.is_empty() && accesses.is_empty() {
        return Err(Error::new(format!("this {format} file has no link to a switch")));
    }
    links::add(
        &mut site,
        &trunks,
        &links::Rules { capacity: options.capacity, directed, implied_by },
    )?;
    add_hosts(&mut site, &nodes, &names, &accesses);
    note_parts(&mut site);

    let Site { topology, mut notes, .. } = site;
    let mut scenario = Scenario::new(topology, Vec::new());
    let mut network = scenario.empty_network();
    let labels = demands.iter().map(|demand| tidy([&demand.name])).collect();
    for (demand, name) in demands.iter().zip(Namer::unique(labels, &mut notes)) {
        let [from, to] = find(&demand.ends, Some(demand.at))?.map(|node| Some(names[node].clone()));
        let mut spec = FlowSpec { name, from, to, ..FlowSpec::default() };
        spec.contract.peak = demand.peak;
        add_demand(spec, &mut scenario, &mut network, &mut notes);
    }
    Ok(Imported { format, scenario, notes: notes.into_lines() })
}

fn add_demand(
    mut spec: FlowSpec,
    scenario: &mut Scenario,
    network: &mut Network,
    notes: &mut Notes,
) {
    let name = spec.name.clone();
    let Some(peak) = spec.contract.peak else {
        return notes.case("demands of zero are left out", name);
    };
    spec.contract.peak = Some(peak).filter(|&peak| peak < Rate::MAX);
    let step = Step { at: Duration::ZERO, change: Change::Add(spec) };
    if network.apply(step.at, &step.change).is_ok() {
        scenario.steps.push(step);
        scenario.flow_order.push(name);
    } else {
        notes.case("demands with no path, or too long a one, are left out", name);
    }
}

/// An access is a host's index, its switch and the port there, and their link.
fn add_hosts(
    site: &mut Site,
    nodes: &[Node],
    names: &[String],
    accesses: &[(usize, SwitchId, Option<u64>, &Edge)],
) {
    let mut ips = HashSet::new();
    for &(node, switch, port, edge) in accesses {
        let name = names[node].clone();
        if site.topology.host_named(&name).is_some() {
            site.notes.case("hosts with several links keep only the first", name);
            continue;
        }
        if edge.delay.is_some_and(|delay| !delay.is_zero()) {
            site.notes.case("the delay of a host's own link is left out", &name);
        }
        let ip = nodes[node].ip.filter(|&ip| ips.insert(ip));
        if ip != nodes[node].ip {
            site.notes.case("hosts with another's address get a new one", &name);
        }
        let attachment = Attachment { ip, port: site.claim(switch, port) };
        let host = Host { name, switch, attachment };
        match edge.capacity {
            Some(capacity) => site.topology.add_limited_host(host, capacity),
            None => site.topology.add_host(host),
        }
    }
    for (node, name) in nodes.iter().zip(names) {
        if node.is_host && site.topology.host_named(name).is_none() {
            site.notes.case("hosts without a switch are left out", name);
        }
    }
}

fn note_parts(site: &mut Site) {
    let parts = samples::parts(&site.topology);
    for part in parts.iter().filter(|_| parts.len() > 1) {
        let example =
            format!("{} with {} others", site.topology.switch(part[0]).name, part.len() - 1);
        site.notes.case("no flow can cross between the disconnected parts", example);
    }
}
