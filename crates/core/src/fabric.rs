//! What is in force: the flows in the switches, the links and the agents.
//!
//! A change is first proposed, which only the switches' tables see. It is then either taken back, or
//! activated, which tells the links and the agents. A flow's life is the same everywhere: pending,
//! active, lingering for its last packets, and retired.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use tidemark_model::{Flow, LinkId, Network, Rate, SwitchId};
use tidemark_protocols::run_ahead_time;
use tidemark_protocols::wire::FlowId;

use crate::action::{Action, FlowOrder, News, Outbox, Started};
use crate::agents::Agents;
use crate::entry::{End, Entry, Key, SwitchSlot};
use crate::error::Error;
use crate::event::Now;
use crate::flows::{Deal, Flows, Installed, Phase};
use crate::groups::Groups;
use crate::links::Links;
use crate::liveness::Liveness;
use crate::matching::{Matching, check_match, select};
use crate::pacing::Pacing;
use crate::peers::Peers;
use crate::police::Police;
use crate::probes::Probes;
use crate::routes::Routes;
use crate::setup::{HostId, Setup};
use crate::stored::{Decision, Record, Saved, StoredFlow};
use crate::tables::{Due, Tables};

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

    fn install(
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

    /// Puts the proposal in force. New sources start at the Unix time `starts_at`.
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
                    (flow.phase, flow.starts_at) = (Phase::Active, starts_at);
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
            self.police.set_pace(now.steady_at(starts_at), flow.id, self.pacing.of(flow));
        }
    }

    fn start(&mut self, now: Now, id: FlowId, out: &mut Outbox) {
        let Some(flow @ &Installed { hosts, round_trip, .. }) = self.flows.get(id) else { return };
        if !flow.is_background() {
            self.groups.admit(now.steady, flow, None);
            self.links.admit(now.steady, flow);
            self.pacing.count(flow, true);
        }
        self.liveness.add(flow);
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
        self.liveness.remove(id);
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
