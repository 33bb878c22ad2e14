//! The link loop: packet-ins to each link's task, and its commands back as packet-outs.

use std::time::Duration;

use rand::RngExt;
use tidemark_model::{Level, LinkId, Rate, SwitchId};
use tidemark_protocols::frame::Datagram;
use tidemark_protocols::wire::{Flags, FlowId, RM_PORT, Rm};
use tidemark_protocols::{LinkControl, LinkSetup, Message, Op};
use tidemark_rpc::unix_time;

use super::Core;
use super::installed::{Installed, Phase};
use crate::p4runtime::{Device, Event, Outbox, Packet};

/// The ops of `p4/include/headers.p4` that are the controller's own.
pub(super) const SWEEP: Op = Op(2);
pub(super) const POLICE: Op = Op(3);
pub(super) const PROBE: Op = Op(4);

/// BMv2 builds its per-packet state on first use, which would otherwise delay the first flows.
const WARM_UP_PACKETS: usize = 48;

/// The shortest Ethernet frame, of the type that probes have. A command needs one to ride on.
const BLANK_FRAME: [u8; 60] = {
    let mut frame = [0; 60];
    (frame[0], frame[6], frame[12], frame[13]) = (0x02, 0x02, 0x88, 0xb5);
    frame
};

pub(super) struct SwitchState {
    pub device: Device,
    /// Set while the switch is ready.
    pub outbox: Option<Outbox>,
    /// When the last sweep was sent, until it is answered.
    pub swept: Option<Duration>,
    /// When it last answered one.
    pub answered: Duration,
}

impl SwitchState {
    pub fn new(device: Device) -> Self {
        Self { device, outbox: None, swept: None, answered: Duration::ZERO }
    }
}

#[derive(Default)]
pub(super) struct LinkState {
    /// Set once the link's switch has been ready.
    pub task: Option<Box<dyn LinkControl>>,
    /// When the task next wants to be polled.
    due: Option<Duration>,
    /// The level that was last recorded.
    level: Option<Level>,
    /// Installed flows.
    pub flows: usize,
    pub probes_lost: u32,
    pub failed: bool,
}

impl LinkState {
    /// The task, which will be polled soon.
    pub fn rouse(&mut self) -> Option<&mut Box<dyn LinkControl>> {
        self.due = Some(Duration::ZERO);
        self.task.as_mut()
    }
}

impl Core {
    pub fn handle_switch(&mut self, switch: SwitchId, event: Event) {
        match event {
            Event::Ready { outbox, resumed } => {
                self.switches[switch.index()].outbox = Some(outbox);
                self.start_links(switch, resumed);
                for _ in (0..WARM_UP_PACKETS).filter(|_| !resumed) {
                    self.send(switch, command(SWEEP, 0, FlowId(0), [0; 3]));
                }
            }
            Event::Lost => self.switches[switch.index()].outbox = None,
            Event::Packet(packet) if !self.is_lost() => self.handle_packet(switch, &packet),
            Event::Packet(_) => {}
        }
        self.wake.notify_one();
    }

    /// Whether the scenario's `control_loss` takes this message.
    fn is_lost(&mut self) -> bool {
        let loss = self.scenario.tuning.control_loss;
        loss > 0.0 && self.loss.random::<f64>() < loss
    }

    /// Gives the switch's links new tasks, unless both sides have kept their state.
    fn start_links(&mut self, switch: SwitchId, resumed: bool) {
        let topology = self.network.topology().clone();
        let background = self.scenario.has_background();
        let mut fresh = topology.outgoing(switch).to_vec();
        fresh.retain(|link| !resumed || self.links[link.index()].task.is_none());
        for &link in &fresh {
            let setup = LinkSetup {
                now: self.now(),
                protocol: self.protocol.number,
                capacity: self.network.capacity(link),
                delay: topology.link(link).delay,
                background,
                resumed,
                tuning: &self.scenario.tuning,
            };
            self.links[link.index()].task = Some(self.protocol.link(&setup));
        }
        for link in topology.outgoing(switch) {
            self.links[link.index()].rouse();
        }
        let crossing = self.slots.ids_where(|installed| {
            installed.phase != Phase::Pending
                && installed.flow.route.links.iter().any(|link| fresh.contains(link))
        });
        for &id in &crossing {
            self.admit_to_links(id, |link| fresh.contains(&link));
        }
        if !self.protocol.soft_state {
            let forgotten = |id: &FlowId| {
                self.slots.get(*id).is_some_and(|installed| {
                    installed.is_sharing() && (installed.inherited || !resumed)
                })
            };
            self.restart(&crossing.into_iter().filter(forgotten).collect::<Vec<_>>());
        }
        self.recheck_meters(switch);
    }

    pub(super) fn admit_to_links(&mut self, id: FlowId, chosen: impl Fn(LinkId) -> bool) {
        let now = self.now();
        let Some(installed) =
            self.slots.get(id).filter(|installed| !installed.flow.is_background())
        else {
            return;
        };
        for (index, link) in
            installed.flow.route.links.iter().enumerate().filter(|(_, link)| chosen(**link))
        {
            if let Some(task) = self.links[link.index()].rouse() {
                task.admit(now, installed.hop(index));
            }
        }
    }

    pub(super) fn remove_from_links(&mut self, installed: &Installed) {
        let now = self.now();
        for link in &installed.flow.route.links {
            self.links[link.index()].flows -= 1;
            if let Some(task) =
                self.links[link.index()].rouse().filter(|_| !installed.flow.is_background())
            {
                task.remove(now, installed.slot());
            }
        }
    }

    pub(super) fn set_link_capacity(&mut self, link: LinkId, capacity: Rate) {
        let now = self.now();
        for link in [link, link.reverse()] {
            // One source is enough to show the change in a capture.
            let witness = self.slots.iter().find(|installed| {
                installed.is_sharing() && installed.flow.route.links.contains(&link)
            });
            if let Some(witness) = witness {
                let flags = Flags::BACKWARD | Flags::NOTICE | Flags::CHANGE;
                let mark =
                    Rm { protocol: self.protocol.number, flags, flow: witness.id, ..Rm::default() };
                let packet = Packet {
                    frame: self.frame_of(witness, &mark),
                    ..command(Op::SEND, 0, witness.id, [0; 3])
                };
                self.send(witness.flow.route.first, packet);
            }
            if let Some(task) = self.links[link.index()].rouse() {
                task.set_capacity(now, capacity);
            }
        }
    }

    fn handle_packet(&mut self, switch: SwitchId, packet: &Packet) {
        let link = self
            .topology()
            .outgoing(switch)
            .iter()
            .copied()
            .find(|&link| self.layout.port(link) == packet.port);
        match (packet.op, link) {
            (SWEEP, _) => self.handle_sweep(switch, packet.values),
            (POLICE, _) => self.handle_grant(packet.flow, packet.values),
            (PROBE, Some(link)) => self.handle_probe(link),
            (Op::SAMPLE, _) if packet.flow != FlowId(0) => {
                self.note_delivered(packet.flow, unix_time(), packet.values[0])
            }
            (_, Some(link)) => self.handle_report(link, packet),
            (_, None) => {}
        }
    }

    fn handle_report(&mut self, link: LinkId, packet: &Packet) {
        let now = self.now();
        let slot = self
            .slots
            .get(packet.flow)
            .filter(|installed| installed.phase != Phase::Pending)
            .map(Installed::slot);
        if slot.is_none() && packet.flow != FlowId(0) {
            return;
        }
        let datagram = Datagram::parse(&packet.frame).filter(|datagram| datagram.port == RM_PORT);
        let rm = datagram.and_then(|datagram| Rm::parse(datagram.payload).ok()).map(|(rm, _)| rm);
        // An answer comes back on its command's blank frame.
        self.change_reports += u64::from(rm.is_some());
        if let Some(task) = self.links[link.index()].rouse() {
            task.handle_report(
                now,
                &Message { op: packet.op, slot, values: packet.values, packet: rm },
            );
        }
    }

    /// Sends the commands that links have, and returns when one next wants to be polled.
    pub(super) fn poll_links(&mut self, now: Duration) -> Option<Duration> {
        for link in self.topology().link_ids() {
            if self.links[link.index()].due.is_none_or(|due| due > now) {
                continue;
            }
            while let Some(message) =
                self.links[link.index()].task.as_mut().and_then(|task| task.poll_command(now))
            {
                self.send_command(link, message);
            }
            let state = &mut self.links[link.index()];
            state.due = state.task.as_ref().and_then(|task| task.deadline());
            if let Some(level) = state
                .task
                .as_ref()
                .and_then(|task| task.level())
                .filter(|&level| state.level.replace(level) != Some(level))
            {
                self.recorders.level(link, level);
            }
        }
        self.links.iter().filter_map(|state| state.due).min()
    }

    fn send_command(&mut self, link: LinkId, message: Message) {
        let mut packet = command(message.op, self.layout.port(link), FlowId(0), message.values);
        if let Some(slot) = message.slot {
            let Some(installed) = self.slots.in_slot(slot) else { return };
            packet.flow = installed.id;
            if let Some(rm) = &message.packet {
                packet.frame = self.frame_of(installed, rm);
            }
        }
        self.send(self.topology().link(link).from, packet);
    }

    fn frame_of(&self, installed: &Installed, rm: &Rm) -> Vec<u8> {
        let [source, destination] = installed.hosts.map(|host| self.layout.hosts()[host].ip);
        let (from, to) =
            if rm.is_backward() { (destination, source) } else { (source, destination) };
        Datagram { from, to, port: RM_PORT, payload: &rm.emit(installed.flow.name().as_bytes()) }
            .emit()
    }

    pub(super) fn send(&mut self, switch: SwitchId, packet: Packet) {
        if !self.is_lost()
            && let Some(outbox) = &self.switches[switch.index()].outbox
        {
            outbox.send(self.schema.packet_out(packet));
        }
    }
}

/// A packet-out that carries no packet of a flow.
pub(super) fn command(op: Op, port: u16, flow: FlowId, values: [u64; 3]) -> Packet {
    Packet { op, port, flow, values, frame: BLANK_FRAME.to_vec() }
}
