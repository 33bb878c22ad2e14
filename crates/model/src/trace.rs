//! What was seen during a run, on any kind of network.

use std::time::Duration;

use crate::{Level, LinkId, Rate, Step};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Trace {
    /// When the run ended.
    pub end: Duration,
    /// The changes that were made, at the times when they took effect.
    pub steps: Vec<Step>,
    /// One for each name.
    pub flows: Vec<FlowTrace>,
    /// The links that carried something.
    pub links: Vec<LinkTrace>,
    /// RM packets, counted once for each link that they crossed.
    pub control_packets: u64,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct FlowTrace {
    pub name: String,
    /// The source's allowed rate, at its start and at each change.
    pub allowed: Vec<(Duration, Rate)>,
    /// The bytes that the receiver had counted, at the arrival of some of the packets. Empty
    /// when no data was sent.
    pub delivered: Vec<(Duration, u64)>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct LinkTrace {
    pub link: LinkId,
    /// The advertised rate at each change.
    pub level: Vec<(Duration, Level)>,
    pub peak_queue_bytes: u64,
    /// Packets that found the queue full.
    pub dropped: u64,
}
