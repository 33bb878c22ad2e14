//! What the controller is told.

use std::time::Duration;

use tidemark_model::{Edit, LinkId, SwitchId};
use tidemark_protocols::message::Body;
use tidemark_protocols::wire::{FlowId, Rm};

use crate::entry::Key;
use crate::error::StoreError;
use crate::letter::{Letter, Peer};
use crate::setup::HostId;
use crate::stored::Decision;

/// The present, by two clocks.
#[derive(Clone, Copy, Debug, Default)]
pub struct Now {
    /// From any start, and never going back. Timers go by it.
    pub steady: Duration,
    /// Since 1970. The scenario goes by it, since its time runs on while no controller does.
    pub unix: Duration,
}

impl Now {
    /// For a driver with one clock.
    pub const fn at(time: Duration) -> Self {
        Self { steady: time, unix: time }
    }

    /// What the steady clock will show at a Unix time, or shows now if that has passed.
    pub(crate) fn steady_at(self, unix: Duration) -> Duration {
        self.steady + unix.saturating_sub(self.unix)
    }
}

/// Pairs a request with its reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ticket(pub u64);

#[derive(Clone, Debug)]
pub enum Event {
    /// Changes to make all or none of.
    Request(Ticket, Vec<Edit>),
    /// Lets a paused scenario begin.
    Start,
    /// The answer to [`Action::Store`](crate::Action::Store).
    Stored(Result<(), StoreError>),
    /// The next in a shared store's log, whoever made it.
    Decided(Box<Decision>),
    /// Why a shared store cannot be reached, or `None` once it can.
    StoreAway(Option<String>),
    /// The other controllers that share the network now.
    Peers(Vec<Peer>),
    Letter(Peer, Letter),
    Switch(SwitchId, SwitchEvent),
    Agent(HostId, AgentEvent),
}

#[derive(Clone, Debug)]
pub enum SwitchEvent {
    /// It runs our program, and takes us as its primary controller.
    Connected {
        /// Whether it ran the program already, so that its registers hold earlier state.
        resumed: bool,
    },
    /// The answer to [`Action::Write`](crate::Action::Write): what the switch refused, and why.
    Written(Vec<(Key, String)>),
    /// No write that is under way will be answered.
    Lost,
    Report(Packet),
}

#[derive(Clone, Debug)]
pub enum AgentEvent {
    Attached {
        /// The flows that it has an end of.
        flows: Vec<FlowId>,
        /// Whether its host has a kernel that can shape applications' traffic.
        can_shape: bool,
    },
    /// It has taken its last orders, and may be sent more.
    Ready,
    Detached,
}

/// A packet-out or a packet-in. Either may be lost.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packet {
    /// The link out of the switch that it is about, if any.
    pub link: Option<LinkId>,
    pub flow: Option<FlowId>,
    pub body: Body,
    /// An RM packet of the flow, which comes with it.
    pub rm: Option<Rm>,
}

impl Packet {
    pub fn new(link: Option<LinkId>, flow: Option<FlowId>, body: impl Into<Body>) -> Self {
        Self { link, flow, body: body.into(), rm: None }
    }
}
