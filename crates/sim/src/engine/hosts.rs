//! The ends of flows: what the agents do with RM packets.

use std::time::Duration;

use tidemark_model::{LinkId, Pattern, Rate, Terms};
use tidemark_protocols::wire::{FlowId, Rm};
use tidemark_protocols::{Endpoint, FlowSetup, Hop, Pace, Protocol, Slot, Source};

use super::agenda::Alarm;
use super::data::Pacer;
use super::{Engine, Event, FlowIndex, record};

/// A flow on one route.
pub struct Flow {
    /// Indexes the trace's flows.
    pub trace: u32,
    pub path: Box<[(LinkId, Slot)]>,
    /// As admitted.
    pub terms: Terms,
    pub round_trip: Duration,
    pub role: Role,
    pub pacer: Pacer,
    pub stopped: bool,
    pub silent: bool,
}

pub enum Role {
    Sharing(Ends),
    Background { pattern: Box<Pattern>, since: Duration },
}

pub struct Ends {
    pub source: Box<dyn Source>,
    pub sink: Box<dyn Endpoint>,
    pub pace: Pace,
    alarm: Alarm,
}

impl Ends {
    pub fn new(protocol: &Protocol, setup: &FlowSetup) -> Self {
        let (source, sink) = ((protocol.source)(setup), (protocol.sink)(setup));
        Self { source, sink, pace: setup.pace, alarm: Alarm::default() }
    }
}

/// Switches take 0 for no flow.
pub fn flow_id(index: FlowIndex) -> FlowId {
    FlowId(index + 1)
}

impl Flow {
    pub fn links(&self) -> impl Iterator<Item = LinkId> {
        self.path.iter().map(|&(link, _)| link)
    }

    pub fn hop(&self, index: FlowIndex, at: u8) -> Hop {
        Hop {
            flow: flow_id(index),
            slot: self.path[usize::from(at)].1,
            index: at,
            hops: self.path.len() as u8,
            terms: self.terms,
            round_trip: self.round_trip,
        }
    }
}

impl Engine<'_> {
    pub(super) fn flow(&self, index: FlowIndex) -> Option<&Flow> {
        self.flows[index as usize].as_deref()
    }

    pub(super) fn flow_mut(&mut self, index: FlowIndex) -> Option<&mut Flow> {
        self.flows[index as usize].as_deref_mut()
    }

    fn ends(&mut self, index: FlowIndex) -> Option<&mut Ends> {
        match self.flow_mut(index)? {
            Flow { role: Role::Sharing(ends), silent: false, .. } => Some(ends),
            _ => None,
        }
    }

    pub(super) fn set_silent(&mut self, index: FlowIndex, silent: bool) {
        let Some(Flow { role: Role::Sharing(ends), silent: flag, .. }) = self.flow_mut(index)
        else {
            return;
        };
        (*flag, ends.alarm) = (silent, Alarm::default());
        self.set_sending_rate(index, Rate::ZERO);
        self.wake_ends(index);
    }

    /// Has the ends polled once the present event is over.
    pub(super) fn wake_ends(&mut self, index: FlowIndex) {
        let now = self.now;
        if self.ends(index).is_some_and(|ends| ends.alarm.set(now)) {
            self.agenda.push(now, Event::EndsTimer(index));
        }
    }

    pub(super) fn ring_ends(&mut self, index: FlowIndex) {
        let now = self.now;
        if self.ends(index).is_some_and(|ends| ends.alarm.rings(now)) {
            self.poll_sink(index);
            self.poll_source(index);
        }
    }

    /// An RM packet leaves the flow's first or last switch for the host there.
    pub(super) fn deliver_rm(&mut self, index: FlowIndex, rm: Rm) {
        self.capture_rm(index, &rm, true);
        let now = self.clock();
        let Some(ends) = self.ends(index) else { return };
        if rm.is_backward() {
            ends.source.handle_packet(now, rm);
            self.poll_source(index);
        } else {
            ends.sink.handle_packet(now, rm);
            self.poll_sink(index);
        }
    }

    fn poll_sink(&mut self, index: FlowIndex) {
        let now = self.clock();
        while let Some(rm) = self.ends(index).and_then(|ends| ends.sink.poll_transmit(now)) {
            self.capture_rm(index, &rm, false);
            let last = self.flow(index).map_or(0, |flow| flow.path.len() as u8);
            self.enter_network(index, last, rm);
        }
        let deadline = self.ends(index).and_then(|ends| ends.sink.deadline());
        self.set_ends_alarm(index, deadline);
    }

    pub(super) fn poll_source(&mut self, index: FlowIndex) {
        let now = self.clock();
        while let Some(rm) = self.ends(index).and_then(|ends| ends.source.poll_transmit(now)) {
            self.capture_rm(index, &rm, false);
            self.enter_network(index, 0, rm);
        }
        let Some(Flow { role: Role::Sharing(ends), silent: false, stopped, trace, pacer, .. }) =
            self.flows[index as usize].as_deref()
        else {
            return;
        };
        let (deadline, sending) = (ends.source.deadline(), ends.source.sending_rate());
        if !stopped {
            let allowed = &mut self.outcome.trace.flows[*trace as usize].allowed;
            record(allowed, now, ends.source.allowed_rate());
            if sending != pacer.rate {
                self.set_sending_rate(index, sending);
            }
        }
        self.set_ends_alarm(index, deadline);
    }

    fn set_ends_alarm(&mut self, index: FlowIndex, deadline: Option<Duration>) {
        if let Some(at) = deadline.map(|deadline| self.wake_time(deadline))
            && self.ends(index).is_some_and(|ends| ends.alarm.set(at))
        {
            self.agenda.push(at, Event::EndsTimer(index));
        }
    }
}
