//! What was seen during a run, on any kind of network.

use std::time::Duration;

use crate::timeline::Supplement;
use crate::{Event, Level, LinkId, Rate, Step};

/// Everything that was seen during a run. Make one from a [`Trace`], and fill in the rest.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Recording {
    /// The changes, the allowed rates, and what was delivered.
    pub trace: Trace,
    /// For each of [`Trace::flows`], the rate that its source sent at or was shaped to, at its
    /// start and at each change. That is below the allowed rate while the source holds back an
    /// increase. Empty if it was not recorded.
    pub sending: Vec<Vec<(Duration, Rate)>>,
    /// Whether sources are known to have sent data. A simulation may carry RM packets alone.
    pub data_packets: bool,
    /// What went wrong with the network itself, such as a switch that could not keep up.
    pub warnings: Vec<String>,
    supplement: Supplement,
}

impl Recording {
    /// All that happened, in order: the trace's steps, with what they cannot say.
    pub fn timeline(&self) -> impl Iterator<Item = Event> {
        self.supplement.merge(&self.trace.steps)
    }

    /// Replaces the trace's steps and all else that happened. `timeline` is put in order of time.
    pub fn set_timeline(&mut self, mut timeline: Vec<Event>) {
        timeline.sort_by_key(|event| event.at);
        (self.trace.steps, self.supplement) = Supplement::split(timeline);
    }

    /// Whether the trace's steps say all that happened.
    pub fn is_plain(&self) -> bool {
        self.supplement.is_empty()
    }
}

impl From<Trace> for Recording {
    fn from(trace: Trace) -> Self {
        Self { trace, ..Self::default() }
    }
}

/// The changes that were made in a run, and the rates that followed.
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

/// One flow's rates over a run. Each list is in order of time.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct FlowTrace {
    /// The flow's name. A name that was used again has one trace for all its flows.
    pub name: String,
    /// The source's allowed rate, at its start and at each change.
    pub allowed: Vec<(Duration, Rate)>,
    /// The bytes that the receiver had counted, at the arrival of some of the packets. Empty
    /// when no data was sent.
    pub delivered: Vec<(Duration, u64)>,
}

/// What happened on one direction of a link during a run.
#[derive(Clone, Debug, PartialEq)]
pub struct LinkTrace {
    /// Which link it is.
    pub link: LinkId,
    /// The advertised rate at each change.
    pub level: Vec<(Duration, Level)>,
    /// The most bytes that waited to be sent at one time.
    pub peak_queue_bytes: u64,
    /// Packets that found the queue full.
    pub dropped: u64,
}
