//! Real frames on a [`Wire`]: which queue each belongs in, and those that are on their way.

use std::collections::VecDeque;
use std::time::Duration;

use tidemark_model::{Link, Rate, Scenario};
use tidemark_wire::{self as wire, Offer, Time, Wire};

/// Switches mark it in the DSCP field.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Class {
    Queued(wire::Class),
    Probe,
    Control,
}

impl Class {
    /// See `p4/include/headers.p4`. No switch passes on a host's probe, or its choice of DSCP.
    pub fn of(frame: &[u8]) -> Self {
        let dscp = match frame.get(12..16) {
            Some([0x88, 0xb5, ..]) => return Self::Probe,
            Some(&[0x08, 0x00, _, service]) => service >> 2,
            Some(&[0x86, 0xdd, first, second]) => (first & 0x0f) << 2 | second >> 6,
            _ => 0,
        };
        match dscp {
            48 => Self::Control,
            40 => Self::Queued(wire::Class::Background),
            32 => Self::Queued(wire::Class::Flow),
            16 => Self::Queued(wire::Class::Ack),
            _ => Self::Queued(wire::Class::Other),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Counters {
    /// Of flows' data.
    pub peak_queue_bytes: u64,
    pub dropped: u64,
    pub control_packets: u64,
}

#[derive(Debug)]
pub(crate) struct Line {
    wire: Wire<Vec<u8>>,
    delay: Duration,
    /// RM packets and probes, and then the rest, with their times of arrival.
    in_flight: [VecDeque<(Time, Vec<u8>)>; 2],
    control_packets: u64,
}

impl Line {
    pub fn new(scenario: &Scenario, link: &Link) -> Self {
        let wire = Wire::new(scenario, link);
        Self { wire, delay: link.delay, in_flight: Default::default(), control_packets: 0 }
    }

    pub fn set(&mut self, now: Duration, capacity: Rate, cut: bool) {
        self.advance(now);
        self.wire.set(capacity, cut);
        if cut {
            self.in_flight = Default::default();
        }
    }

    pub fn push(&mut self, now: Duration, class: Class, frame: &[u8]) {
        let now = self.advance(now);
        if let Class::Queued(class) = class {
            if let Offer::Arrives(at, frame) =
                self.wire.offer(now, class, frame.len(), frame.to_vec())
            {
                self.in_flight[1].push_back((at, frame));
            }
        } else if let Some(at) = self.wire.express(now, frame.len()) {
            self.in_flight[0].push_back((at, frame.to_vec()));
            self.control_packets += u64::from(class == Class::Control);
        }
    }

    /// A frame that has arrived by `now`.
    pub fn pop(&mut self, now: Duration) -> Option<Vec<u8>> {
        let now = self.advance(now);
        let arrived =
            self.in_flight.iter_mut().find_map(|it| it.pop_front_if(|(at, _)| *at <= now));
        arrived.map(|(_, frame)| frame)
    }

    /// When the next frame arrives, or a queued one could.
    pub fn deadline(&self) -> Option<Duration> {
        let queued = self.wire.next_turn().map(|turn| Duration::from_nanos(turn) + self.delay);
        let arrivals = self.in_flight.iter().filter_map(|lane| Some(lane.front()?.0));
        arrivals.map(Duration::from_nanos).chain(queued).min()
    }

    pub fn counters(&self) -> Counters {
        let Wire { peak_queue_bytes, dropped, .. } = self.wire;
        Counters { peak_queue_bytes, dropped, control_packets: self.control_packets }
    }

    /// Starts every frame that would have started by `now`, and returns that as the wire counts it.
    fn advance(&mut self, now: Duration) -> Time {
        let now = now.as_nanos() as Time;
        self.in_flight[1].extend(std::iter::from_fn(|| self.wire.serve(now)));
        now
    }
}
