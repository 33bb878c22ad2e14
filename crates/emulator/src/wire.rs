//! One direction of a link: a rate, a delay, and a finite queue for each class of traffic.

use std::collections::VecDeque;
use std::time::Duration;

use tidemark_model::Rate;

/// A queue holds at least this many frames, however slow the wire.
const FEWEST_FRAMES: usize = 4;
/// RM packets get room for a burst from many flows, whatever the buffer for data.
const EXPRESS_QUEUE_BYTES: usize = 256 * 1024;

/// The first four have queues, which are served in this order. Switches mark the class in the DSCP field.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Class {
    Background,
    Flow,
    Ack,
    Other,
    Probe,
    Control,
}

impl Class {
    /// See `p4/include/headers.p4`. No switch passes on a host's probe, or its choice of DSCP.
    pub fn of(frame: &[u8]) -> Self {
        match frame.get(12..16) {
            Some([0x88, 0xb5, ..]) => Self::Probe,
            Some([0x08, 0x00, _, service]) => match service >> 2 {
                48 => Self::Control,
                40 => Self::Background,
                32 => Self::Flow,
                16 => Self::Ack,
                _ => Self::Other,
            },
            _ => Self::Other,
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

#[derive(Debug, Default)]
struct Queue {
    frames: VecDeque<Vec<u8>>,
    bytes: usize,
}

#[derive(Debug)]
pub(crate) struct Wire {
    rate: Rate,
    delay: Duration,
    /// How long a full queue takes to drain.
    buffer: Duration,
    cut: bool,
    queues: [Queue; 4],
    /// When the frame that is being sent will have left.
    free_at: Duration,
    /// With their times of arrival.
    in_flight: VecDeque<(Duration, Vec<u8>)>,
    /// The same two, for RM packets and probes.
    express_free_at: Duration,
    express: VecDeque<(Duration, Vec<u8>)>,
    pub counters: Counters,
}

impl Wire {
    pub fn new(rate: Rate, delay: Duration, buffer: Duration) -> Self {
        Self {
            rate,
            delay,
            buffer,
            cut: false,
            queues: Default::default(),
            free_at: Duration::ZERO,
            in_flight: VecDeque::new(),
            express_free_at: Duration::ZERO,
            express: VecDeque::new(),
            counters: Counters::default(),
        }
    }

    pub fn set(&mut self, now: Duration, rate: Rate, cut: bool) {
        self.advance(now);
        (self.rate, self.cut) = (rate, cut);
        if cut {
            self.queues = Default::default();
            self.in_flight.clear();
            self.express.clear();
        }
    }

    pub fn push(&mut self, now: Duration, class: Class, frame: &[u8]) {
        self.advance(now);
        if self.cut {
            return;
        }
        self.free_at = self.free_at.max(now);
        if let Class::Probe | Class::Control = class {
            return self.push_express(now, class, frame);
        }
        let room = (self.rate.bps() as f64 / 8.0 * self.buffer.as_secs_f64()) as usize;
        let queue = &mut self.queues[class as usize];
        if queue.bytes + frame.len() > room && queue.frames.len() >= FEWEST_FRAMES {
            self.counters.dropped += u64::from(class == Class::Flow);
            return;
        }
        queue.frames.push_back(frame.to_vec());
        queue.bytes += frame.len();
        self.advance(now);
        self.counters.peak_queue_bytes =
            self.counters.peak_queue_bytes.max(self.queues[Class::Flow as usize].bytes as u64);
    }

    /// These interrupt a data frame, as with Ethernet's frame preemption. The next one waits for the
    /// time that they took.
    fn push_express(&mut self, now: Duration, class: Class, frame: &[u8]) {
        let start = self.express_free_at.max(now);
        if start - now <= self.rate.time_for(EXPRESS_QUEUE_BYTES) {
            let time = self.rate.time_for(frame.len());
            (self.express_free_at, self.free_at) = (start + time, self.free_at + time);
            self.express.push_back((self.express_free_at + self.delay, frame.to_vec()));
            self.counters.control_packets += u64::from(class == Class::Control);
        }
    }

    /// A frame that has arrived by `now`.
    pub fn pop(&mut self, now: Duration) -> Option<Vec<u8>> {
        self.advance(now);
        let mut lanes = [&mut self.express, &mut self.in_flight].into_iter();
        lanes
            .find_map(|lane| lane.pop_front_if(|(arrives, _)| *arrives <= now))
            .map(|(_, frame)| frame)
    }

    /// When the next frame arrives, or a queued one could.
    pub fn deadline(&self) -> Option<Duration> {
        let queued = self
            .queues
            .iter()
            .any(|queue| !queue.frames.is_empty())
            .then(|| self.free_at + self.delay);
        [&self.express, &self.in_flight]
            .iter()
            .filter_map(|lane| Some(lane.front()?.0))
            .chain(queued)
            .min()
    }

    /// Starts every frame that would have started by `now`. The times do not depend on when this
    /// is called, so a thread that wakes late costs the wire no capacity.
    fn advance(&mut self, now: Duration) {
        while self.free_at <= now {
            let Some((queue, frame)) = self
                .queues
                .iter_mut()
                .find_map(|queue| queue.frames.pop_front().map(|frame| (queue, frame)))
            else {
                return;
            };
            queue.bytes -= frame.len();
            self.free_at += self.rate.time_for(frame.len());
            self.in_flight.push_back((self.free_at + self.delay, frame));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);

    /// 1,000 bytes take 1 ms, and then 5 ms to arrive. The queue holds 10 such frames.
    fn wire() -> Wire {
        Wire::new(Rate::from_bps(8_000_000), 5 * MS, 10 * MS)
    }

    /// The time in ms and the first byte of everything that arrives.
    fn arrivals(wire: &mut Wire) -> Vec<(u128, u8)> {
        let mut arrived = Vec::new();
        while let Some(at) = wire.deadline() {
            arrived.extend(wire.pop(at).map(|frame| (at.as_millis(), frame[0])));
        }
        arrived
    }

    #[test]
    fn frames_take_their_transmission_time_and_the_delay() {
        let mut wire = wire();
        wire.push(Duration::ZERO, Class::Flow, &[1; 1000]);
        wire.push(Duration::ZERO, Class::Flow, &[2; 1000]);
        wire.push(4 * MS, Class::Flow, &[3; 1000]);
        assert_eq!(wire.pop(5 * MS), None);
        assert_eq!(arrivals(&mut wire), [(6, 1), (7, 2), (10, 3)]);
    }

    #[test]
    fn a_higher_class_goes_next_and_control_goes_at_once() {
        let mut wire = wire();
        for (class, byte) in
            [(Class::Other, 1), (Class::Other, 2), (Class::Flow, 3), (Class::Control, 4)]
        {
            wire.push(Duration::ZERO, class, &[byte; 1000]);
        }
        assert_eq!(arrivals(&mut wire), [(6, 4), (6, 1), (8, 3), (9, 2)]);
    }

    #[test]
    fn a_full_queue_drops() {
        let mut wire = wire();
        (0..20).for_each(|_| wire.push(Duration::ZERO, Class::Flow, &[0; 1000]));
        assert_eq!(
            (arrivals(&mut wire).len(), wire.counters.dropped, wire.counters.peak_queue_bytes),
            (11, 9, 10_000)
        );
    }

    #[test]
    fn a_cut_wire_carries_nothing() {
        let mut wire = wire();
        wire.push(Duration::ZERO, Class::Flow, &[1; 1000]);
        wire.set(MS, Rate::from_bps(8_000_000), true);
        wire.push(MS, Class::Probe, &[2; 60]);
        assert_eq!(arrivals(&mut wire), []);
    }
}
