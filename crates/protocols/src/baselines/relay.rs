//! The controller's part in a baseline that runs wholly in the switch.

use std::time::Duration;

use tidemark_model::{Level, Rate};

use crate::{Hop, LinkControl, LinkSetup, Message, Op, Slot};

/// Command: `[capacity]`. The answer is the same.
pub const CAPACITY: Op = Op(16);
/// Command: `[slot]`. The flow there is gone, whether or not it said so.
pub const FORGET: Op = Op(17);
/// Command: a tick of the timer. The answer is the time until the next, in nanoseconds.
pub const ROUND: Op = Op(18);

const PATIENCE: Duration = Duration::from_millis(20);

/// Tells the switch its capacity and its departed flows, and stands in for its timer.
pub struct Relay {
    capacity: Rate,
    /// When the capacity is next sent, until the switch has answered.
    send_at: Option<Duration>,
    gone: Vec<Slot>,
    /// For a protocol with rounds: when this one began, and its length.
    round: Option<(Duration, Duration)>,
}

impl Relay {
    pub fn new(setup: &LinkSetup) -> Self {
        Self { capacity: setup.capacity, send_at: Some(setup.now), gone: Vec::new(), round: None }
    }

    pub fn with_rounds(setup: &LinkSetup) -> Self {
        Self { round: Some((setup.now, PATIENCE)), ..Self::new(setup) }
    }
}

impl LinkControl for Relay {
    fn admit(&mut self, _now: Duration, hop: Hop) {
        self.gone.retain(|&slot| slot != hop.slot);
        if let Some((_, length)) = &mut self.round {
            *length = hop.round_trip.max(*length);
        }
    }

    fn remove(&mut self, _now: Duration, slot: Slot) {
        self.gone.push(slot);
    }

    fn reclaim(&mut self, now: Duration, slot: Slot) {
        self.remove(now, slot);
    }

    fn set_capacity(&mut self, now: Duration, capacity: Rate) {
        (self.capacity, self.send_at) = (capacity, Some(now));
    }

    fn handle_report(&mut self, _now: Duration, report: &Message) {
        match (report.op, report.values[0], &mut self.round) {
            (CAPACITY, bps, _) if bps == self.capacity.bps() => self.send_at = None,
            (ROUND, nanos @ 1.., Some((_, length))) => *length = Duration::from_nanos(nanos),
            _ => {}
        }
    }

    fn poll_command(&mut self, now: Duration) -> Option<Message> {
        let command = |op, value| Some(Message::new(op, None, [value, 0, 0]));
        if self.send_at.is_some_and(|at| at <= now) {
            self.send_at = Some(now + PATIENCE);
            return command(CAPACITY, self.capacity.bps());
        }
        if let Some(slot) = self.gone.pop() {
            return command(FORGET, slot.0.into());
        }
        let (began, _) = self.round.as_mut().filter(|(began, length)| *began + *length <= now)?;
        *began = now;
        command(ROUND, 0)
    }

    fn deadline(&self) -> Option<Duration> {
        self.round.map(|(began, length)| began + length).into_iter().chain(self.send_at).min()
    }

    fn level(&self) -> Option<Level> {
        None
    }

    fn state_bytes(&self, _flows: usize) -> usize {
        0
    }
}
