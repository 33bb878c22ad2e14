//! The two marking schemes that `gmm` descends from, as Hou, Panwar and Tzeng print them.

use tidemark_model::Level;

use super::relay::{Capacity, Forget, Relay};
use crate::gmm::{GMM, Marking, PlainTable};
use crate::message::Body;
use crate::wire::{Flags, Rm};
use crate::{DataPlane, Feature, Hop, LinkSetup, Message, Protocol, Slot, Verdict};

/// Consistent marking, with φ from Algorithm 5 as in the paper's Example 3.
pub static CHARNY: Protocol = Protocol {
    name: "charny",
    number: 128,
    summary: "baseline; consistent marking, which minimums can make oscillate",
    has_p4: false,
    lacks: &[Feature::Weights, Feature::Groups, Feature::Lending],
    data_plane: |setup| Box::new(Switch::new(setup, Scheme::Consistent)),
    link_control: |setup| Box::new(Relay::new(setup)),
    ..GMM
};

pub static GMM_PRINTED: Protocol = Protocol {
    name: "gmm-printed",
    number: 129,
    summary: "baseline; gmm without our repair, which can cycle for ever",
    data_plane: |setup| Box::new(Switch::new(setup, Scheme::Generalized)),
    ..CHARNY
};

#[derive(Clone, Copy)]
enum Scheme {
    /// Marks a flow at or below φ.
    Consistent,
    /// Marks a flow strictly below φ: Algorithm 4.
    Generalized,
}

struct Switch {
    scheme: Scheme,
    table: PlainTable,
}

impl Switch {
    fn new(setup: &LinkSetup, scheme: Scheme) -> Self {
        Self { scheme, table: PlainTable::new(setup.capacity) }
    }

    fn table_update(&mut self) {
        let first = self.table.recalculate();
        match self.scheme {
            Scheme::Consistent => {
                self.table.unmark_all(|rate, share| rate > share);
                self.table.recalculate();
            }
            Scheme::Generalized => {
                self.table.unmark_all(|rate, share| rate >= share);
                if self.table.recalculate() < first {
                    self.table.unmark_all(|rate, share| rate >= share);
                    self.table.recalculate();
                }
            }
        }
    }
}

impl DataPlane for Switch {
    fn forward(&mut self, hop: &Hop, rm: &mut Rm) -> Verdict {
        let is_known = self.table.marking(hop.slot) != Marking::Absent;
        let fits = rm.cr <= hop.terms.share(self.table.advertised_rate());
        match self.scheme {
            _ if rm.flags.contains(Flags::END) => self.table.forget(hop.slot),
            Scheme::Consistent if is_known && fits => {
                self.table.set(hop.slot, hop.terms, Marking::Marked(rm.cr));
            }
            _ => self.table.record(hop.slot, hop.terms, rm.cr),
        }
        self.table_update();
        Verdict::Pass
    }

    fn backward(&mut self, hop: &Hop, rm: &mut Rm) -> Verdict {
        rm.er = hop.terms.clamp(rm.er.min(hop.terms.share(self.table.advertised_rate())));
        Verdict::Pass
    }

    fn command(&mut self, hop: Option<&Hop>, command: &mut Message) -> Option<Body> {
        if let (Some(Forget {}), Some(hop)) = (command.parse(), hop) {
            self.forget(hop.slot);
        }
        let Capacity { capacity } = command.parse()?;
        self.table.set_capacity(capacity);
        self.table_update();
        Some(command.body)
    }

    fn forget(&mut self, slot: Slot) {
        self.table.forget(slot);
        self.table_update();
    }

    fn level(&self) -> Option<Level> {
        Some(self.table.advertised_rate())
    }

    fn state_bytes(&self, flows: usize) -> usize {
        2 * 8 + flows * (2 * 8 + 1)
    }
}
