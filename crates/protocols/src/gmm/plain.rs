//! The link table as the paper keeps it: one list, read from end to end at each update.

use tidemark_model::{Level, Rate, Terms};

use super::Marking;
use super::table::{idle_level, level_above, marking_after_rm};
use crate::Slot;

#[derive(Clone, Copy, Debug)]
struct Record {
    slot: Slot,
    terms: Terms,
    marking: Marking,
    /// The level at which the flow leaves its minimum.
    corner: Level,
    /// The least level at which its mark is consistent, or zero without a mark.
    needs: Level,
}

/// The O(n) counterpart of [`LinkTable`](super::LinkTable), which tests and the benchmark hold it
/// against.
#[derive(Debug)]
pub struct PlainTable {
    capacity: Rate,
    level: Level,
    /// In order of `corner`.
    records: Vec<Record>,
}

impl PlainTable {
    pub fn new(capacity: Rate) -> Self {
        Self { capacity, level: idle_level(capacity), records: Vec::new() }
    }

    pub fn advertised_rate(&self) -> Level {
        self.level
    }

    pub fn marking(&self, slot: Slot) -> Marking {
        self.records
            .iter()
            .find(|record| record.slot == slot)
            .map_or(Marking::Absent, |record| record.marking)
    }

    pub fn set_capacity(&mut self, capacity: Rate) {
        self.capacity = capacity;
    }

    pub fn record(&mut self, slot: Slot, terms: Terms, rate: Rate) {
        self.set(slot, terms, marking_after_rm(self.marking(slot), &terms, rate, self.level));
    }

    pub fn set(&mut self, slot: Slot, terms: Terms, marking: Marking) {
        let needs = match marking {
            Marking::Marked(rate) => level_above(&terms, rate),
            _ => Level::ZERO,
        };
        let record = Record { slot, terms, marking, corner: terms.level_for(terms.min), needs };
        match self.records.iter().position(|old| old.slot == slot) {
            Some(index) if self.records[index].terms == terms && marking != Marking::Absent => {
                self.records[index] = record;
                return;
            }
            Some(index) => _ = self.records.remove(index),
            None => {}
        }
        if marking != Marking::Absent {
            let index = self
                .records
                .partition_point(|other| (other.corner, other.slot) < (record.corner, slot));
            self.records.insert(index, record);
        }
    }

    pub fn table_update(&mut self, mut unmarked: impl FnMut(Slot)) {
        loop {
            let highest = self.highest_mark();
            self.level = self.calculate(highest);
            let Some(record) = highest.filter(|record| record.needs > self.level) else { return };
            self.set(record.slot, record.terms, Marking::Unmarked);
            unmarked(record.slot);
        }
    }

    pub(crate) fn forget(&mut self, slot: Slot) {
        self.records.retain(|record| record.slot != slot);
    }

    /// Sets φ from the marks as they are.
    pub(crate) fn recalculate(&mut self) -> Level {
        self.level = self.calculate(self.highest_mark());
        self.level
    }

    /// Unmarks at once every flow whose rate and share at φ satisfy `too_high`.
    pub(crate) fn unmark_all(&mut self, too_high: impl Fn(Rate, Rate) -> bool) {
        for record in &mut self.records {
            let share = record.terms.share(self.level);
            if matches!(record.marking, Marking::Marked(rate) if too_high(rate, share)) {
                (record.marking, record.needs) = (Marking::Unmarked, Level::ZERO);
            }
        }
    }

    fn highest_mark(&self) -> Option<Record> {
        let marked = self.records.iter().filter(|record| record.marking != Marking::Unmarked);
        marked.max_by_key(|record| (record.needs, record.slot)).copied()
    }

    /// Algorithm 5, with weights.
    fn calculate(&self, highest: Option<Record>) -> Level {
        let (mut taken, mut floors, mut weight) = (Rate::ZERO, Rate::ZERO, 0);
        for Record { terms, marking, .. } in &self.records {
            if let Marking::Marked(rate) = marking {
                taken += *rate;
            } else {
                taken += terms.base;
                floors += terms.min - terms.base;
                weight += terms.weight.millionths();
            }
        }
        if weight == 0 {
            return match highest {
                Some(Record { terms, marking: Marking::Marked(rate), .. }) => {
                    terms.level_for((self.capacity + rate).saturating_sub(taken))
                }
                _ => idle_level(self.capacity),
            };
        }
        let mut remaining = self.capacity.saturating_sub(taken);
        if remaining <= floors {
            return Level::ZERO;
        }
        for Record { terms, corner, .. } in
            self.records.iter().rev().filter(|record| record.marking == Marking::Unmarked)
        {
            if Level::dividing(remaining, weight) >= *corner {
                break;
            }
            remaining -= terms.min - terms.base;
            weight -= terms.weight.millionths();
        }
        Level::dividing(remaining, weight)
    }
}
