//! One link's sets R and F, and what the paper's RouterLink task concludes from them.
//!
//! No step reads all flows: each touches only those whose state it changes.

use std::collections::BTreeSet;
use std::mem;

use tidemark_model::{Level, Rate, Terms};

use super::channel::Up;
use super::filling::{Filling, Fine, fine, fine_rate_at};
use crate::Slot;

/// All but the first two are idle, and have a list. The last is F, and the rest are R.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Place {
    Absent,
    /// In or before a probe cycle.
    Waiting,
    /// At B.
    Level,
    /// At B, and told that this is its bottleneck.
    Told,
    /// At a B that has since risen. It is owed an Update.
    Outgrown,
    /// Below B, at a level set elsewhere that may not be final.
    Pending,
    /// Below B, at a final level.
    Elsewhere,
}

impl Place {
    const LISTS: usize = 5;

    fn list(self) -> Option<usize> {
        (self as usize).checked_sub(Self::Level as usize)
    }

    fn shares(self) -> bool {
        !matches!(self, Self::Absent | Self::Elsewhere)
    }
}

#[derive(Clone, Copy, Debug)]
struct Entry {
    terms: Terms,
    /// λ, if the flow is idle.
    level: Level,
    place: Place,
}

type List = BTreeSet<(Level, Slot)>;

#[derive(Debug)]
pub(super) struct Table {
    capacity: Rate,
    entries: Vec<Entry>,
    /// B, as of the last [`settle`](Self::settle).
    level: Level,
    /// R.
    sharing: Filling,
    sharers: usize,
    /// The sum of the rates in F. Were each rounded down, a thousand of them would leave 500 bit/s
    /// too much to the few flows in R.
    taken: Fine,
    lists: [List; Place::LISTS],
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
            taken: 0,
            lists: Default::default(),
            moved: false,
        }
    }

    /// B. It is [`Level::MAX`] while R is empty.
    pub fn level(&self) -> Level {
        self.level
    }

    pub fn spare(&self) -> Rate {
        Rate::from_bps((self.room() >> 32) as u64)
    }

    /// What F leaves for R.
    fn room(&self) -> Fine {
        fine(self.capacity).saturating_sub(self.taken)
    }

    pub fn terms(&self, slot: Slot) -> &Terms {
        &self.entries[slot.index()].terms
    }

    pub fn is_idle(&self, slot: Slot) -> bool {
        self.place(slot).list().is_some()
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
        let present = self.place(slot) != Place::Absent;
        self.leave(slot);
        self.entries[slot.index()] = absent;
        if present {
            self.wait(slot);
        }
    }

    /// The flow joins, or starts a probe cycle.
    pub fn wait(&mut self, slot: Slot) {
        self.put(slot, Place::Waiting);
    }

    /// An Update for an idle flow has passed. One in F stays there until its Probe comes.
    pub fn expect_probe(&mut self, slot: Slot) {
        if self.place(slot).shares() {
            self.wait(slot);
        }
    }

    pub fn leave(&mut self, slot: Slot) {
        self.put(slot, Place::Absent);
    }

    /// A waiting flow's probe cycle has ended at `level`, which is at most B.
    pub fn rest(&mut self, slot: Slot, level: Level, set_here: bool) {
        self.entries[slot.index()].level = level;
        let below = if set_here { Place::Outgrown } else { Place::Pending };
        self.put(slot, if level == self.level { Place::Level } else { below });
    }

    /// The flow has found its bottleneck. Returns false if that is no longer so, in which case it
    /// has been or will be sent an Update.
    pub fn set_bottleneck(&mut self, slot: Slot) -> bool {
        if self.place(slot) == Place::Pending {
            self.put(slot, Place::Elsewhere);
        }
        matches!(self.place(slot), Place::Level | Place::Told | Place::Elsewhere)
    }

    /// Brings B up to date, and says which flows must be sent Update or Bottleneck.
    pub fn settle(&mut self, mut tell: impl FnMut(Slot, Up, Level)) {
        if self.moved {
            self.process_new_restricted();
            for (level, slot) in self.reached() {
                let place = self.place(slot);
                if level == self.level && place != Place::Outgrown {
                    self.put(slot, Place::Level);
                } else if level < self.level {
                    self.put(slot, Place::Outgrown);
                } else {
                    self.wait(slot);
                    tell(slot, Up::Update, self.level);
                }
            }
        }
        // The paper sends these Updates at once, and so at every step by which B rises. B will rise
        // again while a lower flow is pending, and the lowest flow of all never has to wait.
        while let Some(&(level, slot)) = self.list(Place::Outgrown).first()
            && self.list(Place::Pending).first().is_none_or(|&(lowest, _)| level <= lowest)
        {
            self.wait(slot);
            tell(slot, Up::Update, self.level);
        }
        if self.list(Place::Level).len() + self.list(Place::Told).len() == self.sharers {
            while let Some(&(_, slot)) = self.list(Place::Level).first() {
                self.put(slot, Place::Told);
                tell(slot, Up::Bottleneck, self.level);
            }
        }
    }

    /// Recomputes B, and takes the flows that are no longer below it back into R, highest first.
    fn process_new_restricted(&mut self) {
        while mem::take(&mut self.moved) {
            self.level = self.sharing.level(self.room());
            if let Some(&(level, slot)) = self.list(Place::Elsewhere).last()
                && level >= self.level
            {
                self.put(slot, Place::Pending);
            }
        }
    }

    /// The flows in R that a new B has left in the wrong list.
    fn reached(&self) -> Vec<(Level, Slot)> {
        let mut flows = Vec::new();
        for list in [Place::Level, Place::Told].map(|place| self.list(place)) {
            if list.first().is_some_and(|&(level, _)| level != self.level) {
                flows.extend(list);
            }
        }
        for list in [Place::Outgrown, Place::Pending].map(|place| self.list(place)) {
            if list.last().is_some_and(|&(level, _)| level >= self.level) {
                flows.extend(list.range((self.level, Slot(0))..));
            }
        }
        flows
    }

    fn place(&self, slot: Slot) -> Place {
        self.entries[slot.index()].place
    }

    fn list(&self, place: Place) -> &List {
        &self.lists[place as usize - Place::Level as usize]
    }

    /// Moves the flow between the lists and the sums.
    fn put(&mut self, slot: Slot, place: Place) {
        let entry = &mut self.entries[slot.index()];
        let (old, key) = (mem::replace(&mut entry.place, place), (entry.level, slot));
        if let Some(list) = old.list() {
            self.lists[list].remove(&key);
        }
        if let Some(list) = place.list() {
            self.lists[list].insert(key);
        }
        if old.shares() && place.shares() {
            return;
        }
        if old.shares() {
            self.sharing.remove(&entry.terms);
            self.sharers -= 1;
        } else if old == Place::Elsewhere {
            self.taken -= fine_rate_at(&entry.terms, entry.level);
        }
        if place.shares() {
            self.sharing.insert(&entry.terms);
            self.sharers += 1;
        } else if place == Place::Elsewhere {
            self.taken += fine_rate_at(&entry.terms, entry.level);
        }
        self.moved = true;
    }
}
