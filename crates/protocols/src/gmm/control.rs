//! The controller's half of a link: it keeps the table, and keeps the switch in step with it.
//!
//! A lost report heals because the switch repeats it until it is confirmed. A lost command heals
//! because whatever was written is read back a little later, and written again if it differs.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use rustc_hash::FxHashMap;
use tidemark_model::{Level, Rate};

use super::members::Members;
use super::notices::{Credit, Notices, Repeats};
use super::{Changed, Confirm, Inspect, Inspected, LinkTable, Marking};
use crate::groups::{Curve, GroupId, Note};
use crate::wire::{Flags, Rm};
use crate::{Hop, LinkControl, LinkSetup, Message, Slot};

/// From a write until it is read back, and between tries.
const AUDIT_DELAY: Duration = Duration::from_millis(100);
/// How long a new controller waits for the switch to tell it the marks.
const RESUME_PATIENCE: Duration = Duration::from_secs(1);
/// A link with more flows than this holds notices back while flows join, excuses the flows that
/// end with it from answering them, and repeats them.
const CROWD: usize = 256;
/// Sources are told of a new φ at once if it moved by more than one part in this many.
const NOTICE_PARTS: u64 = 1000;
/// Each flow's answer to a notice can set off notices to all the others, so a link with more flows
/// than this sends only those that are needed.
const FEW_FLOWS: usize = 4;

/// A flow, or with `None` the link itself.
type Subject = Option<Slot>;

/// What goes to the source with a command.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Enclosure {
    Nothing,
    Notice,
    Repeat,
}

struct Admitted {
    hop: Hop,
    /// The rate in the flow's last report.
    rate: Rate,
    /// The switch's bit, once an audit has found it in step.
    mark: Option<bool>,
    /// Whether its source has been told to stop.
    stopping: bool,
    /// Whether its last notice asked for no answer. The switch awaits one all the same.
    excused: bool,
}

pub(super) struct Control {
    protocol: u8,
    eager: bool,
    table: LinkTable,
    members: Members,
    /// Whether curves have come since the last update of the table, and since the last trial of one.
    curves_unused: bool,
    curves_untried: bool,
    /// What the groups have been told of the table's hold, if anything.
    told: Option<Level>,
    flows: FxHashMap<Slot, Admitted>,
    /// The φ that the switch was last sent.
    written: Option<Level>,
    /// The φ that set off the last round of notices.
    announced: Level,
    to_confirm: BTreeSet<Slot>,
    to_notify: Notices,
    to_repeat: Repeats,
    /// When each subject is next read back, and the same in order of time, with outdated entries.
    audits: FxHashMap<Subject, Duration>,
    audit_queue: VecDeque<(Duration, Subject)>,
    credit: Credit,
    /// Until when, and for which flows, the marks of an earlier controller are awaited.
    resuming: Option<(Duration, BTreeSet<Slot>)>,
}

fn has_moved(announced: Level, level: Level) -> bool {
    level.bits().abs_diff(announced.bits()) > announced.bits() / NOTICE_PARTS
}

impl Control {
    pub fn new(setup: &LinkSetup) -> Self {
        let table = LinkTable::new(setup.capacity);
        Self {
            protocol: setup.protocol,
            eager: setup.tuning.eager.unwrap_or(true),
            announced: table.advertised_rate(),
            table,
            members: Members::default(),
            curves_unused: false,
            curves_untried: false,
            told: None,
            flows: FxHashMap::default(),
            written: None,
            to_confirm: BTreeSet::new(),
            to_notify: Notices::default(),
            to_repeat: Repeats::default(),
            audits: FxHashMap::default(),
            audit_queue: VecDeque::new(),
            credit: Credit::new(setup.switch_speed, setup.capacity),
            resuming: setup.resumed.then(|| (setup.now + RESUME_PATIENCE, BTreeSet::new())),
        }
    }

    fn table_update(&mut self) {
        if self.resuming.is_some() {
            return;
        }
        self.table.table_update(|slot| {
            self.to_confirm.insert(slot);
            if self.eager {
                self.to_notify.insert(slot);
            }
        });
        (self.curves_unused, self.curves_untried) = (false, false);
        self.table.curves().values().for_each(|it| self.members.follow(it, self.table.hold()));
    }

    fn marking(&self, slot: Slot) -> Marking {
        self.members.marking(slot).unwrap_or_else(|| self.table.marking(slot))
    }

    /// The φ that the subject goes by.
    fn level_of(&self, subject: Subject) -> Level {
        subject.and_then(|slot| self.members.level(slot)).unwrap_or(self.table.advertised_rate())
    }

    fn set(&mut self, slot: Slot, marking: Marking) {
        if let Some(flow) = self.flows.get(&slot) {
            self.to_confirm.insert(slot);
            if !self.members.set(slot, marking) {
                self.table.set(slot, flow.hop.terms, marking);
                self.table_update();
            }
        }
    }

    /// Whether so many flows of a crowd have yet to be heard that φ will move again.
    fn is_filling(&self) -> bool {
        let heard = self.table.len() + self.members.len();
        self.flows.len() > CROWD && heard < self.flows.len() - self.flows.len() / 50
    }

    fn handle_change(
        &mut self,
        now: Duration,
        slot: Slot,
        Changed { marking: seen, rate }: Changed,
    ) {
        let Some(flow) = self.flows.get_mut(&slot) else { return };
        flow.rate = rate;
        if flow.stopping {
            return self.set(slot, Marking::Absent);
        }
        if seen == Marking::Absent {
            // Older programs believe a host that says END, although it may go on sending.
            return self.set(slot, Marking::Unmarked);
        }
        if let Some(before) = self.members.marking(slot) {
            // The curve may have come ahead of the packet, while the group's φ was still cleared.
            self.curves_unused |= before == Marking::Absent;
            if self.eager && before == Marking::Absent {
                self.to_notify.insert(slot);
            }
            return self.set(slot, seen);
        }
        let joins = self.table.marking(slot) == Marking::Absent;
        if joins {
            self.table.set(slot, flow.hop.terms, seen);
            if self.is_filling() {
                self.credit.note_newcomer(now);
            }
        } else {
            self.table.record(slot, flow.hop.terms, rate);
        }
        self.to_confirm.insert(slot);
        self.table_update();
        // The packet went back with an old φ, or has yet to turn round.
        if self.eager && (joins || seen != self.table.marking(slot)) {
            self.to_notify.insert(slot);
        }
    }

    fn handle_audit(&mut self, subject: Subject, inspected: Inspected) {
        let Inspected { level, marking: seen, confirmed } = inspected;
        let marking = subject.map_or(Marking::Absent, |slot| self.marking(slot));
        let flow = subject.and_then(|slot| Some((slot, self.flows.get_mut(&slot)?)));
        if let Some((_, awaited)) = &mut self.resuming {
            if let Some((slot, flow)) = flow.filter(|(slot, _)| awaited.remove(slot)) {
                self.members.inherit(slot, level);
                if !self.members.set(slot, seen) {
                    self.table.set(slot, flow.hop.terms, seen);
                }
            }
            return;
        }
        let is_member = subject.is_some_and(|slot| self.members.note_written(slot, level));
        if !is_member && level != self.table.advertised_rate() {
            self.written = None;
        }
        if let Some((slot, flow)) = flow {
            if confirmed != Some(marking) {
                self.to_confirm.insert(slot);
            }
            if confirmed != Some(marking) || seen != marking {
                return;
            }
            flow.mark = (!is_member).then_some(matches!(seen, Marking::Marked(_)));
        }
        self.audits.remove(&subject);
    }

    /// Queues a notice for each unmarked flow that a new φ concerns.
    fn announce(&mut self) {
        let level = self.table.advertised_rate();
        let moved = has_moved(self.announced, level);
        self.members.announce(has_moved, |slot| {
            if self.eager {
                self.to_notify.insert(slot);
            }
        });
        if !self.eager || !moved || !self.to_notify.has_room_for_round() {
            return;
        }
        self.table.for_each_sharing(level.max(self.announced), |slot| {
            self.to_notify.insert(slot);
        });
        self.announced = level;
        self.to_notify.begin_round();
    }

    fn schedule_audit(&mut self, at: Duration, subject: Subject) {
        if self.audits.insert(subject, at).is_none() {
            self.audit_queue.push_back((at, subject));
        }
    }

    fn confirm(&mut self, now: Duration, subject: Subject, enclosure: Enclosure) -> Message {
        let (notify, repeat) = (enclosure != Enclosure::Nothing, enclosure == Enclosure::Repeat);
        let level = self.level_of(subject);
        let marking = subject.map_or(Marking::Absent, |slot| self.marking(slot));
        let (mut sparing, is_crowded) = (self.flows.len() > FEW_FLOWS, self.flows.len() > CROWD);
        let mut packet = None;
        let is_member = subject.is_some_and(|slot| self.members.note_written(slot, level));
        if !is_member && self.written.replace(level) != Some(level) {
            self.schedule_audit(now + AUDIT_DELAY, None);
        }
        if let Some((slot, flow)) =
            subject.and_then(|slot| Some((slot, self.flows.get_mut(&slot)?)))
        {
            if notify && marking != Marking::Absent {
                let Hop { terms, index, hops, .. } = flow.hop;
                let excused =
                    is_crowded && index + 1 == hops && marking == Marking::Unmarked && !is_member;
                let mut notice = Rm {
                    protocol: self.protocol,
                    flags: Flags::BACKWARD | Flags::NOTICE,
                    flow: flow.hop.flow,
                    cr: flow.rate,
                    mr: terms.min,
                    ..Rm::default()
                };
                if excused {
                    notice.words[0] = terms.share(level).max(terms.min).bps();
                }
                if repeat {
                    notice.words[1] = 1;
                } else if is_crowded {
                    self.to_repeat.note_notice(now, slot);
                }
                let excused = excused || repeat;
                if excused {
                    self.credit.spend_unanswered(now, index > 0);
                } else {
                    self.credit.spend(now);
                }
                sparing &= !std::mem::replace(&mut flow.excused, excused) && !excused;
                packet = Some(notice);
            }
            // A mere notice writes nothing new but the link's φ, which has an audit of its own.
            if self.to_confirm.remove(&slot) || is_member || !notify {
                flow.mark = None;
                self.schedule_audit(now + AUDIT_DELAY, subject);
            }
        }
        Message { packet, ..Message::new(subject, Confirm { level, marking, sparing }) }
    }

    fn poll_audit(&mut self, now: Duration) -> Option<Message> {
        loop {
            let &(_, subject) = self.audit_queue.front().filter(|(at, _)| *at <= now)?;
            let due = self.audits.get(&subject).copied();
            let send = due.is_some_and(|due| due <= now);
            if send && self.resuming.is_none() {
                if now < self.credit.ready_at() {
                    return None;
                }
                self.credit.spend(now);
            }
            self.audit_queue.pop_front();
            if let Some(due) = due {
                self.audits.remove(&subject);
                self.schedule_audit(if send { now + AUDIT_DELAY } else { due }, subject);
            }
            if send {
                return Some(Message::new(subject, Inspect {}));
            }
        }
    }
}

impl LinkControl for Control {
    fn admit(&mut self, now: Duration, hop: Hop) {
        let excused = self.flows.get(&hop.slot).is_some_and(|flow| flow.excused);
        let admitted = Admitted { hop, rate: hop.terms.min, mark: None, stopping: false, excused };
        let known = self.flows.insert(hop.slot, admitted);
        self.members.admit(hop);
        if known.is_none() && self.flows.len() > CROWD {
            self.credit.note_newcomer(now);
        }
        if let Some((_, awaited)) = &mut self.resuming {
            awaited.insert(hop.slot);
            self.schedule_audit(now, Some(hop.slot));
        } else if known.is_some() && self.table.marking(hop.slot) != Marking::Absent {
            // Its mark was earned under other terms.
            self.set(hop.slot, Marking::Unmarked);
            if self.eager {
                self.to_notify.insert(hop.slot);
            }
        }
    }

    fn stop(&mut self, _now: Duration, slot: Slot) {
        if let Some(flow) = self.flows.get_mut(&slot) {
            flow.stopping = true;
            self.set(slot, Marking::Absent);
        }
    }

    fn remove(&mut self, _now: Duration, slot: Slot) {
        self.set(slot, Marking::Absent);
        self.flows.remove(&slot);
        self.members.remove(slot);
        self.to_confirm.remove(&slot);
        self.to_notify.remove(slot);
        self.to_repeat.remove(slot);
        self.audits.remove(&Some(slot));
        if let Some((_, awaited)) = &mut self.resuming {
            awaited.remove(&slot);
        }
    }

    fn reclaim(&mut self, _now: Duration, slot: Slot) {
        self.set(slot, Marking::Absent);
    }

    fn set_capacity(&mut self, _now: Duration, capacity: Rate) {
        self.table.set_capacity(capacity);
        self.credit.set_capacity(capacity);
        self.table_update();
    }

    fn handle_report(&mut self, now: Duration, report: &Message) {
        if let Some(inspected) = report.parse() {
            self.handle_audit(report.slot, inspected);
        } else if let (Some(changed), Some(slot)) = (report.parse(), report.slot) {
            // While the marks are awaited it can be ignored, since the switch will say it again.
            if self.resuming.is_none() {
                self.handle_change(now, slot, changed);
            }
        }
    }

    fn poll_command(&mut self, now: Duration) -> Option<Message> {
        if let Some((until, awaited)) = &self.resuming {
            let lacks_curve = |group| !self.table.curves().contains_key(&group);
            if now < *until && (!awaited.is_empty() || self.members.outermost().any(lacks_curve)) {
                return self.poll_audit(now);
            }
            self.resuming = None;
            self.table_update();
        }
        if self.curves_unused {
            self.table_update();
        }
        self.announce();
        if !self.to_notify.is_empty() && self.credit.ready_at() <= now {
            let slot = self.to_notify.pop();
            return Some(self.confirm(now, slot, Enclosure::Notice));
        }
        let slot = self.to_confirm.pop_first().or_else(|| self.members.next_unwritten());
        if slot.is_some() || self.written != Some(self.table.advertised_rate()) {
            return Some(self.confirm(now, slot, Enclosure::Nothing));
        }
        if self.credit.ready_at() <= now
            && let Some(slot) = self.to_repeat.pop(now)
        {
            return Some(self.confirm(now, Some(slot), Enclosure::Repeat));
        }
        self.poll_audit(now)
    }

    fn handle_curve(&mut self, group: GroupId, curve: Curve) {
        (self.curves_unused, self.curves_untried) = (true, true);
        if let (true, Some(hold)) = (self.table.set_curve(group, curve), self.told) {
            self.members.tell(group, Note::Holds(hold));
        }
    }

    fn poll_note(&mut self) -> Option<(GroupId, Note)> {
        if self.resuming.as_ref().is_some_and(|(_, awaited)| !awaited.is_empty()) {
            return None;
        }
        if std::mem::take(&mut self.curves_untried) {
            self.table.try_update();
        }
        let (hold, groups) = (self.table.hold(), self.table.curves().keys());
        match self.told.replace(hold) {
            None => self.members.tell_all(Note::Holds(hold)),
            Some(told) if told == hold => {}
            Some(_) => groups.for_each(|&group| self.members.tell(group, Note::Holds(hold))),
        }
        self.members.poll_note()
    }

    fn deadline(&self) -> Option<Duration> {
        let audit = self.audit_queue.front().map(|&(at, _)| at);
        if let Some((until, _)) = self.resuming {
            return Some(audit.map_or(until, |audit| audit.min(until)));
        }
        let notice = (!self.to_notify.is_empty()).then_some(Duration::ZERO);
        let next = [notice, self.to_repeat.deadline(), audit].into_iter().flatten().min()?;
        Some(next.max(self.credit.ready_at()))
    }

    fn level(&self) -> Option<Level> {
        self.resuming.is_none().then(|| self.table.advertised_rate())
    }

    fn share(&self, slot: Slot) -> Option<Rate> {
        self.level().and(Some(self.flows.get(&slot)?.hop.terms.rate_at(self.level_of(Some(slot)))))
    }

    fn mark(&self, slot: Slot) -> Option<bool> {
        self.flows.get(&slot)?.mark
    }

    fn state_bytes(&self, flows: usize) -> usize {
        2 * 8 + flows * (3 * 8 + 1)
    }
}
