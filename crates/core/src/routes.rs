//! A shortest way from every switch to every host, for traffic that belongs to no flow.

use tidemark_model::{Network, SwitchId};

use crate::entry::{Key, Port};
use crate::setup::HostId;
use crate::tables::Tables;

pub(crate) struct Routes {
    /// Each host's switch, and by switch the port that leads to the host.
    hosts: Vec<(SwitchId, Vec<Option<Port>>)>,
}

impl Routes {
    pub fn new(hosts: Vec<SwitchId>) -> Self {
        Self { hosts: hosts.into_iter().map(|switch| (switch, Vec::new())).collect() }
    }

    pub fn hosts(&self) -> impl Iterator<Item = HostId> + use<> {
        (0..self.hosts.len() as u32).map(HostId)
    }

    pub fn port(&self, switch: SwitchId, host: HostId) -> Option<Port> {
        *self.hosts[host.index()].1.get(switch.index())?
    }

    /// Finds the ways over the links that are up.
    pub fn follow(&mut self, network: &Network, tables: &mut Tables) {
        let topology = network.topology();
        for (host, (home, ports)) in self.hosts().zip(&mut self.hosts) {
            let tree = topology.shortest_path_tree(*home, |link| network.is_up(link));
            ports.resize(tree.len(), None);
            for (switch, reached_by) in topology.switch_ids().zip(tree) {
                let at_home = (switch == *home).then_some(Port::Host(host));
                let port = reached_by.map(|link| Port::Link(link.reverse())).or(at_home);
                if std::mem::replace(&mut ports[switch.index()], port) != port {
                    tables.require(switch, Key::Route(host));
                }
            }
        }
    }
}
