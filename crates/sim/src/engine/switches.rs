//! RM packets in switches, and the messages between switches and the controller. This is the twin
//! of `p4/include/switch.p4`.

use std::collections::VecDeque;
use std::time::Duration;

use rand::RngExt;
use tidemark_model::{Level, LinkId, Rate};
use tidemark_protocols::wire::{Flags, Rm};
use tidemark_protocols::{
    DataPlane, LinkControl, LinkSetup, Message, Op, Pace, Protocol, Slot, Verdict,
};

use super::agenda::{Alarm, Time};
use super::data::Fluid;
use super::hosts::Flow;
use super::{Engine, Event, FlowIndex, nanos, record};
use crate::Outcome;

/// A flow, and which of its links this is.
type Seat = (FlowIndex, u8);

pub struct Link {
    pub control: Box<dyn LinkControl>,
    pub alarm: Alarm,
    pub pace: Pace,
    pub capacity: Rate,
    pub fluid: Fluid,
    data_plane: Box<dyn DataPlane>,
    /// By slot. Free slots are used again, so its length is the most flows that the link had.
    seats: Vec<Option<Seat>>,
    free: Vec<Slot>,
    level: Vec<(Duration, Level)>,
}

impl Link {
    pub fn new(protocol: &Protocol, setup: &LinkSetup) -> Self {
        Self {
            control: protocol.link(setup),
            alarm: Alarm::default(),
            pace: Pace::on_link(setup.tuning, 0, setup.capacity),
            capacity: setup.capacity,
            fluid: Fluid::default(),
            data_plane: (protocol.data_plane)(setup),
            seats: Vec::new(),
            free: Vec::new(),
            level: Vec::new(),
        }
    }

    pub fn seat(&mut self, flow: FlowIndex, hop: u8) -> Slot {
        let slot = self.free.pop().unwrap_or_else(|| {
            self.seats.push(None);
            Slot(self.seats.len() as u32 - 1)
        });
        self.seats[slot.index()] = Some((flow, hop));
        slot
    }

    pub fn unseat(&mut self, slot: Slot) {
        self.seats[slot.index()] = None;
        self.free.push(slot);
    }

    pub fn seated(&self) -> usize {
        self.seats.len() - self.free.len()
    }

    pub fn flows(&self) -> impl Iterator<Item = (FlowIndex, Slot)> {
        self.seats.iter().zip(0..).filter_map(|(seat, slot)| Some(((*seat)?.0, Slot(slot))))
    }

    /// Adds the link's figures to `outcome`, and returns its levels.
    pub fn finish(
        self,
        id: LinkId,
        flows: &[Option<Box<Flow>>],
        outcome: &mut Outcome,
    ) -> Vec<(Duration, Level)> {
        let most = self.seats.len();
        outcome.switch_state_bytes =
            outcome.switch_state_bytes.max(self.data_plane.state_bytes(most));
        outcome.controller_state_bytes =
            outcome.controller_state_bytes.max(self.control.state_bytes(most));
        outcome.marks.extend(self.flows().filter_map(|(index, slot)| {
            let flow = flows[index as usize].as_ref().filter(|flow| !flow.stopped)?;
            Some((id, flow.trace as usize, self.control.mark(slot)?))
        }));
        self.level
    }
}

/// The RM packets on wires, each with its flow and the switch that it reaches next. They are kept
/// here so that events stay small.
#[derive(Default)]
pub struct Packets {
    held: Vec<Option<(Seat, Rm)>>,
    free: Vec<u32>,
}

impl Packets {
    fn put(&mut self, seat: Seat, rm: Rm) -> u32 {
        let key = self.free.pop().unwrap_or_else(|| {
            self.held.push(None);
            self.held.len() as u32 - 1
        });
        self.held[key as usize] = Some((seat, rm));
        key
    }

    fn take(&mut self, key: u32) -> Option<(Seat, Rm)> {
        self.free.push(key);
        self.held[key as usize].take()
    }
}

/// One direction between the switches and the controller.
pub struct Channel {
    latency: Time,
    last_arrival: Time,
    messages: VecDeque<(LinkId, Option<Seat>, Message)>,
}

impl Channel {
    pub fn new(latency: Time) -> Self {
        Self { latency, last_arrival: 0, messages: VecDeque::new() }
    }

    /// Returns when the message arrives.
    fn send(&mut self, sent: Time, link: LinkId, seat: Option<Seat>, message: Message) -> Time {
        self.messages.push_back((link, seat, message));
        self.last_arrival = self.last_arrival.max(sent + self.latency);
        self.last_arrival
    }
}

impl Engine<'_> {
    pub(super) fn link(&mut self, id: LinkId) -> &mut Link {
        self.links[id.index()].as_deref_mut().expect("a link is opened before a flow uses it")
    }

    /// A host's packet reaches its switch. Access links take no time.
    pub(super) fn enter_network(&mut self, index: FlowIndex, switch: u8, rm: Rm) {
        let packet = self.packets.put((index, switch), rm);
        self.agenda.push(self.now, Event::Rm(packet));
    }

    pub(super) fn receive_rm(&mut self, packet: u32) {
        let Some((seat @ (index, switch), mut rm)) = self.packets.take(packet) else { return };
        let Some(flow) = self.flow(index) else { return };
        let Some(&(id, slot)) = flow.path.get(usize::from(switch)) else {
            return self.send_rm(seat, rm);
        };
        let (hop, now) = (flow.hop(index, switch), self.clock());
        let link = self.link(id);
        let verdict = if rm.is_backward() {
            link.data_plane.backward(&hop, &mut rm)
        } else {
            link.data_plane.forward(&hop, &mut rm)
        };
        if let Some(level) = link.data_plane.level() {
            record(&mut link.level, now, level);
        }
        let report = match verdict {
            Verdict::Pass => return self.send_rm(seat, rm),
            Verdict::Report(op, values) => {
                self.send_rm(seat, rm);
                Message::new(op, Some(slot), values)
            }
            Verdict::HandOver(op) => {
                Message { packet: Some(rm), ..Message::new(op, Some(slot), [0; 3]) }
            }
        };
        self.outcome.last_unasked_report = Some(now);
        self.send_report(id, Some(seat), report);
    }

    /// Sends a packet on from a switch, in the direction that it says.
    fn send_rm(&mut self, (index, switch): Seat, mut rm: Rm) {
        let Some(flow) = self.flow(index) else { return };
        let next = if rm.is_backward() {
            rm.hop = switch;
            if switch == 0 && rm.flags.contains(Flags::GRANT) {
                rm.er = flow.terms.clamp(rm.er);
            }
            switch.checked_sub(1).map(|next| (flow.path[usize::from(next)].0.reverse(), next))
        } else {
            rm.hop = switch + 1;
            flow.path.get(usize::from(switch)).map(|&(link, _)| (link, switch + 1))
        };
        let Some((link, next)) = next else { return self.deliver_rm(index, rm) };
        let wire = &mut self.wires[link.index()];
        let arrival = match self.options.control_share {
            Some(share) => wire.send_on_budget(self.now, share),
            None => wire.send_control(self.now, rm.frame_len()),
        };
        let Some(at) = arrival else { return };
        self.outcome.trace.control_packets += 1;
        self.outcome.last_control_packet = Some(self.clock());
        if !self.loses_control() {
            let packet = self.packets.put((index, next), rm);
            self.agenda.push(at, Event::Rm(packet));
        }
    }

    /// When a message counts as sent, or `None` if it is lost.
    fn departure(&mut self) -> Option<Time> {
        let late = match nanos(self.options.controller_jitter) {
            0 => 0,
            jitter => self.rng.random_range(0..jitter),
        };
        (!self.loses_control()).then_some(self.now + late)
    }

    fn send_report(&mut self, id: LinkId, seat: Option<Seat>, report: Message) {
        self.outcome.reports += 1;
        if let Some(sent) = self.departure() {
            self.agenda.push(self.reports.send(sent, id, seat, report), Event::Report);
        }
    }

    pub(super) fn receive_report(&mut self) {
        let Some((id, seat, report)) = self.reports.messages.pop_front() else { return };
        if seat.is_none_or(|(index, _)| self.flow(index).is_some()) {
            let now = self.clock();
            self.link(id).control.handle_report(now, &report);
            self.poll_link(id);
        }
    }

    pub(super) fn ring_link(&mut self, id: LinkId) {
        let now = self.now;
        if self.link(id).alarm.rings(now) {
            self.poll_link(id);
        }
    }

    /// Carries out a new link's first commands at once: a real one had them before any flow came.
    pub(super) fn initialize_link(&mut self, id: LinkId) {
        let now = self.clock();
        while let Some(command) = self.link(id).control.poll_command(now) {
            self.outcome.commands += 1;
            self.execute(id, None, command);
        }
        self.poll_link(id);
    }

    fn poll_link(&mut self, id: LinkId) {
        let now = self.clock();
        while let Some(command) = self.link(id).control.poll_command(now) {
            let seats = &self.link(id).seats;
            let seat = command.slot.and_then(|slot| *seats.get(slot.index())?);
            if seat.is_some() != command.slot.is_some() {
                continue;
            }
            self.outcome.commands += 1;
            if let Some(sent) = self.departure() {
                self.agenda.push(self.commands.send(sent, id, seat, command), Event::Command);
            }
        }
        let link = self.link(id);
        if let Some(level) = link.control.level() {
            record(&mut link.level, now, level);
        }
        if let Some(at) = link.control.deadline().map(|deadline| self.wake_time(deadline))
            && self.link(id).alarm.set(at)
        {
            self.agenda.push(at, Event::LinkTimer(id));
        }
    }

    pub(super) fn receive_command(&mut self) {
        if let Some((id, seat, command)) = self.commands.messages.pop_front() {
            self.execute(id, seat, command);
        }
    }

    fn execute(&mut self, id: LinkId, seat: Option<Seat>, mut command: Message) {
        let hop = seat.and_then(|(index, at)| Some(self.flow(index)?.hop(index, at)));
        if hop.is_some() != seat.is_some() {
            return;
        }
        let answer = match command.op {
            Op::SEND => None,
            Op::SAMPLE => Some(self.sample(id)),
            _ => self.link(id).data_plane.command(hop.as_ref(), &mut command),
        };
        if let Some(values) = answer {
            self.send_report(id, seat, Message::new(command.op, command.slot, values));
        }
        if let Some((seat, rm)) = seat.zip(command.packet) {
            self.send_rm(seat, rm);
        }
    }

    fn sample(&mut self, id: LinkId) -> [u64; 3] {
        let now = self.now;
        let [data, background] = if self.outcome.data_packets {
            self.wires[id.index()].offered_bytes
        } else {
            self.link(id).fluid.bytes(now)
        };
        [data, background, now / 1000]
    }
}
