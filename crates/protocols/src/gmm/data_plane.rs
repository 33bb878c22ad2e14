//! The twin of `p4/gmm.p4`.

use tidemark_model::{Level, Rate};

use super::{Changed, Confirm, Inspect, Inspected, Marking};
use crate::message::Body;
use crate::wire::{Flags, FlowId, Rm};
use crate::{DataPlane, Hop, Message, Verdict};

#[derive(Clone, Copy, Default)]
struct FlowRegisters {
    owner: Option<FlowId>,
    marking: Marking,
    /// `None` from a report until the controller's answer.
    confirmed: Option<Marking>,
    /// The least share at the links before this one, as of the last forward packet.
    upstream: Rate,
    /// What the links after this one allow, and the source asks for.
    downstream: Rate,
    /// The ER of the last backward packet, as it left.
    granted: Rate,
    /// Whether a packet of the flow will come back this way without being asked.
    awaited: bool,
}

impl FlowRegisters {
    /// What the other links and the flow's peak allow it.
    fn elsewhere(&self, hop: &Hop) -> Rate {
        hop.terms.clamp(self.upstream.min(self.downstream))
    }

    /// Marks a flow that is held below its share, and reports until the controller confirms.
    fn record(&mut self, rate: Rate, share: Rate) -> Verdict {
        self.marking = if rate < share { Marking::Marked(rate) } else { Marking::Unmarked };
        if self.confirmed == Some(self.marking) {
            return Verdict::Pass;
        }
        self.confirmed = None;
        Verdict::Report(Changed { marking: self.marking, rate }.into())
    }
}

#[derive(Default)]
pub(super) struct Registers {
    level: Level,
    flows: Vec<FlowRegisters>,
}

impl Registers {
    fn flow(&mut self, hop: &Hop) -> &mut FlowRegisters {
        if self.flows.len() <= hop.slot.index() {
            self.flows.resize(hop.slot.index() + 1, FlowRegisters::default());
        }
        let flow = &mut self.flows[hop.slot.index()];
        if flow.owner != Some(hop.flow) {
            *flow = FlowRegisters {
                owner: Some(hop.flow),
                downstream: Rate::MAX,
                ..FlowRegisters::default()
            };
        }
        flow
    }

    fn grant(&mut self, hop: &Hop, rm: &mut Rm) {
        let share = hop.terms.share(self.level);
        let flow = self.flow(hop);
        flow.granted = match flow.marking {
            Marking::Absent => hop.terms.min,
            _ => hop.terms.clamp(flow.downstream.min(share)),
        };
        rm.er = flow.granted;
        rm.flags |= Flags::GRANT;
    }
}

/// Beyond the last link there is only the destination, which is not believed.
fn is_last(hop: &Hop) -> bool {
    hop.index + 1 == hop.hops
}

impl DataPlane for Registers {
    fn forward(&mut self, hop: &Hop, rm: &mut Rm) -> Verdict {
        let share = hop.terms.share(self.level);
        let flow = self.flow(hop);
        rm.cr = hop.terms.clamp(if hop.index == 0 { flow.granted } else { rm.cr });
        flow.upstream = if hop.index == 0 { hop.terms.peak } else { Rate::from_bps(rm.words[0]) };
        rm.words[0] = flow.upstream.min(share).bps();
        flow.downstream = if is_last(hop) { rm.er } else { flow.downstream.min(rm.er) };
        flow.awaited = true;
        // CR alone would mark a flow that has yet to hear that this link's own φ has risen.
        let rate = rm.cr.max(flow.elsewhere(hop));
        flow.record(rate, share)
    }

    fn backward(&mut self, hop: &Hop, rm: &mut Rm) -> Verdict {
        let share = hop.terms.share(self.level);
        if !is_last(hop) {
            self.flow(hop).downstream = rm.er;
        }
        self.grant(hop, rm);
        let flow = self.flow(hop);
        flow.awaited &= rm.flags.contains(Flags::NOTICE);
        match flow.marking {
            Marking::Absent => Verdict::Pass,
            _ => flow.record(flow.elsewhere(hop), share),
        }
    }

    fn command(&mut self, hop: Option<&Hop>, command: &mut Message) -> Option<Body> {
        if let Some(Confirm { level, marking: confirmed, sparing }) = command.parse() {
            self.level = level;
            let hop = hop?;
            let flow = self.flow(hop);
            flow.confirmed = Some(confirmed);
            // Only the flow's own packet sets a mark; the controller can only take it away.
            if confirmed == Marking::Absent
                || (confirmed == Marking::Unmarked && flow.marking != Marking::Absent)
            {
                flow.marking = confirmed;
            }
            if command.packet.is_some() && std::mem::replace(&mut flow.awaited, true) && sparing {
                command.packet = None;
            }
            self.grant(hop, command.packet.as_mut()?);
        }
        let Inspect {} = command.parse()?;
        let (marking, confirmed) = match hop.map(|hop| self.flow(hop)) {
            Some(flow) => (flow.marking, flow.confirmed),
            None => (Marking::Absent, Some(Marking::Absent)),
        };
        Some(Inspected { level: self.level, marking, confirmed }.into())
    }

    fn state_bytes(&self, flows: usize) -> usize {
        8 + flows * (4 + 1 + 5 * 8)
    }
}
