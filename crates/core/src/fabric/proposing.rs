//! Proposing a change to the flows, and taking it back.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use tidemark_model::{Flow, Network};
use tidemark_protocols::run_ahead_time;
use tidemark_protocols::wire::FlowId;

use super::{Edit, Fabric, Placing, ceiling, keys_of};
use crate::action::{News, Outbox};
use crate::entry::{Key, SwitchSlot};
use crate::error::Error;
use crate::event::Now;
use crate::flows::{Deal, Installed};
use crate::matching::{check_match, select};
use crate::setup::{HostId, Setup};
use crate::stored::{Decision, Record, StoredFlow};

impl Fabric {
    /// Refuses a new flow that its hosts cannot carry.
    pub fn check_hosts(&self, flow: &Flow, network: &Network) -> Result<(), Error> {
        let Setup { hosts, has_filters, trusting, .. } = &self.setup;
        let check = |[source, _]: [HostId; 2]| match flow.spec.traffic.match_text() {
            Some(text) if self.agents.can_shape(source) == Some(false) => Err(format!(
                "matching {text} needs hosts that run applications, and an embedded network has \
                 none; use --on mininet"
            )),
            Some(_) if !trusting => check_match(&**hosts, *has_filters, network, flow),
            _ => Ok(()),
        };
        hosts
            .ends(flow)
            .and_then(check)
            .map_err(|why| Error::Hosts { flow: flow.name().into(), why })
    }

    /// How long the proposal is, for [`take_back`](Self::take_back).
    pub fn mark(&self) -> usize {
        self.proposal.len()
    }

    /// The flows to which the proposal gives new terms.
    pub fn updated(&self) -> Vec<FlowId> {
        let id = |edit: &Edit| if let Edit::Update(id, _) = edit { Some(*id) } else { None };
        self.proposal.iter().filter_map(id).collect()
    }

    /// Proposes that the flows called `names` follow the network. Those that are `fresh` get new ids
    /// even if their routes are the same.
    pub fn propose(
        &mut self,
        now: Now,
        (names, fresh): (&[String], &BTreeSet<String>),
        network: &Network,
        placing: &Placing,
        out: &mut Outbox,
    ) -> Result<(), Error> {
        let mut new = Vec::new();
        for name in names {
            let wanted = network.flow(name).filter(|flow| !flow.down);
            let kept = |old: &Installed| {
                let flow = wanted.filter(|it| old.follows(&it.route) && !fresh.contains(name))?;
                Some(Deal::of(flow, network)).filter(|deal| deal.group() == old.deal.group())
            };
            match self.flows.named(name).map(|old| (old.id, kept(old))) {
                Some((id, Some(deal))) => self.update(id, deal),
                old => {
                    old.into_iter().for_each(|(id, _)| self.withdraw(id, name));
                    new.extend(wanted);
                }
            }
        }
        if let Placing::IfRoom = placing {
            self.flows.check_room(new.iter().map(|flow| &flow.route))?;
        }
        for flow in new {
            if let Placing::As(stored) = placing {
                self.install_as(now, stored.get(flow.name()).copied(), flow, network, out);
                continue;
            }
            self.flows.in_the_way(&flow.route).into_iter().for_each(|id| self.retire(now, id, out));
            let place = self.flows.next_place(&flow.route);
            if self.install(place, &[], flow, network).is_none() {
                let name = flow.name();
                out.tell(News::Warning(format!(
                    "flow {name} is down: a switch on its path is full"
                )));
            }
        }
        Ok(())
    }

    /// Proposes what another controller has stored. `network` has its changes.
    pub fn follow(&mut self, now: Now, decision: &Decision, network: &Network, out: &mut Outbox) {
        let (mut names, mut stored) = (BTreeSet::new(), BTreeMap::new());
        for record in &decision.records {
            match record {
                Record::Flow(name, flow) => {
                    names.insert(name.clone());
                    stored.extend(flow.as_deref().map(|flow| (name.as_str(), flow)));
                }
                Record::Link(_) => self.routes.follow(network, &mut self.tables),
                Record::Group(..) => {}
            }
        }
        let moved =
            stored.iter().filter(|(name, it)| self.flows.named(name).map(|it| it.id.0) != it.id);
        let fresh = moved.map(|(&name, _)| name.to_owned()).collect();
        // The order of admission ranks flows whose filters overlap.
        let in_order = decision.records.iter().filter_map(|record| match record {
            Record::Flow(name, _) => names.take(name),
            _ => None,
        });
        let names = Vec::from_iter(in_order);
        self.flows.issued = self.flows.issued.max(decision.progress.issued);
        _ = self.propose(now, (&names, &fresh), network, &Placing::As(stored), out);
    }

    /// Flows that linger here, but no longer where the place was chosen, make room.
    fn install_as(
        &mut self,
        now: Now,
        stored: Option<&StoredFlow>,
        flow: &Flow,
        network: &Network,
        out: &mut Outbox,
    ) {
        let place = stored.and_then(|stored| {
            let id = FlowId(stored.id?);
            let holders = self.flows.holders(&flow.route, id, &stored.slots);
            holders.into_iter().for_each(|holder| self.retire(now, holder, out));
            Some((id, self.flows.old_place(&flow.route, id, &stored.slots)?))
        });
        self.install(place, stored.map_or(&[], |stored| &stored.cells), flow, network);
    }

    pub(super) fn install(
        &mut self,
        place: Option<(FlowId, Vec<SwitchSlot>)>,
        old_cells: &[u32],
        flow: &Flow,
        network: &Network,
    ) -> Option<&mut Installed> {
        let (Some(place @ (id, _)), Ok(hosts)) = (place, self.setup.hosts.ends(flow)) else {
            self.homeless.insert(flow.spec.name.clone());
            return None;
        };
        self.flows.insert(place, flow, hosts, network, old_cells);
        self.proposal.push(Edit::Install(id));
        let flow = self.flows.get_mut(id)?;
        if !self.setup.trusting {
            let (all, mut run_ahead) =
                ((&*self.setup.hosts, self.setup.has_filters), Duration::ZERO);
            if let Some(Ok(selection)) = select(all, hosts, &flow.traffic) {
                self.matching.add(hosts, id, network.seniority(&flow.name)?, selection);
                run_ahead = run_ahead_time(flow.round_trip) * self.setup.has_filters.into();
            }
            self.police.open(id, ceiling(flow, |link| network.capacity(link)), run_ahead);
        }
        keys_of(flow, &self.setup).for_each(|(switch, key)| self.tables.require(switch, key));
        Some(flow)
    }

    fn update(&mut self, id: FlowId, deal: Deal) {
        let Some(old) = self.flows.get_mut(id) else { return };
        if deal != *old.proposed.as_deref().unwrap_or(&old.deal) {
            self.proposal.push(Edit::Update(id, old.proposed.replace(Box::new(deal))));
            self.require(id, Key::Flow);
        }
    }

    fn withdraw(&mut self, id: FlowId, name: &str) {
        self.proposal.push(Edit::Withdraw(id, name.to_owned()));
        self.set_current(id, false);
    }

    fn set_current(&mut self, id: FlowId, current: bool) {
        self.flows.set_current(id, current);
        self.flows.get(id).inspect(|flow| self.matching.set_current(flow.hosts, id, current));
        self.require(id, Key::Match);
    }

    /// Passes on the ranks that flows' coming and going has changed.
    pub fn rank_matches(&mut self) {
        for id in self.matching.rank() {
            self.require(id, Key::Match);
            let flow = self.flows.get(id).filter(|flow| flow.is_sharing());
            flow.inspect(|flow| self.agents.touch(flow));
        }
    }

    /// Has the proposal wait for the flow's entries of one kind.
    fn require(&mut self, id: FlowId, kind: fn(FlowId) -> Key) {
        let keys = self.flows.get(id).into_iter().flat_map(|flow| keys_of(flow, &self.setup));
        keys.filter(|&(_, key)| key == kind(id)).for_each(|(at, key)| self.tables.require(at, key));
    }

    /// Takes back what was proposed since `mark`. Returns the flows that had to make room meanwhile.
    pub fn take_back(&mut self, now: Now, mark: usize, out: &mut Outbox) -> Vec<String> {
        let mut evicted = Vec::new();
        for edit in self.proposal.split_off(mark).into_iter().rev() {
            match edit {
                Edit::Install(id) => {
                    self.require(id, Key::Flow);
                    self.require(id, Key::Match);
                    self.retire(now, id, out);
                }
                Edit::Withdraw(id, name) if self.flows.get(id).is_none() => evicted.push(name),
                Edit::Withdraw(id, _) => self.set_current(id, true),
                Edit::Update(id, before) => {
                    self.flows
                        .get_mut(id)
                        .into_iter()
                        .for_each(|flow| flow.proposed = before.clone());
                    self.require(id, Key::Flow);
                }
            }
        }
        evicted
    }
}
