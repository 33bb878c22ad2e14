//! The scenario's steps and faults: what the controller does about flows and links.

use std::time::Duration;

use tidemark_model::{Change, FlowTrace, LinkId, Rate, Traffic};
use tidemark_protocols::{FlowSetup, LinkSetup, Pace};

use super::data::Pacer;
use super::hosts::{Ends, Flow, Role, flow_id};
use super::switches::Link;
use super::{Engine, Event, FlowIndex, RM_BYTES, nanos, record};
use crate::{Fault, SimError};

/// A stopped flow's entries stay for this many round trips, and this much longer.
const LINGER: (u32, Duration) = (4, Duration::from_millis(50));

impl<'a> Engine<'a> {
    /// Makes every step that is due, and only then lets sources speak, so that flows which start
    /// together are all admitted and paced first.
    pub(super) fn take_steps(&mut self) -> Result<(), SimError> {
        let now = self.clock();
        let steps = &self.scenario.steps[self.outcome.trace.steps.len()..];
        for step in steps {
            if step.at > now {
                self.agenda.push(nanos(step.at), Event::Steps);
                break;
            }
            let touched = self.network.apply(now, &step.change)?;
            if let Change::Capacity { link, .. } | Change::LinkState { link, .. } = step.change {
                self.update_link(link);
                self.update_link(link.reverse());
            }
            touched.iter().for_each(|name| self.update_flow(name));
            self.outcome.trace.steps.push(step.clone());
        }
        self.update_paces();
        Ok(())
    }

    fn update_link(&mut self, id: LinkId) {
        let (now, capacity) = (self.clock(), self.network.capacity(id));
        self.wires[id.index()].set_capacity(self.scenario, capacity);
        self.wires[id.index()].down = !self.network.is_up(id);
        if let Some(link) = self.links[id.index()].as_mut().filter(|l| l.capacity != capacity) {
            link.capacity = capacity;
            link.control.set_capacity(now, capacity);
            self.link_changed(id);
            self.capture_capacity_change(id);
        }
    }

    /// Brings the flow called `name` into line with the network.
    fn update_flow(&mut self, name: &str) {
        let running = self.names.get(name).and_then(|&(_, running)| running);
        let wanted = self.network.flow(name);
        let is_down = wanted.is_some_and(|flow| flow.down);
        let wanted = wanted.filter(|flow| !flow.down);
        let stays = running.zip(wanted).filter(|&(index, wanted)| {
            self.flow(index).is_some_and(|flow| flow.links().eq(wanted.route.links.iter().copied()))
        });
        if let Some((index, wanted)) = stays {
            let (terms, asked, now) = (wanted.terms, wanted.wanted(), self.clock());
            if let Some(Flow { terms: held, role: Role::Sharing(ends), .. }) = self.flow_mut(index)
            {
                ends.source.set_terms(now, asked);
                if std::mem::replace(held, terms) != terms {
                    self.admit(index);
                }
                self.wake_ends(index);
            }
            return;
        }
        let starts = wanted.is_some();
        running.into_iter().for_each(|index| self.stop(index));
        let flows = &mut self.outcome.trace.flows;
        let (trace, running) = self.names.entry(name.to_owned()).or_insert_with(|| {
            flows.push(FlowTrace { name: name.to_owned(), ..FlowTrace::default() });
            (flows.len() as u32 - 1, None)
        });
        *running = starts.then_some(self.flows.len() as FlowIndex);
        let trace = *trace;
        if starts {
            self.start(name, trace);
        } else if is_down {
            record(&mut flows[trace as usize].allowed, Duration::from_nanos(self.now), Rate::ZERO);
        }
    }

    fn start(&mut self, name: &str, trace: u32) {
        let Some(admitted) = self.network.flow(name).cloned() else { return };
        let (index, links) = (self.flows.len() as FlowIndex, &admitted.route.links);
        links.iter().for_each(|&link| self.open_link(link));
        let there_and_back = |&id: &LinkId| {
            let sending = self.network.capacity(id).time_for(RM_BYTES);
            (self.scenario.topology.link(id).delay + sending) * 2
        };
        let round_trip = links.iter().map(there_and_back).sum();
        let shares = !admitted.is_background();
        let path: Box<[_]> = (links.iter().zip(0..))
            .map(|(&id, hop)| {
                (id, if shares { self.link(id).seat(index, hop) } else { Default::default() })
            })
            .collect();
        let role = match &admitted.spec.traffic {
            Traffic::Background(pattern) => {
                Role::Background { pattern: Box::new(pattern.clone()), since: admitted.since }
            }
            _ => {
                let pace = self.pace_over(links.iter().copied());
                let setup = FlowSetup {
                    now: self.clock(),
                    protocol: self.protocol.number,
                    flow: flow_id(index),
                    terms: admitted.wanted(),
                    hops: links.len() as u8,
                    round_trip,
                    pace,
                    tuning: &self.scenario.tuning,
                };
                Role::Sharing(Ends::new(self.protocol, &setup))
            }
        };
        self.flows.push(Some(Box::new(Flow {
            trace,
            path,
            terms: admitted.terms,
            round_trip,
            role,
            pacer: Pacer::new(self.frame_bytes, &mut self.rng),
            stopped: false,
            silent: false,
        })));
        if shares {
            self.admit(index);
            self.wake_ends(index);
        } else {
            self.follow_pattern(index);
        }
    }

    fn admit(&mut self, index: FlowIndex) {
        self.on_each_link(index, |link, now, hop| link.control.admit(now, hop));
    }

    fn stop(&mut self, index: FlowIndex) {
        let now = self.clock();
        let Some(flow) = self.flow_mut(index) else { return };
        flow.stopped = true;
        let linger = flow.round_trip * LINGER.0 + LINGER.1;
        if let Role::Sharing(ends) = &mut flow.role {
            ends.source.stop(now);
            self.wake_ends(index);
        }
        self.set_sending_rate(index, Rate::ZERO);
        self.agenda.push(self.now + nanos(linger), Event::Expire(index));
    }

    pub(super) fn expire(&mut self, index: FlowIndex) {
        self.on_each_link(index, |link, now, hop| {
            link.control.remove(now, hop.slot);
            link.unseat(hop.slot);
        });
        self.flows[index as usize] = None;
        self.update_paces();
    }

    /// Calls `act` for each link of a sharing flow, and has the link's task polled afterwards.
    fn on_each_link(
        &mut self,
        index: FlowIndex,
        act: impl Fn(&mut Link, Duration, tidemark_protocols::Hop),
    ) {
        let Some(flow) = self.flows[index as usize].take() else { return };
        if matches!(flow.role, Role::Sharing(_)) {
            for (id, at) in flow.links().zip(0..) {
                let now = self.clock();
                act(self.link(id), now, flow.hop(index, at));
                self.link_changed(id);
            }
        }
        self.flows[index as usize] = Some(flow);
    }

    fn link_changed(&mut self, id: LinkId) {
        let (now, tuning) = (self.now, &self.scenario.tuning);
        let link = self.link(id);
        let pace = Pace::on_link(tuning, link.seated(), link.capacity);
        let (repace, wake) = (std::mem::replace(&mut link.pace, pace) != pace, link.alarm.set(now));
        if repace && !self.repace.contains(&id) {
            self.repace.push_back(id);
        }
        if wake {
            self.agenda.push(now, Event::LinkTimer(id));
        }
    }

    fn pace_over(&self, links: impl Iterator<Item = LinkId>) -> Pace {
        let alone = Pace::on_link(&self.scenario.tuning, 1, Rate::MAX);
        let paces = links.filter_map(|id| Some(self.links[id.index()].as_ref()?.pace));
        paces.fold(alone, Pace::slower)
    }

    fn update_paces(&mut self) {
        let now = self.clock();
        while let Some(id) = self.repace.pop_front() {
            let seated: Vec<FlowIndex> = self.link(id).flows().map(|(index, _)| index).collect();
            for index in seated {
                let Some(pace) = self.flow(index).map(|flow| self.pace_over(flow.links())) else {
                    continue;
                };
                if let Some(Flow { role: Role::Sharing(ends), .. }) = self.flow_mut(index)
                    && std::mem::replace(&mut ends.pace, pace) != pace
                {
                    ends.source.set_pace(now, pace);
                    self.wake_ends(index);
                }
            }
        }
    }

    fn link_setup(&self, id: LinkId, resumed: bool) -> LinkSetup<'a> {
        LinkSetup {
            now: self.clock(),
            protocol: self.protocol.number,
            capacity: self.network.capacity(id),
            delay: self.scenario.topology.link(id).delay,
            background: self.has_background,
            resumed,
            tuning: &self.scenario.tuning,
        }
    }

    /// Links get their state when first used, since a large network has many that never are.
    fn open_link(&mut self, id: LinkId) {
        if self.links[id.index()].is_none() {
            let link = Link::new(self.protocol, &self.link_setup(id, false));
            self.links[id.index()] = Some(Box::new(link));
            self.initialize_link(id);
        }
    }

    pub(super) fn inject(&mut self, fault: &Fault) {
        match fault {
            Fault::RestartController => self.restart_controller(),
            Fault::Silence { flow, lasting } => {
                let Some(&(_, Some(index))) = self.names.get(flow) else { return };
                let Some(flow) = self.flow(index) else { return };
                let patience = self.pace_over(flow.links()).silence(flow.round_trip);
                if self.protocol.soft_state {
                    self.agenda.push(self.now + nanos(patience), Event::Reclaim(index));
                }
                self.agenda.push(self.now + nanos(*lasting), Event::EndSilence(index));
                self.set_silent(index, true);
            }
        }
    }

    pub(super) fn reclaim(&mut self, index: FlowIndex) {
        if self.flow(index).is_some_and(|flow| flow.silent) {
            self.on_each_link(index, |link, now, hop| link.control.reclaim(now, hop.slot));
        }
    }

    fn restart_controller(&mut self) {
        for id in self.scenario.topology.link_ids() {
            if self.links[id.index()].is_some() {
                self.link(id).control = self.protocol.link(&self.link_setup(id, true));
                self.link_changed(id);
            }
        }
        (0..self.flows.len() as FlowIndex).for_each(|index| self.admit(index));
        if self.protocol.soft_state {
            return;
        }
        let sharing = self.network.flows().filter(|flow| flow.is_sharing());
        for name in sharing.map(|flow| flow.spec.name.clone()).collect::<Vec<_>>() {
            if let Some(index) = self.names.get_mut(&name).and_then(|(_, running)| running.take()) {
                self.stop(index);
                self.update_flow(&name);
            }
        }
    }
}
