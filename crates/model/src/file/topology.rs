//! `[defaults]`, `[[switch]]`, `[[link]]` and `[[host]]`.

use std::collections::{HashMap, HashSet};
use std::net::{Ipv4Addr, Ipv6Addr};
use std::ops::RangeInclusive;
use std::time::Duration;

use super::table::{Fault, Table, name, whole_number};
use crate::{
    Attachment, Host, MAX_PORT, Prefix, Rate, SwitchAddress, SwitchId, Topology, did_you_mean,
};

const DEFAULT_DELAY: Duration = Duration::from_millis(1);

const PORTS: RangeInclusive<u16> = 0..=MAX_PORT;

#[derive(Default)]
struct Builder {
    topology: Topology,
    ports: HashSet<(SwitchId, u16)>,
    /// The host that has each address or subnet.
    owners: HashMap<Prefix, String>,
}

pub fn read(root: &Table, capacity: Option<Rate>) -> Result<Topology, Fault> {
    let (capacity, delay) = match root.table("defaults", &["capacity", "delay"])? {
        Some(defaults) => (capacity.or(defaults.capacity()?), defaults.time("delay")?),
        None => (capacity, None),
    };
    let mut builder = Builder::default();
    for table in root.tables("switch", &["name", "position", "address", "device_id"])? {
        builder.switch(&table)?;
    }
    for table in root.tables("link", &["between", "capacity", "delay", "ports"])? {
        builder.link(&table, capacity, delay.unwrap_or(DEFAULT_DELAY))?;
    }
    if builder.topology.switches().is_empty() && !root.has("host") {
        let message = "the file has no [[link]], so there is no network".to_owned();
        return Err(Fault { at: None, message });
    }
    for table in
        root.tables("host", &["name", "switch", "capacity", "ip", "ip6", "port", "subnets"])?
    {
        builder.host(&table)?;
    }
    Ok(builder.topology)
}

pub fn switch_named(topology: &Topology, name: &str) -> Result<SwitchId, String> {
    topology.switch_named(name.trim()).ok_or_else(|| {
        format!("there is no switch called {name}{}", did_you_mean(name, topology.switch_names()))
    })
}

impl Builder {
    fn switch(&mut self, table: &Table) -> Result<(), Fault> {
        let name = table.value("name", name)?.ok_or_else(|| table.missing("name"))?;
        if self.topology.switch_named(&name).is_some() {
            return Err(table.fault("name", format!("there is already a switch called {name}")));
        }
        let address = match (table.value("address", address)?, table.has("device_id")) {
            (None, true) => return Err(table.fault("device_id", "a device_id needs an address")),
            (None, false) => None,
            (Some(grpc), _) => {
                let device_id = table.integer("device_id", 0..=u64::MAX)?;
                let device_id = device_id.ok_or_else(|| table.missing("device_id"))?;
                Some(SwitchAddress { grpc, device_id })
            }
        };
        let position = table.pair("position", |text| {
            let number = text.parse().ok().filter(|number: &f64| number.is_finite());
            number.ok_or_else(|| format!("{text} is not a number"))
        })?;
        let id = self.topology.add_switch(&name);
        let switch = self.topology.switch_mut(id);
        (switch.position, switch.address) = (position, address);
        Ok(())
    }

    fn link(
        &mut self,
        table: &Table,
        capacity: Option<Rate>,
        delay: Duration,
    ) -> Result<(), Fault> {
        let [a, b] = table.pair("between", name)?.ok_or_else(|| table.missing("between"))?;
        let [from, to] = [&a, &b].map(|name| self.topology.add_switch(name));
        if from == to {
            return Err(table.fault("between", format!("this link joins {a} to itself")));
        }
        if self.topology.link_between(from, to).is_some() {
            let why = format!("a link already joins {a} and {b}, and it serves both directions");
            return Err(table.fault("between", why));
        }
        let capacity = table.capacity()?.or(capacity).ok_or_else(|| {
            let why = format!("link {a} - {b} has no capacity; give one here or under [defaults]");
            table.fault("capacity", why)
        })?;
        let link =
            self.topology.add_link(from, to, capacity, table.time("delay")?.unwrap_or(delay));
        let ports = table.pair("ports", |text| match text {
            "auto" => Ok(None),
            _ => whole_number(text, &PORTS).map(Some),
        })?;
        for (link, port) in [link, link.reverse()].into_iter().zip(ports.unwrap_or_default()) {
            self.claim(self.topology.link(link).from, port).map_err(|e| table.fault("ports", e))?;
            self.topology.link_mut(link).port = port;
        }
        Ok(())
    }

    fn host(&mut self, table: &Table) -> Result<(), Fault> {
        let own_name = table.value("name", name)?.ok_or_else(|| table.missing("name"))?;
        // A network without links is one switch, which its first host names.
        if self.topology.switches().is_empty()
            && let Some(only) = table.value("switch", name)?
        {
            self.topology.add_switch(&only);
        }
        let switch = table.value("switch", |name| switch_named(&self.topology, name))?;
        let switch = switch.ok_or_else(|| table.missing("switch"))?;
        let capacity = table.capacity()?;
        let namesake = self.topology.switch_named(&own_name);
        if self.topology.host_named(&own_name).is_some() {
            return Err(table.fault("name", format!("there is already a host called {own_name}")));
        }
        if namesake.is_some_and(|namesake| namesake != switch || capacity.is_some()) {
            return Err(table.fault("name", format!("{own_name} is already the name of a switch")));
        }
        let ip = table.value("ip", |text| {
            let ip = text.trim().parse::<Ipv4Addr>();
            ip.map_err(|_| format!("{text:?} is not an IPv4 address such as 10.0.0.1"))
        })?;
        let ip6 = table.value("ip6", |text| {
            let ip = text.trim().parse::<Ipv6Addr>();
            ip.map_err(|_| format!("{text:?} is not an IPv6 address such as fd00::1"))
        })?;
        for (key, address) in [("ip", ip.map(Prefix::from)), ("ip6", ip6.map(Prefix::from))] {
            let Some(address) = address else { continue };
            if self.owners.insert(address, own_name.clone()).is_some() {
                let why = format!("another host already has the address {}", address.address());
                return Err(table.fault(key, why));
            }
        }
        ip6.into_iter().for_each(|ip6| self.topology.set_ip6(&own_name, ip6));
        for subnet in table.list("subnets", str::parse)?.unwrap_or_default() {
            if let Some(owner) = self.owners.insert(subnet, own_name.clone()) {
                return Err(table.fault("subnets", format!("host {owner} already has {subnet}")));
            }
            self.topology.add_subnet(&own_name, subnet);
        }
        let port = table.integer("port", PORTS)?;
        self.claim(switch, port).map_err(|why| table.fault("port", why))?;
        let host = Host { name: own_name, switch, attachment: Attachment { ip, port } };
        match capacity {
            Some(capacity) => self.topology.add_limited_host(host, capacity),
            None => self.topology.add_host(host),
        }
        Ok(())
    }

    fn claim(&mut self, switch: SwitchId, port: Option<u16>) -> Result<(), String> {
        match port.filter(|&port| !self.ports.insert((switch, port))) {
            Some(port) => {
                Err(format!("port {port} of {} is used twice", self.topology.switch(switch).name))
            }
            None => Ok(()),
        }
    }
}

fn address(text: &str) -> Result<String, String> {
    match text.rsplit_once(':') {
        _ if text.strip_prefix("unix:").is_some_and(|path| !path.is_empty()) => Ok(text.to_owned()),
        Some((host, port)) if !host.is_empty() && port.parse::<u16>().is_ok() => {
            Ok(text.to_owned())
        }
        _ => Err(format!("{text:?} is neither HOST:PORT nor unix:PATH")),
    }
}
