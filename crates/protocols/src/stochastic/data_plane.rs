//! The twin of `p4/stochastic.p4`.

use tidemark_model::{Level, Rate};

use super::{Inspect, Inspected, Step, Totals, TotalsSoFar};
use crate::message::Body;
use crate::wire::{Flags, FlowId, Rm};
use crate::{DataPlane, Hop, Message, Verdict};

#[derive(Clone, Copy, Default)]
struct FlowRegisters {
    owner: FlowId,
    /// The epoch in whose totals `rate` is.
    epoch: u64,
    rate: Rate,
}

#[derive(Default)]
pub(super) struct Registers {
    level: Level,
    epoch: u64,
    expected: u64,
    heard: u64,
    sum: Rate,
    flows: Vec<FlowRegisters>,
}

impl DataPlane for Registers {
    fn forward(&mut self, hop: &Hop, rm: &mut Rm) -> Verdict {
        rm.er = hop.terms.clamp(rm.er.min(hop.terms.share(self.level)));
        Verdict::Pass
    }

    fn backward(&mut self, hop: &Hop, rm: &mut Rm) -> Verdict {
        let rate = if rm.flags.contains(Flags::END) { Rate::ZERO } else { hop.terms.clamp(rm.er) };
        // A higher rate was granted before η last fell. It must not count, or be believed.
        if rate > hop.terms.rate_at(self.level) {
            rm.er = hop.terms.rate_at(self.level);
            return Verdict::Pass;
        }
        if self.flows.len() <= hop.slot.index() {
            self.flows.resize(hop.slot.index() + 1, FlowRegisters::default());
        }
        let counted = FlowRegisters { owner: hop.flow, epoch: self.epoch, rate };
        let old = std::mem::replace(&mut self.flows[hop.slot.index()], counted);
        if (old.owner, old.epoch) == (hop.flow, self.epoch) {
            self.sum = self.sum + rate - old.rate;
            return Verdict::Pass;
        }
        self.sum += rate;
        self.heard += 1;
        if self.heard == self.expected {
            Verdict::Report(Totals { sum: self.sum, heard: self.heard, epoch: self.epoch }.into())
        } else {
            Verdict::Pass
        }
    }

    fn command(&mut self, _hop: Option<&Hop>, command: &mut Message) -> Option<Body> {
        if let Some(Step { level, flows, epoch }) = command.parse() {
            (self.level, self.expected) = (level, flows);
            if epoch == self.epoch {
                return Some(TotalsSoFar { sum: self.sum, heard: self.heard, epoch }.into());
            }
            (self.epoch, self.heard, self.sum) = (epoch, 0, Rate::ZERO);
        }
        let Inspect {} = command.parse()?;
        Some(Inspected { level: self.level, unused: 0, epoch: self.epoch }.into())
    }

    fn state_bytes(&self, flows: usize) -> usize {
        5 * 8 + flows * (4 + 2 * 8)
    }
}
