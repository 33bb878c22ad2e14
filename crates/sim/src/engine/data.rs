//! Data packets, or the rates that stand in for them.

use std::time::Duration;

use rand::RngExt;
use rand_pcg::Pcg64Mcg;
use tidemark_model::{LinkId, Rate};

use super::agenda::{Alarm, Time};
use super::hosts::{Flow, Role};
use super::wire::{Data, Offer};
use super::{Engine, Event, FlowIndex, nanos};

/// A trace keeps about this many of a flow's byte counts.
const DELIVERY_POINTS: u32 = 1000;

/// Spaces a flow's frames evenly at a rate that may change between two of them.
pub struct Pacer {
    pub rate: Rate,
    /// What was still to be earned at `since`, before the next frame, in 10^-9 bit.
    owed: u64,
    since: Time,
    alarm: Alarm,
}

impl Pacer {
    const UNITS_PER_BYTE: u64 = 8_000_000_000;

    /// The phase is random, or flows that start together would send in step.
    pub fn new(frame_bytes: u64, rng: &mut Pcg64Mcg) -> Self {
        let owed = rng.random_range(0..frame_bytes * Self::UNITS_PER_BYTE);
        Self { rate: Rate::ZERO, owed, since: 0, alarm: Alarm::default() }
    }

    fn set_rate(&mut self, now: Time, rate: Rate) {
        self.owed = self.owed.saturating_sub((now - self.since).saturating_mul(self.rate.bps()));
        (self.since, self.rate) = (now, rate);
    }

    fn next_frame(&self) -> Option<Time> {
        Some(self.since + self.owed.checked_div(self.rate.bps())?)
    }

    /// Whether a frame is due, in which case it counts as sent.
    fn take_frame(&mut self, now: Time, frame_bytes: u64) -> bool {
        let earned = (now - self.since + 1).saturating_mul(self.rate.bps());
        let due = earned > self.owed;
        if due {
            self.set_rate(now, self.rate);
            self.owed += frame_bytes * Self::UNITS_PER_BYTE;
        }
        due
    }
}

/// What sources send towards one link, which stands in for byte counts when no data is simulated.
#[derive(Default)]
pub struct Fluid {
    /// The sum of the rates of flows, then of background traffic.
    rates: [Rate; 2],
    /// Their integrals until `since`, in 10^-9 bit.
    sent: [u128; 2],
    since: Time,
}

impl Fluid {
    fn settle(&mut self, now: Time) {
        let elapsed = now - std::mem::replace(&mut self.since, now);
        for (sent, rate) in self.sent.iter_mut().zip(self.rates) {
            *sent += u128::from(elapsed) * u128::from(rate.bps());
        }
    }

    pub fn bytes(&mut self, now: Time) -> [u64; 2] {
        self.settle(now);
        self.sent.map(|sent| (sent / u128::from(Pacer::UNITS_PER_BYTE)) as u64)
    }
}

impl Engine<'_> {
    pub(super) fn set_sending_rate(&mut self, index: FlowIndex, rate: Rate) {
        let Some(flow) = self.flows[index as usize].as_deref_mut() else { return };
        let class = usize::from(matches!(flow.role, Role::Background { .. }));
        let before = flow.pacer.rate;
        flow.pacer.set_rate(self.now, rate);
        if self.outcome.data_packets {
            return self.schedule_frame(index);
        }
        for id in flow.links() {
            if let Some(link) = &mut self.links[id.index()] {
                link.fluid.settle(self.now);
                link.fluid.rates[class] = link.fluid.rates[class] - before + rate;
            }
        }
    }

    fn schedule_frame(&mut self, index: FlowIndex) {
        if let Some(Flow { pacer, .. }) = self.flows[index as usize].as_deref_mut()
            && let Some(at) = pacer.next_frame().filter(|&at| pacer.alarm.set(at))
        {
            self.agenda.push(at, Event::SendData(index));
        }
    }

    pub(super) fn follow_pattern(&mut self, index: FlowIndex) {
        let Some(Flow { role: Role::Background { pattern, since }, stopped: false, .. }) =
            self.flow(index)
        else {
            return;
        };
        let (rate, until) = pattern.rate_at(self.clock() - *since);
        if let Some(at) = until.map(|until| self.wake_time(*since + until)) {
            self.agenda.push(at, Event::PatternChange(index));
        }
        self.set_sending_rate(index, rate);
    }

    pub(super) fn send_data(&mut self, index: FlowIndex) {
        let (now, clock, frame_bytes) = (self.now, self.clock(), self.frame_bytes);
        let Some(flow) = self.flow_mut(index) else { return };
        if !flow.pacer.alarm.rings(now) {
            return;
        }
        if flow.pacer.take_frame(now, frame_bytes) {
            let mut has_more_to_say = false;
            if let Role::Sharing(ends) = &mut flow.role {
                let before = ends.source.deadline();
                ends.source.sent_data(clock);
                has_more_to_say = ends.source.deadline() != before;
            }
            self.capture_data(index, false);
            self.forward_data(Data { flow: index, switch: 0 });
            if has_more_to_say {
                self.poll_source(index);
            }
        }
        self.schedule_frame(index);
    }

    #[inline]
    pub(super) fn forward_data(&mut self, Data { flow: index, switch }: Data) {
        let Some(flow) = self.flows[index as usize].as_deref() else { return };
        let Some(&(id, _)) = flow.path.get(usize::from(switch)) else {
            return self.deliver_data(index, flow.trace);
        };
        let background = matches!(flow.role, Role::Background { .. });
        let wire = &mut self.wires[id.index()];
        wire.offered_bytes[usize::from(background)] += self.frame_bytes;
        match wire.offer(self.now, Data { flow: index, switch: switch + 1 }, background) {
            Offer::Arrives(at) => {
                self.outcome.packet_hops += 1;
                self.agenda.push(at, Event::Data(index, switch + 1));
            }
            Offer::Queued if wire.has_one_waiting() => self.schedule_turn(id),
            Offer::Queued | Offer::Dropped => {}
        }
    }

    pub(super) fn serve_wire(&mut self, id: LinkId) {
        if let Some((at, data)) = self.wires[id.index()].serve(self.now) {
            self.outcome.packet_hops += 1;
            self.agenda.push(at, Event::Data(data.flow, data.switch));
        }
        self.schedule_turn(id);
    }

    fn schedule_turn(&mut self, id: LinkId) {
        if let Some(at) = self.wires[id.index()].next_turn() {
            self.agenda.push(at, Event::WireFree(id));
        }
    }

    fn deliver_data(&mut self, index: FlowIndex, trace: u32) {
        self.capture_data(index, true);
        let spacing = Duration::from_nanos(nanos(self.scenario.duration) / DELIVERY_POINTS as u64);
        let now = self.clock();
        let delivered = &mut self.outcome.trace.flows[trace as usize].delivered;
        let point = (now, delivered.last().map_or(0, |&(_, bytes)| bytes) + self.frame_bytes);
        // The last point follows every frame, until it is far enough from the one before.
        match &mut delivered[..] {
            [.., (kept, _), last] if last.0 - *kept < spacing => *last = point,
            _ => delivered.push(point),
        }
    }
}
