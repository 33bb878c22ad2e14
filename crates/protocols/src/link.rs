//! A link's two halves, and the messages between them.

use std::time::Duration;

use tidemark_model::{Level, Rate, Terms};

use crate::groups::{Curve, GroupId, Lineage, Note};
use crate::message::{Body, Kind};
use crate::wire::{FlowId, Rm};

/// Where a link keeps a flow's state: a small index, which a later flow may get.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Slot(pub u32);

impl Slot {
    pub const fn index(self) -> usize {
        self.0 as usize
    }
}

/// A flow at one of its links, as admitted. It is the flow's entry in the switch's `flows` table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hop {
    pub flow: FlowId,
    pub slot: Slot,
    /// 0 at the flow's first link.
    pub index: u8,
    /// How many links the flow crosses.
    pub hops: u8,
    pub terms: Terms,
    /// The flow's round trip, with empty queues. Switches do not know it.
    pub round_trip: Duration,
    /// Whether others may use its minimum while it asks for less.
    pub lends: bool,
    /// For a member of a group: where the switch keeps the φ that the group has on this link.
    pub cell: Option<Cell>,
    /// Its groups. Switches do not know them.
    pub lineage: Option<Lineage>,
}

/// A place for one group's φ on one link, among those of a switch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Cell(pub u32);

impl Hop {
    /// A flow that neither lends nor is in a group.
    pub fn plain(flow: FlowId, slot: Slot, [index, hops]: [u8; 2], terms: Terms) -> Self {
        let (round_trip, lends, cell, lineage) = Default::default();
        Self { flow, slot, index, hops, terms, round_trip, lends, cell, lineage }
    }

    /// `rate` within the flow's peak and, unless it lends, no less than its minimum.
    pub fn clamp(&self, rate: Rate) -> Rate {
        if self.lends { rate.min(self.terms.peak) } else { self.terms.clamp(rate) }
    }
}

/// A packet-out from a link's control to its data plane, or a packet-in the other way. Either may
/// be lost, but they keep their order.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub body: Body,
    /// The flow that it is about, if any. A message about a flow that is gone is dropped.
    pub slot: Option<Slot>,
    /// In a command, a packet of that flow for the link to send on, in the direction that its
    /// flags say. In a report, the packet that the data plane took off the wire.
    pub packet: Option<Rm>,
}

impl Message {
    pub fn new(slot: Option<Slot>, body: impl Into<Body>) -> Self {
        Self { body: body.into(), slot, packet: None }
    }

    /// `None` if it is of another kind.
    pub fn parse<M: Kind>(&self) -> Option<M> {
        self.body.parse()
    }
}

/// What a data plane does with an RM packet, besides rewriting it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Verdict {
    #[default]
    Pass,
    /// Passes it, and sends this to the link's control.
    Report(Body),
    /// Sends it to the link's control instead of on.
    HandOver(Body),
}

/// The twin in Rust of a protocol's `OnForward`, `OnBackward` and `OnCommand` controls in P4, for
/// one link. The simulator supplies what all P4 programs share: routing, the `hop` field,
/// the [shared messages](crate::message), and clamping a backward ER to the flow's terms at its first link.
pub trait DataPlane {
    /// A packet about to cross the link.
    fn forward(&mut self, hop: &Hop, rm: &mut Rm) -> Verdict;

    /// A packet that came back over the link.
    fn backward(&mut self, hop: &Hop, rm: &mut Rm) -> Verdict;

    /// Carries out a command, and may rewrite its packet. Returns its answer.
    fn command(&mut self, hop: Option<&Hop>, command: &mut Message) -> Option<Body>;

    /// The flow's entry has left the switch. A P4 program is not told so, but a baseline that runs
    /// in the switch with its own list of flows is.
    fn forget(&mut self, _slot: Slot) {}

    /// A packet of the flow is about to come, so its registers are best in the processor's cache.
    fn warm_up(&self, _slot: Slot) {}

    /// The advertised rate, for a protocol that computes it here.
    fn level(&self) -> Option<Level> {
        None
    }

    /// The bytes of state that the protocol needs in the switch for this link with `flows` on it.
    fn state_bytes(&self, flows: usize) -> usize;
}

/// The controller's task for one link. After any call, call [`poll_command`](Self::poll_command)
/// until it gives `None`, and again at the [`deadline`](Self::deadline).
pub trait LinkControl: Send {
    /// A flow may now use the link, or has new terms.
    fn admit(&mut self, now: Duration, hop: Hop);

    /// The flow's source has been told to stop.
    fn stop(&mut self, _now: Duration, _slot: Slot) {}

    /// The flow's entry is gone from the switch. That happens a few round trips after its source
    /// was told to stop, whether or not it did.
    fn remove(&mut self, now: Duration, slot: Slot);

    /// The flow has sent no RM packet for a long time. It stays admitted, and may come back.
    fn reclaim(&mut self, _now: Duration, _slot: Slot) {}

    /// The link's capacity, or the mean of what background traffic leaves of it, has changed.
    fn set_capacity(&mut self, now: Duration, capacity: Rate);

    /// What background traffic left of the link in the last window alone, noise and all.
    fn observe_capacity(&mut self, _now: Duration, _capacity: Rate) {}

    fn handle_report(&mut self, now: Duration, report: &Message);

    fn poll_command(&mut self, now: Duration) -> Option<Message>;

    /// The task of an outermost group has a new curve for this link.
    fn handle_curve(&mut self, _group: GroupId, _curve: Curve) {}

    /// The next note for the task of an outermost group. Any call may leave some.
    fn poll_note(&mut self) -> Option<(GroupId, Note)> {
        None
    }

    fn deadline(&self) -> Option<Duration>;

    /// The advertised rate.
    fn level(&self) -> Option<Level>;

    /// The most that the link would give the flow now, for a protocol whose controller always knows
    /// that. Policing trusts it above a grant, which may rest on what a host claimed a moment ago.
    fn share(&self, _slot: Slot) -> Option<Rate> {
        None
    }

    /// The flow's marking bit as last read back from the switch, for a protocol that has one.
    /// `None` while it may be out of date.
    fn mark(&self, _slot: Slot) -> Option<bool> {
        None
    }

    /// The bytes of state that the protocol needs in the controller for this link with `flows`.
    fn state_bytes(&self, flows: usize) -> usize;
}
