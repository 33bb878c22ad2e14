//! Which flow a link tells of its φ next, and how soon.

use std::collections::BTreeSet;
use std::time::Duration;

use tidemark_model::Rate;

use crate::wire::{HEADERS_LEN, offset};
use crate::{Slot, SwitchSpeed};

/// The flows that are owed a notice. They take turns by slot, so however often φ moves, all have
/// heard of its last value one round later.
#[derive(Default)]
pub(super) struct Notices {
    owed: BTreeSet<Slot>,
    /// Whose turn is next.
    turn: Slot,
    /// How many were owed when the last round began.
    round_len: usize,
}

impl Notices {
    pub fn is_empty(&self) -> bool {
        self.owed.is_empty()
    }

    pub fn insert(&mut self, slot: Slot) {
        self.owed.insert(slot);
    }

    pub fn remove(&mut self, slot: Slot) {
        self.owed.remove(&slot);
    }

    pub fn pop(&mut self) -> Option<Slot> {
        let slot = *self.owed.range(self.turn..).next().or(self.owed.first())?;
        self.owed.remove(&slot);
        self.turn = Slot(slot.0 + 1);
        Some(slot)
    }

    /// Half a round is sent before the next begins, which bounds the cost of walking the flows.
    pub fn has_room_for_round(&self) -> bool {
        self.owed.len() <= self.round_len / 2 + 8
    }

    pub fn begin_round(&mut self) {
        self.round_len = self.owed.len();
    }
}

/// The flows that get their last notice once more. In a crowd, a source that missed it would
/// otherwise keep a wrong rate until its next regular packet, many seconds later.
#[derive(Default)]
pub(super) struct Repeats {
    owed: BTreeSet<Slot>,
    from: Duration,
}

impl Repeats {
    /// They wait until the link has sent no new notice for this long.
    const PAUSE: Duration = Duration::from_millis(200);

    pub fn note_notice(&mut self, now: Duration, slot: Slot) {
        self.owed.insert(slot);
        self.from = now + Self::PAUSE;
    }

    pub fn remove(&mut self, slot: Slot) {
        self.owed.remove(&slot);
    }

    pub fn pop(&mut self, now: Duration) -> Option<Slot> {
        if now >= self.from { self.owed.pop_first() } else { None }
    }

    pub fn deadline(&self) -> Option<Duration> {
        (!self.owed.is_empty()).then_some(self.from)
    }
}

/// The switch's time that a link may take for what can wait: notices and audits.
pub(super) struct Credit {
    speed: SwitchSpeed,
    /// What a notice takes of a link like this one.
    wire_time: Duration,
    /// When all that was sent so far will have been paid for.
    paid_at: Duration,
    rush_until: Duration,
}

impl Credit {
    /// While flows keep joining a crowd, any φ that the link announces is soon outdated, and the
    /// switch is busy with the newcomers. Everything then costs this many times more.
    const RUSH_FACTOR: u32 = 20;
    /// A rush is over when no flow has joined for this long.
    const RUSH_PAUSE: Duration = Duration::from_millis(100);

    pub fn new(speed: SwitchSpeed, capacity: Rate) -> Self {
        let (wire_time, paid_at, rush_until) = Default::default();
        let mut credit = Self { speed, wire_time, paid_at, rush_until };
        credit.set_capacity(capacity);
        credit
    }

    pub fn set_capacity(&mut self, capacity: Rate) {
        // A link that has next to nothing left must not hold up its notices for long.
        self.wire_time =
            capacity.time_for(HEADERS_LEN + offset::NAME).min(Duration::from_millis(1));
    }

    pub fn note_newcomer(&mut self, now: Duration) {
        self.rush_until = now + Self::RUSH_PAUSE;
    }

    pub fn ready_at(&self) -> Duration {
        self.paid_at.saturating_sub(self.speed.command_time() * self.speed.burst())
    }

    /// For a command and the packet that answers it.
    pub fn spend(&mut self, now: Duration) {
        self.pay(now, self.speed.command_time() * 2);
    }

    /// A notice that gets no answer is not slowed by the source's waiting for its own packets, so
    /// it must keep to the pace of the links that it crosses.
    pub fn spend_unanswered(&mut self, now: Duration, crosses_links: bool) {
        let on_wire = if crosses_links { self.wire_time } else { Duration::ZERO };
        self.pay(now, self.speed.command_time().max(on_wire));
    }

    fn pay(&mut self, now: Duration, cost: Duration) {
        let factor = if now < self.rush_until { Self::RUSH_FACTOR } else { 1 };
        self.paid_at = self.paid_at.max(now) + cost * factor;
    }
}
