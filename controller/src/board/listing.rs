//! The answers to `ListFlows` and `GetStatus`.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use tidemark_core::{HostId, Hosts};
use tidemark_model::{Flow, Group, Level, LinkId, Network, Rate, SwitchId};
use tidemark_proto::control::v1::{self as api, FlowState, Mark};
use tidemark_protocols::wire::FlowId;

use super::seen::{Seen, SeenFlows};
use crate::layout::Layout;
use crate::options::{Judge, Options};

/// More warnings of one kind than this are counted, not listed.
const MOST_NAMED: usize = 8;

pub(super) struct Listing {
    protocol: &'static str,
    layout: Layout,
    /// Each flow's place in the scenario's file.
    places: HashMap<String, usize>,
    judge: Judge,
}

impl Listing {
    pub fn new(options: &Options) -> Self {
        Self {
            protocol: options.protocol.name,
            layout: options.layout.clone(),
            places: options.scenario.flow_order.iter().cloned().zip(0..).collect(),
            judge: options.judge,
        }
    }

    /// The scenario's flows in the order of its file, and then the rest in order of admission. `now`
    /// is the Unix time, and `time` the scenario's.
    pub fn flows(
        &self,
        network: &Network,
        seen: &SeenFlows,
        [now, time]: [Duration; 2],
        mark: impl Fn(FlowId, LinkId) -> Option<bool>,
    ) -> Vec<api::FlowStatus> {
        let mut judged = Cow::Borrowed(network);
        for seen in seen.running().filter(|seen| seen.demand.is_some()) {
            _ = judged.to_mut().apply(time, &seen.measured_demand(network));
        }
        let fair: HashMap<String, Rate> = (self.judge)(&judged, time).into_iter().collect();
        let mut flows: Vec<&Flow> = judged.flows().filter(|flow| !flow.is_background()).collect();
        flows.sort_by_key(|flow| self.places.get(flow.name()).copied().unwrap_or(usize::MAX));
        let describe = |flow: &Flow| {
            let seen = seen.named(flow.name());
            let mark = |&link: &LinkId| match seen.and_then(|seen| mark(seen.id, link)) {
                None => i32::from(Mark::Unspecified),
                Some(false) => Mark::Unmarked.into(),
                Some(true) => Mark::Marked.into(),
            };
            api::FlowStatus {
                fair_bps: fair.get(flow.name()).map_or(0, |rate| rate.bps()),
                delivered_bps: seen.and_then(|seen| seen.delivered(now)).map(Rate::bps),
                marks: flow.route.links.iter().map(mark).collect(),
                ..self.describe(network, flow, seen)
            }
        };
        flows.into_iter().map(describe).collect()
    }

    fn describe(&self, network: &Network, flow: &Flow, seen: Option<&Seen>) -> api::FlowStatus {
        let (topology, contract) = (network.topology(), flow.spec.contract);
        let switches =
            flow.route.links.iter().map(|&link| topology.link(link).from).chain([flow.route.last]);
        let names = |ends: [HostId; 2]| ends.map(|host| self.layout.host(host).name.clone());
        let [from, to] = self.layout.ends(flow).map(names).unwrap_or_default();
        let state = match seen {
            None => FlowState::Down,
            Some(seen) if seen.silent => FlowState::Silent,
            Some(_) => FlowState::Active,
        };
        api::FlowStatus {
            name: flow.spec.name.clone(),
            path: switches.map(|switch| topology.switch(switch).name.clone()).collect(),
            from,
            to,
            min_bps: contract.min.bps(),
            peak_bps: contract.peak.map(Rate::bps),
            weight: contract.weight.into(),
            port_match: flow.spec.traffic.match_text(),
            host_dropped_packets: seen.map_or(0, |seen| seen.dropped_at_host),
            state: state.into(),
            rate_bps: seen.map_or(0, |seen| seen.allowed(flow.terms.min).bps()),
            demand_bps: flow.spec.demand.map(Rate::bps),
            shrunk_min_bps: (flow.terms.min < contract.min).then_some(flow.terms.min.bps()),
            group: network.sharing(flow.name()).group.clone(),
            lend: network.lends(flow.name()),
            problem: seen.and_then(|seen| seen.problem.clone()),
            ..api::FlowStatus::default()
        }
    }

    /// The protocol, the hosts, the links and the number of flows.
    pub fn status(
        &self,
        network: &Network,
        seen: &SeenFlows,
        levels: &[Option<Level>],
        agent_pid: impl Fn(HostId) -> Option<u32>,
    ) -> api::NetworkStatus {
        let topology = network.topology();
        let describe = |(link, level): (LinkId, &Option<Level>)| {
            let [from, to] = topology.ends(link).map(str::to_owned);
            let level = level.map(Level::per_unit_weight).filter(|&rate| rate < Rate::MAX);
            api::LinkStatus {
                from,
                to,
                up: network.is_up(link),
                capacity_bps: network.capacity(link).bps(),
                reserved_bps: network.reserved(link).bps(),
                level_bps: level.map(Rate::bps),
                ..api::LinkStatus::default()
            }
        };
        let mut links: Vec<api::LinkStatus> =
            topology.link_ids().zip(levels).map(describe).collect();
        let flows: Vec<&Flow> = network.flows().filter(|flow| !flow.is_background()).collect();
        for (flow, seen) in flows.iter().filter_map(|flow| Some((flow, seen.named(flow.name())?))) {
            for link in &flow.route.links {
                links[link.index()].flows += 1;
                links[link.index()].load_bps += seen.allowed(flow.terms.min).bps();
            }
        }
        let mut dropped = vec![0u64; self.layout.hosts().len()];
        for seen in seen.running() {
            let sum = &mut dropped[seen.hosts[0].index()];
            *sum = sum.saturating_add(seen.dropped_at_host);
        }
        let hosts = (0..).map(HostId).zip(self.layout.hosts()).map(|(id, host)| api::HostStatus {
            name: host.name.clone(),
            ip: host.ip.to_string(),
            ip6: host.ip6.to_string(),
            subnets: host.subnets.iter().map(ToString::to_string).collect(),
            dropped_packets: dropped[id.index()],
            switch: topology.switch(host.switch).name.clone(),
            agent_pid: agent_pid(id),
        });
        api::NetworkStatus {
            protocol: self.protocol.into(),
            controller_pid: std::process::id(),
            hosts: hosts.collect(),
            links,
            flows: flows.len() as u32,
            ..api::NetworkStatus::default()
        }
    }
}

/// Every group, with the sums over those of `flows` that are under it.
pub(super) fn groups(network: &Network, flows: &[api::FlowStatus]) -> Vec<api::GroupStatus> {
    let describe = |Group { spec, terms, .. }: &Group| api::GroupStatus {
        name: spec.name.clone(),
        group: spec.sharing.group.clone(),
        depth: 1 + network.groups_above(&spec.sharing).count() as u32,
        min_bps: spec.contract.min.bps(),
        peak_bps: spec.contract.peak.map(Rate::bps),
        weight: spec.contract.weight.into(),
        lend: spec.sharing.lend,
        shrunk_min_bps: (terms.min < spec.contract.min).then_some(terms.min.bps()),
        ..api::GroupStatus::default()
    };
    let mut groups: Vec<api::GroupStatus> = network.groups().map(describe).collect();
    let places: HashMap<&str, usize> = network.groups().map(Group::name).zip(0..).collect();
    for flow in flows {
        for above in network.groups_above(network.sharing(&flow.name)) {
            let group = &mut groups[places[above.name()]];
            group.flows += 1;
            // The others have been given a silent flow's share.
            group.rate_bps += if flow.state() == FlowState::Active { flow.rate_bps } else { 0 };
            group.fair_bps += flow.fair_bps;
            if let Some(bps) = flow.delivered_bps {
                *group.delivered_bps.get_or_insert(0) += bps;
            }
        }
    }
    groups
}

pub(super) fn warnings(
    status: &api::NetworkStatus,
    network: &Network,
    seen: &SeenFlows,
    refusals: &BTreeMap<SwitchId, String>,
) -> Vec<String> {
    let unready = status.switches.iter().filter(|switch| !switch.ready);
    let refusing = |(switch, reason): (&SwitchId, _)| {
        format!("switch {}: {reason}; trying again", status.switches[switch.index()].name)
    };
    let agentless = status.hosts.iter().filter(|host| host.agent_pid.is_none());
    let down = status.links.iter().step_by(2).filter(|link| !link.up);
    let shrunk = |link: &api::LinkStatus| {
        let [capacity, reserved] = [link.capacity_bps, link.reserved_bps].map(Rate::from_bps);
        let percent = 100.0 * link.capacity_bps as f64 / link.reserved_bps as f64;
        format!(
            "link {} -> {} has {capacity} for {reserved} of minimums, so they are shrunk to {percent:.0}%",
            link.from, link.to
        )
    };
    let stranded = |flow: &Flow| {
        let why =
            if flow.down { "it has no path that works" } else { "a switch on its path is full" };
        seen.named(flow.name()).is_none().then(|| format!("flow {} is down: {why}", flow.name()))
    };
    let silent = seen.running().filter(|seen| seen.silent);
    let problem = |seen: &Seen| Some(format!("flow {}: {}", seen.name, seen.problem.as_ref()?));
    [
        few(unready.map(|switch| format!("switch {} is not ready", switch.name))),
        few(refusals.iter().map(refusing)),
        few(agentless.map(|host| format!("host {} has no agent", host.name))),
        few(down.map(|link| format!("the link between {} and {} is down", link.from, link.to))),
        few(status.links.iter().filter(|link| link.reserved_bps > link.capacity_bps).map(shrunk)),
        few(network.flows().filter_map(stranded)),
        few(silent.map(|it| format!("flow {} is silent, so its share went to the others", it.name))),
        few(seen.running().filter_map(problem)),
    ]
    .concat()
}

fn few(mut lines: impl Iterator<Item = String>) -> Vec<String> {
    let mut named: Vec<String> = lines.by_ref().take(MOST_NAMED).collect();
    let more = lines.count();
    named.extend((more > 0).then(|| format!("and {more} more like that")));
    named
}
