//! Asking flows' last switches how many bytes they have delivered.
//!
//! No agent counts an application's bytes, nor those of a source that has fallen silent. Each
//! question costs BMv2 as much as two data packets, so flows that send nothing take turns.

use std::collections::{BTreeMap, BTreeSet};

use rustc_hash::FxHashMap;
use tidemark_model::Rate;
use tidemark_protocols::message::Sample;
use tidemark_protocols::wire::FlowId;

use crate::action::{News, Outbox};
use crate::event::Packet;
use crate::flows::{Flows, Installed};

/// How many resting flows one round asks about.
const TURNS: usize = 16;
/// An application rests once its count has stood still for this many rounds.
const ROUNDS_TO_REST: u8 = 5;

#[derive(Default)]
pub(crate) struct Deliveries {
    /// Each one's last count.
    applications: FxHashMap<FlowId, u64>,
    /// Applications that every round asks about, with the rounds that are left until they rest.
    awake: BTreeMap<FlowId, u8>,
    /// Silent flows that have a minimum, with what each had delivered when it was first asked about.
    silent: FxHashMap<FlowId, Option<u64>>,
    /// Both kinds, and the one whose turn is next.
    watched: BTreeSet<FlowId>,
    turn: FlowId,
}

impl Deliveries {
    pub fn add(&mut self, flow: &Installed) {
        if flow.is_application() {
            self.applications.insert(flow.id, 0);
            self.watched.insert(flow.id);
        }
    }

    pub fn remove(&mut self, flow: FlowId) {
        self.applications.remove(&flow);
        self.awake.remove(&flow);
        self.note_back(flow);
    }

    /// The flow may have begun to send.
    pub fn wake(&mut self, flow: FlowId) {
        if self.applications.contains_key(&flow) {
            self.awake.insert(flow, ROUNDS_TO_REST);
        }
    }

    pub fn note_silent(&mut self, flow: &Installed) {
        if flow.deal.terms.min > Rate::ZERO {
            self.silent.insert(flow.id, None);
            self.watched.insert(flow.id);
        }
    }

    pub fn note_back(&mut self, flow: FlowId) {
        self.silent.remove(&flow);
        if !self.applications.contains_key(&flow) {
            self.watched.remove(&flow);
        }
    }

    pub fn ask(&mut self, flows: &Flows, out: &mut Outbox) {
        for flow in self.next_round().into_iter().filter_map(|id| flows.get(id)) {
            out.command(flow.last(), Packet::new(None, Some(flow.id), Sample {}));
        }
    }

    fn next_round(&mut self) -> Vec<FlowId> {
        let in_turn = self.watched.range(self.turn..).chain(self.watched.range(..self.turn));
        let mut resting = in_turn.copied().filter(|id| !self.awake.contains_key(id));
        let mut round = Vec::from_iter(resting.by_ref().take(TURNS));
        self.turn = resting.next().unwrap_or_default();
        round.extend(self.awake.keys());
        self.awake.retain(|_, left| {
            *left -= 1;
            *left > 0
        });
        round
    }

    /// Returns whether this shows that a silent flow still sends data.
    pub fn handle_count(&mut self, flow: FlowId, bytes: u64, out: &mut Outbox) -> bool {
        if let Some(count) = self.applications.get_mut(&flow) {
            out.tell(News::Delivered(flow, bytes));
            if std::mem::replace(count, bytes) != bytes {
                self.wake(flow);
            }
        }
        self.silent.get_mut(&flow).is_some_and(|first| *first.get_or_insert(bytes) != bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_application_that_sends_is_asked_about_in_every_round_and_the_idle_in_turn() {
        let (ids, busy) = ((1..=100).map(FlowId), FlowId(50));
        let mut deliveries = Deliveries {
            applications: ids.clone().map(|id| (id, 0)).collect(),
            watched: ids.collect(),
            ..Deliveries::default()
        };
        let mut asked = BTreeSet::new();
        for bytes in 1..=7 {
            deliveries.handle_count(busy, bytes, &mut Outbox::default());
            let round = deliveries.next_round();
            assert!(round.contains(&busy) && round.len() == TURNS + 1, "{round:?}");
            asked.extend(round);
        }
        assert_eq!(asked.len(), 100);
    }
}
