//! The writes for switches and the orders for agents, as they follow from the flows.

use std::time::Duration;

use tidemark_model::SwitchId;

use super::{Fabric, keys_of};
use crate::action::{Action, FlowOrder, Outbox};
use crate::entry::{End, Entry, Key};
use crate::flows::Installed;
use crate::tables::Due;

impl Fabric {
    /// What the switch should hold under `key`.
    fn entry(&self, switch: SwitchId, key: Key) -> Option<Entry> {
        let slot =
            |id| self.flows.get(id).and_then(|flow| Some(flow.stops[flow.index_of(switch)?].1));
        Some(match key {
            Key::Flow(id) => {
                let flow = self.flows.get(id)?;
                Entry::Flow(flow.entry(flow.index_of(switch)?))
            }
            Key::Match(id) => {
                let flow = self.flows.get(id).filter(|flow| flow.current)?;
                Entry::Match(id, self.matching.claim(flow.hosts, id)?.clone())
            }
            Key::DataMeter(id) => Entry::DataMeter(slot(id)?, self.police.data_limit(id)?),
            Key::RmMeter(id, end) => Entry::RmMeter(slot(id)?, end, self.police.rm_limit(id)?),
            Key::Route(host) => Entry::Route(host, self.routes.port(switch, host)?),
            Key::Trunk(link) => Entry::Trunk(link),
            Key::Leftovers => return None,
        })
    }

    /// The keys of all that the switch should hold.
    fn keys_at(&self, switch: SwitchId) -> Vec<Key> {
        let of_flows = self.flows.at(switch).flat_map(|flow| keys_of(flow, &self.setup));
        let of_flows = of_flows.filter(|&(at, _)| at == switch).map(|(_, key)| key);
        let trunks = self.setup.topology.outgoing(switch).iter().copied().map(Key::Trunk);
        let routes = self.routes.hosts().map(Key::Route);
        of_flows.chain(trunks).chain(routes).chain([Key::Leftovers]).collect()
    }

    /// Sends one switch its next write. Returns whether any had one due.
    pub fn send_write(&mut self, out: &mut Outbox) -> bool {
        let Some((switch, due)) = self.tables.next_write() else { return false };
        let keys = match due {
            Due::All => self.keys_at(switch),
            Due::Some(keys) => keys,
        };
        let entries = keys.into_iter().map(|key| (key, self.entry(switch, key)));
        out.push(Action::Write(switch, entries.collect()));
        true
    }

    /// `origin` is the Unix time at which the scenario began.
    pub fn send_orders(&mut self, origin: Duration, out: &mut Outbox) {
        let order = |flow: &Installed, end: End| FlowOrder {
            flow: flow.id,
            name: flow.name.clone(),
            end,
            peer: flow.hosts[usize::from(end == End::Source)],
            terms: flow.deal.wanted,
            lends: flow.deal.lends,
            hops: flow.links.len() as u8,
            round_trip: flow.round_trip,
            pace: self.pacing.of(flow),
            traffic: flow.traffic.clone(),
            claim: self.matching.claim(flow.hosts, flow.id).filter(|_| end == End::Source).cloned(),
            spare: self.police.spare(flow.id),
            starts_at: flow.starts_at,
            since: origin + flow.since,
        };
        self.agents.poll(&self.flows, order, out);
    }
}
