//! The paper's RouterLink task: its packets in and out. [`Table`] has its sets.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::time::Duration;

use tidemark_model::{Level, Rate, Weight};

use super::Taken;
use super::channel::{Channel, Down, Estimate, Packet, Patience, Sequence, Up};
use super::table::Table;
use crate::message::SendPacket;
use crate::wire::{Flags, FlowId, Rm};
use crate::{Hop, LinkControl, LinkSetup, Message, Slot};

#[derive(Clone, Copy, Default)]
struct Session {
    /// `None` in a free slot.
    flow: Option<FlowId>,
    /// This link's place on the path, from 1.
    here: u8,
    /// START and CHANGE, as the last Probe had them.
    flags: Flags,
    queued: bool,
    timed: bool,
    patience: Patience,
    upstream: Channel,
    downstream: Channel,
}

impl Session {
    fn cycle(&self) -> u32 {
        self.upstream.received().cycle()
    }

    fn awaits_response(&self) -> bool {
        self.upstream.received().down() == Some(Down::Probe)
            && self.upstream.sent().cycle() != self.cycle()
    }

    /// Follows this cycle's Response with `kind`, unless that is no news. An Update takes a lower B
    /// along, so that the source slows down at once.
    fn tell(&mut self, kind: Up, most: Level) {
        let (sequence, last) = (Sequence::of_up(self.cycle(), kind), self.upstream.estimate());
        if sequence.follows(self.upstream.sent()) {
            self.upstream.send(sequence, Estimate { level: last.level.min(most), ..last });
        }
    }
}

/// The sessions that may have a packet to send.
#[derive(Default)]
struct Agenda {
    ready: VecDeque<Slot>,
    /// In milliseconds, so that a busy link wakes seldom. A session has one entry at most.
    timers: BinaryHeap<Reverse<(u64, Slot)>>,
}

impl Agenda {
    fn queue(&mut self, slot: Slot, session: &mut Session) {
        if !std::mem::replace(&mut session.queued, true) {
            self.ready.push_back(slot);
        }
    }

    /// The timer is never set later than an acknowledgement could fall due, so it need never move.
    fn time(&mut self, now: Duration, slot: Slot, session: &mut Session) {
        let due = session.upstream.deadline().into_iter().chain(session.downstream.deadline());
        if let Some(due) = due.min().filter(|_| !session.timed) {
            let at = due.min(now + session.patience.before_acknowledging());
            self.timers.push(Reverse((at.as_millis() as u64 + 1, slot)));
            session.timed = true;
        }
    }

    fn deadline(&self) -> Option<Duration> {
        self.timers.peek().map(|&Reverse((at, _))| Duration::from_millis(at))
    }
}

pub(super) struct RouterLink {
    table: Table,
    sessions: Vec<Session>,
    agenda: Agenda,
}

impl RouterLink {
    pub fn new(setup: &LinkSetup) -> Self {
        Self { table: Table::new(setup.capacity), sessions: Vec::new(), agenda: Agenda::default() }
    }

    fn settle(&mut self) {
        self.table.settle(|slot, kind, level| {
            let session = &mut self.sessions[slot.index()];
            session.tell(kind, level);
            self.agenda.queue(slot, session);
        });
    }

    fn handle_down(&mut self, slot: Slot, packet: &Packet, flags: Flags) {
        let mut estimate = packet.estimate;
        match packet.sequence.down() {
            Some(Down::Probe) => self.table.wait(slot),
            Some(Down::SetBottleneck) if self.table.set_bottleneck(slot) => {}
            Some(Down::Leave) => self.table.leave(slot),
            _ => return,
        }
        self.settle();
        let session = &mut self.sessions[slot.index()];
        if estimate.level > self.table.level() {
            estimate = Estimate { level: self.table.level(), setter: session.here };
        }
        session.flags = Flags(flags.0 & (Flags::START | Flags::CHANGE).0);
        session.downstream.send(packet.sequence, estimate);
    }

    fn handle_up(&mut self, slot: Slot, packet: &Packet) {
        let session = &mut self.sessions[slot.index()];
        let Some(mut kind) = packet.sequence.up() else { return };
        if packet.sequence.cycle() != session.cycle() {
            return;
        }
        let (Estimate { level, setter }, most) = (packet.estimate, self.table.level());
        if session.awaits_response() {
            if level > most {
                kind = Up::Update;
            }
            let estimate = Estimate { level: level.min(most), setter };
            session.upstream.send(Sequence::of_up(session.cycle(), kind), estimate);
            if kind != Up::Update {
                self.table.rest(slot, level, setter == session.here);
            }
        } else if self.table.is_idle(slot) {
            session.tell(kind, level);
            if kind == Up::Update {
                self.table.expect_probe(slot);
            }
        }
        self.settle();
    }

    fn next_packet(&mut self, now: Duration, slot: Slot) -> Option<Rm> {
        let session = &mut self.sessions[slot.index()];
        let (flow, terms) = (session.flow?, self.table.terms(slot));
        let (packet, flags) = match session.upstream.poll(now, session.patience) {
            Some(packet) if packet.sequence.up().is_none() => (packet, Flags::BACKWARD),
            Some(packet) => (packet, Flags::BACKWARD | Flags::GRANT),
            None => (session.downstream.poll(now, session.patience)?, session.flags),
        };
        let left = session.upstream.received().down() == Some(Down::Leave);
        Some(Rm {
            flags: flags | if left { Flags::END } else { Flags::NONE },
            flow,
            cr: terms.rate_at(session.upstream.estimate().level),
            mr: terms.min,
            er: terms.rate_at(packet.estimate.level),
            ..packet.into_rm()
        })
    }
}

impl LinkControl for RouterLink {
    fn admit(&mut self, _now: Duration, hop: Hop) {
        if self.sessions.len() <= hop.slot.index() {
            self.sessions.resize(hop.slot.index() + 1, Session::default());
        }
        let session = &mut self.sessions[hop.slot.index()];
        if session.flow.is_none() {
            (session.flow, session.here) = (Some(hop.flow), hop.index + 1);
        } else if *self.table.terms(hop.slot) == hop.terms {
            return;
        } else if self.table.is_idle(hop.slot) {
            session.tell(Up::Update, Level::MAX);
            self.agenda.queue(hop.slot, session);
        }
        self.table.set_terms(hop.slot, hop.terms);
        self.settle();
    }

    fn remove(&mut self, _now: Duration, slot: Slot) {
        if let Some(session) = self.sessions.get_mut(slot.index()) {
            *session =
                Session { queued: session.queued, timed: session.timed, ..Session::default() };
            self.table.leave(slot);
            self.settle();
        }
    }

    fn set_capacity(&mut self, _now: Duration, capacity: Rate) {
        self.table.set_capacity(capacity);
        self.settle();
    }

    fn handle_report(&mut self, now: Duration, report: &Message) {
        let (Some(Taken {}), Some(slot), Some(rm)) = (report.parse(), report.slot, &report.packet)
        else {
            return;
        };
        let known = self.sessions.get_mut(slot.index());
        let Some(session) = known.filter(|session| session.flow == Some(rm.flow)) else { return };
        let packet = Packet::read(rm);
        self.agenda.queue(slot, session);
        if rm.is_backward() {
            if session.downstream.receive(now, &packet, session.patience) {
                self.handle_up(slot, &packet);
            }
        } else {
            session.patience = packet.patience.unwrap_or(session.patience);
            if session.upstream.receive(now, &packet, session.patience) {
                self.handle_down(slot, &packet, rm.flags);
            }
        }
    }

    fn poll_command(&mut self, now: Duration) -> Option<Message> {
        loop {
            let Some(&slot) = self.agenda.ready.front() else {
                self.agenda.deadline().filter(|&at| at <= now)?;
                let Reverse((_, slot)) = self.agenda.timers.pop()?;
                let session = &mut self.sessions[slot.index()];
                session.timed = false;
                self.agenda.queue(slot, session);
                continue;
            };
            if let packet @ Some(_) = self.next_packet(now, slot) {
                return Some(Message { packet, ..Message::new(Some(slot), SendPacket {}) });
            }
            self.agenda.ready.pop_front();
            let session = &mut self.sessions[slot.index()];
            session.queued = false;
            self.agenda.time(now, slot, session);
        }
    }

    fn deadline(&self) -> Option<Duration> {
        self.agenda.deadline()
    }

    /// A link that restricts no flow shows its spare capacity.
    fn level(&self) -> Option<Level> {
        Some(match self.table.level() {
            Level::MAX => Level::dividing(self.table.spare(), Weight::ONE.millionths()),
            level => level,
        })
    }

    fn state_bytes(&self, flows: usize) -> usize {
        size_of::<Self>() + flows * (size_of::<Session>() + Table::ENTRY_BYTES)
    }
}
