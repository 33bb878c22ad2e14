//! The controller's part: it gives the switch C and, after a flow has gone, a head count, so that
//! the switch does not wait for a flow whose END never came. It computes no rate.

use std::time::Duration;

use rustc_hash::FxHashSet;
use tidemark_model::{Level, Rate};

use super::{Configure, Configured, Returned, advertised_rate};
use crate::{Hop, LinkControl, LinkSetup, Message, Slot};

/// Between tries of a write that has had no answer.
const RETRY: Duration = Duration::from_millis(20);
/// Between repeats of one that has. Their answers keep the advertised rate on display fresh.
const REFRESH: Duration = Duration::from_millis(100);

/// The wait for the sums to be rid of flows that have gone.
#[derive(Clone, Copy)]
struct Purge {
    last_round: Option<u32>,
    /// The first answer only sets `last_round`, and the round then under way may have heard a flow
    /// before it went. The one after is clean.
    news_needed: u8,
}

impl Purge {
    const START: Self = Self { last_round: None, news_needed: 3 };

    fn after(self, round: u32) -> Option<Self> {
        let news_needed = self.news_needed - u8::from(self.last_round != Some(round));
        (news_needed > 0).then_some(Self { last_round: Some(round), news_needed })
    }
}

pub(super) struct Control {
    capacity: Rate,
    /// Admitted, and not known to be silent.
    alive: FxHashSet<Slot>,
    purge: Option<Purge>,
    /// Numbers the contents of the command, to tell which one an answer is to.
    serial: u32,
    answered: bool,
    next_send: Option<Duration>,
    level: Option<Level>,
}

impl Control {
    pub fn new(setup: &LinkSetup) -> Self {
        Self {
            capacity: setup.capacity,
            alive: FxHashSet::default(),
            purge: setup.resumed.then_some(Purge::START),
            serial: 0,
            answered: false,
            next_send: Some(setup.now),
            level: None,
        }
    }

    fn rewrite(&mut self, now: Duration) {
        self.serial = self.serial.wrapping_add(1);
        self.answered = false;
        self.next_send = Some(now);
    }

    fn count(&mut self, now: Duration, slot: Slot) {
        if self.alive.insert(slot) && self.purge.is_some() {
            self.rewrite(now);
        }
        self.next_send.get_or_insert(now + REFRESH);
    }
}

impl LinkControl for Control {
    fn admit(&mut self, now: Duration, hop: Hop) {
        self.count(now, hop.slot);
    }

    fn remove(&mut self, now: Duration, slot: Slot) {
        self.alive.remove(&slot);
        self.purge = Some(Purge::START);
        self.rewrite(now);
    }

    fn reclaim(&mut self, now: Duration, slot: Slot) {
        self.remove(now, slot);
    }

    fn set_capacity(&mut self, now: Duration, capacity: Rate) {
        self.capacity = capacity;
        self.rewrite(now);
    }

    fn handle_report(&mut self, now: Duration, report: &Message) {
        if let (Some(Returned {}), Some(slot)) = (report.parse(), report.slot) {
            self.count(now, slot);
        } else if let Some(Configured { room, weight, stamp }) = report.parse()
            && stamp.serial == self.serial
        {
            self.level = Some(advertised_rate(room, weight));
            self.answered = true;
            self.purge = self.purge.and_then(|purge| purge.after(stamp.round));
            let busy = self.purge.is_some() || !self.alive.is_empty();
            self.next_send = busy.then_some(now + REFRESH);
        }
    }

    fn poll_command(&mut self, now: Duration) -> Option<Message> {
        self.next_send.filter(|&at| at <= now)?;
        self.next_send = Some(now + if self.answered { REFRESH } else { RETRY });
        let alive = if self.purge.is_some() { self.alive.len() as u64 } else { u64::MAX };
        Some(Message::new(
            None,
            Configure { capacity: self.capacity, alive, serial: self.serial.into() },
        ))
    }

    fn deadline(&self) -> Option<Duration> {
        self.next_send
    }

    fn level(&self) -> Option<Level> {
        self.level
    }

    fn state_bytes(&self, flows: usize) -> usize {
        8 + flows.div_ceil(8)
    }
}
