//! One direction of a link: a rate, a delay, and a finite queue for each class of traffic. It reads
//! no clock and holds nothing in flight, so the emulator and the simulator both use it.
//!
//! This crate is internal to Tidemark, and its Rust interface may change in any release.

use std::collections::VecDeque;
use std::time::Duration;

use tidemark_model::{Link, Rate, Scenario};

/// Nanoseconds, from any start.
pub type Time = u64;

/// How long a full queue takes to drain, unless the scenario says.
const BUFFER: Duration = Duration::from_millis(30);
/// A queue holds at least this many frames, however slow the wire.
const FEWEST_FRAMES: usize = 4;
/// RM packets get room for a burst from many flows, however short the queues for data.
const EXPRESS_BYTES: usize = 256 * 1024;

/// The queues, in the order in which they are served.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Background,
    Flow,
    Ack,
    Other,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Offer<F> {
    /// The wire was free, and the frame reaches the far end then.
    Arrives(Time, F),
    /// It comes out of [`Wire::serve`] later.
    Queued,
    Dropped,
}

#[derive(Debug)]
struct Queue<F> {
    frames: VecDeque<(usize, F)>,
    bytes: usize,
}

/// A wire for frames of type `F`.
#[derive(Debug)]
pub struct Wire<F> {
    speedup: f64,
    nanos_per_byte: f64,
    delay: Time,
    buffer: Time,
    cut: bool,
    /// When the frame that is being sent will have left.
    free_at: Time,
    express_free_at: Time,
    waiting: usize,
    queues: [Queue<F>; 4],
    /// The most that waited of flows' data.
    pub peak_queue_bytes: u64,
    /// Flows' packets that found their queue full.
    pub dropped: u64,
}

impl<F> Wire<F> {
    /// It is the scenario's `headroom` faster than the link's capacity.
    pub fn new(scenario: &Scenario, link: &Link) -> Self {
        let mut wire = Self {
            speedup: 1.0 + scenario.headroom,
            nanos_per_byte: 0.0,
            delay: link.delay.as_nanos() as Time,
            buffer: scenario.tuning.buffer.unwrap_or(BUFFER).as_nanos() as Time,
            cut: false,
            free_at: 0,
            express_free_at: 0,
            waiting: 0,
            queues: std::array::from_fn(|_| Queue { frames: VecDeque::new(), bytes: 0 }),
            peak_queue_bytes: 0,
            dropped: 0,
        };
        wire.set(link.capacity, false);
        wire
    }

    /// A wire that is cut loses what waits for it.
    pub fn set(&mut self, capacity: Rate, cut: bool) {
        self.nanos_per_byte = 8e9 / (capacity.bps().max(1) as f64 * self.speedup);
        self.cut = cut;
        if cut {
            self.waiting = 0;
            self.queues.iter_mut().for_each(|it| *it = Queue { frames: VecDeque::new(), bytes: 0 });
        }
    }

    /// How long `bytes` take to send.
    pub fn time_for(&self, bytes: usize) -> Time {
        (bytes as f64 * self.nanos_per_byte).ceil() as Time
    }

    /// When a frame that starts to leave at `start` reaches the far end, unless the wire is cut.
    pub fn arrival(&self, start: Time, bytes: usize) -> Option<Time> {
        (!self.cut).then(|| start + self.time_for(bytes) + self.delay)
    }

    /// Sends an RM packet or a probe, and says when it arrives. These interrupt a data frame, as with
    /// Ethernet's frame preemption, and the next one waits for the time that they took.
    pub fn express(&mut self, now: Time, bytes: usize) -> Option<Time> {
        let start = self.express_free_at.max(now);
        if start - now > self.buffer && start - now > self.time_for(EXPRESS_BYTES) {
            self.dropped += 1;
            return None;
        }
        let (arrival, time) = (self.arrival(start, bytes)?, self.time_for(bytes));
        (self.express_free_at, self.free_at) = (start + time, self.free_at.max(now) + time);
        Some(arrival)
    }

    /// What was due by `now` must have been [served](Self::serve).
    #[inline]
    pub fn offer(&mut self, now: Time, class: Class, bytes: usize, frame: F) -> Offer<F> {
        if self.cut {
            return Offer::Dropped;
        }
        if self.free_at <= now && self.waiting == 0 {
            self.free_at = now + self.time_for(bytes);
            return Offer::Arrives(self.free_at + self.delay, frame);
        }
        let room = (self.buffer as f64 / self.nanos_per_byte) as usize;
        let queue = &mut self.queues[class as usize];
        if queue.bytes + bytes > room && queue.frames.len() >= FEWEST_FRAMES {
            self.dropped += u64::from(class == Class::Flow);
            return Offer::Dropped;
        }
        queue.frames.push_back((bytes, frame));
        queue.bytes += bytes;
        self.waiting += 1;
        let of_flows = self.queues[Class::Flow as usize].bytes;
        self.peak_queue_bytes = self.peak_queue_bytes.max(of_flows as u64);
        Offer::Queued
    }

    /// Starts the next waiting frame if its turn has come, and says when it arrives. That does not
    /// depend on `now`, so a caller that is late costs the wire no capacity.
    #[inline]
    pub fn serve(&mut self, now: Time) -> Option<(Time, F)> {
        self.next_turn().filter(|&turn| turn <= now)?;
        let queue = self.queues.iter_mut().find(|queue| !queue.frames.is_empty())?;
        let (bytes, frame) = queue.frames.pop_front()?;
        queue.bytes -= bytes;
        self.waiting -= 1;
        self.free_at += self.time_for(bytes);
        Some((self.free_at + self.delay, frame))
    }

    /// When to [`serve`](Self::serve) next.
    pub fn next_turn(&self) -> Option<Time> {
        (self.waiting > 0).then_some(self.free_at)
    }

    /// How many frames wait.
    pub fn waiting(&self) -> usize {
        self.waiting
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Time = 1_000_000;

    /// 1,000 bytes take 1 ms, and then 5 ms to arrive. A queue holds 10 such frames.
    fn wire() -> Wire<u8> {
        let text = "headroom = 0\ntuning = {buffer = '10ms'}
                    link = [{between = ['a', 'b'], capacity = '8Mbps', delay = '5ms'}]";
        let scenario = Scenario::parse(text).unwrap();
        Wire::new(&scenario, &scenario.topology.links()[0])
    }

    fn served(wire: &mut Wire<u8>) -> Vec<(Time, u8)> {
        std::iter::from_fn(|| wire.serve(Time::MAX)).map(|(at, frame)| (at / MS, frame)).collect()
    }

    #[test]
    fn frames_take_their_transmission_time_and_the_delay() {
        let mut wire = wire();
        assert_eq!(wire.offer(0, Class::Flow, 1000, 1), Offer::Arrives(6 * MS, 1));
        assert_eq!(wire.offer(0, Class::Flow, 1000, 2), Offer::Queued);
        assert_eq!((wire.serve(MS - 1), served(&mut wire)), (None, vec![(7, 2)]));
        assert_eq!(wire.offer(4 * MS, Class::Flow, 1000, 3), Offer::Arrives(10 * MS, 3));
    }

    #[test]
    fn a_higher_class_goes_next_and_control_goes_at_once() {
        let mut wire = wire();
        for (class, frame) in [(Class::Other, 1), (Class::Other, 2), (Class::Flow, 3)] {
            wire.offer(0, class, 1000, frame);
        }
        assert_eq!(wire.express(0, 1000), Some(6 * MS));
        assert_eq!(served(&mut wire), [(8, 3), (9, 2)]);
    }

    #[test]
    fn a_full_queue_drops() {
        let mut wire = wire();
        (0..20).for_each(|frame| _ = wire.offer(0, Class::Flow, 1000, frame));
        assert_eq!((served(&mut wire).len(), wire.dropped, wire.peak_queue_bytes), (10, 9, 10_000));
    }

    #[test]
    fn a_cut_wire_carries_nothing() {
        let mut wire = wire();
        (0..2).for_each(|frame| _ = wire.offer(0, Class::Flow, 1000, frame));
        wire.set(Rate::from_bps(8_000_000), true);
        assert_eq!((wire.express(MS, 60), served(&mut wire)), (None, vec![]));
    }
}
