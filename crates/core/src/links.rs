//! The link loop: reports go to each link's task, and its commands go back to the switch.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap, VecDeque};
use std::time::Duration;

use rustc_hash::FxHashMap;
use tidemark_model::{Level, LinkId, Rate, SwitchId};
use tidemark_protocols::groups::{Curve, GroupId, Note};
use tidemark_protocols::message::SendPacket;
use tidemark_protocols::wire::{FlowId, Rm};
use tidemark_protocols::{LinkControl, LinkSetup, Message, Slot};

use crate::action::{News, Outbox};
use crate::event::Packet;
use crate::flows::{Flows, Installed, Phase};
use crate::pool::Pool;
use crate::setup::Setup;

struct Link {
    /// Set once the link's switch has been ready.
    task: Option<Box<dyn LinkControl>>,
    switch: SwitchId,
    capacity: Rate,
    /// The minimums of flows that send data although the task takes them for silent.
    set_aside: BTreeMap<FlowId, Rate>,
    /// The flows that the task knows, under the slots that it knows them by, and the reverse.
    flows: Pool<FlowId>,
    slots: FxHashMap<FlowId, Slot>,
    /// The earliest entry in the timers that is still wanted.
    alarm: Option<Duration>,
    roused: bool,
    /// Whether a member of a group has ever crossed it.
    has_members: bool,
    /// The level that was last announced.
    level: Option<Level>,
}

impl Link {
    /// Never zero, which is no capacity that a link can have.
    fn to_share(&self) -> Rate {
        self.capacity.saturating_sub(self.set_aside.values().copied().sum()).max(Rate::from_bps(1))
    }
}

pub(crate) struct Links {
    setup: Setup,
    has_background: bool,
    links: Vec<Link>,
    /// Links whose tasks may have something to say.
    roused: VecDeque<LinkId>,
    /// Those whose tasks may have notes for groups.
    writing: BTreeSet<LinkId>,
    timers: BinaryHeap<Reverse<(Duration, LinkId)>>,
}

impl Links {
    pub fn new(setup: &Setup) -> Self {
        let link = |link: &tidemark_model::Link| Link {
            task: None,
            switch: link.from,
            capacity: link.capacity,
            set_aside: BTreeMap::new(),
            flows: Pool::default(),
            slots: FxHashMap::default(),
            alarm: None,
            roused: false,
            has_members: false,
            level: None,
        };
        Self {
            setup: setup.clone(),
            has_background: setup.scenario.has_background(),
            links: setup.topology.links().iter().map(link).collect(),
            roused: VecDeque::new(),
            writing: BTreeSet::new(),
            timers: BinaryHeap::new(),
        }
    }

    pub fn capacity(&self, link: LinkId) -> Rate {
        self.links[link.index()].capacity
    }

    /// The flows that share the link, or have just stopped.
    pub fn flows(&self, link: LinkId) -> &Pool<FlowId> {
        &self.links[link.index()].flows
    }

    pub fn task(&self, link: LinkId) -> Option<&dyn LinkControl> {
        self.links[link.index()].task.as_deref()
    }

    /// The most that the links with tasks here would give the flow now, if the protocol can say.
    pub fn share(&self, flow: &Installed) -> Option<Rate> {
        let mut links = flow.links.iter().filter(|&&id| self.task(id).is_some());
        links.try_fold(flow.deal.terms.peak, |least, &id| {
            let slot = *self.links[id.index()].slots.get(&flow.id)?;
            Some(least.min(self.task(id)?.share(slot)?))
        })
    }

    /// The link, whose task will be polled soon.
    fn rouse(&mut self, id: LinkId) -> &mut Link {
        let link = &mut self.links[id.index()];
        if !std::mem::replace(&mut link.roused, true) {
            self.roused.push_back(id);
        }
        if link.has_members {
            self.writing.insert(id);
        }
        link
    }

    fn with_flow(
        &mut self,
        id: LinkId,
        flow: FlowId,
        act: impl FnOnce(&mut dyn LinkControl, Slot),
    ) {
        let link = self.rouse(id);
        if let (Some(task), Some(&slot)) = (&mut link.task, link.slots.get(&flow)) {
            act(task.as_mut(), slot);
        }
    }

    /// Gives a switch's links new tasks, unless both sides have kept their state. Returns the flows
    /// of the links that got one.
    pub fn start(
        &mut self,
        now: Duration,
        switch: SwitchId,
        resumed: bool,
        flows: &Flows,
        mut started: impl FnMut(LinkId),
    ) -> Vec<FlowId> {
        let (setup, background) = (self.setup.clone(), self.has_background);
        let mut crossing = Vec::new();
        for &id in setup.topology.outgoing(switch) {
            let link = self.rouse(id);
            if resumed && link.task.is_some() {
                continue;
            }
            let mut task = setup.protocol.link(&LinkSetup {
                now,
                protocol: setup.protocol.number,
                capacity: link.to_share(),
                delay: setup.topology.link(id).delay,
                background,
                resumed,
                switch_speed: setup.switch_speed,
                tuning: &setup.scenario.tuning,
            });
            for (slot, &flow) in link.flows.iter() {
                let Some(flow) = flows.get(flow) else { continue };
                task.admit(now, flow.hop(flow.index_of(switch).unwrap_or_default(), Slot(slot)));
                if flow.phase == Phase::Lingering {
                    task.stop(now, Slot(slot));
                }
                crossing.push(flow.id);
            }
            link.task = Some(task);
            started(id);
        }
        crossing
    }

    /// Drops the tasks of a switch's links.
    pub fn leave(&mut self, switch: SwitchId) {
        for id in self.setup.topology.outgoing(switch) {
            let link = &mut self.links[id.index()];
            (link.task, link.level) = (None, None);
        }
    }

    /// The flow is new, or has new terms.
    pub fn admit(&mut self, now: Duration, flow: &Installed) {
        for (index, &id) in flow.links.iter().enumerate() {
            self.links[id.index()].has_members |= flow.deal.lineage.is_some();
            let link = self.rouse(id);
            let slot =
                *link.slots.entry(flow.id).or_insert_with(|| Slot(link.flows.insert(flow.id)));
            if let Some(task) = &mut link.task {
                task.admit(now, flow.hop(index, slot));
            }
        }
    }

    pub fn stop(&mut self, now: Duration, flow: &Installed) {
        for &id in &flow.links {
            self.with_flow(id, flow.id, |task, slot| task.stop(now, slot));
        }
    }

    pub fn reclaim(&mut self, now: Duration, id: LinkId, flow: FlowId) {
        self.with_flow(id, flow, |task, slot| task.reclaim(now, slot));
    }

    pub fn remove(&mut self, now: Duration, flow: &Installed) {
        self.set_aside(now, flow, false);
        for &id in &flow.links {
            self.with_flow(id, flow.id, |task, slot| task.remove(now, slot));
            let link = &mut self.links[id.index()];
            link.slots.remove(&flow.id).map(|slot| link.flows.remove(slot.0));
        }
    }

    /// Keeps the flow's minimum from the others, or gives it back to them.
    pub fn set_aside(&mut self, now: Duration, flow: &Installed, aside: bool) {
        for &id in &flow.links {
            let (kept, min) = (&mut self.links[id.index()].set_aside, flow.deal.terms.min);
            let before = if aside { kept.insert(flow.id, min) } else { kept.remove(&flow.id) };
            if before != aside.then_some(min) {
                self.tell_capacity(now, id);
            }
        }
    }

    /// For one direction.
    pub fn set_capacity(
        &mut self,
        now: Duration,
        id: LinkId,
        capacity: Rate,
        flows: &Flows,
        out: &mut Outbox,
    ) {
        if std::mem::replace(&mut self.links[id.index()].capacity, capacity) == capacity {
            return;
        }
        self.tell_capacity(now, id);
        // One source is enough to show the change in a capture.
        let mut crossing = self.flows(id).iter().filter_map(|(_, &flow)| flows.get(flow));
        if let Some(witness) = crossing.find(|flow| flow.is_sharing()) {
            let rm = Some(Rm::capacity_mark(self.setup.protocol.number, witness.id));
            let packet = Packet { rm, ..Packet::new(None, Some(witness.id), SendPacket {}) };
            out.command(witness.first(), packet);
        }
    }

    fn tell_capacity(&mut self, now: Duration, id: LinkId) {
        let link = self.rouse(id);
        let capacity = link.to_share();
        if let Some(task) = &mut link.task {
            task.set_capacity(now, capacity);
        }
    }

    /// A report about a flow that is gone is dropped.
    pub fn handle_report(&mut self, now: Duration, id: LinkId, report: Packet) {
        let link = self.rouse(id);
        let slot = report.flow.and_then(|flow| link.slots.get(&flow).copied());
        if let Some(task) = link.task.as_mut().filter(|_| slot.is_some() == report.flow.is_some()) {
            task.handle_report(now, &Message { body: report.body, slot, packet: report.rm });
        }
    }

    /// A curve for a link that has no task yet is sent again when it has one.
    pub fn handle_curve(&mut self, id: LinkId, group: GroupId, curve: Curve) {
        if let Some(task) = &mut self.rouse(id).task {
            task.handle_curve(group, curve);
        }
    }

    /// Hands over what the links' tasks have to tell those of outermost groups.
    pub fn take_notes(&mut self, mut deliver: impl FnMut(LinkId, GroupId, Note)) {
        while let Some(id) = self.writing.pop_first() {
            let Some(task) = &mut self.links[id.index()].task else { continue };
            while let Some((group, note)) = task.poll_note() {
                deliver(id, group, note);
            }
        }
    }

    /// Sends the commands of one link that is due. Returns whether there was such a link.
    pub fn poll(&mut self, now: Duration, out: &mut Outbox) -> bool {
        while let Some(&Reverse((at, id))) = self.timers.peek().filter(|next| next.0.0 <= now) {
            self.timers.pop();
            if self.links[id.index()].alarm.take_if(|alarm| *alarm == at).is_some() {
                self.rouse(id);
            }
        }
        let Some(id) = self.roused.pop_front() else { return false };
        let link = &mut self.links[id.index()];
        link.roused = false;
        let Some(task) = &mut link.task else { return true };
        while let Some(Message { body, slot, packet: rm }) = task.poll_command(now) {
            let flow = slot.and_then(|slot| link.flows.get(slot.0).copied());
            if flow.is_some() == slot.is_some() {
                out.command(link.switch, Packet { link: Some(id), flow, body, rm });
            }
        }
        self.writing.extend(link.has_members.then_some(id));
        if let Some(level) = task.level().filter(|&new| link.level.replace(new) != Some(new)) {
            out.tell(News::Level(id, level));
        }
        // A task that asks for the past must still let time move on.
        let due = task.deadline().map(|due| due.max(now + Duration::from_micros(1)));
        if let Some(due) = due.filter(|&due| link.alarm.is_none_or(|alarm| due < alarm)) {
            link.alarm = Some(due);
            self.timers.push(Reverse((due, id)));
        }
        true
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.timers.peek().map(|&Reverse((at, _))| at)
    }
}
