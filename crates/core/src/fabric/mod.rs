//! What is in force: the flows in the switches, the links and the agents.
//!
//! A change is first proposed, which only the switches' tables see. It is then either taken back, or
//! activated, which tells the links and the agents. A flow's life is the same everywhere: pending,
//! active, lingering for its last packets, and retired.

mod proposing;
mod sending;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use tidemark_model::{LinkId, Network, Rate, SwitchId};
use tidemark_protocols::wire::FlowId;

use crate::action::{News, Outbox, Started};
use crate::agents::Agents;
use crate::deliveries::Deliveries;
use crate::entry::{End, Key};
use crate::event::Now;
use crate::flows::{Deal, Flows, Installed, Phase};
use crate::groups::Groups;
use crate::links::Links;
use crate::liveness::Liveness;
use crate::matching::Matching;
use crate::pacing::Pacing;
use crate::peers::Peers;
use crate::police::Police;
use crate::probes::Probes;
use crate::routes::Routes;
use crate::setup::Setup;
use crate::stored::{Saved, StoredFlow};
use crate::tables::Tables;

/// Besides a few round trips, how long a stopped flow's entries wait for its last packets.
const LINGER: Duration = Duration::from_millis(150);

/// How long rates get to move undisturbed by sweeps and probes after a change.
const LULL: Duration = Duration::from_millis(150);

/// Where new flows get their ids and slots.
pub(crate) enum Placing<'a> {
    /// A full switch refuses the whole proposal.
    IfRoom,
    /// A flow that finds a switch full stays down.
    Anyhow,
    /// As another controller has stored them.
    As(BTreeMap<&'a str, &'a StoredFlow>),
}

/// One step of a proposal.
enum Edit {
    Install(FlowId),
    /// With the flow's name, since it may be retired early to make room.
    Withdraw(FlowId, String),
    /// With what was proposed for the flow before.
    Update(FlowId, Option<Box<Deal>>),
}

pub(crate) struct Fabric {
    setup: Setup,
    pub flows: Flows,
    pub tables: Tables,
    pub routes: Routes,
    pub links: Links,
    pub groups: Groups,
    pub pacing: Pacing,
    pub agents: Agents,
    pub police: Police,
    pub liveness: Liveness,
    pub deliveries: Deliveries,
    pub probes: Probes,
    pub peers: Peers,
    next_lull: Duration,
    matching: Matching,
    proposal: Vec<Edit>,
    lingering: BTreeSet<(Duration, FlowId)>,
    /// Flows that are up but not in the switches, for want of slots.
    homeless: BTreeSet<String>,
}

impl Fabric {
    /// Takes over the flows that an earlier controller left. Those that cannot keep their ids and
    /// slots are [`take_homeless`](Self::take_homeless).
    pub fn restore(
        now: Now,
        setup: &Setup,
        network: &Network,
        saved: &Saved,
        out: &mut Outbox,
    ) -> Self {
        let hosts = setup.hosts.switches();
        let mut fabric = Self {
            flows: Flows::new(setup, saved.progress.issued),
            tables: Tables::new(setup.topology.switches().len()),
            agents: Agents::new(hosts.len(), setup.shared),
            routes: Routes::new(if setup.trusting { Vec::new() } else { hosts }),
            links: Links::new(setup),
            groups: Groups::default(),
            pacing: Pacing::new(setup),
            police: Police::new(&setup.scenario.tuning, setup.protocol.soft_state),
            liveness: Liveness::new(setup),
            deliveries: Deliveries::default(),
            matching: Matching::default(),
            probes: Probes::new(setup.topology.links().len(), !setup.trusting),
            peers: Peers::new(setup),
            next_lull: Duration::ZERO,
            proposal: Vec::new(),
            lingering: BTreeSet::new(),
            homeless: BTreeSet::new(),
            setup: setup.clone(),
        };
        fabric.routes.follow(network, &mut fabric.tables);
        fabric.groups.follow(network);
        saved.links.values().for_each(|it| fabric.set_capacity(now, it.link, it.capacity, out));
        for stored in saved.flows_in_order() {
            let Some(flow) = network.flow(&stored.spec.name).filter(|flow| !flow.down) else {
                continue;
            };
            let old_place =
                |id| Some((id, fabric.flows.old_place(&flow.route, id, &stored.slots)?));
            let place = stored.id.map(FlowId).and_then(old_place);
            if let Some(flow) = fabric.install(place, &stored.cells, flow, network) {
                flow.inherited = true;
            }
        }
        fabric.activate(now, now.unix, out);
        fabric.flows.iter().for_each(|flow| fabric.agents.inherit(flow));
        fabric
    }

    pub fn take_homeless(&mut self) -> Vec<String> {
        std::mem::take(&mut self.homeless).into_iter().collect()
    }

    /// Puts the proposal in force. New sources start from the Unix time `starts_at`.
    pub fn activate(&mut self, now: Now, starts_at: Duration, out: &mut Outbox) {
        let mut started = Vec::new();
        for edit in std::mem::take(&mut self.proposal) {
            let (Edit::Install(id) | Edit::Withdraw(id, _) | Edit::Update(id, _)) = edit;
            let Some(flow) = self.flows.get_mut(id) else { continue };
            let (old, proposed) = (flow.deal, flow.proposed.take());
            match (flow.phase, flow.current) {
                (Phase::Pending, false) => self.retire(now, id, out),
                (Phase::Pending, true) => {
                    flow.deal = proposed.map_or(old, |deal| *deal);
                    let turn =
                        if flow.inherited { starts_at } else { self.pacing.next_start(starts_at) };
                    (flow.phase, flow.starts_at) = (Phase::Active, turn);
                    self.start(now, id, out);
                    started.push(id);
                }
                (Phase::Active, false) => {
                    flow.phase = Phase::Lingering;
                    self.lingering.insert((now.steady + flow.round_trip * 4 + LINGER, id));
                    self.links.stop(now.steady, flow);
                    self.agents.touch(flow);
                    out.tell(News::Stopped(id));
                }
                (Phase::Active, true) if proposed.is_some() => {
                    flow.deal = proposed.map_or(old, |deal| *deal);
                    let only_asks = flow.deal == Deal { wanted: flow.deal.wanted, ..old };
                    if !only_asks && !flow.is_background() {
                        self.groups.admit(now.steady, flow, old.lineage);
                        self.links.admit(now.steady, flow);
                    }
                    self.agents.touch(flow);
                    self.police.note_deal(now.steady, flow, out);
                    self.follow_ceiling(id);
                }
                _ => {}
            }
        }
        self.repace(now);
        for flow in started.into_iter().filter_map(|id| self.flows.get(id)) {
            self.police.set_pace(now.steady_at(flow.starts_at), flow.id, self.pacing.of(flow));
        }
    }

    fn start(&mut self, now: Now, id: FlowId, out: &mut Outbox) {
        let Some(flow @ &Installed { hosts, round_trip, .. }) = self.flows.get(id) else { return };
        if !flow.is_background() {
            self.groups.admit(now.steady, flow, None);
            self.links.admit(now.steady, flow);
            self.pacing.count(flow, true);
        }
        self.deliveries.add(flow);
        self.agents.touch(flow);
        let (name, policed_at) = (flow.name.clone(), flow.stops[0]);
        out.tell(News::Started(Box::new(Started {
            flow: id,
            name,
            hosts,
            round_trip,
            policed_at,
        })));
        self.follow_ceiling(id);
    }

    /// Takes the flow out of the switches, the links and the agents, and frees its slots.
    fn retire(&mut self, now: Now, id: FlowId, out: &mut Outbox) {
        let Some(flow) = self.flows.remove(id) else { return };
        keys_of(&flow, &self.setup).for_each(|(switch, key)| self.tables.touch(switch, key));
        self.police.close(id);
        self.matching.remove(flow.hosts, id);
        if flow.phase == Phase::Pending {
            return;
        }
        if !flow.is_background() {
            self.links.remove(now.steady, &flow);
            self.groups.remove(&flow);
            self.pacing.count(&flow, false);
        }
        self.deliveries.remove(id);
        self.agents.forget(&flow);
        out.tell(News::Retired(id));
    }

    /// Returns whether any flow's time was up.
    pub fn retire_lingering(&mut self, now: Now, out: &mut Outbox) -> bool {
        let before = self.lingering.len();
        while let Some(&(at, id)) = self.lingering.first().filter(|(at, _)| *at <= now.steady) {
            self.lingering.remove(&(at, id));
            self.retire(now, id, out);
        }
        self.repace(now);
        self.lingering.len() < before
    }

    /// For both directions.
    pub fn set_capacity(&mut self, now: Now, link: LinkId, capacity: Rate, out: &mut Outbox) {
        for link in [link, link.reverse()] {
            // A simulated link may have many flows, and none has a meter.
            let is_policed = !self.setup.trusting;
            self.links.set_capacity(now.steady, link, capacity, &self.flows, out);
            self.pacing.note_capacity(link);
            let crossing = self.links.flows(link).iter().filter(|_| is_policed).map(|(_, &id)| id);
            Vec::from_iter(crossing).into_iter().for_each(|id| self.follow_ceiling(id));
        }
    }

    fn follow_ceiling(&mut self, id: FlowId) {
        let Some(flow) = self.flows.get(id) else { return };
        let ceiling = ceiling(flow, |link| self.links.capacity(link));
        if self.police.set_ceiling(id, ceiling) {
            self.tables.touch(flow.first(), Key::DataMeter(id));
            self.agents.touch(flow);
        }
        if self.police.raise_ceiling(id, ceiling) {
            self.tables.touch(flow.first(), Key::RmMeter(id, End::Source));
            self.tables.touch(flow.last(), Key::RmMeter(id, End::Destination));
        }
    }

    fn repace(&mut self, now: Now) {
        for link in self.pacing.update(&self.links) {
            let crossing = self.links.flows(link).iter().filter_map(|(_, &id)| self.flows.get(id));
            for flow in crossing.filter(|flow| flow.is_sharing()) {
                self.agents.touch(flow);
                self.police.set_pace(now.steady_at(flow.starts_at), flow.id, self.pacing.of(flow));
            }
        }
    }

    /// Puts off sweeps and probes, but once at most, so that a stream of changes cannot stop them.
    pub fn lull(&mut self, from: Duration) {
        if from >= self.next_lull {
            self.liveness.put_off_until(from + LULL);
            self.probes.put_off_until(from + LULL);
            self.next_lull = from + LULL * 6;
        }
    }

    /// Forgets the state of a switch that another controller may now change.
    pub fn leave(&mut self, switch: SwitchId) {
        for flow in self.flows.at(switch).filter(|flow| flow.first() == switch) {
            self.police.leave(flow.id, ceiling(flow, |link| self.links.capacity(link)));
        }
        self.links.leave(switch);
        self.liveness.leave(switch);
    }

    pub fn deadline(&self) -> Option<Duration> {
        let Self { tables, police, liveness, probes, peers, .. } = self;
        let timers = [
            tables.deadline(),
            police.deadline(),
            liveness.deadline(),
            probes.deadline(),
            peers.deadline(),
        ];
        timers.into_iter().flatten().chain(self.lingering.first().map(|&(at, _)| at)).min()
    }
}

/// The most that the flow could be granted.
fn ceiling(flow: &Installed, capacity: impl Fn(LinkId) -> Rate) -> Rate {
    match flow.is_background() {
        true => Rate::MAX,
        false => flow.links.iter().copied().map(capacity).fold(flow.deal.terms.peak, Rate::min),
    }
}

/// All that switches hold for a flow.
fn keys_of(flow: &Installed, setup: &Setup) -> impl Iterator<Item = (SwitchId, Key)> {
    let (id, guarded) = (flow.id, !setup.trusting);
    let matched = (guarded && flow.is_application()).then_some(Key::Match(id));
    let keys =
        move |switch| [Key::Flow(id)].into_iter().chain(matched).map(move |key| (switch, key));
    let meters = [
        (flow.first(), Key::DataMeter(id)),
        (flow.first(), Key::RmMeter(id, End::Source)),
        (flow.last(), Key::RmMeter(id, End::Destination)),
    ];
    let meters = meters.into_iter().filter(move |_| guarded);
    flow.stops.iter().flat_map(move |&(switch, _)| keys(switch)).chain(meters)
}
