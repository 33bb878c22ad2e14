//! The twin of `p4/gmm.p4`.

use tidemark_model::{Level, Rate};

use super::{CHANGED, CONFIRM, INSPECT, Marking};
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
    /// The ER of the last backward packet, as it arrived.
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
    fn record(&mut self, is_present: bool, rate: Rate, share: Rate) -> Verdict {
        self.marking = match is_present {
            true if rate < share => Marking::Marked(rate),
            true => Marking::Unmarked,
            false => Marking::Absent,
        };
        if self.confirmed == Some(self.marking) {
            return Verdict::Pass;
        }
        self.confirmed = None;
        Verdict::Report(CHANGED, [self.marking.encode(), rate.bps(), 0])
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
        flow.granted = hop.terms.clamp(flow.downstream.min(share));
        rm.er = flow.granted;
        rm.flags |= Flags::GRANT;
    }
}

impl DataPlane for Registers {
    fn forward(&mut self, hop: &Hop, rm: &mut Rm) -> Verdict {
        let share = hop.terms.share(self.level);
        let flow = self.flow(hop);
        rm.cr = hop.terms.clamp(if hop.index == 0 { flow.granted } else { rm.cr });
        flow.upstream = if hop.index == 0 { hop.terms.peak } else { Rate::from_bps(rm.words[0]) };
        rm.words[0] = flow.upstream.min(share).bps();
        flow.downstream = flow.downstream.min(rm.er);
        flow.awaited = true;
        // CR alone would mark a flow that has yet to hear that this link's own φ has risen.
        let rate = rm.cr.max(flow.elsewhere(hop));
        flow.record(!rm.flags.contains(Flags::END), rate, share)
    }

    fn backward(&mut self, hop: &Hop, rm: &mut Rm) -> Verdict {
        let share = hop.terms.share(self.level);
        self.flow(hop).downstream = rm.er;
        self.grant(hop, rm);
        let flow = self.flow(hop);
        flow.awaited &= rm.flags.contains(Flags::NOTICE);
        match flow.marking {
            Marking::Absent => Verdict::Pass,
            _ => flow.record(true, flow.elsewhere(hop), share),
        }
    }

    fn command(&mut self, hop: Option<&Hop>, command: &mut Message) -> Option<[u64; 3]> {
        if command.op == CONFIRM {
            self.level = Level::from_bits(command.values[0]);
            let (hop, confirmed) = (hop?, Marking::decode(command.values[1]));
            let flow = self.flow(hop);
            flow.confirmed = Some(confirmed);
            // Only the flow's own packet sets a mark; the controller can only take it away.
            if confirmed == Marking::Absent
                || (confirmed == Marking::Unmarked && flow.marking != Marking::Absent)
            {
                flow.marking = confirmed;
            }
            if command.packet.is_some()
                && std::mem::replace(&mut flow.awaited, true)
                && command.values[2] == 1
            {
                command.packet = None;
            }
            self.grant(hop, command.packet.as_mut()?);
        } else if command.op == INSPECT {
            let flow = hop.map(|hop| *self.flow(hop));
            let confirmed = flow.map_or(0, |flow| flow.confirmed.map_or(u64::MAX, Marking::encode));
            return Some([
                self.level.bits(),
                flow.map_or(0, |flow| flow.marking.encode()),
                confirmed,
            ]);
        }
        None
    }

    fn state_bytes(&self, flows: usize) -> usize {
        8 + flows * (4 + 1 + 5 * 8)
    }
}
