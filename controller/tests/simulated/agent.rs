//! A host's agent: the protocol's own ends of its flows, and test traffic.

use std::collections::BTreeMap;
use std::time::Duration;

use tidemark_core::{End, FlowOrder, HostId, Orders};
use tidemark_model::{Rate, Tuning};
use tidemark_protocols::wire::{FlowId, Rm};
use tidemark_protocols::{Endpoint, FlowSetup, Pacer, Protocol, Sizing, Source};

pub const FRAME_BYTES: u32 = 1514;

pub enum Role {
    Source { source: Box<dyn Source>, pacer: Pacer, stopped: bool },
    Sink(Box<dyn Endpoint>),
}

pub struct FlowEnd {
    pub order: FlowOrder,
    pub role: Role,
}

/// What a host sends to another.
pub enum Sent {
    Rm(Rm),
    Data,
}

#[derive(Default)]
pub struct Agent {
    pub flows: BTreeMap<FlowId, FlowEnd>,
    pub attached: bool,
    /// Counts connections, so that what was sent over an earlier one can be told apart.
    pub session: u32,
    /// When it is next to be polled.
    pub alarm: Option<Duration>,
}

impl Agent {
    pub fn obey(&mut self, now: Duration, orders: Orders, protocol: &Protocol, tuning: &Tuning) {
        if orders.complete {
            self.flows.retain(|id, _| orders.flows.iter().any(|order| order.flow == *id));
        }
        for id in orders.stop {
            if let Some(Role::Source { source, stopped, .. }) =
                self.flows.get_mut(&id).map(|it| &mut it.role)
            {
                source.stop(now);
                *stopped = true;
            }
        }
        self.flows.retain(|id, _| !orders.forget.contains(id));
        for order in orders.flows {
            let setup = FlowSetup {
                now: now.max(order.starts_at),
                protocol: protocol.number,
                flow: order.flow,
                terms: order.terms,
                hops: order.hops,
                round_trip: order.round_trip,
                pace: order.pace,
                tuning,
            };
            let role = match self.flows.remove(&order.flow).map(|end| end.role) {
                Some(Role::Source { mut source, pacer, stopped }) => {
                    source.set_pace(now, order.pace);
                    source.set_terms(now, order.terms);
                    Role::Source { source, pacer, stopped }
                }
                Some(sink) => sink,
                None if order.end == End::Destination => Role::Sink((protocol.sink)(&setup)),
                None => {
                    let mut pacer = Pacer::new(setup.now);
                    pacer.size_for(Rate::ZERO, Sizing::fixed(FRAME_BYTES));
                    Role::Source { source: (protocol.source)(&setup), pacer, stopped: false }
                }
            };
            self.flows.insert(order.flow, FlowEnd { order, role });
        }
    }

    pub fn receive(&mut self, now: Duration, rm: Rm) {
        match self
            .flows
            .get_mut(&rm.flow)
            .filter(|_| !rm.is_capacity_mark())
            .map(|end| &mut end.role)
        {
            Some(Role::Source { source, .. }) if rm.is_backward() => source.handle_packet(now, rm),
            Some(Role::Sink(sink)) if !rm.is_backward() => sink.handle_packet(now, rm),
            _ => {}
        }
    }

    /// Returns what is due, each with its flow and its destination, and when more will be.
    pub fn poll(
        &mut self,
        now: Duration,
        with_data: bool,
    ) -> (Vec<(FlowId, HostId, Sent)>, Option<Duration>) {
        let (mut sent, mut deadlines) = (Vec::new(), Vec::new());
        for (&id, FlowEnd { order, role }) in &mut self.flows {
            let endpoint: &mut dyn Endpoint = match role {
                Role::Sink(sink) => sink.as_mut(),
                Role::Source { source, pacer, stopped } => {
                    let sends = with_data && !*stopped;
                    pacer.set_rate(now, if sends { source.sending_rate() } else { Rate::ZERO });
                    while pacer.poll(now).is_some() {
                        source.sent_data(now);
                        sent.push((id, order.peer, Sent::Data));
                    }
                    deadlines.extend(pacer.deadline());
                    source.as_mut()
                }
            };
            let packets = std::iter::from_fn(|| endpoint.poll_transmit(now));
            sent.extend(packets.map(|rm| (id, order.peer, Sent::Rm(rm))));
            deadlines.extend(endpoint.deadline());
        }
        (sent, deadlines.into_iter().min())
    }

    /// The name and the allowed rate of each source that has not been stopped.
    pub fn sources(&self) -> impl Iterator<Item = (&str, Rate)> {
        self.flows.values().filter_map(|end| match &end.role {
            Role::Source { source, stopped: false, .. } => {
                Some((&*end.order.name, source.allowed_rate()))
            }
            _ => None,
        })
    }
}
