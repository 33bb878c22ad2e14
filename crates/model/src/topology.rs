//! Switches, links and hosts.

use std::collections::HashMap;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Rate;
use crate::prefix::Prefix;

/// A switch's place in [`Topology::switches`]. It means nothing in another topology.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SwitchId(pub u32);

impl SwitchId {
    /// The number, for indexing [`Topology::switches`].
    pub const fn index(self) -> usize {
        self.0 as usize
    }
}

/// One direction of a link. The two directions are numbered 2n and 2n + 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct LinkId(pub u32);

impl LinkId {
    /// The number, for indexing [`Topology::links`].
    pub const fn index(self) -> usize {
        self.0 as usize
    }

    /// The other direction of the same link.
    pub const fn reverse(self) -> Self {
        Self(self.0 ^ 1)
    }
}

/// A node that forwards packets, and whose outgoing links flows share.
#[derive(Clone, Debug, PartialEq)]
pub struct Switch {
    /// No other switch of the topology has it.
    pub name: String,
    /// Longitude and latitude, for drawing.
    pub position: Option<[f64; 2]>,
    /// Set for a switch that the user starts.
    pub address: Option<SwitchAddress>,
}

/// Where a switch serves P4Runtime.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SwitchAddress {
    /// `HOST:PORT` or `unix:PATH`.
    pub grpc: String,
    /// The number by which P4Runtime requests name the switch.
    pub device_id: u64,
}

/// One direction of a link.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Link {
    /// The switch that sends on it.
    pub from: SwitchId,
    /// The switch that receives.
    pub to: SwitchId,
    /// What flows share at the start of a run.
    pub capacity: Rate,
    /// One way.
    pub delay: Duration,
    /// The port of `from`, where the scenario names it.
    pub port: Option<u16>,
}

/// A host on an access link that limits nothing.
///
/// A scenario's host with a `capacity` becomes a host behind a switch of the same name, whose one
/// link has that capacity. Every protocol then treats the access link like any other.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Host {
    /// What flows call it in `from` and `to`.
    pub name: String,
    /// The switch that it is plugged into.
    pub switch: SwitchId,
    /// Its address and port, where the scenario gives them.
    pub attachment: Attachment,
}

/// The facts about a host that the scenario names. The rest are assigned.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Attachment {
    /// Its IPv4 address.
    pub ip: Option<Ipv4Addr>,
    /// The switch's port.
    pub port: Option<u16>,
}

/// Switches, the links between them, and hosts. Methods that take an id panic on one that is
/// not of this topology.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Topology {
    switches: Vec<Switch>,
    links: Vec<Link>,
    hosts: Vec<Host>,
    outgoing: Vec<Vec<LinkId>>,
    switch_ids: HashMap<String, SwitchId>,
    host_indices: HashMap<String, usize>,
    /// By host name, for the hosts that have them.
    ip6: HashMap<String, Ipv6Addr>,
    subnets: HashMap<String, Vec<Prefix>>,
}

impl Topology {
    /// The switch called `name`, which is added if it is new.
    pub fn add_switch(&mut self, name: &str) -> SwitchId {
        self.switch_named(name).unwrap_or_else(|| {
            let id = SwitchId(self.switches.len() as u32);
            self.switches.push(Switch { name: name.to_owned(), position: None, address: None });
            self.outgoing.push(Vec::new());
            self.switch_ids.insert(name.to_owned(), id);
            id
        })
    }

    /// Adds both directions of a link, and returns the one from `a` to `b`.
    pub fn add_link(
        &mut self,
        a: SwitchId,
        b: SwitchId,
        capacity: Rate,
        delay: Duration,
    ) -> LinkId {
        let id = LinkId(self.links.len() as u32);
        for (id, from, to) in [(id, a, b), (id.reverse(), b, a)] {
            self.links.push(Link { from, to, capacity, delay, port: None });
            self.outgoing[from.index()].push(id);
        }
        id
    }

    /// Adds a host. Its name should be new, and its switch must be of this topology.
    pub fn add_host(&mut self, host: Host) {
        self.host_indices.insert(host.name.clone(), self.hosts.len());
        self.hosts.push(host);
    }

    /// Adds `host` behind a switch of its own name, which must be new, and a link of `capacity`.
    pub fn add_limited_host(&mut self, mut host: Host, capacity: Rate) {
        let access = self.add_switch(&host.name);
        let link = self.add_link(access, host.switch, capacity, Duration::ZERO);
        self.link_mut(link.reverse()).port = host.attachment.port.take();
        self.add_host(Host { switch: access, ..host });
    }

    /// Gives the host called `host` an IPv6 address, in place of any earlier one.
    pub fn set_ip6(&mut self, host: &str, address: Ipv6Addr) {
        self.ip6.insert(host.to_owned(), address);
    }

    /// Makes `host` the gateway to the addresses of `subnet`.
    pub fn add_subnet(&mut self, host: &str, subnet: Prefix) {
        self.subnets.entry(host.to_owned()).or_default().push(subnet);
    }

    /// The host's IPv6 address, where the scenario names it.
    pub fn ip6(&self, host: &str) -> Option<Ipv6Addr> {
        self.ip6.get(host).copied()
    }

    /// The addresses to which `host` is the gateway. An address that several hosts claim belongs
    /// to the one with the longest prefix.
    pub fn subnets(&self, host: &str) -> &[Prefix] {
        self.subnets.get(host).map_or(&[], Vec::as_slice)
    }

    /// Every switch, by [`SwitchId`].
    pub fn switches(&self) -> &[Switch] {
        &self.switches
    }

    /// Both directions of every link, by [`LinkId`].
    pub fn links(&self) -> &[Link] {
        &self.links
    }

    /// Every host, in the order in which they were added.
    pub fn hosts(&self) -> &[Host] {
        &self.hosts
    }

    /// The id of every switch, in order.
    pub fn switch_ids(&self) -> impl Iterator<Item = SwitchId> + use<> {
        (0..self.switches.len() as u32).map(SwitchId)
    }

    /// The id of each direction of every link, in order.
    pub fn link_ids(&self) -> impl Iterator<Item = LinkId> + use<> {
        (0..self.links.len() as u32).map(LinkId)
    }

    /// The switch that has this id.
    pub fn switch(&self, id: SwitchId) -> &Switch {
        &self.switches[id.index()]
    }

    /// For the position and the address. The name must stay.
    pub fn switch_mut(&mut self, id: SwitchId) -> &mut Switch {
        &mut self.switches[id.index()]
    }

    /// The direction of a link that has this id.
    pub fn link(&self, id: LinkId) -> &Link {
        &self.links[id.index()]
    }

    /// For the capacity, the delay and the port. The ends must stay.
    pub fn link_mut(&mut self, id: LinkId) -> &mut Link {
        &mut self.links[id.index()]
    }

    /// The id of the switch of exactly this name.
    pub fn switch_named(&self, name: &str) -> Option<SwitchId> {
        self.switch_ids.get(name).copied()
    }

    /// The host of exactly this name.
    pub fn host_named(&self, name: &str) -> Option<&Host> {
        self.host_indices.get(name).map(|&index| &self.hosts[index])
    }

    /// The links on which `switch` sends, in the order in which they were added.
    pub fn outgoing(&self, switch: SwitchId) -> &[LinkId] {
        &self.outgoing[switch.index()]
    }

    /// The link that leads straight from `from` to `to`, if they are neighbours.
    pub fn link_between(&self, from: SwitchId, to: SwitchId) -> Option<LinkId> {
        let find = |a, b| self.outgoing(a).iter().copied().find(|&id| self.link(id).to == b);
        // A hub may have thousands of links.
        if self.outgoing(from).len() <= self.outgoing(to).len() {
            find(from, to)
        } else {
            find(to, from).map(LinkId::reverse)
        }
    }

    /// The names of the switches at the start and the end of `link`.
    pub fn ends(&self, link: LinkId) -> [&str; 2] {
        let link = self.link(link);
        [&self.switch(link.from).name, &self.switch(link.to).name]
    }
}
