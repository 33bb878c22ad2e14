//! What a switch holds, in the controller's terms. The driver turns it into P4Runtime.

use serde::{Deserialize, Serialize};
use tidemark_model::{LinkId, Terms};
use tidemark_protocols::Cell;
use tidemark_protocols::wire::FlowId;

use crate::matching::Claim;
use crate::setup::HostId;

/// A flow's place in one switch's registers and meters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SwitchSlot(pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum End {
    Source,
    Destination,
}

impl End {
    pub const BOTH: [Self; 2] = [Self::Source, Self::Destination];
}

/// A port of a switch, by what it leads to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Port {
    Link(LinkId),
    Host(HostId),
}

/// Names an [`Entry`] of the same kind on one switch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Key {
    Flow(FlowId),
    Match(FlowId),
    DataMeter(FlowId),
    RmMeter(FlowId, End),
    Route(HostId),
    Trunk(LinkId),
    /// What the switch held when it was connected, and no other key has claimed. It has no entry.
    Leftovers,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Entry {
    Flow(FlowEntry),
    /// Which of an application's packets are the flow's.
    Match(FlowId, Claim),
    /// In bytes.
    DataMeter(SwitchSlot, Limit),
    /// In packets.
    RmMeter(SwitchSlot, End, Limit),
    /// The way to a host, for traffic that belongs to no flow.
    Route(HostId, Port),
    /// A port that leads to another switch.
    Trunk(LinkId),
}

/// A flow at one of its switches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FlowEntry {
    pub flow: FlowId,
    pub slot: SwitchSlot,
    /// Towards the source, and towards the destination.
    pub ports: [Port; 2],
    /// 0 at the first switch, and `hops` at the last.
    pub index: u8,
    pub hops: u8,
    pub background: bool,
    pub terms: Terms,
    pub lends: bool,
    /// For a member of a group, at any switch but its last.
    pub cell: Option<Cell>,
}

/// A meter's setting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limit {
    pub per_second: u64,
    pub burst: u64,
    /// This much beyond the burst still passes, at the lowest priority.
    pub excess: u64,
}

/// Changes to one switch, where `None` removes. A switch has one write at a time, and writing twice
/// does no harm.
pub type Write = Vec<(Key, Option<Entry>)>;
