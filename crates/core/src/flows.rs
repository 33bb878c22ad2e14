//! Flows as they are in the switches: each on one route, with one id, and a slot in each switch.

use std::sync::Arc;
use std::time::Duration;

use rustc_hash::FxHashMap;
use tidemark_model::{Flow, LinkId, Network, Rate, Route, SwitchId, Terms, Topology, Traffic};
use tidemark_protocols::groups::{GroupId, Lineage};
use tidemark_protocols::wire::{FlowId, Rm};
use tidemark_protocols::{Cell, Hop, Slot};

use crate::cells::Cells;
use crate::entry::{FlowEntry, Port, SwitchSlot};
use crate::error::Error;
use crate::pool::Pool;
use crate::setup::{HostId, Setup, Slots};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Phase {
    /// On its way to the switches and the disk.
    Pending,
    Active,
    /// Its source has been told to stop. Its entries stay a moment, for its last packets.
    Lingering,
}

/// The part of a flow that can change while it keeps its id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Deal {
    pub terms: Terms,
    /// What the source asks for.
    pub wanted: Terms,
    pub lends: bool,
    /// Its own group is not among what can change.
    pub lineage: Option<Lineage>,
}

impl Deal {
    pub fn of(flow: &Flow, network: &Network) -> Self {
        let (lends, mut wanted) = (network.lends(flow.name()), network.wanted(flow));
        if lends {
            (wanted.base, wanted.min) = (Rate::ZERO, Rate::ZERO);
        }
        let above = network.groups_above(network.sharing(flow.name()));
        Self { terms: flow.terms, wanted, lends, lineage: Lineage::of(above) }
    }

    pub fn group(&self) -> Option<GroupId> {
        self.lineage.map(|lineage| lineage.own)
    }
}

#[derive(Debug)]
pub struct Installed {
    pub id: FlowId,
    pub name: String,
    /// The source and the destination.
    pub hosts: [HostId; 2],
    pub links: Box<[LinkId]>,
    /// The switches of its path.
    pub(crate) stops: Box<[(SwitchId, SwitchSlot)]>,
    /// For a member of a group, one for each link.
    pub(crate) cells: Box<[Cell]>,
    pub(crate) traffic: Traffic,
    pub(crate) since: Duration,
    pub(crate) round_trip: Duration,
    pub(crate) deal: Deal,
    /// A new deal on its way to the switches and the disk. Links and agents do not know of it yet.
    pub(crate) proposed: Option<Box<Deal>>,
    pub(crate) phase: Phase,
    /// Whether it stands for its name. One that is being replaced or removed does not.
    pub(crate) current: bool,
    /// An earlier controller installed it.
    pub(crate) inherited: bool,
    /// A Unix time.
    pub(crate) starts_at: Duration,
}

impl Installed {
    pub fn is_background(&self) -> bool {
        matches!(self.traffic, Traffic::Background(_))
    }

    /// Whether it is under way and obeys the protocol.
    pub(crate) fn is_sharing(&self) -> bool {
        self.phase == Phase::Active && !self.is_background()
    }

    pub(crate) fn is_application(&self) -> bool {
        !self.is_background() && self.traffic != Traffic::Test
    }

    pub(crate) fn first(&self) -> SwitchId {
        self.stops[0].0
    }

    pub(crate) fn last(&self) -> SwitchId {
        self.stops[self.links.len()].0
    }

    pub(crate) fn index_of(&self, switch: SwitchId) -> Option<usize> {
        self.stops.iter().position(|&(other, _)| other == switch)
    }

    pub(crate) fn follows(&self, route: &Route) -> bool {
        self.first() == route.first && *self.links == *route.links
    }

    pub(crate) fn hop(&self, index: usize, slot: Slot) -> Hop {
        Hop {
            flow: self.id,
            slot,
            index: index as u8,
            hops: self.links.len() as u8,
            terms: self.deal.terms,
            round_trip: self.round_trip,
            lends: self.deal.lends,
            cell: self.cells.get(index).copied(),
            lineage: self.deal.lineage,
        }
    }

    pub(crate) fn entry(&self, index: usize) -> FlowEntry {
        let before = index.checked_sub(1).map(|before| self.links[before].reverse());
        let Deal { terms, lends, .. } = *self.proposed.as_deref().unwrap_or(&self.deal);
        FlowEntry {
            flow: self.id,
            slot: self.stops[index].1,
            ports: [
                before.map_or(Port::Host(self.hosts[0]), Port::Link),
                self.links.get(index).copied().map_or(Port::Host(self.hosts[1]), Port::Link),
            ],
            index: index as u8,
            hops: self.links.len() as u8,
            background: self.is_background(),
            terms,
            lends,
            cell: self.cells.get(index).copied(),
        }
    }
}

/// The slots of one switch, or of all switches where slots follow ids.
#[derive(Default)]
struct Shelf {
    owners: Pool<FlowId>,
    /// How many of the owners are current.
    current: usize,
}

pub(crate) struct Flows {
    topology: Arc<Topology>,
    slots: Slots,
    switch_delay: Duration,
    by_id: FxHashMap<FlowId, Box<Installed>>,
    /// The current ones.
    by_name: FxHashMap<String, FlowId>,
    shelves: Vec<Shelf>,
    cells: Cells,
    /// How many ids have been handed out. Switches outlive controllers, and must not meet one twice.
    pub issued: u64,
}

impl Flows {
    pub fn new(setup: &Setup, issued: u64) -> Self {
        Self {
            topology: setup.topology.clone(),
            slots: setup.slots,
            switch_delay: setup.switch_delay,
            by_id: FxHashMap::default(),
            by_name: FxHashMap::default(),
            shelves: setup.topology.switch_ids().map(|_| Shelf::default()).collect(),
            cells: Cells::new(setup.topology.clone()),
            issued,
        }
    }

    pub fn get(&self, id: FlowId) -> Option<&Installed> {
        self.by_id.get(&id).map(Box::as_ref)
    }

    pub fn get_mut(&mut self, id: FlowId) -> Option<&mut Installed> {
        self.by_id.get_mut(&id).map(Box::as_mut)
    }

    pub fn named(&self, name: &str) -> Option<&Installed> {
        self.get(*self.by_name.get(name)?)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Installed> {
        self.by_id.values().map(Box::as_ref)
    }

    fn shelf(&self, switch: SwitchId) -> usize {
        if self.slots.follow_ids { 0 } else { switch.index() }
    }

    /// The shelves that a flow over `switches` has a slot on.
    fn shelves_of<I>(&self, switches: I) -> impl Iterator<Item = usize> + use<I>
    where
        I: Iterator<Item = SwitchId>,
    {
        let shared = self.slots.follow_ids;
        let switches = switches.take(if shared { 1 } else { usize::MAX });
        switches.map(move |switch| if shared { 0 } else { switch.index() })
    }

    fn switches_of(&self, route: &Route) -> Vec<SwitchId> {
        route.links.iter().map(|&link| self.topology.link(link).from).chain([route.last]).collect()
    }

    /// The flows with slots in `switch`. Where slots follow ids, that is all flows.
    pub fn owners(&self, switch: SwitchId) -> &Pool<FlowId> {
        &self.shelves[self.shelf(switch)].owners
    }

    /// The flows that cross `switch`.
    pub fn at(&self, switch: SwitchId) -> impl Iterator<Item = &Installed> {
        let owners = self.owners(switch).iter().filter_map(|(_, &id)| self.get(id));
        owners.filter(move |flow| flow.index_of(switch).is_some())
    }

    /// Refuses new flows that would not fit beside the current ones.
    pub fn check_room<'a>(&self, routes: impl Iterator<Item = &'a Route>) -> Result<(), Error> {
        let (mut more, limit) = (FxHashMap::<usize, usize>::default(), self.slots.count);
        for shelf in routes.flat_map(|route| self.shelves_of(self.switches_of(route).into_iter())) {
            let more = more.entry(shelf).or_default();
            *more += 1;
            if self.shelves[shelf].current + *more > limit as usize {
                return Err(self.slots.full(&self.topology.switches()[shelf]));
            }
        }
        Ok(())
    }

    /// The flows on their way out that must go at once if `route` is to get its slots.
    pub fn in_the_way(&self, route: &Route) -> Vec<FlowId> {
        let shelves = self.shelves_of(self.switches_of(route).into_iter());
        let owners = shelves.map(|shelf| &self.shelves[shelf].owners);
        let full = owners.filter(|owners| owners.len() >= self.slots.count as usize);
        let ids = full.flat_map(Pool::iter).map(|(_, &id)| id);
        ids.filter(|&id| self.get(id).is_some_and(|flow| !flow.current)).collect()
    }

    /// A new id and free slots for a flow on `route`, unless a switch is full.
    pub fn next_place(&mut self, route: &Route) -> Option<(FlowId, Vec<SwitchSlot>)> {
        let (count, mut slots) = (self.slots.count, Vec::new());
        for switch in self.switches_of(route) {
            let shelf = self.shelf(switch);
            slots.push(SwitchSlot(self.shelves[shelf].owners.lowest_free()));
        }
        while slots.iter().all(|slot| slot.0 < count) {
            self.issued += 1;
            let id = FlowId(match self.slots.follow_ids {
                true => (self.issued % u64::from(u32::MAX / count)) as u32 * count + slots[0].0,
                false => self.issued as u32,
            });
            // Switches take 0 for no flow.
            if id.0 != 0 && !self.by_id.contains_key(&id) {
                return Some((id, slots));
            }
        }
        None
    }

    /// The flows that still have the id, or one of the slots, that another controller gave a new one.
    pub fn holders(&self, route: &Route, id: FlowId, slots: &[SwitchSlot]) -> Vec<FlowId> {
        let places = self.switches_of(route).into_iter().zip(slots);
        let owners = places.filter_map(|(switch, slot)| self.owners(switch).get(slot.0).copied());
        owners.chain([id]).filter(|&id| self.get(id).is_some_and(|flow| !flow.current)).collect()
    }

    /// The slots that another controller gave a flow, if this program can go on with them.
    pub fn old_place(
        &self,
        route: &Route,
        id: FlowId,
        stored: &[SwitchSlot],
    ) -> Option<Vec<SwitchSlot>> {
        let switches = self.switches_of(route);
        let slots = match self.slots.follow_ids || stored.is_empty() {
            true => vec![SwitchSlot(id.0 % self.slots.count); switches.len()],
            false => stored.to_vec(),
        };
        let is_free = |(&switch, slot): (&SwitchId, &SwitchSlot)| {
            slot.0 < self.slots.count && self.owners(switch).get(slot.0).is_none()
        };
        (slots.len() == switches.len() && switches.iter().zip(&slots).all(is_free)).then_some(slots)
    }

    /// Adds a pending, current flow. A member of a group gets the `old_cells`, if there are any.
    pub fn insert(
        &mut self,
        (id, slots): (FlowId, Vec<SwitchSlot>),
        flow: &Flow,
        hosts: [HostId; 2],
        network: &Network,
        old_cells: &[u32],
    ) {
        let deal = Deal::of(flow, network);
        let cells = deal.group().map(|group| self.cells.take(group, &flow.route.links, old_cells));
        let stops: Box<[_]> = self.switches_of(&flow.route).into_iter().zip(slots).collect();
        for &(switch, slot) in &stops {
            let shelf = self.shelf(switch);
            self.shelves[shelf].owners.put(slot.0, id);
        }
        let rm_bytes = Rm::default().frame_len();
        let crossing =
            |&id: &LinkId| self.topology.link(id).delay + network.capacity(id).time_for(rm_bytes);
        let one_way: Duration = flow.route.links.iter().map(crossing).sum();
        let installed = Installed {
            id,
            name: flow.spec.name.clone(),
            hosts,
            links: flow.route.links[..].into(),
            round_trip: one_way * 2 + self.switch_delay * stops.len() as u32,
            stops,
            traffic: flow.spec.traffic.clone(),
            since: flow.since,
            cells: cells.unwrap_or_default(),
            deal,
            proposed: None,
            phase: Phase::Pending,
            current: false,
            inherited: false,
            starts_at: Duration::ZERO,
        };
        self.by_id.insert(id, Box::new(installed));
        self.set_current(id, true);
    }

    pub fn set_current(&mut self, id: FlowId, current: bool) {
        let Some(flow) = self.by_id.get_mut(&id).filter(|flow| flow.current != current) else {
            return;
        };
        flow.current = current;
        let flow = &self.by_id[&id];
        for shelf in self.shelves_of(flow.stops.iter().map(|&(switch, _)| switch)) {
            let count = &mut self.shelves[shelf].current;
            *count = if current { *count + 1 } else { *count - 1 };
        }
        match current {
            true => self.by_name.insert(flow.name.clone(), id),
            false => self.by_name.remove(&flow.name),
        };
    }

    pub fn remove(&mut self, id: FlowId) -> Option<Box<Installed>> {
        self.set_current(id, false);
        let flow = self.by_id.remove(&id)?;
        if let Some(group) = flow.deal.group() {
            self.cells.release(group, &flow.links);
        }
        for &(switch, slot) in &flow.stops {
            let shelf = self.shelf(switch);
            self.shelves[shelf].owners.remove(slot.0);
        }
        Some(flow)
    }
}
