//! One link's table of flows: `table_update` and φ, from Algorithms 4 and 5.

use std::collections::{BTreeMap, BTreeSet};

use rustc_hash::FxHashMap;
use tidemark_model::{Level, Rate, Terms, Weight};

use super::Marking;
use super::filling::level_filling;
use super::minimums::Minimums;
use crate::Slot;
use crate::groups::{Curve, GroupId, real};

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
    /// What the members of each outermost group take. They are in no other part of the table.
    curves: BTreeMap<GroupId, Curve>,
    /// The level at which the link holds those. It is φ if the link is full, and else the highest.
    hold: Level,
}

/// The least level at which a flow with `rate` gets less than its share.
pub(super) fn level_above(terms: &Terms, rate: Rate) -> Level {
    // Only a flow that lends can have less than its minimum, which it could have at any level.
    if rate < terms.min { Level::ZERO } else { terms.level_for(rate + Rate::from_bps(1)) }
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
        Marking::Unmarked if rate >= terms.share(level).max(terms.min) => Marking::Unmarked,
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
            curves: BTreeMap::new(),
            hold: Level::MAX,
        }
    }

    /// φ, as of the last [`table_update`](Self::table_update).
    pub fn advertised_rate(&self) -> Level {
        self.level
    }

    pub fn marking(&self, slot: Slot) -> Marking {
        self.flows.get(&slot).map_or(Marking::Absent, |&(_, marking)| marking)
    }

    pub(super) fn len(&self) -> usize {
        self.flows.len()
    }

    /// Visits the unmarked flows that get more than their minimums at `level`.
    pub(super) fn for_each_sharing(&self, level: Level, visit: impl FnMut(Slot)) {
        self.unmarked.for_each_sharing(level, visit);
    }

    pub fn set_capacity(&mut self, capacity: Rate) {
        self.capacity = capacity;
    }

    pub(super) fn hold(&self) -> Level {
        self.hold
    }

    pub(super) fn curves(&self) -> &BTreeMap<GroupId, Curve> {
        &self.curves
    }

    /// Returns whether the group had no curve before.
    pub(super) fn set_curve(&mut self, group: GroupId, curve: Curve) -> bool {
        match curve.points.is_empty() {
            true => self.curves.remove(&group).is_none(),
            false => self.curves.insert(group, curve).is_none(),
        }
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
        self.settle(|slot, _| unmarked(slot));
    }

    /// Finds the level at which the link would hold groups after a `table_update`, but takes no mark
    /// away. Curves often change again at once, and a mark takes a round trip to come back.
    pub(super) fn try_update(&mut self) {
        let (level, mut unmarked) = (self.level, Vec::new());
        self.settle(|slot, record| unmarked.push((slot, record)));
        unmarked.into_iter().for_each(|(slot, (terms, marking))| self.set(slot, terms, marking));
        self.level = level;
    }

    fn settle(&mut self, mut unmarked: impl FnMut(Slot, (Terms, Marking))) {
        loop {
            let (level, hold) = match self.curves.is_empty() {
                true => (self.calculate(self.capacity), Level::MAX),
                false => self.calculate_with_groups(),
            };
            match self.marked.last() {
                Some(&(needs, slot)) if needs > level => {
                    let record = self.flows[&slot];
                    self.set(slot, record.0, Marking::Unmarked);
                    unmarked(slot, record);
                }
                _ => return (self.level, self.hold) = (level, hold),
            }
        }
    }

    /// Algorithm 5, for flows that share `capacity`.
    fn calculate(&self, capacity: Rate) -> Level {
        if !self.unmarked.is_empty() {
            return self.unmarked.level_filling(capacity.saturating_sub(self.marked_rates));
        }
        match self.marked.last().map(|(_, slot)| self.flows[slot]) {
            Some((terms, Marking::Marked(rate))) => {
                terms.level_for((capacity + rate).saturating_sub(self.marked_rates))
            }
            _ => idle_level(capacity),
        }
    }

    /// φ, and the level at which the link holds groups.
    fn calculate_with_groups(&self) -> (Level, Level) {
        let load = |level| {
            let loads = self.curves.values().map(|curve| curve.load_at(real(level)));
            loads.fold(self.unmarked.load_at(level), |sum, one| (sum.0 + one.0, sum.1 + one.1))
        };
        let room = self.capacity.bps() as f64 - self.marked_rates.bps() as f64;
        match level_filling(room, self.hold, load) {
            // The link has room, however little, so no mark must go.
            Level::MAX => {
                let spare = Rate::from_bps((room - load(Level::MAX).0).max(1.0) as u64);
                (self.calculate(self.marked_rates + spare), Level::MAX)
            }
            hold => (hold, hold),
        }
    }
}
