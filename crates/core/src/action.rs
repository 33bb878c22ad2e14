//! What the controller asks its driver to do.

use std::collections::VecDeque;
use std::time::Duration;

use tidemark_model::{Edit, Level, LinkId, Rate, SwitchId, Terms, Traffic};
use tidemark_protocols::Pace;
use tidemark_protocols::wire::FlowId;

use crate::entry::{End, SwitchSlot, Write};
use crate::error::Error;
use crate::event::{Packet, Ticket};
use crate::letter::Letter;
use crate::matching::Claim;
use crate::setup::HostId;
use crate::stored::{Decision, StoredLink};

#[derive(Clone, Debug)]
pub enum Action {
    Command(SwitchId, Packet),
    /// To be answered by [`SwitchEvent::Written`](crate::SwitchEvent::Written).
    Write(SwitchId, Write),
    /// To be made durable all or none, and answered by [`Event::Stored`](crate::Event::Stored).
    Store(Decision),
    /// For all the other controllers.
    Letter(Letter),
    /// To be answered by [`AgentEvent::Ready`](crate::AgentEvent::Ready).
    Orders(HostId, Orders),
    Reply(Ticket, Result<(), Error>),
    News(News),
    /// The controller no longer knows what the store holds. Only a new one can find out.
    Halt(Error),
}

#[derive(Clone, Debug, Default)]
pub struct Orders {
    /// `flows` is all that the agent should have.
    pub complete: bool,
    /// New flows, and flows with new terms or a new pace.
    pub flows: Vec<FlowOrder>,
    /// Sources signal their end.
    pub stop: Vec<FlowId>,
    /// The switches have forgotten these.
    pub forget: Vec<FlowId>,
}

/// One end of a flow.
#[derive(Clone, Debug)]
pub struct FlowOrder {
    pub flow: FlowId,
    pub name: String,
    pub end: End,
    pub peer: HostId,
    /// What the source asks for. One that lends has no minimum here: it gets that by asking.
    pub terms: Terms,
    pub lends: bool,
    pub hops: u8,
    pub round_trip: Duration,
    pub pace: Pace,
    pub traffic: Traffic,
    /// For the source of an application's flow.
    pub claim: Option<Claim>,
    /// How fast an application may run ahead of its grant.
    pub spare: Rate,
    /// The Unix time at which the source starts.
    pub starts_at: Duration,
    /// The Unix time at which the flow was added, which a background pattern counts from.
    pub since: Duration,
}

/// What people may want to know. Listings and reports are made from this, away from the link loop.
#[derive(Clone, Debug)]
pub enum News {
    /// The scenario began at this Unix time.
    Began(Duration),
    /// The changes that follow are those of the decision with this number.
    Decided(u64),
    /// A change is in force. It was admitted `at` a Unix time, when the scenario had run for `time`.
    Changed {
        at: Duration,
        time: Duration,
        change: Box<Edit>,
    },
    /// A step of the scenario, planned for this time, could not be made.
    Skipped(Duration, Error),
    /// For both directions. `cut` means that somebody took it down, and not that it has failed.
    Wire {
        link: LinkId,
        capacity: Rate,
        cut: bool,
    },
    Started(Box<Started>),
    /// Its source has been told to stop.
    Stopped(FlowId),
    /// It has left the switches.
    Retired(FlowId),
    Silent(FlowId, bool),
    /// The bytes of the flow that its last switch has delivered so far.
    Delivered(FlowId, u64),
    Level(LinkId, Level),
    SwitchReady(SwitchId, bool),
    /// What a switch keeps refusing to hold, or `None` once it holds all that it should.
    SwitchRefuses(SwitchId, Option<String>),
    /// From a command to the report that answered it.
    Latency(Duration),
    /// Why a shared store cannot be reached, or `None` once it can.
    StoreAway(Option<String>),
    Warning(String),
}

impl News {
    pub(crate) fn wire(link: StoredLink) -> Self {
        Self::Wire { link: link.link, capacity: link.capacity, cut: link.is_cut() }
    }
}

/// A flow is under way on one route.
#[derive(Clone, Debug)]
pub struct Started {
    pub flow: FlowId,
    pub name: String,
    pub hosts: [HostId; 2],
    pub round_trip: Duration,
    /// Its first switch, and its slot there.
    pub policed_at: (SwitchId, SwitchSlot),
}

/// Actions that the driver has yet to take.
#[derive(Default)]
pub(crate) struct Outbox(VecDeque<Action>);

impl Outbox {
    pub fn push(&mut self, action: Action) {
        self.0.push_back(action);
    }

    pub fn pop(&mut self) -> Option<Action> {
        self.0.pop_front()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn command(&mut self, switch: SwitchId, packet: Packet) {
        self.push(Action::Command(switch, packet));
    }

    pub fn tell(&mut self, news: News) {
        self.push(Action::News(news));
    }
}
