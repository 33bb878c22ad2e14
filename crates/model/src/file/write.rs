//! A scenario as the text of a file.

use std::collections::HashMap;
use std::fmt::{self, Display, Write};
use std::time::Duration;

use super::FORMAT;
use super::settings::POLICIES;
use crate::units::format_time;
use crate::{
    Change, Contract, Edit, Event, FlowSpec, Host, LinkId, Pattern, Rate, Scenario, Sharing,
    Topology, Traffic, Tuning, Weight,
};

impl Scenario {
    /// The text that [`Scenario::parse`] reads back as this scenario. It names no other file:
    /// the rates of a background trace are listed.
    pub fn to_toml(&self) -> String {
        let mut out = Writer::default();
        out.bare("format", Some(FORMAT));
        out.text("protocol", Some(&self.protocol));
        let policy = POLICIES.iter().find(|(_, policy)| *policy == self.policy);
        out.text("policy", policy.map(|(name, _)| name));
        out.time("duration", Some(self.duration));
        out.bare("headroom", Some(self.headroom));
        out.tuning(&self.tuning);
        out.topology(&self.topology);
        let timeline: Vec<Event> = self.timeline().collect();
        for (event, stop) in lives(&timeline, Edit::group_name) {
            if let Edit::AddGroup(spec) = &event.edit {
                out.header("[[group]]");
                out.text("name", Some(&spec.name));
                out.contract(spec.contract);
                out.membership(&spec.sharing, event.at, stop);
            }
        }
        let mut flows = lives(&timeline, Edit::flow_name);
        let rank: HashMap<&str, usize> = self.flow_order.iter().map(|n| &**n).zip(0..).collect();
        flows.sort_by_cached_key(|(event, _)| {
            event.edit.flow_name().and_then(|name| rank.get(name)).copied().unwrap_or(usize::MAX)
        });
        for (event, stop) in flows {
            if let Some((spec, sharing)) = event.edit.added_flow() {
                out.flow(spec);
                out.membership(sharing, event.at, stop);
            }
        }
        for event in &timeline {
            out.event(event, &self.topology);
        }
        out.0
    }
}

/// The event that starts each flow, or each group, with the time of its stop.
fn lives(timeline: &[Event], name: fn(&Edit) -> Option<&str>) -> Vec<(&Event, Option<Duration>)> {
    let mut lives = Vec::new();
    let mut running = HashMap::new();
    for event in timeline {
        let Some(name) = name(&event.edit) else { continue };
        match event.edit {
            Edit::Plain(Change::Add(_)) | Edit::AddSharing(..) | Edit::AddGroup(_) => {
                running.insert(name, lives.len());
                lives.push((event, None));
            }
            Edit::Plain(Change::Remove(_)) | Edit::RemoveGroup(_) => {
                if let Some(index) = running.remove(name) {
                    lives[index].1 = Some(event.at);
                }
            }
            _ => {}
        }
    }
    lives.retain(|&(event, stop)| stop != Some(event.at));
    lives
}

/// A TOML string.
struct Quoted<T>(T);

impl<T: Display> Display for Quoted<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_char('"')?;
        for letter in self.0.to_string().chars() {
            match letter {
                '"' | '\\' => write!(f, "\\{letter}")?,
                _ if letter.is_control() => write!(f, "\\u{:04X}", u32::from(letter))?,
                _ => f.write_char(letter)?,
            }
        }
        f.write_char('"')
    }
}

/// Leaves out a key whose value is `None`.
#[derive(Default)]
struct Writer(String);

impl Writer {
    fn header(&mut self, header: &str) {
        self.0.extend(["\n", header, "\n"]);
    }

    fn bare(&mut self, key: &str, value: Option<impl Display>) {
        if let Some(value) = value {
            self.0.extend([key, " = ", &value.to_string(), "\n"]);
        }
    }

    fn text(&mut self, key: &str, value: Option<impl Display>) {
        self.bare(key, value.map(Quoted));
    }

    fn time(&mut self, key: &str, time: Option<Duration>) {
        self.text(key, time.map(format_time));
    }

    fn limit(&mut self, key: &str, limit: Option<Rate>) {
        match limit {
            Some(Rate::MAX) => self.text(key, Some("none")),
            _ => self.text(key, limit),
        }
    }

    fn list(&mut self, key: &str, items: impl IntoIterator<Item: Display>) {
        let items: Vec<String> = items.into_iter().map(|item| item.to_string()).collect();
        self.bare(key, (!items.is_empty()).then(|| format!("[{}]", items.join(", "))));
    }

    fn tuning(&mut self, tuning: &Tuning) {
        if *tuning == Tuning::default() {
            return;
        }
        self.header("[tuning]");
        self.time("rm_interval", tuning.rm_interval);
        self.bare("rm_every", tuning.rm_every);
        self.bare("eager", tuning.eager);
        self.bare("hold_increases", tuning.hold_increases.then_some(true));
        self.time("update_interval", tuning.update_interval);
        self.time("measure_interval", tuning.measure_interval);
        self.bare("damping", tuning.damping);
        self.bare("packet_size", tuning.packet_size);
        self.time("buffer", tuning.buffer);
        self.bare("control_loss", Some(tuning.control_loss).filter(|&loss| loss > 0.0));
        self.time("controller_latency", tuning.controller_latency);
        self.bare("data_packets", tuning.data_packets);
        self.bare("tolerance", tuning.tolerance);
    }

    fn topology(&mut self, topology: &Topology) {
        let access = access_links(topology);
        let switches = &topology.switches()[..topology.switches().len() - access.len()];
        let links = &topology.links()[..topology.links().len() - 2 * access.len()];
        // Links name their switches, which is enough unless that would number them otherwise.
        let named = links.iter().try_fold(0, |named, link| {
            (link.from.index() <= named).then(|| named.max(link.from.index() + 1))
        });
        let plain = switches.iter().all(|sw| sw.position.is_none() && sw.address.is_none());
        for switch in switches.iter().filter(|_| !plain || named != Some(switches.len())) {
            self.header("[[switch]]");
            self.text("name", Some(&switch.name));
            self.list("position", switch.position.iter().flatten().map(|x| format!("{x:?}")));
            self.text("address", switch.address.as_ref().map(|address| &address.grpc));
            self.bare("device_id", switch.address.as_ref().map(|address| address.device_id));
        }
        for (id, both) in topology.link_ids().step_by(2).zip(links.chunks(2)) {
            self.header("[[link]]");
            self.list("between", topology.ends(id).map(Quoted));
            self.text("capacity", Some(both[0].capacity));
            self.time("delay", Some(both[0].delay));
            if both.iter().any(|link| link.port.is_some()) {
                let auto = || Quoted("auto").to_string();
                let ports = both.iter().map(|link| link.port.map_or_else(auto, |n| n.to_string()));
                self.list("ports", ports);
            }
        }
        for host in topology.hosts() {
            let inward = access.get(&*host.name).map(|link| topology.link(link.reverse()));
            self.header("[[host]]");
            self.text("name", Some(&host.name));
            let switch = inward.map_or(host.switch, |link| link.from);
            self.text("switch", Some(&topology.switch(switch).name));
            self.text("capacity", inward.map(|link| link.capacity));
            self.text("ip", host.attachment.ip);
            self.text("ip6", topology.ip6(&host.name));
            self.list("subnets", topology.subnets(&host.name).iter().map(Quoted));
            self.bare("port", inward.map_or(host.attachment.port, |link| link.port));
        }
    }

    fn flow(&mut self, spec: &FlowSpec) {
        let background = matches!(spec.traffic, Traffic::Background(_));
        self.header(if background { "[[background]]" } else { "[[flow]]" });
        self.text("name", Some(&spec.name));
        self.text("from", spec.from.as_ref());
        self.text("to", spec.to.as_ref());
        self.list("path", spec.path.iter().map(Quoted));
        match &spec.traffic {
            Traffic::Background(pattern) => self.pattern(pattern),
            traffic => self.text("match", traffic.match_text()),
        }
        if !background {
            self.contract(spec.contract);
            self.limit("demand", spec.demand);
        }
    }

    fn contract(&mut self, contract: Contract) {
        self.text("min", Some(contract.min).filter(|&min| min > Rate::ZERO));
        self.limit("peak", contract.peak);
        self.bare("weight", Some(contract.weight).filter(|&weight| weight != Weight::ONE));
    }

    fn membership(&mut self, sharing: &Sharing, start: Duration, stop: Option<Duration>) {
        self.text("group", sharing.group.as_ref());
        self.bare("lend", sharing.lend.then_some(true));
        self.time("start", Some(start).filter(|start| !start.is_zero()));
        self.time("stop", stop);
    }

    fn pattern(&mut self, pattern: &Pattern) {
        match pattern {
            Pattern::Constant(rate) => self.text("rate", Some(rate)),
            Pattern::OnOff { rate, on, off } => {
                self.text("rate", Some(rate));
                self.time("on", Some(*on));
                self.time("off", Some(*off));
            }
            Pattern::Noise { mean, spread, step, seed } => {
                self.text("rate", Some(mean));
                self.text("noise", Some(spread));
                self.time("step", Some(*step));
                // TOML's integers have a sign and 63 bits.
                match i64::try_from(*seed) {
                    Ok(seed) => self.bare("seed", Some(seed)),
                    Err(_) => self.text("seed", Some(seed)),
                }
            }
            Pattern::Trace { rates, step } => {
                self.list("rates", rates.iter().map(Quoted));
                self.time("step", Some(*step));
            }
        }
    }

    fn event(&mut self, Event { at, edit }: &Event, topology: &Topology) {
        let mut begin = || {
            self.header("[[event]]");
            self.time("at", Some(*at));
        };
        match (edit, edit.flow_update()) {
            (_, Some((update, sharing))) => {
                begin();
                self.text("flow", Some(&update.name));
                self.new_contract(update.min, update.peak, update.weight);
                self.limit("demand", update.demand);
                self.text("group", sharing.group.as_ref());
                self.bare("lend", sharing.lend);
            }
            (Edit::SetGroup(update), _) => {
                begin();
                self.text("group", Some(&update.name));
                self.new_contract(update.min, update.peak, update.weight);
                self.text("parent", update.sharing.group.as_ref());
                self.bare("lend", update.sharing.lend);
            }
            (Edit::Plain(Change::Capacity { link, capacity }), _) => {
                begin();
                self.list("link", topology.ends(*link).map(Quoted));
                self.text("capacity", Some(capacity));
            }
            (Edit::Plain(Change::LinkState { link, up }), _) => {
                begin();
                self.list("link", topology.ends(*link).map(Quoted));
                self.text("state", Some(if *up { "up" } else { "down" }));
            }
            _ => {}
        }
    }

    fn new_contract(&mut self, min: Option<Rate>, peak: Option<Rate>, weight: Option<Weight>) {
        self.text("min", min);
        self.limit("peak", peak);
        self.bare("weight", weight);
    }
}

/// By host, the last links of the topology, as far as a host's `capacity` would make them again.
fn access_links(topology: &Topology) -> HashMap<&str, LinkId> {
    let mut found = HashMap::new();
    let is_own = |host: &&Host| topology.switch(host.switch).name == host.name;
    for host in topology.hosts().iter().rev().filter(is_own) {
        let switch = topology.switch(host.switch);
        let [id] = *topology.outgoing(host.switch) else { break };
        let link = topology.link(id);
        let is_last = host.switch.index() + found.len() + 1 == topology.switches().len()
            && id.index() + 2 * (found.len() + 1) == topology.links().len();
        let is_bare = (switch.position, &switch.address) == (None, &None)
            && (link.delay, link.port, host.attachment.port) == (Duration::ZERO, None, None);
        if !is_last || !is_bare {
            break;
        }
        found.insert(host.name.as_str(), id);
    }
    found
}
