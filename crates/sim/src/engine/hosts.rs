//! The ends of flows: what the agents do with orders and RM packets.

use std::time::Duration;

use rand::RngExt;
use tidemark_core::{FlowOrder, Orders};
use tidemark_model::{Rate, Traffic};
use tidemark_protocols::wire::{FlowId, Rm};
use tidemark_protocols::{FlowSetup, Sizing};

use super::agenda::Alarm;
use super::flow::{Ends, Flow, Role};
use super::{Engine, Event, record};

impl Engine<'_> {
    /// Follows the orders for sources, and makes each one's destination with it.
    pub(super) fn obey(&mut self, orders: Orders) {
        orders.stop.into_iter().for_each(|id| self.stop(id));
        orders.flows.into_iter().for_each(|order| self.follow(order));
    }

    fn follow(&mut self, order: FlowOrder) {
        let (id, now) = (order.flow, self.clock());
        let Some(flow) = self.flows.get_mut(id) else { return };
        match &mut flow.role {
            Role::Waiting => self.start(order),
            Role::Sharing(ends) => {
                if std::mem::replace(&mut ends.pace, order.pace) != order.pace {
                    ends.source.set_pace(now, order.pace);
                }
                ends.source.set_terms(now, order.terms);
            }
            Role::Background { .. } => {}
        }
        self.wake_ends(id);
    }

    fn start(&mut self, order: FlowOrder) {
        let setup = FlowSetup {
            now: self.clock(),
            protocol: self.protocol.number,
            flow: order.flow,
            terms: order.terms,
            hops: order.hops,
            round_trip: order.round_trip,
            pace: order.pace,
            tuning: &self.scenario.tuning,
        };
        let Some(flow) = self.flows.get_mut(order.flow) else { return };
        flow.trace = self.traces[&order.name];
        flow.pacer.size_for(Rate::ZERO, Sizing::fixed(self.frame_bytes as u32));
        flow.pacer.start_at_phase(self.rng.random());
        flow.role = match order.traffic {
            Traffic::Background(pattern) => {
                Role::Background { pattern: Box::new(pattern), since: order.since }
            }
            _ => Role::Sharing(Ends {
                source: (self.protocol.source)(&setup),
                sink: (self.protocol.sink)(&setup),
                pace: order.pace,
                alarm: Alarm::default(),
            }),
        };
        record(&mut self.outcome.sending[flow.trace as usize], setup.now, Rate::ZERO);
        self.follow_pattern(order.flow);
    }

    fn stop(&mut self, id: FlowId) {
        let now = self.clock();
        let Some(flow) = self.flows.get_mut(id) else { return };
        if let Role::Sharing(ends) = &mut flow.role {
            ends.source.stop(now);
        }
        let trace = flow.trace;
        self.set_sending_rate(id, Rate::ZERO);
        self.flows.get_mut(id).into_iter().for_each(|flow| flow.stopped = true);
        self.note_if_down(trace);
        self.wake_ends(id);
    }

    pub(super) fn set_silent(&mut self, id: FlowId, silent: bool) {
        let Some(Flow { role: Role::Sharing(ends), silent: flag, .. }) = self.flows.get_mut(id)
        else {
            return;
        };
        (*flag, ends.alarm) = (silent, Alarm::default());
        self.set_sending_rate(id, Rate::ZERO);
        self.wake_ends(id);
    }

    /// Has the ends polled once the present event is over.
    fn wake_ends(&mut self, id: FlowId) {
        if self.flows.ends(id).is_some_and(|ends| ends.alarm.set(self.now)) {
            self.agenda.push(self.now, Event::EndsTimer(id));
        }
    }

    pub(super) fn ring_ends(&mut self, id: FlowId) {
        if self.flows.ends(id).is_some_and(|ends| ends.alarm.rings(self.now)) {
            self.poll_sink(id);
            self.poll_source(id);
        }
    }

    /// An RM packet leaves the flow's first or last switch for the host there.
    pub(super) fn deliver_rm(&mut self, id: FlowId, rm: Rm) {
        self.capture_rm(id, &rm, true);
        let now = self.clock();
        let Some(ends) = self.flows.ends(id).filter(|_| !rm.is_capacity_mark()) else { return };
        if rm.is_backward() {
            ends.source.handle_packet(now, rm);
            self.poll_source(id);
        } else {
            ends.sink.handle_packet(now, rm);
            self.poll_sink(id);
        }
    }

    fn poll_sink(&mut self, id: FlowId) {
        let now = self.clock();
        while let Some(rm) = self.flows.ends(id).and_then(|ends| ends.sink.poll_transmit(now)) {
            self.capture_rm(id, &rm, false);
            let last = self.flows.get(id).map_or(0, |flow| flow.path.len() as u8);
            self.enter_network((id, last), rm);
        }
        let deadline = self.flows.ends(id).and_then(|ends| ends.sink.deadline());
        self.set_ends_alarm(id, deadline);
    }

    pub(super) fn poll_source(&mut self, id: FlowId) {
        let now = self.clock();
        while let Some(rm) = self.flows.ends(id).and_then(|ends| ends.source.poll_transmit(now)) {
            self.capture_rm(id, &rm, false);
            self.enter_network((id, 0), rm);
        }
        let Some(Flow { role: Role::Sharing(ends), silent: false, stopped, trace, pacer, .. }) =
            self.flows.get(id)
        else {
            return;
        };
        let (deadline, sending) = (ends.source.deadline(), ends.source.sending_rate());
        if !stopped {
            let allowed = &mut self.outcome.trace.flows[*trace as usize].allowed;
            record(allowed, now, ends.source.allowed_rate());
            if sending != pacer.rate() {
                self.set_sending_rate(id, sending);
            }
        }
        self.set_ends_alarm(id, deadline);
    }

    fn set_ends_alarm(&mut self, id: FlowId, deadline: Option<Duration>) {
        if let Some(at) = deadline.map(|deadline| self.wake_time(deadline))
            && self.flows.ends(id).is_some_and(|ends| ends.alarm.set(at))
        {
            self.agenda.push(at, Event::EndsTimer(id));
        }
    }
}
