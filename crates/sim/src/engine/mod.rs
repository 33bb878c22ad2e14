//! The event loop. Its handlers are split by where things happen: `controller` drives the real
//! controller's core, `switches` has entries, RM packets and commands, `hosts` the ends of flows, and
//! `data` their data packets.

mod agenda;
mod capture;
mod controller;
mod data;
mod flow;
mod hosts;
mod link;
mod switches;
mod warming;

use std::time::Duration;

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;
use rustc_hash::FxHashMap;
use tidemark_core::Pool;
use tidemark_model::{LinkId, LinkTrace, Recording, Scenario};
use tidemark_protocols::frame::STANDARD_FRAME;
use tidemark_protocols::wire::{FlowId, HEADERS_LEN, offset};
use tidemark_protocols::{LinkSetup, Protocol};
use tidemark_wire::{Time, Wire};

use crate::{ControlCount, Fault, Options, Outcome, SimError};
use agenda::Agenda;
use controller::Controller;
use flow::Flows;
use link::{Data, Fluid, Link};
use switches::{Heard, Packets};

const RM_BYTES: usize = HEADERS_LEN + offset::NAME;
/// A scenario that does not say has data packets if they can cross at most this many links.
const AFFORDABLE_HOPS: f64 = 50e6;

#[derive(Clone, Copy)]
enum Event {
    Fault(u32),
    Tick(u32),
    /// An RM packet reaches a switch.
    Rm(u32),
    /// A data frame reaches one of its flow's switches.
    Data(Data),
    WireFree(LinkId),
    Report,
    Command,
    ControllerTimer,
    EndsTimer(FlowId),
    SendData(FlowId),
    PatternChange(FlowId),
    EndSilence(FlowId),
}

pub struct Engine<'a> {
    scenario: &'a Scenario,
    protocol: &'static Protocol,
    options: Options<'a>,
    frame_bytes: usize,
    /// Whether anything reads the links' byte counters.
    counts_bytes: bool,
    now: Time,
    agenda: Agenda<Event>,
    rng: Pcg64Mcg,
    controller: Controller,
    flows: Flows,
    /// Each name's place in the trace.
    traces: FxHashMap<String, u32>,
    links: Vec<Link>,
    /// By switch.
    heard: Vec<Heard>,
    packets: Packets,
    /// The changes that have been made.
    timeline: Vec<tidemark_model::Event>,
    outcome: Outcome,
}

fn nanos(time: Duration) -> Time {
    // Far beyond any run, and leaves room to add delays.
    time.as_nanos().min(1 << 62) as Time
}

impl<'a> Engine<'a> {
    pub fn new(
        scenario: &'a Scenario,
        protocol: &'static Protocol,
        options: Options<'a>,
    ) -> Result<Self, SimError> {
        let (tuning, links) = (&scenario.tuning, scenario.topology.links());
        let frame_bytes = tuning.packet_size.unwrap_or(STANDARD_FRAME).max(1) as usize;
        let full_load: f64 = links.iter().map(|link| link.capacity.bps() as f64 / 8.0).sum();
        let most_hops = full_load * scenario.duration.as_secs_f64() / frame_bytes as f64;
        let data_packets =
            tuning.data_packets.unwrap_or(protocol.measures_data || most_hops <= AFFORDABLE_HOPS);
        let background = scenario.has_background();
        let link = |link: &tidemark_model::Link| Link {
            switch: link.from,
            data_plane: (protocol.data_plane)(&LinkSetup {
                now: Duration::ZERO,
                protocol: protocol.number,
                capacity: link.capacity,
                delay: link.delay,
                background,
                resumed: false,
                switch_speed: options.switch_speed,
                tuning,
            }),
            wire: Wire::new(scenario, link),
            used: false,
            slots: Pool::default(),
            offered_bytes: [0; 2],
            fluid: Fluid::default(),
            budget_from: 0,
            level: Vec::new(),
        };
        Ok(Self {
            scenario,
            protocol,
            options,
            frame_bytes,
            counts_bytes: background || protocol.data_header.is_some(),
            now: 0,
            agenda: Agenda::new(),
            rng: Pcg64Mcg::seed_from_u64(options.seed),
            controller: Controller::new(scenario, protocol, &options)?,
            flows: Flows::default(),
            traces: FxHashMap::default(),
            links: links.iter().map(link).collect(),
            heard: vec![Heard::default(); scenario.topology.switches().len()],
            packets: Packets::default(),
            timeline: Vec::new(),
            outcome: Outcome { data_packets, ..Outcome::default() },
        })
    }

    pub fn run(mut self) -> Result<Outcome, SimError> {
        self.begin()?;
        for (index, (at, _)) in self.options.faults.iter().enumerate() {
            self.agenda.push(nanos(*at), Event::Fault(index as u32));
        }
        self.schedule_tick(1);
        let end = nanos(self.scenario.duration);
        while let Some((now, event)) = self.agenda.pop().filter(|&(at, _)| at <= end) {
            self.now = now;
            if !self.agenda.near.is_empty() {
                self.warm_up(&self.agenda.near);
                self.agenda.near.clear();
            }
            match event {
                Event::Fault(index) => self.inject(&self.options.faults[index as usize].1)?,
                Event::Tick(tick) => self.tick(tick),
                Event::Rm(packet) => self.receive_rm(packet),
                Event::Data(data) => self.forward_data(data),
                Event::WireFree(link) => self.serve_wire(link),
                Event::Report => self.receive_report()?,
                Event::Command => self.receive_command(),
                Event::ControllerTimer => self.ring_controller()?,
                Event::EndsTimer(flow) => self.ring_ends(flow),
                Event::SendData(flow) => self.send_data(flow),
                Event::PatternChange(flow) => self.follow_pattern(flow),
                Event::EndSilence(flow) => self.set_silent(flow, false),
            }
        }
        self.now = end;
        Ok(self.finish())
    }

    fn clock(&self) -> Duration {
        Duration::from_nanos(self.now)
    }

    /// When to wake a state machine. One that asks for the past must still let time move on.
    fn wake_time(&self, deadline: Duration) -> Time {
        let at = nanos(deadline);
        if at > self.now { at } else { self.now + 1000 }
    }

    fn loses_control(&mut self) -> bool {
        let loss = self.scenario.tuning.control_loss;
        loss > 0.0 && self.rng.random::<f64>() < loss
    }

    fn inject(&mut self, fault: &Fault) -> Result<(), SimError> {
        let Fault::Silence { flow: name, lasting } = fault else {
            return self.restart_controller();
        };
        for id in self.flows.ids() {
            if self.controller.core.flow(id).is_some_and(|flow| flow.name == *name) {
                self.agenda.push(self.now + nanos(*lasting), Event::EndSilence(id));
                self.set_silent(id, true);
            }
        }
        Ok(())
    }

    fn schedule_tick(&mut self, tick: u32) {
        let at = u128::from(nanos(self.scenario.duration)) * u128::from(tick);
        self.agenda.push((at / u128::from(Outcome::TICKS)) as Time, Event::Tick(tick));
    }

    fn tick(&mut self, tick: u32) {
        if let Some(header) = self.protocol.data_header {
            let links = self.scenario.topology.link_ids();
            let bytes: u64 = links.map(|link| self.byte_counts(link).data).sum();
            self.outcome.link_control_bytes = bytes / self.frame_bytes as u64 * header as u64;
        }
        self.outcome.control_history.push(ControlCount {
            packets: self.outcome.trace.control_packets,
            link_bytes: self.outcome.link_control_bytes,
            controller_bytes: self.outcome.controller_bytes,
            last_packet: self.outcome.last_control_packet,
        });
        if let Some(progress) = self.options.progress {
            progress(self.clock());
        }
        if tick < Outcome::TICKS {
            self.schedule_tick(tick + 1);
        }
    }

    fn finish(self) -> Outcome {
        let Self { mut outcome, controller: Controller { core, .. }, flows, .. } = self;
        let mut recording = Recording::default();
        recording.set_timeline(self.timeline);
        outcome.timeline = recording.timeline().take_while(|_| !recording.is_plain()).collect();
        outcome.trace.steps = recording.trace.steps;
        outcome.trace.end = Duration::from_nanos(self.now);
        outcome.packet_hops += outcome.trace.control_packets;
        for (id, link) in (0..).map(LinkId).zip(self.links).filter(|(_, link)| link.used) {
            let most = link.slots.end() as usize;
            let in_controller = core.link_task(id).map_or(0, |task| task.state_bytes(most));
            outcome.controller_state_bytes = outcome.controller_state_bytes.max(in_controller);
            outcome.switch_state_bytes =
                outcome.switch_state_bytes.max(link.data_plane.state_bytes(most));
            outcome.marks.extend(core.marks(id).filter_map(|(flow, mark)| {
                let flow = flows.get(flow).filter(|flow| !flow.stopped)?;
                Some((id, flow.trace as usize, mark?))
            }));
            outcome.trace.links.push(LinkTrace {
                link: id,
                level: if most > 0 { link.level } else { Vec::new() },
                peak_queue_bytes: link.wire.peak_queue_bytes,
                dropped: link.wire.dropped,
            });
        }
        outcome
    }
}

/// Adds a point to a series of changes, of which the last at any one time counts.
fn record<T: PartialEq>(series: &mut Vec<(Duration, T)>, now: Duration, value: T) {
    match series.last_mut() {
        Some((_, last)) if *last == value => {}
        Some((at, last)) if *at == now => *last = value,
        _ => series.push((now, value)),
    }
}
