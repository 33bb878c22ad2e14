//! The answers to `ListFlows` and `GetStatus`.

use std::collections::HashMap;
use std::time::Duration;

use tidemark_model::{Flow, Level, LinkId, Rate};
use tidemark_proto::control::v1::{self as api, FlowState, Mark};
use tidemark_rpc::unix_time;

use super::Core;
use super::agents::measured_demand;
use super::installed::Installed;
use crate::requests::port_match;

/// More warnings of one kind than this are counted, not listed.
const MOST_NAMED: usize = 8;

impl Core {
    /// The scenario's flows in the order of its file, and then the rest in order of admission.
    pub fn list_flows(&self) -> Vec<api::FlowStatus> {
        let time = self.scenario_time();
        let mut judged = self.network.clone();
        for installed in self
            .slots
            .iter()
            .filter(|installed| installed.demand.is_some() && self.slots.is_current(installed))
        {
            _ = judged.apply(time, &measured_demand(installed));
        }
        let fair: HashMap<String, Rate> = (self.judge)(&judged, time).into_iter().collect();
        let places: HashMap<&str, usize> =
            self.scenario.flow_order.iter().map(String::as_str).zip(0..).collect();
        let mut flows: Vec<&Flow> = judged.flows().filter(|flow| !flow.is_background()).collect();
        flows.sort_by_key(|flow| places.get(flow.name()).copied().unwrap_or(usize::MAX));
        flows
            .into_iter()
            .map(|flow| self.describe(flow, fair.get(flow.name()).copied().unwrap_or_default()))
            .collect()
    }

    fn describe(&self, flow: &Flow, fair: Rate) -> api::FlowStatus {
        let (topology, contract, installed) =
            (self.topology(), flow.spec.contract, self.slots.named(flow.name()));
        let switches =
            flow.route.links.iter().map(|&link| topology.link(link).from).chain([flow.route.last]);
        let [from, to] = self
            .layout
            .ends(flow)
            .map(|ends| ends.map(|host| self.layout.hosts()[host].name.clone()))
            .unwrap_or_default();
        let state = match installed {
            None => FlowState::Down,
            Some(installed) if installed.silent => FlowState::Silent,
            Some(_) => FlowState::Active,
        };
        let mark = |link: &LinkId| match installed
            .and_then(|installed| self.links[link.index()].task.as_ref()?.mark(installed.slot()))
        {
            None => Mark::Unspecified.into(),
            Some(false) => Mark::Unmarked.into(),
            Some(true) => i32::from(Mark::Marked),
        };
        let stale = unix_time().saturating_sub(self.pace.silence(Duration::ZERO));
        api::FlowStatus {
            name: flow.spec.name.clone(),
            path: switches.map(|switch| topology.switch(switch).name.clone()).collect(),
            from,
            to,
            min_bps: contract.min.bps(),
            peak_bps: contract.peak.map(Rate::bps),
            weight: contract.weight.into(),
            port_match: port_match(&flow.spec.traffic),
            state: state.into(),
            rate_bps: installed.map_or(Rate::ZERO, allowed).bps(),
            fair_bps: fair.bps(),
            delivered_bps: installed
                .and_then(|installed| installed.delivered(stale))
                .map(Rate::bps),
            demand_bps: flow.spec.demand.map(Rate::bps),
            shrunk_min_bps: (flow.terms.min < contract.min).then_some(flow.terms.min.bps()),
            marks: flow.route.links.iter().map(mark).collect(),
            problem: installed.and_then(|installed| installed.problem.clone()),
        }
    }

    pub fn status(&self) -> api::NetworkStatus {
        let topology = self.topology();
        let mut links: Vec<api::LinkStatus> =
            topology.link_ids().map(|link| self.describe_link(link)).collect();
        for installed in self.slots.iter().filter(|installed| installed.is_sharing()) {
            for link in &installed.flow.route.links {
                links[link.index()].flows += 1;
                links[link.index()].load_bps += allowed(installed).bps();
            }
        }
        let switches = topology.switches().iter().zip(&self.addresses).zip(&self.switches).map(
            |((switch, (address, device_id)), state)| api::SwitchStatus {
                name: switch.name.clone(),
                address: address.to_string(),
                device_id: *device_id,
                ready: state.outbox.is_some(),
            },
        );
        let hosts =
            self.layout.hosts().iter().zip(&self.agents).map(|(host, agent)| api::HostStatus {
                name: host.name.clone(),
                ip: host.ip.to_string(),
                switch: topology.switch(host.switch).name.clone(),
                agent_pid: agent.as_ref().map(|agent| agent.pid),
            });
        let mut status = api::NetworkStatus {
            protocol: self.protocol.name.into(),
            controller_pid: std::process::id(),
            switches: switches.collect(),
            hosts: hosts.collect(),
            links,
            flows: self.network.flows().filter(|flow| !flow.is_background()).count() as u32,
            change_reports: self.change_reports,
            loop_latency_s: self.median_loop_latency().map(|latency| latency.as_secs_f64()),
            warnings: Vec::new(),
        };
        status.warnings = self.warnings(&status);
        status
    }

    fn describe_link(&self, link: LinkId) -> api::LinkStatus {
        let [from, to] = self.topology().ends(link).map(str::to_owned);
        let level = self.links[link.index()].task.as_ref().and_then(|task| task.level());
        api::LinkStatus {
            from,
            to,
            up: self.network.is_up(link),
            capacity_bps: self.network.capacity(link).bps(),
            reserved_bps: self.network.reserved(link).bps(),
            level_bps: level
                .map(Level::per_unit_weight)
                .filter(|&rate| rate < Rate::MAX)
                .map(Rate::bps),
            ..api::LinkStatus::default()
        }
    }

    fn warnings(&self, status: &api::NetworkStatus) -> Vec<String> {
        let mut warnings = Vec::new();
        let mut list = |lines: Vec<String>| {
            let more = lines.len().saturating_sub(MOST_NAMED);
            warnings.extend(
                lines
                    .into_iter()
                    .take(MOST_NAMED)
                    .chain((more > 0).then(|| format!("and {more} more like that"))),
            );
        };
        let shrunk = |link: &api::LinkStatus| {
            let [capacity, reserved] = [link.capacity_bps, link.reserved_bps].map(Rate::from_bps);
            let percent = 100.0 * link.capacity_bps as f64 / link.reserved_bps as f64;
            format!(
                "link {} -> {} has {capacity} for {reserved} of minimums, so they are shrunk to {percent:.0}%",
                link.from, link.to
            )
        };
        list(
            status
                .switches
                .iter()
                .filter(|switch| !switch.ready)
                .map(|switch| format!("switch {} is not ready", switch.name))
                .collect(),
        );
        list(
            status
                .hosts
                .iter()
                .filter(|host| host.agent_pid.is_none())
                .map(|host| format!("host {} has no agent", host.name))
                .collect(),
        );
        list(
            status
                .links
                .iter()
                .step_by(2)
                .filter(|link| !link.up)
                .map(|link| format!("the link between {} and {} is down", link.from, link.to))
                .collect(),
        );
        list(
            status
                .links
                .iter()
                .filter(|link| link.reserved_bps > link.capacity_bps)
                .map(shrunk)
                .collect(),
        );
        list(
            self.network
                .flows()
                .filter(|flow| flow.down)
                .map(|flow| format!("flow {} is down: it has no path that works", flow.name()))
                .collect(),
        );
        list(
            self.slots
                .iter()
                .filter(|installed| installed.is_sharing() && installed.silent)
                .map(|installed| {
                    format!(
                        "flow {} is silent, so its share went to the others",
                        installed.flow.name()
                    )
                })
                .collect(),
        );
        list(
            self.slots
                .iter()
                .filter_map(|installed| {
                    Some(format!("flow {}: {}", installed.flow.name(), installed.problem.as_ref()?))
                })
                .collect(),
        );
        warnings
    }
}

/// A silent flow is policed at its minimum, whatever its source last heard.
fn allowed(installed: &Installed) -> Rate {
    if installed.silent { installed.flow.terms.min } else { installed.allowed }
}
