//! Data packets, or the rates that stand in for them.

use tidemark_model::{LinkId, Rate};
use tidemark_protocols::wire::FlowId;
use tidemark_wire::{Class, Offer};

use super::flow::{Flow, Role};
use super::link::Data;
use super::{Engine, Event, nanos, record};

/// A trace keeps about this many of a flow's byte counts.
const DELIVERY_POINTS: u32 = 1000;

impl Engine<'_> {
    pub(super) fn set_sending_rate(&mut self, id: FlowId, rate: Rate) {
        let now = self.clock();
        let Some(flow) = self.flows.get_mut(id).filter(|flow| flow.pacer.rate() != rate) else {
            return;
        };
        let change = [flow.pacer.rate(), rate];
        flow.pacer.set_rate(now, rate);
        if !flow.background {
            record(&mut self.outcome.sending[flow.trace as usize], now, rate);
        }
        if self.outcome.data_packets {
            return self.schedule_frame(id);
        }
        for crossing in flow.path.iter().filter(|_| self.counts_bytes) {
            self.links[crossing.link.index()].fluid.change(self.now, flow.background, change);
        }
    }

    fn schedule_frame(&mut self, id: FlowId) {
        if let Some(flow) = self.flows.get_mut(id)
            && let Some(at) =
                flow.pacer.deadline().map(nanos).filter(|&at| flow.frame_alarm.set(at))
        {
            self.agenda.push(at, Event::SendData(id));
        }
    }

    pub(super) fn follow_pattern(&mut self, id: FlowId) {
        let Some(Flow { role: Role::Background { pattern, since }, stopped: false, .. }) =
            self.flows.get(id)
        else {
            return;
        };
        let (rate, until) = pattern.rate_at(self.clock() - *since);
        if let Some(at) = until.map(|until| self.wake_time(*since + until)) {
            self.agenda.push(at, Event::PatternChange(id));
        }
        self.set_sending_rate(id, rate);
    }

    pub(super) fn send_data(&mut self, id: FlowId) {
        let now = self.clock();
        let Some(flow) = self.flows.get_mut(id) else { return };
        if !flow.frame_alarm.rings(self.now) {
            return;
        }
        if flow.pacer.poll(now).is_some() {
            let mut has_more_to_say = false;
            if let Role::Sharing(ends) = &mut flow.role {
                let before = ends.source.deadline();
                ends.source.sent_data(now);
                has_more_to_say = ends.source.deadline() != before;
            }
            self.capture_data(id, false);
            self.forward_data((id, 0));
            if has_more_to_say {
                self.poll_source(id);
            }
        }
        self.schedule_frame(id);
    }

    #[inline]
    pub(super) fn forward_data(&mut self, (id, index): Data) {
        let Some(flow) = self.flows.get(id) else { return };
        let Some(crossing) = flow.path.get(usize::from(index)) else {
            return self.deliver_data(id, flow.trace);
        };
        let class = if flow.background { Class::Background } else { Class::Flow };
        let link = &mut self.links[crossing.link.index()];
        link.used = true;
        link.offered_bytes[usize::from(flow.background)] += self.frame_bytes as u64;
        match link.wire.offer(self.now, class, self.frame_bytes, (id, index + 1)) {
            Offer::Arrives(at, data) => {
                self.outcome.packet_hops += 1;
                self.agenda.push(at, Event::Data(data));
            }
            Offer::Queued if link.wire.waiting() == 1 => self.schedule_turn(crossing.link),
            Offer::Queued | Offer::Dropped => {}
        }
    }

    pub(super) fn serve_wire(&mut self, id: LinkId) {
        if let Some((at, data)) = self.links[id.index()].wire.serve(self.now) {
            self.outcome.packet_hops += 1;
            self.agenda.push(at, Event::Data(data));
        }
        self.schedule_turn(id);
    }

    fn schedule_turn(&mut self, id: LinkId) {
        if let Some(at) = self.links[id.index()].wire.next_turn() {
            self.agenda.push(at, Event::WireFree(id));
        }
    }

    fn deliver_data(&mut self, id: FlowId, trace: u32) {
        self.capture_data(id, true);
        let (now, spacing) = (self.clock(), self.scenario.duration / DELIVERY_POINTS);
        let delivered = &mut self.outcome.trace.flows[trace as usize].delivered;
        let point =
            (now, delivered.last().map_or(0, |&(_, bytes)| bytes) + self.frame_bytes as u64);
        // The last point follows every frame, until it is far enough from the one before.
        match &mut delivered[..] {
            [.., (kept, _), last] if last.0 - *kept < spacing => *last = point,
            _ => delivered.push(point),
        }
    }
}
