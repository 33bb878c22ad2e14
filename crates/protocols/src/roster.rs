//! What a link that iterates needs to know about its flows.

use std::time::Duration;

use rustc_hash::FxHashMap;
use tidemark_model::{Level, Rate, Weight};

use crate::{Hop, Slot};

/// What a link without flows offers: a quarter of itself, since an iteration that starts from below
/// fills no queue.
pub(crate) fn idle_level(capacity: Rate) -> Level {
    Level::dividing(capacity, 4 * Weight::ONE.millionths())
}

/// The weights and round trips of the flows that a link has admitted. It holds no rates.
#[derive(Default)]
pub(crate) struct Roster {
    flows: FxHashMap<Slot, (Weight, Duration)>,
}

impl Roster {
    pub const BYTES_PER_FLOW: usize = 2 * 8;

    pub fn admit(&mut self, hop: &Hop) {
        self.flows.insert(hop.slot, (hop.terms.weight, hop.round_trip));
    }

    pub fn remove(&mut self, slot: Slot) {
        self.flows.remove(&slot);
    }

    pub fn len(&self) -> usize {
        self.flows.len()
    }

    pub fn is_empty(&self) -> bool {
        self.flows.is_empty()
    }

    /// In millionths.
    pub fn total_weight(&self) -> u64 {
        self.flows.values().map(|(weight, _)| weight.millionths()).sum()
    }

    /// The level at which even the lightest flow may take all of `capacity`. The papers, which have
    /// no weights below 1, stop at the capacity itself.
    pub fn ceiling(&self, capacity: Rate) -> Level {
        let lightest = self.flows.values().map(|&(weight, _)| weight).min();
        Level::dividing(capacity, lightest.unwrap_or_default().millionths())
    }

    pub fn round_trips(&self) -> impl Iterator<Item = Duration> {
        self.flows.values().map(|&(_, round_trip)| round_trip)
    }

    pub fn longest_round_trip(&self) -> Duration {
        self.round_trips().max().unwrap_or_default()
    }
}
