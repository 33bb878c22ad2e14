//! One direction of a link: a transmitter with three queues in strict priority, and a delay.

use std::collections::VecDeque;
use std::time::Duration;

use tidemark_model::{Rate, Scenario};

use super::agenda::Time;
use super::{FlowIndex, RM_BYTES, nanos};

/// How long a full queue takes to drain, unless the scenario says.
const BUFFER: Duration = Duration::from_millis(100);
/// The least default buffer, so that a slow link still takes a burst.
const BUFFER_BYTES: u64 = 32 * 1024;

/// A data frame: whose it is, and which of the flow's switches it reaches next.
#[derive(Clone, Copy)]
pub struct Data {
    pub flow: FlowIndex,
    pub switch: u8,
}

pub enum Offer {
    Arrives(Time),
    Queued,
    Dropped,
}

#[derive(Default)]
pub struct Wire {
    pub down: bool,
    pub used: bool,
    pub peak_queue_bytes: u64,
    pub dropped: u64,
    /// What the switch counts: the bytes of flows' data, then of background traffic.
    pub offered_bytes: [u64; 2],
    delay: Time,
    nanos_per_byte: f64,
    /// Every data frame of a run has one size.
    frame_bytes: u64,
    frame_time: Time,
    /// For each queue.
    buffer_bytes: u64,
    /// Nothing overtakes an RM packet, so each is given its turn on arrival and counts in here.
    busy_until: Time,
    /// When the budget for RM packets, if there is one, allows the next.
    budget_from: Time,
    /// Background traffic, then flows' data.
    waiting: [VecDeque<Data>; 2],
}

impl Wire {
    pub fn new(scenario: &Scenario, capacity: Rate, delay: Duration, frame_bytes: u64) -> Self {
        let mut wire = Self { delay: nanos(delay), frame_bytes, ..Self::default() };
        wire.set_capacity(scenario, capacity);
        wire
    }

    pub fn set_capacity(&mut self, scenario: &Scenario, capacity: Rate) {
        self.nanos_per_byte = 8e9 / (capacity.bps().max(1) as f64 * (1.0 + scenario.headroom));
        self.frame_time = self.time_for(self.frame_bytes);
        self.buffer_bytes = match scenario.tuning.buffer {
            Some(buffer) => self.bytes_in(nanos(buffer)).max(self.frame_bytes),
            None => self.bytes_in(nanos(BUFFER)).max(BUFFER_BYTES),
        };
    }

    fn time_for(&self, bytes: u64) -> Time {
        (bytes as f64 * self.nanos_per_byte) as Time + 1
    }

    fn bytes_in(&self, time: Time) -> u64 {
        (time as f64 / self.nanos_per_byte) as u64
    }

    fn waiting_frames(&self) -> u64 {
        (self.waiting[0].len() + self.waiting[1].len()) as u64
    }

    /// When an RM packet reaches the far end, if it does.
    pub fn send_control(&mut self, now: Time, bytes: usize) -> Option<Time> {
        self.used = true;
        if self.down {
            return None;
        }
        if self.busy_until > now {
            let ahead = self.bytes_in(self.busy_until - now);
            if ahead > self.buffer_bytes + self.frame_bytes {
                self.dropped += 1;
                return None;
            }
            let queued = ahead + self.waiting_frames() * self.frame_bytes;
            self.peak_queue_bytes = self.peak_queue_bytes.max(queued);
        }
        self.busy_until = self.busy_until.max(now) + self.time_for(bytes as u64);
        Some(self.busy_until + self.delay)
    }

    /// Like [`send_control`](Self::send_control), for packets that have `share` of the wire to
    /// themselves and a queue without limit.
    pub fn send_on_budget(&mut self, now: Time, share: f64) -> Option<Time> {
        self.used = true;
        let (start, sending) = (self.budget_from.max(now), self.time_for(RM_BYTES as u64));
        self.budget_from = start + (sending as f64 / share) as Time;
        (!self.down).then_some(start + sending + self.delay)
    }

    #[inline]
    pub fn offer(&mut self, now: Time, data: Data, background: bool) -> Offer {
        self.used = true;
        if self.down {
            return Offer::Dropped;
        }
        if self.busy_until <= now && self.waiting_frames() == 0 {
            return Offer::Arrives(self.transmit(now));
        }
        let queue = &mut self.waiting[usize::from(!background)];
        if (queue.len() as u64 + 1) * self.frame_bytes > self.buffer_bytes {
            self.dropped += 1;
            return Offer::Dropped;
        }
        queue.push_back(data);
        self.peak_queue_bytes = self.peak_queue_bytes.max(self.waiting_frames() * self.frame_bytes);
        Offer::Queued
    }

    fn transmit(&mut self, now: Time) -> Time {
        self.busy_until = now + self.frame_time;
        self.busy_until + self.delay
    }

    /// Starts the next waiting frame if the transmitter is free, and says when it arrives.
    #[inline]
    pub fn serve(&mut self, now: Time) -> Option<(Time, Data)> {
        if self.busy_until > now {
            return None;
        }
        let data = self.waiting.iter_mut().find_map(VecDeque::pop_front)?;
        Some((self.transmit(now), data))
    }

    /// When to [`serve`](Self::serve) next.
    pub fn next_turn(&self) -> Option<Time> {
        (self.waiting_frames() > 0).then_some(self.busy_until)
    }

    /// Whether the frame that was just queued is the only one.
    pub fn has_one_waiting(&self) -> bool {
        self.waiting_frames() == 1
    }
}
