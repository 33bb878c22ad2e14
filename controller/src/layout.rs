//! The hosts, addresses and port numbers of a running network. They follow from the scenario alone,
//! so every process works out the same ones.

use std::collections::{HashMap, HashSet};
use std::net::{Ipv4Addr, Ipv6Addr};

use anyhow::{Context, bail, ensure};
use tidemark_model::{
    Attachment, Change, Flow, FlowSpec, LinkId, Prefix, Scenario, SwitchId, Topology,
};

use tidemark_core::{HostId, Hosts};
use tidemark_p4::CPU_PORT;

/// With more flows than this that name no hosts, they share hosts rather than each get a pair. An
/// access link limits nothing, so their rates are the same.
const MOST_OWN_PAIRS: usize = 32;
const FIRST_ADDRESS: u32 = Ipv4Addr::new(10, 0, 0, 1).to_bits();
/// An assigned IPv6 address is this plus the IPv4 one without its 10, so 10.0.0.8 goes with fd00::8.
const IPV6_BASE: u128 = 0xfd00 << 112;

/// Which hosts there are, besides those that the scenario declares.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum HostPlan {
    /// None: the user starts the hosts.
    Declared,
    /// Those that the scenario's flows need.
    Needed,
    /// Those, and one on every switch for flows that are added later.
    Spare,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PlacedHost {
    pub name: String,
    pub switch: SwitchId,
    pub ip: Ipv4Addr,
    pub ip6: Ipv6Addr,
    pub subnets: Vec<Prefix>,
    /// Its subnets without what belongs to other hosts, after its own two addresses.
    addresses: Vec<Prefix>,
    /// The switch's port.
    pub port: u16,
}

impl PlacedHost {
    /// The addresses that it forwards for.
    pub fn behind(&self) -> &[Prefix] {
        &self.addresses[2..]
    }
}

#[derive(Clone, Debug)]
pub struct Layout {
    hosts: Vec<PlacedHost>,
    link_ports: Vec<u16>,
    by_name: HashMap<String, usize>,
    /// By flow name and end: 0 for the source.
    own: HashMap<(String, usize), usize>,
    shared: HashMap<SwitchId, usize>,
}

/// Hands out the ports and addresses that the scenario leaves open.
struct Assigner<'a> {
    topology: &'a Topology,
    ports: HashSet<(SwitchId, u16)>,
    addresses: HashSet<Prefix>,
}

impl Assigner<'_> {
    fn port(&mut self, switch: SwitchId, given: Option<u16>) -> anyhow::Result<u16> {
        let port = given.or_else(|| (1..CPU_PORT).find(|&port| self.ports.insert((switch, port))));
        port.filter(|&port| port < CPU_PORT).with_context(|| {
            format!(
                "switch {} needs a port beyond {}, which is the limit",
                self.topology.switch(switch).name,
                CPU_PORT - 1
            )
        })
    }

    /// Keeps out of gateways' subnets, unless one has all of 10.0.0.0/8.
    fn address(&mut self) -> Ipv4Addr {
        let subnets =
            self.topology.hosts().iter().flat_map(|host| self.topology.subnets(&host.name));
        let subnets: Vec<_> = subnets.filter(|subnet| subnet.length() > 8).collect();
        let is_free = |&ip: &Ipv4Addr| !subnets.iter().any(|subnet| subnet.contains(ip));
        let mut free = (FIRST_ADDRESS..).map(Ipv4Addr::from_bits).filter(is_free);
        free.find(|&ip| self.addresses.insert(ip.into())).unwrap_or(Ipv4Addr::UNSPECIFIED)
    }

    fn address6(&mut self, ip: Ipv4Addr) -> Ipv6Addr {
        let first = IPV6_BASE + u128::from(ip.to_bits() ^ (10 << 24));
        let mut candidates = (first..).step_by(1 << 31).map(Ipv6Addr::from_bits);
        candidates.find(|&ip| self.addresses.insert(ip.into())).unwrap_or(Ipv6Addr::UNSPECIFIED)
    }
}

impl Layout {
    pub fn new(scenario: &Scenario, plan: HostPlan) -> anyhow::Result<Self> {
        let topology = &*scenario.topology;
        if plan == HostPlan::Declared {
            check_declared(topology)?;
        }
        let host_ports =
            topology.hosts().iter().filter_map(|host| Some((host.switch, host.attachment.port?)));
        let mut assigner = Assigner {
            topology,
            ports: topology
                .links()
                .iter()
                .filter_map(|link| Some((link.from, link.port?)))
                .chain(host_ports)
                .collect(),
            addresses: topology
                .hosts()
                .iter()
                .flat_map(|host| declared_addresses(topology, host))
                .collect(),
        };
        let link_ports = topology
            .links()
            .iter()
            .map(|link| assigner.port(link.from, link.port))
            .collect::<Result<_, _>>()?;
        let mut layout = Self {
            hosts: Vec::new(),
            link_ports,
            by_name: HashMap::new(),
            own: HashMap::new(),
            shared: HashMap::new(),
        };
        for host in topology.hosts() {
            let index =
                layout.place(&mut assigner, host.name.clone(), host.switch, host.attachment)?;
            if plan == HostPlan::Declared {
                layout.shared.entry(host.switch).or_insert(index);
            }
        }
        if plan != HostPlan::Declared {
            layout.add_hosts(&mut assigner, scenario, plan)?;
        }
        layout.divide_subnets();
        Ok(layout)
    }

    /// An address belongs to the host with the longest prefix for it.
    fn divide_subnets(&mut self) {
        let claims = |host: &PlacedHost| [&host.addresses[..], &host.subnets].concat();
        let claims: Vec<Vec<Prefix>> = self.hosts.iter().map(claims).collect();
        for (index, host) in self.hosts.iter_mut().enumerate() {
            for subnet in &host.subnets {
                let others = claims.iter().enumerate().filter(|&(other, _)| other != index);
                let holes =
                    others.flat_map(|(_, claims)| claims).filter(|it| subnet.contains(**it));
                host.addresses.extend(subnet.without(&holes.copied().collect::<Vec<_>>()));
            }
        }
    }

    fn add_hosts(
        &mut self,
        assigner: &mut Assigner,
        scenario: &Scenario,
        plan: HostPlan,
    ) -> anyhow::Result<()> {
        let topology = &*scenario.topology;
        let added = scenario.steps.iter().filter_map(|step| {
            if let Change::Add(spec) = &step.change { Some(spec) } else { None }
        });
        let hostless: Vec<_> = added
            .map(|spec| (spec, open_ends(topology, spec)))
            .filter(|(_, ends)| *ends != [None; 2])
            .collect();
        let mut sharing: Vec<SwitchId> =
            topology.switch_ids().filter(|_| plan == HostPlan::Spare).collect();
        for (spec, ends) in &hostless {
            for (end, switch) in
                ends.iter().enumerate().filter_map(|(end, switch)| Some((end, (*switch)?)))
            {
                if hostless.len() <= MOST_OWN_PAIRS || ends[0] == ends[1] {
                    let name = format!("{}-{}", spec.name, ["src", "dst"][end]);
                    let index = self.place(assigner, name, switch, Attachment::default())?;
                    self.own.insert((spec.name.clone(), end), index);
                } else {
                    sharing.push(switch);
                }
            }
        }
        for switch in sharing {
            if !self.shared.contains_key(&switch) {
                let index = self.place(
                    assigner,
                    format!("{}-host", topology.switch(switch).name),
                    switch,
                    Attachment::default(),
                )?;
                self.shared.insert(switch, index);
            }
        }
        Ok(())
    }

    fn place(
        &mut self,
        assigner: &mut Assigner,
        mut name: String,
        switch: SwitchId,
        given: Attachment,
    ) -> anyhow::Result<usize> {
        while self.by_name.contains_key(&name) {
            name.push('_');
        }
        self.by_name.insert(name.clone(), self.hosts.len());
        let ip = given.ip.unwrap_or_else(|| assigner.address());
        let ip6 = assigner.topology.ip6(&name).unwrap_or_else(|| assigner.address6(ip));
        self.hosts.push(PlacedHost {
            subnets: assigner.topology.subnets(&name).into(),
            addresses: vec![ip.into(), ip6.into()],
            name,
            switch,
            ip,
            ip6,
            port: assigner.port(switch, given.port)?,
        });
        Ok(self.hosts.len() - 1)
    }

    pub fn hosts(&self) -> &[PlacedHost] {
        &self.hosts
    }

    pub fn host(&self, id: HostId) -> &PlacedHost {
        &self.hosts[id.index()]
    }

    /// The port by which `link` leaves its first switch.
    pub fn port(&self, link: LinkId) -> u16 {
        self.link_ports[link.index()]
    }

    pub(crate) fn host_named(&self, name: &str) -> Option<HostId> {
        self.by_name.get(name).map(|&index| HostId(index as u32))
    }

    /// The scenario's topology, with every host of the running network, so that requests can name
    /// them.
    pub(crate) fn topology(&self, scenario: &Scenario) -> Topology {
        let mut topology = Topology::clone(&scenario.topology);
        for host in &self.hosts[topology.hosts().len()..] {
            if topology.switch_named(&host.name).is_none() {
                topology.add_host(tidemark_model::Host {
                    name: host.name.clone(),
                    switch: host.switch,
                    attachment: Attachment::default(),
                });
            }
        }
        topology
    }
}

impl Hosts for Layout {
    fn switches(&self) -> Vec<SwitchId> {
        self.hosts.iter().map(|host| host.switch).collect()
    }

    fn addresses(&self, host: HostId) -> &[Prefix] {
        &self.host(host).addresses
    }

    fn ends(&self, flow: &Flow) -> Result<[HostId; 2], String> {
        let host = |end: usize, named: &Option<String>, switch: SwitchId| {
            let on_switch = |&&index: &&usize| self.hosts[index].switch == switch;
            let named = named.as_ref().and_then(|name| self.by_name.get(name)).filter(on_switch);
            let own = || self.own.get(&(flow.spec.name.clone(), end)).filter(on_switch);
            named.or_else(own).or_else(|| self.shared.get(&switch)).map(|&at| HostId(at as u32))
        };
        match [host(0, &flow.spec.from, flow.route.first), host(1, &flow.spec.to, flow.route.last)]
        {
            [Some(from), Some(to)] if from != to => Ok([from, to]),
            [Some(_), Some(_)] => Err("it starts and ends at one host; name two".into()),
            [None, _] => Err("its first switch has no host".into()),
            [_, None] => Err("its last switch has no host".into()),
        }
    }
}

fn declared_addresses(topology: &Topology, host: &tidemark_model::Host) -> Vec<Prefix> {
    let own = [host.attachment.ip.map(Prefix::from), topology.ip6(&host.name).map(Prefix::from)];
    own.into_iter().flatten().chain(topology.subnets(&host.name).iter().copied()).collect()
}

/// The switches at those ends of a flow that name no host.
fn open_ends(topology: &Topology, spec: &FlowSpec) -> [Option<SwitchId>; 2] {
    [(&spec.from, spec.path.first()), (&spec.to, spec.path.last())].map(|(named, on_path)| {
        match named {
            Some(name) if topology.host_named(name).is_some() => None,
            _ => topology.switch_named(named.as_ref().or(on_path)?),
        }
    })
}

/// Nothing can be assigned in a network that the user has wired.
fn check_declared(topology: &Topology) -> anyhow::Result<()> {
    for host in topology.hosts() {
        let name = &host.name;
        ensure!(
            topology.switch_named(name).is_none(),
            "host {name} has a capacity, which needs a switch that only `run` and `up` can add"
        );
        ensure!(
            host.attachment.ip.is_some() && host.attachment.port.is_some(),
            "host {name} needs an `ip` and a `port`"
        );
    }
    if let Some(link) = topology.link_ids().find(|&link| topology.link(link).port.is_none()) {
        let [from, to] = topology.ends(link);
        bail!("the link between {from} and {to} needs `ports`");
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn scenario(flows: usize) -> Scenario {
        let flows: String =
            (0..flows).map(|n| format!("[[flow]]\nname = 'f{n}'\npath = ['a', 'b']\n")).collect();
        Scenario::parse(&format!("[[link]]\nbetween = ['a', 'b']\ncapacity = '1Mbps'\n{flows}"))
            .unwrap()
    }

    fn host_names(scenario: &Scenario, plan: HostPlan) -> Vec<String> {
        Layout::new(scenario, plan).unwrap().hosts.into_iter().map(|host| host.name).collect()
    }

    #[test]
    fn a_flow_without_hosts_gets_its_own_pair() {
        assert_eq!(host_names(&scenario(1), HostPlan::Needed), ["f0-src", "f0-dst"]);
        assert_eq!(
            host_names(&scenario(1), HostPlan::Spare),
            ["f0-src", "f0-dst", "a-host", "b-host"]
        );
    }

    #[test]
    fn a_crowd_of_flows_shares_hosts() {
        assert_eq!(
            host_names(&scenario(MOST_OWN_PAIRS + 1), HostPlan::Needed),
            ["a-host", "b-host"]
        );
    }

    #[test]
    fn a_network_of_the_users_own_must_name_its_ports() {
        let error = Layout::new(&scenario(0), HostPlan::Declared).unwrap_err();
        assert_eq!(error.to_string(), "the link between a and b needs `ports`");
    }
}
