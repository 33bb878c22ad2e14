//! Reading ahead what the next events will need.
//!
//! A hop follows half a dozen pointers, and in a large network each of them misses the processor's
//! cache. One event must wait for each in turn, but a short loop over many events waits for them all
//! at once. Nothing here changes a result.

use std::hint::black_box;

use tidemark_protocols::wire::FlowId;

use super::flow::Role;
use super::{Engine, Event};

impl Engine<'_> {
    pub(super) fn warm_up(&self, events: &[Event]) {
        let places = || {
            events.iter().filter_map(|event| match *event {
                Event::Rm(packet) => self.packets.peek(packet),
                Event::EndsTimer(flow) => Some((flow, 0)),
                _ => None,
            })
        };
        for (id, _) in places() {
            black_box(self.flows.get(id).map(|flow| (flow.path.len(), flow.terms, flow.silent)));
        }
        places().for_each(|(id, index)| _ = self.warm_links(id, index.into()));
        places().for_each(|(id, index)| _ = self.warm_state(id, index.into()));
    }

    /// A packet leaves by the link ahead, or by the reverse of the one behind.
    fn warm_links(&self, id: FlowId, index: usize) -> Option<()> {
        let path = &self.flows.get(id)?.path;
        let behind = path.get(index.wrapping_sub(1)).map(|it| it.link.reverse());
        for link in [path.get(index).map(|it| it.link), behind].into_iter().flatten() {
            let link = &self.links[link.index()];
            black_box((link.used, link.switch, link.wire.arrival(0, 0)));
        }
        Some(())
    }

    fn warm_state(&self, id: FlowId, index: usize) -> Option<()> {
        let flow = self.flows.get(id)?;
        if let Role::Sharing(ends) = &flow.role {
            if index == 0 {
                black_box((ends.source.deadline(), ends.source.sending_rate()));
                black_box(self.outcome.trace.flows[flow.trace as usize].allowed.last().copied());
            } else if index == flow.path.len() {
                black_box(ends.sink.deadline());
            }
        }
        let crossing = flow.path.get(index)?;
        let link = &self.links[crossing.link.index()];
        black_box(self.heard[link.switch.index()].has(crossing.switch_slot));
        link.data_plane.warm_up(crossing.slot);
        Some(())
    }
}
