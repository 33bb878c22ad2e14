//! One link's sets R and F, and what the paper's RouterLink task concludes from them.
//!
//! No step reads all flows: each touches only those whose state it changes.

use std::collections::BTreeSet;
use std::mem;

use tidemark_model::{Level, Rate, Terms};

use super::channel::Up;
use super::filling::Filling;
use crate::Slot;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Place {
    Absent,
    /// In R, in or before a probe cycle.
    Waiting,
    /// In R, at a level of B or less.
    Idle,
    /// In F: idle, and known to be restricted elsewhere to a level below B.
    Elsewhere,
}

#[derive(Clone, Copy, Debug)]
struct Entry {
    terms: Terms,
    /// λ, unless the flow is absent or waiting.
    level: Level,
    place: Place,
}

#[derive(Debug)]
pub(super) struct Table {
    capacity: Rate,
    entries: Vec<Entry>,
    /// B, as of the last [`settle`](Self::settle).
    level: Level,
    /// R.
    sharing: Filling,
    sharers: usize,
    /// The sum of the rates in F.
    taken: Rate,
    /// Every idle flow is in one of these three: below B, at B, or at B and told so.
    below: BTreeSet<(Level, Slot)>,
    at_level: BTreeSet<Slot>,
    told: BTreeSet<Slot>,
    /// Whether B may be out of date.
    moved: bool,
}

impl Table {
    pub const ENTRY_BYTES: usize = size_of::<Entry>() + size_of::<(Level, Slot)>();

    pub fn new(capacity: Rate) -> Self {
        Self {
            capacity,
            entries: Vec::new(),
            level: Level::MAX,
            sharing: Filling::default(),
            sharers: 0,
            taken: Rate::ZERO,
            below: BTreeSet::new(),
            at_level: BTreeSet::new(),
            told: BTreeSet::new(),
            moved: false,
        }
    }

    /// B. It is [`Level::MAX`] while R is empty.
    pub fn level(&self) -> Level {
        self.level
    }

    pub fn spare(&self) -> Rate {
        self.capacity.saturating_sub(self.taken)
    }

    pub fn terms(&self, slot: Slot) -> &Terms {
        &self.entries[slot.index()].terms
    }

    pub fn is_idle(&self, slot: Slot) -> bool {
        matches!(self.entries[slot.index()].place, Place::Idle | Place::Elsewhere)
    }

    pub fn set_capacity(&mut self, capacity: Rate) {
        (self.capacity, self.moved) = (capacity, true);
    }

    /// Makes room for a flow, or changes its terms, after which it must probe again.
    pub fn set_terms(&mut self, slot: Slot, terms: Terms) {
        let absent = Entry { terms, level: Level::ZERO, place: Place::Absent };
        if self.entries.len() <= slot.index() {
            self.entries.resize(slot.index() + 1, absent);
        }
        let present = self.entries[slot.index()].place != Place::Absent;
        self.leave(slot);
        self.entries[slot.index()] = absent;
        if present {
            self.wait(slot);
        }
    }

    /// The flow joins, or starts a probe cycle.
    pub fn wait(&mut self, slot: Slot) {
        self.unlist(slot);
        self.put(slot, Place::Waiting);
    }

    /// An Update for an idle flow has passed. One in F stays there until its Probe comes.
    pub fn expect_probe(&mut self, slot: Slot) {
        if self.entries[slot.index()].place == Place::Idle {
            self.wait(slot);
        }
    }

    pub fn leave(&mut self, slot: Slot) {
        self.unlist(slot);
        self.put(slot, Place::Absent);
    }

    /// A waiting flow's probe cycle has ended at `level`, which is at most B.
    pub fn rest(&mut self, slot: Slot, level: Level) {
        self.entries[slot.index()].level = level;
        self.put(slot, Place::Idle);
        if level == self.level {
            self.at_level.insert(slot);
        } else {
            self.below.insert((level, slot));
        }
    }

    /// An idle flow has found its bottleneck.
    pub fn set_bottleneck(&mut self, slot: Slot) {
        if self.entries[slot.index()].level < self.level {
            self.put(slot, Place::Elsewhere);
        }
    }

    /// Brings B up to date, and says which flows must be sent Update or Bottleneck.
    pub fn settle(&mut self, mut tell: impl FnMut(Slot, Up, Level)) {
        if self.moved {
            let old = self.level;
            let reached = self.process_new_restricted();
            if self.level != old {
                for slot in
                    mem::take(&mut self.at_level).into_iter().chain(mem::take(&mut self.told))
                {
                    self.put(slot, Place::Waiting);
                    tell(slot, Up::Update, self.level);
                }
            }
            for (level, slot) in reached {
                if level == self.level {
                    self.at_level.insert(slot);
                } else {
                    self.put(slot, Place::Waiting);
                    tell(slot, Up::Update, self.level);
                }
            }
            self.moved = false;
        }
        if self.at_level.len() + self.told.len() == self.sharers {
            while let Some(slot) = self.at_level.pop_first() {
                self.told.insert(slot);
                tell(slot, Up::Bottleneck, self.level);
            }
        }
    }

    /// Recomputes B, and takes the flows that are no longer below it back into R, highest first.
    fn process_new_restricted(&mut self) -> Vec<(Level, Slot)> {
        let mut reached = Vec::new();
        loop {
            if mem::take(&mut self.moved) {
                self.level = self.sharing.level(self.spare());
            }
            match self.below.last() {
                Some(&(level, slot)) if level >= self.level => {
                    reached.extend(self.below.pop_last());
                    self.put(slot, Place::Idle);
                }
                _ => return reached,
            }
        }
    }

    fn unlist(&mut self, slot: Slot) {
        if self.is_idle(slot) {
            let level = self.entries[slot.index()].level;
            if level < self.level {
                self.below.remove(&(level, slot));
            } else if !self.at_level.remove(&slot) {
                self.told.remove(&slot);
            }
        }
    }

    /// Moves the flow between the sums.
    fn put(&mut self, slot: Slot, place: Place) {
        let entry = &mut self.entries[slot.index()];
        match (mem::replace(&mut entry.place, place), place) {
            (Place::Waiting | Place::Idle, Place::Waiting | Place::Idle) => return,
            (Place::Waiting | Place::Idle, _) => {
                self.sharing.remove(&entry.terms);
                self.sharers -= 1;
            }
            (Place::Elsewhere, _) => self.taken -= entry.terms.rate_at(entry.level),
            (Place::Absent, _) => {}
        }
        match place {
            Place::Waiting | Place::Idle => {
                self.sharing.insert(&entry.terms);
                self.sharers += 1;
            }
            Place::Elsewhere => self.taken += entry.terms.rate_at(entry.level),
            Place::Absent => {}
        }
        self.moved = true;
    }
}
