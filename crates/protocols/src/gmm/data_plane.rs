//! The twin of `p4/gmm.p4`.

use rustc_hash::FxHashMap;
use tidemark_model::{Level, Rate};

use super::{Changed, Confirm, Inspect, Inspected, Marking};
use crate::message::Body;
use crate::wire::{Flags, FlowId, Rm};
use crate::{Cell, DataPlane, Hop, Message, Slot, Verdict};

/// Any rate is below this, so a flow that has it for its share is always marked.
const BEYOND_ANY_RATE: Rate = Rate::from_bps(Rate::MAX.bps() + 1);

#[derive(Clone, Copy, Default)]
struct FlowRegisters {
    owner: Option<FlowId>,
    marking: Marking,
    /// `None` from a report until the controller's answer.
    confirmed: Option<Marking>,
    /// The least share at the links before this one, as of the last forward packet. For a member of
    /// a group, what that packet asked for.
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
        hop.clamp(self.upstream.min(self.downstream))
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
    /// The φ of each group.
    cells: FxHashMap<Cell, Level>,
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

    /// The φ that the flow goes by, or with `None` that of the link itself.
    fn level_mut(&mut self, hop: Option<&Hop>) -> &mut Level {
        match hop.and_then(|hop| hop.cell) {
            Some(cell) => self.cells.entry(cell).or_default(),
            None => &mut self.level,
        }
    }

    fn share(&mut self, hop: &Hop) -> Rate {
        let share = hop.terms.share(*self.level_mut(Some(hop)));
        if hop.lends { share.max(hop.terms.min) } else { share }
    }

    fn grant(&mut self, hop: &Hop, rm: &mut Rm) {
        let share = self.share(hop);
        let flow = self.flow(hop);
        flow.granted = match flow.marking {
            Marking::Absent => hop.clamp(Rate::ZERO),
            _ => hop.clamp(flow.downstream.min(share)),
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
        let share = self.share(hop);
        let flow = self.flow(hop);
        rm.cr = hop.clamp(if hop.index == 0 { flow.granted } else { rm.cr });
        flow.upstream = if hop.index == 0 { hop.terms.peak } else { Rate::from_bps(rm.words[0]) };
        rm.words[0] = flow.upstream.min(share).bps();
        flow.downstream = if is_last(hop) { rm.er } else { flow.downstream.min(rm.er) };
        flow.awaited = true;
        if hop.cell.is_some() {
            flow.upstream = hop.clamp(rm.er);
            return flow.record(flow.upstream.max(rm.cr), BEYOND_ANY_RATE);
        }
        // CR alone would mark a flow that has yet to hear that this link's own φ has risen.
        let rate = rm.cr.max(flow.elsewhere(hop));
        flow.record(rate, share)
    }

    fn backward(&mut self, hop: &Hop, rm: &mut Rm) -> Verdict {
        let share = self.share(hop);
        let flow = self.flow(hop);
        if !is_last(hop) {
            flow.downstream = rm.er;
        }
        if hop.cell.is_some() {
            flow.downstream = flow.downstream.min(flow.upstream);
        }
        self.grant(hop, rm);
        let flow = self.flow(hop);
        flow.awaited &= rm.flags.contains(Flags::NOTICE);
        match flow.marking {
            Marking::Absent => Verdict::Pass,
            _ if hop.cell.is_some() => flow.record(flow.upstream, BEYOND_ANY_RATE),
            _ => flow.record(flow.elsewhere(hop), share),
        }
    }

    fn command(&mut self, hop: Option<&Hop>, command: &mut Message) -> Option<Body> {
        if let Some(Confirm { level, marking: confirmed, sparing }) = command.parse() {
            *self.level_mut(hop) = level;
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
        Some(Inspected { level: *self.level_mut(hop), marking, confirmed }.into())
    }

    fn warm_up(&self, slot: Slot) {
        std::hint::black_box((self.level, self.flows.get(slot.index()).copied()));
    }

    fn state_bytes(&self, flows: usize) -> usize {
        8 * (1 + self.cells.len()) + flows * (4 + 1 + 5 * 8)
    }
}
