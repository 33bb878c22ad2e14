//! One link's table of flows: `table_update` and φ, from Algorithms 4 and 5.

use std::collections::BTreeSet;

use rustc_hash::FxHashMap;
use tidemark_model::{Level, Rate, Terms, Weight};

use super::Marking;
use super::minimums::Minimums;
use crate::Slot;

/// A link's table, in which an update takes amortized O(log n): each unmarking is paid for by an
/// earlier marking.
#[derive(Debug)]
pub struct LinkTable {
    capacity: Rate,
    level: Level,
    flows: FxHashMap<Slot, (Terms, Marking)>,
    /// Ordered by the least level at which the mark is consistent.
    marked: BTreeSet<(Level, Slot)>,
    marked_rates: Rate,
    unmarked: Minimums,
}

/// The least level at which a flow with `rate` gets less than its share.
pub(super) fn level_above(terms: &Terms, rate: Rate) -> Level {
    terms.level_for(rate + Rate::from_bps(1))
}

/// φ with no flows is the capacity.
pub(super) fn idle_level(capacity: Rate) -> Level {
    Level::dividing(capacity, Weight::ONE.millionths())
}

/// The marking that a forward RM packet with `rate` gives a flow that has `marking`. A new flow
/// starts unmarked.
pub(super) fn marking_after_rm(
    marking: Marking,
    terms: &Terms,
    rate: Rate,
    level: Level,
) -> Marking {
    match marking {
        Marking::Absent => Marking::Unmarked,
        Marking::Unmarked if rate >= terms.share(level) => Marking::Unmarked,
        _ => Marking::Marked(rate),
    }
}

impl LinkTable {
    pub fn new(capacity: Rate) -> Self {
        Self {
            capacity,
            level: idle_level(capacity),
            flows: FxHashMap::default(),
            marked: BTreeSet::new(),
            marked_rates: Rate::ZERO,
            unmarked: Minimums::default(),
        }
    }

    /// φ, as of the last [`table_update`](Self::table_update).
    pub fn advertised_rate(&self) -> Level {
        self.level
    }

    pub fn marking(&self, slot: Slot) -> Marking {
        self.flows.get(&slot).map_or(Marking::Absent, |&(_, marking)| marking)
    }

    /// Visits the unmarked flows that get more than their minimums at `level`.
    pub(super) fn for_each_sharing(&self, level: Level, visit: impl FnMut(Slot)) {
        self.unmarked.for_each_sharing(level, visit);
    }

    pub fn set_capacity(&mut self, capacity: Rate) {
        self.capacity = capacity;
    }

    /// Records a forward RM packet.
    pub fn record(&mut self, slot: Slot, terms: Terms, rate: Rate) {
        self.set(slot, terms, marking_after_rm(self.marking(slot), &terms, rate, self.level));
    }

    pub fn set(&mut self, slot: Slot, terms: Terms, marking: Marking) {
        let old = match marking {
            Marking::Absent => self.flows.remove(&slot),
            _ => self.flows.insert(slot, (terms, marking)),
        };
        match old {
            Some(old) if old == (terms, marking) => return,
            Some((terms, Marking::Marked(rate))) => {
                self.marked.remove(&(level_above(&terms, rate), slot));
                self.marked_rates -= rate;
            }
            Some((terms, _)) => self.unmarked.remove(slot, &terms),
            None => {}
        }
        match marking {
            Marking::Absent => {}
            Marking::Unmarked => self.unmarked.insert(slot, &terms),
            Marking::Marked(rate) => {
                self.marked.insert((level_above(&terms, rate), slot));
                self.marked_rates += rate;
            }
        }
    }

    /// Recomputes φ, and tells `unmarked` of each flow that loses its mark.
    ///
    /// The paper unmarks at once every flow at or above φ. After an overshoot φ is 0, so that takes
    /// the marks of flows that had converged, and the link can cycle for ever. This unmarks one
    /// flow at a time, the highest rate per weight first, until the marking is consistent.
    pub fn table_update(&mut self, mut unmarked: impl FnMut(Slot)) {
        loop {
            self.level = self.calculate();
            match self.marked.last() {
                Some(&(needs, slot)) if needs > self.level => {
                    self.set(slot, self.flows[&slot].0, Marking::Unmarked);
                    unmarked(slot);
                }
                _ => return,
            }
        }
    }

    /// Algorithm 5.
    fn calculate(&self) -> Level {
        if !self.unmarked.is_empty() {
            return self.unmarked.level_filling(self.capacity.saturating_sub(self.marked_rates));
        }
        match self.marked.last().map(|(_, slot)| self.flows[slot]) {
            Some((terms, Marking::Marked(rate))) => {
                terms.level_for((self.capacity + rate).saturating_sub(self.marked_rates))
            }
            _ => idle_level(self.capacity),
        }
    }
}
