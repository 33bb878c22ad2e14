//! Flows as they are in the switches: each on one route, with one id.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use tidemark_model::{Flow, Rate, SwitchId, Topology, Traffic};
use tidemark_protocols::wire::FlowId;
use tidemark_protocols::{Hop, Slot};

use super::police::Policer;
use crate::MAX_FLOWS;

/// What each switch adds to a round trip, both ways together.
const SWITCH_DELAY: Duration = Duration::from_micros(400);
/// A delivered rate is measured over at most this long.
const DELIVERY_WINDOW: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    /// On its way to the disk and the switches.
    Pending,
    Active,
    /// Its source has been told to stop. Its entries stay until then, for its last packets.
    Lingering(Duration),
}

pub(super) struct Installed {
    pub id: FlowId,
    pub flow: Flow,
    /// The source and the destination, in the layout.
    pub hosts: [usize; 2],
    pub round_trip: Duration,
    pub phase: Phase,
    /// An earlier controller installed it.
    pub inherited: bool,
    /// Whether the agent at each end has been given it.
    pub ordered: [bool; 2],
    pub policer: Policer,
    /// For each link, since when sweeps have found no RM packet of the flow.
    pub quiet_since: Vec<Option<Duration>>,
    pub silent: bool,
    pub allowed: Rate,
    /// What its application asks for.
    pub demand: Option<Rate>,
    pub problem: Option<String>,
    /// Unix times, and the bytes delivered by then.
    deliveries: VecDeque<(Duration, u64)>,
    /// The Unix time from which deliveries reflect the allowed rate.
    steady_from: Duration,
}

impl Installed {
    pub fn new(id: FlowId, flow: Flow, hosts: [usize; 2], topology: &Topology) -> Self {
        let links = &flow.route.links;
        let one_way: Duration = links.iter().map(|&link| topology.link(link).delay).sum();
        Self {
            id,
            hosts,
            round_trip: one_way * 2 + SWITCH_DELAY * (links.len() as u32 + 1),
            phase: Phase::Pending,
            inherited: false,
            ordered: [false; 2],
            policer: Policer::default(),
            quiet_since: vec![None; links.len()],
            silent: false,
            allowed: flow.terms.min,
            demand: None,
            problem: None,
            deliveries: VecDeque::new(),
            steady_from: Duration::ZERO,
            flow,
        }
    }

    pub fn slot(&self) -> Slot {
        slot_of(self.id)
    }

    /// Whether it is under way and obeys the protocol.
    pub fn is_sharing(&self) -> bool {
        self.phase == Phase::Active && !self.flow.is_background()
    }

    pub fn is_application(&self) -> bool {
        matches!(self.flow.spec.traffic, Traffic::Match(_))
    }

    pub fn hop(&self, index: usize) -> Hop {
        Hop {
            flow: self.id,
            slot: self.slot(),
            index: index as u8,
            hops: self.flow.route.links.len() as u8,
            terms: self.flow.terms,
            round_trip: self.round_trip,
        }
    }

    pub fn switches(&self, topology: &Topology) -> Vec<SwitchId> {
        let route = &self.flow.route;
        route.links.iter().map(|&link| topology.link(link).from).chain([route.last]).collect()
    }

    pub fn note_allowed(&mut self, at: Duration, rate: Rate) {
        if rate.bps().abs_diff(self.allowed.bps()) > rate.bps() / 20 {
            self.steady_from = at + self.round_trip;
        }
        self.allowed = rate;
    }

    pub fn note_delivered(&mut self, at: Duration, bytes: u64) {
        self.deliveries.push_back((at, bytes));
        let oldest = self.steady_from.max(at.saturating_sub(DELIVERY_WINDOW));
        while self.deliveries.len() > 2 && self.deliveries[0].0 < oldest {
            self.deliveries.pop_front();
        }
    }

    /// `stale` is the Unix time before which the last delivery means that traffic has stopped.
    pub fn delivered(&self, stale: Duration) -> Option<Rate> {
        let (&(from, before), &(to, after)) = (self.deliveries.front()?, self.deliveries.back()?);
        let bits = if to < stale { 0.0 } else { after.saturating_sub(before) as f64 * 8.0 };
        (to > from).then(|| Rate::from_bps((bits / (to - from).as_secs_f64()) as u64))
    }
}

/// The switch finds a flow's slot in the low bits of its id.
pub(super) fn slot_of(id: FlowId) -> Slot {
    Slot(id.0 % MAX_FLOWS as u32)
}

/// The installed flows, by slot.
pub(super) struct Slots {
    flows: Vec<Option<Box<Installed>>>,
    /// The id of each flow's current installation. One that is on its way out is not here.
    pub current: HashMap<String, FlowId>,
    /// No slot before this one is free.
    first_free: usize,
}

impl Slots {
    pub fn new() -> Self {
        Self { flows: Vec::new(), current: HashMap::new(), first_free: 0 }
    }

    /// An id for a free slot. `serial` keeps it apart from the slot's earlier ids.
    pub fn free_id(&mut self, serial: u64) -> Option<FlowId> {
        self.first_free = (self.first_free..MAX_FLOWS)
            .find(|&slot| self.flows.get(slot).is_none_or(Option::is_none))?;
        let generations = u64::from(u32::MAX) / MAX_FLOWS as u64;
        Some(FlowId(
            ((serial % generations + 1) * MAX_FLOWS as u64) as u32 + self.first_free as u32,
        ))
    }

    pub fn insert(&mut self, installed: Installed) {
        let slot = installed.slot().index();
        self.current.insert(installed.flow.spec.name.clone(), installed.id);
        if self.flows.len() <= slot {
            self.flows.resize_with(slot + 1, || None);
        }
        self.flows[slot] = Some(Box::new(installed));
    }

    pub fn remove(&mut self, id: FlowId) -> Option<Box<Installed>> {
        let slot = slot_of(id).index();
        self.first_free = self.first_free.min(slot);
        self.flows.get_mut(slot)?.take_if(|installed| installed.id == id)
    }

    pub fn in_slot(&self, slot: Slot) -> Option<&Installed> {
        self.flows.get(slot.index())?.as_deref()
    }

    pub fn get(&self, id: FlowId) -> Option<&Installed> {
        self.in_slot(slot_of(id)).filter(|installed| installed.id == id)
    }

    pub fn get_mut(&mut self, id: FlowId) -> Option<&mut Installed> {
        self.flows
            .get_mut(slot_of(id).index())?
            .as_deref_mut()
            .filter(|installed| installed.id == id)
    }

    pub fn named(&self, name: &str) -> Option<&Installed> {
        self.get(*self.current.get(name)?)
    }

    pub fn is_current(&self, installed: &Installed) -> bool {
        self.current.get(installed.flow.name()) == Some(&installed.id)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Installed> {
        self.flows.iter().filter_map(Option::as_deref)
    }

    pub fn ids_where(&self, wanted: impl Fn(&Installed) -> bool) -> Vec<FlowId> {
        self.iter().filter(|installed| wanted(installed)).map(|installed| installed.id).collect()
    }
}
