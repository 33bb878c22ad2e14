//! The controller's part in a baseline that runs wholly in the switch.

use std::time::Duration;

use tidemark_model::{Level, Rate};

use crate::{Hop, LinkControl, LinkSetup, Message, Slot, messages};

messages! {
    /// Command. The answer is the same.
    pub struct Capacity = 16 { capacity: Rate }

    /// Command: the flow has fallen silent.
    pub struct Forget = 17 {}

    /// Command: a tick of the timer. It is answered by [`NextTick`].
    pub struct Tick = 18 {}

    pub struct NextTick = 18 { after: Duration }
}

const PATIENCE: Duration = Duration::from_millis(20);

/// Tells the switch its capacity and its silent flows, and stands in for its timer.
pub struct Relay {
    capacity: Rate,
    /// When the capacity is next sent, until the switch has answered.
    send_at: Option<Duration>,
    silent: Vec<Slot>,
    /// For a protocol with rounds: when this one began, and its length.
    round: Option<(Duration, Duration)>,
}

impl Relay {
    pub fn new(setup: &LinkSetup) -> Self {
        Self { capacity: setup.capacity, send_at: Some(setup.now), silent: Vec::new(), round: None }
    }

    pub fn with_rounds(setup: &LinkSetup) -> Self {
        Self { round: Some((setup.now, PATIENCE)), ..Self::new(setup) }
    }
}

impl LinkControl for Relay {
    fn admit(&mut self, _now: Duration, hop: Hop) {
        if let Some((_, length)) = &mut self.round {
            *length = hop.round_trip.max(*length);
        }
    }

    fn remove(&mut self, _now: Duration, slot: Slot) {
        self.silent.retain(|&other| other != slot);
    }

    fn reclaim(&mut self, _now: Duration, slot: Slot) {
        self.silent.push(slot);
    }

    fn set_capacity(&mut self, now: Duration, capacity: Rate) {
        (self.capacity, self.send_at) = (capacity, Some(now));
    }

    fn handle_report(&mut self, _now: Duration, report: &Message) {
        if report.parse() == Some(Capacity { capacity: self.capacity }) {
            self.send_at = None;
        } else if let (Some(NextTick { after }), Some(round)) = (report.parse(), &mut self.round) {
            round.1 = after;
        }
    }

    fn poll_command(&mut self, now: Duration) -> Option<Message> {
        if self.send_at.is_some_and(|at| at <= now) {
            self.send_at = Some(now + PATIENCE);
            return Some(Message::new(None, Capacity { capacity: self.capacity }));
        }
        if let Some(slot) = self.silent.pop() {
            return Some(Message::new(Some(slot), Forget {}));
        }
        let (began, _) = self.round.as_mut().filter(|(began, length)| *began + *length <= now)?;
        *began = now;
        Some(Message::new(None, Tick {}))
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
