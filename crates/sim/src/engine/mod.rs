//! The event loop. Its handlers are split by where things happen: `changes` for the scenario's
//! steps, `hosts` for the ends of flows, `data` for data packets, and `switches` for RM packets and
//! the controller.

mod agenda;
mod capture;
mod changes;
mod data;
mod hosts;
mod switches;
mod wire;

use std::collections::VecDeque;
use std::time::Duration;

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;
use rustc_hash::FxHashMap;
use tidemark_model::{LinkId, LinkTrace, Network, Scenario};
use tidemark_protocols::Protocol;
use tidemark_protocols::wire::{HEADERS_LEN, offset};

use crate::{ControlCount, Options, Outcome, SimError};
use agenda::{Agenda, Time};
use hosts::Flow;
use switches::{Channel, Link, Packets};
use wire::{Data, Wire};

/// The size of a data frame unless the scenario says: a full Ethernet frame.
const FRAME_BYTES: u32 = 1514;
const RM_BYTES: usize = HEADERS_LEN + offset::NAME;
/// From a switch to its controller and back, as measured on BMv2.
const CONTROLLER_LATENCY: Duration = Duration::from_micros(1100);
/// A scenario that does not say has data packets if they can cross at most this many links.
const AFFORDABLE_HOPS: f64 = 50e6;

/// Indexes [`Engine::flows`]. A flow that moves to another route gets a new one.
type FlowIndex = u32;

#[derive(Clone, Copy)]
enum Event {
    /// The scenario's next steps are due.
    Steps,
    Fault(u32),
    Tick(u32),
    /// An RM packet reaches a switch.
    Rm(u32),
    /// A data frame reaches one of its flow's switches.
    Data(FlowIndex, u8),
    WireFree(LinkId),
    Report,
    Command,
    LinkTimer(LinkId),
    EndsTimer(FlowIndex),
    SendData(FlowIndex),
    PatternChange(FlowIndex),
    /// A stopped flow's entries leave the switches.
    Expire(FlowIndex),
    /// The controller finds out whether a source is still silent.
    Reclaim(FlowIndex),
    EndSilence(FlowIndex),
}

pub struct Engine<'a> {
    scenario: &'a Scenario,
    protocol: &'a Protocol,
    options: Options<'a>,
    has_background: bool,
    frame_bytes: u64,
    now: Time,
    agenda: Agenda<Event>,
    rng: Pcg64Mcg,
    network: Network,
    /// `None` once a flow's entries are gone.
    flows: Vec<Option<Box<Flow>>>,
    /// For each name, its place in the trace, and the flow that runs under it.
    names: FxHashMap<String, (u32, Option<FlowIndex>)>,
    wires: Vec<Wire>,
    /// `None` until a flow uses the link.
    links: Vec<Option<Box<Link>>>,
    /// Links whose flows may need another pace.
    repace: VecDeque<LinkId>,
    packets: Packets,
    reports: Channel,
    commands: Channel,
    outcome: Outcome,
}

fn nanos(time: Duration) -> Time {
    // Far beyond any run, and leaves room to add delays.
    time.as_nanos().min(1 << 62) as Time
}

impl<'a> Engine<'a> {
    pub fn new(scenario: &'a Scenario, protocol: &'a Protocol, options: Options<'a>) -> Self {
        let tuning = &scenario.tuning;
        let frame_bytes = u64::from(tuning.packet_size.unwrap_or(FRAME_BYTES).max(1));
        let links = scenario.topology.links();
        let full_load: f64 = links.iter().map(|link| link.capacity.bps() as f64 / 8.0).sum();
        let most_hops = full_load * scenario.duration.as_secs_f64() / frame_bytes as f64;
        let data_packets =
            tuning.data_packets.unwrap_or(protocol.measures_data || most_hops <= AFFORDABLE_HOPS);
        let one_way = nanos(tuning.controller_latency.unwrap_or(CONTROLLER_LATENCY)) / 2;
        Self {
            scenario,
            protocol,
            options,
            has_background: scenario.has_background(),
            frame_bytes,
            now: 0,
            agenda: Agenda::new(),
            rng: Pcg64Mcg::seed_from_u64(options.seed),
            network: scenario.empty_network(),
            flows: Vec::new(),
            names: FxHashMap::default(),
            wires: links
                .iter()
                .map(|link| Wire::new(scenario, link.capacity, link.delay, frame_bytes))
                .collect(),
            links: links.iter().map(|_| None).collect(),
            repace: VecDeque::new(),
            packets: Packets::default(),
            reports: Channel::new(one_way),
            commands: Channel::new(one_way),
            outcome: Outcome { data_packets, ..Outcome::default() },
        }
    }

    pub fn run(mut self) -> Result<Outcome, SimError> {
        self.agenda.push(0, Event::Steps);
        for (index, (at, _)) in self.options.faults.iter().enumerate() {
            self.agenda.push(nanos(*at), Event::Fault(index as u32));
        }
        self.schedule_tick(1);
        let end = nanos(self.scenario.duration);
        while let Some((now, event)) = self.agenda.pop().filter(|&(at, _)| at <= end) {
            self.now = now;
            match event {
                Event::Steps => self.take_steps()?,
                Event::Fault(index) => self.inject(&self.options.faults[index as usize].1),
                Event::Tick(tick) => self.tick(tick),
                Event::Rm(packet) => self.receive_rm(packet),
                Event::Data(flow, switch) => self.forward_data(Data { flow, switch }),
                Event::WireFree(link) => self.serve_wire(link),
                Event::Report => self.receive_report(),
                Event::Command => self.receive_command(),
                Event::LinkTimer(link) => self.ring_link(link),
                Event::EndsTimer(flow) => self.ring_ends(flow),
                Event::SendData(flow) => self.send_data(flow),
                Event::PatternChange(flow) => self.follow_pattern(flow),
                Event::Expire(flow) => self.expire(flow),
                Event::Reclaim(flow) => self.reclaim(flow),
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

    fn schedule_tick(&mut self, tick: u32) {
        let at = u128::from(nanos(self.scenario.duration)) * u128::from(tick);
        self.agenda.push((at / u128::from(Outcome::TICKS)) as Time, Event::Tick(tick));
    }

    fn tick(&mut self, tick: u32) {
        self.outcome.control_history.push(ControlCount {
            packets: self.outcome.trace.control_packets,
            last_packet: self.outcome.last_control_packet,
        });
        if let Some(progress) = self.options.progress {
            progress(self.clock());
        }
        if tick < Outcome::TICKS {
            self.schedule_tick(tick + 1);
        }
    }

    fn finish(mut self) -> Outcome {
        let mut outcome = std::mem::take(&mut self.outcome);
        outcome.trace.end = self.clock();
        outcome.packet_hops += outcome.trace.control_packets;
        for (id, (wire, link)) in
            self.scenario.topology.link_ids().zip(self.wires.iter().zip(self.links))
        {
            let level = link.map(|link| link.finish(id, &self.flows, &mut outcome));
            if wire.used {
                outcome.trace.links.push(LinkTrace {
                    link: id,
                    level: level.unwrap_or_default(),
                    peak_queue_bytes: wire.peak_queue_bytes,
                    dropped: wire.dropped,
                });
            }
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
