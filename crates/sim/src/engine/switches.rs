//! Entries, RM packets and commands in switches. This is the twin of `p4/include/switch.p4`.

use std::time::Duration;

use tidemark_core::{Entry, FlowEntry, Key, Packet, Port, SwitchSlot, Write};
use tidemark_model::{LinkId, Rate, SwitchId};
use tidemark_protocols::frame::STANDARD_FRAME;
use tidemark_protocols::message::{Body, ByteCounts, Sample, SendPacket, Sweep, Swept};
use tidemark_protocols::wire::{Flags, FlowId, Rm};
use tidemark_protocols::{Message, Pacer, Slot, Verdict};
use tidemark_wire::Time;

use super::agenda::Alarm;
use super::flow::{Crossing, Flow, Role};
use super::{Engine, Event, RM_BYTES, record};

/// A flow, and which of its switches this is.
type Place = (FlowId, u8);

/// One bit for each of a switch's slots, which a sweep reads and clears.
#[derive(Clone, Default)]
pub struct Heard(Vec<u64>);

impl Heard {
    fn note(&mut self, SwitchSlot(slot): SwitchSlot) {
        let word = slot as usize / 64;
        if self.0.len() <= word {
            self.0.resize(word + 1, 0);
        }
        self.0[word] |= 1 << (slot % 64);
    }

    pub fn has(&self, SwitchSlot(slot): SwitchSlot) -> bool {
        self.0.get(slot as usize / 64).is_some_and(|word| word >> (slot % 64) & 1 == 1)
    }

    fn sweep(&mut self, word: u64) -> u64 {
        self.0.get_mut(word as usize).map_or(0, std::mem::take)
    }
}

/// The RM packets on wires, each with the switch that it reaches next. They are kept here so that
/// events stay small.
#[derive(Default)]
pub struct Packets {
    held: Vec<Option<(Place, Rm)>>,
    free: Vec<u32>,
}

impl Packets {
    fn put(&mut self, place: Place, rm: Rm) -> u32 {
        let key = self.free.pop().unwrap_or_else(|| {
            self.held.push(None);
            self.held.len() as u32 - 1
        });
        self.held[key as usize] = Some((place, rm));
        key
    }

    pub fn peek(&self, key: u32) -> Option<Place> {
        let (place, rm) = self.held[key as usize].as_ref()?;
        std::hint::black_box((rm.er, rm.flags));
        Some(*place)
    }

    fn take(&mut self, key: u32) -> Option<(Place, Rm)> {
        self.free.push(key);
        self.held[key as usize].take()
    }
}

impl Engine<'_> {
    /// All of a flow's switches are written at the same instant, so it has one record for them all.
    pub(super) fn write(&mut self, write: Write) {
        for (key, entry) in write {
            match (key, entry) {
                (_, Some(Entry::Flow(entry))) => self.put_entry(entry),
                (Key::Flow(id), None) => self.remove_flow(id),
                _ => {}
            }
        }
    }

    fn put_entry(&mut self, entry: FlowEntry) {
        let unset = Crossing {
            link: LinkId(u32::MAX),
            slot: Slot(0),
            switch_slot: entry.slot,
            cell: entry.cell,
        };
        let now = self.clock();
        let flow = self.flows.entry(entry.flow).get_or_insert_with(|| {
            Box::new(Flow {
                path: vec![unset; entry.hops.into()].into(),
                terms: entry.terms,
                lends: entry.lends,
                background: entry.background,
                trace: 0,
                role: Role::Waiting,
                pacer: Pacer::new(now),
                frame_alarm: Alarm::default(),
                stopped: false,
                silent: false,
            })
        });
        (flow.terms, flow.lends) = (entry.terms, entry.lends);
        if let Port::Link(link) = entry.ports[1]
            && flow.path[usize::from(entry.index)].link != link
        {
            let slot = Slot(self.links[link.index()].slots.insert(()));
            flow.path[usize::from(entry.index)] = Crossing { link, slot, ..unset };
        }
    }

    pub(super) fn remove_flow(&mut self, id: FlowId) {
        self.set_sending_rate(id, Rate::ZERO);
        let Some(flow) = self.flows.entry(id).take() else { return };
        for crossing in &flow.path {
            let link = &mut self.links[crossing.link.index()];
            link.slots.remove(crossing.slot.0);
            link.data_plane.forget(crossing.slot);
        }
    }

    /// A host's packet reaches its switch. Access links take no time.
    pub(super) fn enter_network(&mut self, place: Place, rm: Rm) {
        let packet = self.packets.put(place, rm);
        self.agenda.push(self.now, Event::Rm(packet));
    }

    pub(super) fn receive_rm(&mut self, packet: u32) {
        let Some((place @ (id, index), mut rm)) = self.packets.take(packet) else { return };
        let Some(flow) = self.flows.get(id) else { return };
        let Some(&crossing) = flow.path.get(usize::from(index)) else {
            return self.send_rm(place, rm);
        };
        let (hop, now) = (flow.hop(id, index), self.clock());
        let link = &mut self.links[crossing.link.index()];
        let verdict = if rm.is_backward() {
            link.data_plane.backward(&hop, &mut rm)
        } else {
            self.heard[link.switch.index()].note(crossing.switch_slot);
            link.data_plane.forward(&hop, &mut rm)
        };
        if let Some(level) = link.data_plane.level() {
            record(&mut link.level, now, level);
        }
        let (switch, report) =
            (link.switch, |body| Packet::new(Some(crossing.link), Some(id), body));
        match verdict {
            Verdict::Pass => self.send_rm(place, rm),
            Verdict::Report(body) => {
                self.send_rm(place, rm);
                self.send_report(switch, report(body), true);
            }
            Verdict::HandOver(body) => {
                self.send_report(switch, Packet { rm: Some(rm), ..report(body) }, true);
            }
        }
    }

    /// Sends a packet on from a switch, in the direction that it says.
    fn send_rm(&mut self, (id, index): Place, mut rm: Rm) {
        let Some(flow) = self.flows.get(id) else { return };
        let next = if rm.is_backward() {
            rm.hop = index;
            if index == 0 && rm.flags.contains(Flags::GRANT) {
                rm.er =
                    if flow.lends { rm.er.min(flow.terms.peak) } else { flow.terms.clamp(rm.er) };
            }
            index.checked_sub(1).map(|next| (flow.path[usize::from(next)].link.reverse(), next))
        } else {
            rm.hop = index + 1;
            flow.path.get(usize::from(index)).map(|crossing| (crossing.link, index + 1))
        };
        let Some((link, next)) = next else { return self.deliver_rm(id, rm) };
        if let Some(at) = self.cross(link, rm.frame_len()).filter(|_| !self.loses_control()) {
            let packet = self.packets.put((id, next), rm);
            self.agenda.push(at, Event::Rm(packet));
        }
    }

    /// Puts an RM packet on a wire, and says when it reaches the far end, if it does.
    fn cross(&mut self, id: LinkId, bytes: usize) -> Option<Time> {
        let link = &mut self.links[id.index()];
        link.used = true;
        if self.protocol.data_header.is_some() {
            // It stands for a header of a data frame, and is counted with those.
            return link.wire.arrival(self.now, STANDARD_FRAME as usize);
        }
        let arrival = match self.options.control_share {
            Some(share) => {
                let start = link.budget_from.max(self.now);
                link.budget_from = start + (link.wire.time_for(RM_BYTES) as f64 / share) as Time;
                link.wire.arrival(start, RM_BYTES)
            }
            None => link.wire.express(self.now, bytes),
        }?;
        self.outcome.trace.control_packets += 1;
        self.outcome.link_control_bytes += bytes as u64;
        self.outcome.last_control_packet = Some(self.clock());
        Some(arrival)
    }

    pub(super) fn execute(&mut self, switch: SwitchId, command: Packet) {
        let Packet { link, flow: id, body, rm } = command;
        let flow = id.and_then(|id| Some((id, self.flows.get(id)?)));
        if flow.is_some() != id.is_some() {
            return;
        }
        // A command that names no link is for the flow's first switch.
        let index =
            |flow: &Flow| flow.path.iter().position(|it| Some(it.link) == link).unwrap_or(0);
        let place = flow.map(|(id, flow)| (id, index(flow) as u8));
        let hop = flow.zip(place).map(|((_, flow), (id, index))| flow.hop(id, index));
        let mut command = Message { body, slot: hop.map(|hop| hop.slot), packet: rm };
        let answer: Option<Body> = if let Some(Sweep { word }) = body.parse() {
            Some(
                Swept { word, heard: self.heard[switch.index()].sweep(word), unanswered: 0 }.into(),
            )
        } else if let Some(Sample {}) = body.parse() {
            link.map(|link| self.byte_counts(link).into())
        } else if let Some(SendPacket {}) = body.parse() {
            None
        } else {
            link.and_then(|link| {
                self.links[link.index()].data_plane.command(hop.as_ref(), &mut command)
            })
        };
        if let Some(body) = answer {
            self.send_report(switch, Packet::new(link, id, body), false);
        }
        if let Some((place, rm)) = place.zip(command.packet) {
            self.send_rm(place, rm);
        }
    }

    pub(super) fn byte_counts(&mut self, id: LinkId) -> ByteCounts {
        let link = &mut self.links[id.index()];
        let [data, background] =
            if self.outcome.data_packets { link.offered_bytes } else { link.fluid.bytes(self.now) };
        ByteCounts { data, background, at: Duration::from_nanos(self.now) }
    }
}
