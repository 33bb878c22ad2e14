//! Something to run on a topology that came without flows.

use std::time::Duration;

use tidemark_model::{Change, FlowSpec, Rate, Scenario, Step, SwitchId, Topology};

const MOST: usize = 8;

/// For a flow between two hosts of one switch, which no link limits.
const LOCAL_PEAK: Rate = Rate::from_bps(10_000_000);

/// Adds a few flows, always the same for one topology, and returns how many. They run from evenly
/// spaced places in the largest connected part to two others, so that some of them share a link.
pub fn add_sample_flows(scenario: &mut Scenario) -> usize {
    let topology = scenario.topology.clone();
    let places = places(&topology);
    let sources = places.len().saturating_sub(1).min(MOST);
    let mut network = scenario.empty_network();
    let mut added = Vec::new();
    for nth in 0..sources {
        let (from, first) = places[nth * (places.len() - 1) / sources];
        let (last, middle) = (places[places.len() - 1], places[places.len() / 2]);
        let (to, end) =
            if nth % 2 == 0 || sources < 4 || middle.1 == first { last } else { middle };
        let name = format!("sample-{}", added.len() + 1);
        let (from, to) = (Some(from.to_owned()), Some(to.to_owned()));
        let mut spec = FlowSpec { name: name.clone(), from, to, ..FlowSpec::default() };
        spec.contract.peak = (first == end).then_some(LOCAL_PEAK);
        let change = Change::Add(spec);
        // A path may have too many hops.
        if network.apply(Duration::ZERO, &change).is_ok() {
            added.push(Step { at: Duration::ZERO, change });
            scenario.flow_order.push(name);
        }
    }
    let (count, at) = (added.len(), scenario.steps.partition_point(|step| step.at.is_zero()));
    scenario.steps.splice(at..at, added);
    count
}

/// The hosts of the largest connected part, or its switches if it has fewer than two hosts.
fn places(topology: &Topology) -> Vec<(&str, SwitchId)> {
    let mut largest = parts(topology).into_iter().rev().max_by_key(Vec::len).unwrap_or_default();
    largest.sort_unstable();
    let hosts = topology.hosts().iter().filter(|host| largest.binary_search(&host.switch).is_ok());
    let hosts: Vec<_> = hosts.map(|host| (&*host.name, host.switch)).collect();
    if hosts.len() >= 2 {
        return hosts;
    }
    largest.into_iter().map(|switch| (&*topology.switch(switch).name, switch)).collect()
}

/// The switches of each connected part.
pub fn parts(topology: &Topology) -> Vec<Vec<SwitchId>> {
    let mut seen = vec![false; topology.switches().len()];
    let mut parts = Vec::new();
    for root in topology.switch_ids() {
        let (mut part, mut ahead) = (Vec::new(), vec![root]);
        while let Some(switch) = ahead.pop() {
            if !std::mem::replace(&mut seen[switch.index()], true) {
                part.push(switch);
                ahead.extend(topology.outgoing(switch).iter().map(|&link| topology.link(link).to));
            }
        }
        parts.extend(Some(part).filter(|part| !part.is_empty()));
    }
    parts
}
