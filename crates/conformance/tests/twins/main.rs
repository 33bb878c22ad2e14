//! Each protocol's compiled P4 program and its twin in Rust give the same packets, reports and
//! answers. The protocol's own sources, sinks and link tasks make the traffic, amid seeded changes,
//! losses and garbled packets.

mod pair;

use std::collections::VecDeque;
use std::time::Duration;

use pair::{LINKS, Output, Pair};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;
use tidemark_model::{Contract, Policy, Rate, Terms, Tuning, Weight};
use tidemark_proto::p4::v1::update::Type;
use tidemark_protocols::groups::{Curve, GroupId, Lineage, Point};
use tidemark_protocols::message::{ByteCounts, Sample};
use tidemark_protocols::wire::{Flags, FlowId, Rm};
use tidemark_protocols::{
    Cell, Endpoint, Feature, FlowSetup, Hop, LinkControl, LinkSetup, Message, PROTOCOLS, Pace,
    Protocol, Slot, Source,
};

const SLOTS: usize = 8;
const TICK: Duration = Duration::from_millis(1);
const TICKS: u32 = 800;

struct Flow {
    link: usize,
    hop: Hop,
    source: Box<dyn Source>,
    sink: Box<dyn Endpoint>,
    /// What the rest of the path allows.
    downstream: Rate,
}

struct Rig<'a> {
    protocol: &'a Protocol,
    tuning: &'a Tuning,
    rng: Pcg64Mcg,
    /// Rates are drawn from up to this.
    scale: u64,
    now: Duration,
    pair: Pair,
    controls: [Box<dyn LinkControl>; LINKS],
    flows: [Option<Flow>; SLOTS],
    flows_made: u32,
    /// Packets on their way from hosts to the switch.
    wire: VecDeque<(Slot, Rm)>,
    bytes_sampled: u64,
    grants: usize,
}

impl<'a> Rig<'a> {
    fn new(protocol: &'a Protocol, tuning: &'a Tuning, seed: u64, scale: u64) -> Self {
        let setup = LinkSetup {
            now: Duration::ZERO,
            protocol: protocol.number,
            capacity: Rate::from_bps(scale),
            delay: TICK,
            background: false,
            resumed: false,
            switch_speed: Default::default(),
            tuning,
        };
        Self {
            protocol,
            tuning,
            rng: Pcg64Mcg::seed_from_u64(seed),
            scale,
            now: Duration::ZERO,
            pair: Pair::new(protocol, &setup),
            controls: std::array::from_fn(|_| protocol.link(&setup)),
            flows: Default::default(),
            flows_made: 0,
            wire: VecDeque::new(),
            bytes_sampled: 0,
            grants: 0,
        }
    }

    /// Up to one part in `parts` of the scale. Half are round, so that rates tie.
    fn rate(&mut self, parts: u64) -> Rate {
        let most = self.scale / parts;
        let round = self.rng.random_range(0..=5) * most / 5;
        Rate::from_bps(if self.rng.random() { round } else { self.rng.random_range(0..=most) })
    }

    fn terms(&mut self) -> Terms {
        let min = self.rate(4);
        let peak = self.rng.random_bool(0.4).then(|| min + self.rate(4) + Rate::from_bps(1));
        let weight = [1.0, 1.0, 1.0, 0.7, 3.0, 0.001, 1e6][self.rng.random_range(0..7)];
        let policy = if self.rng.random_bool(0.7) { Policy::Gmm } else { Policy::MinPlusShare };
        Terms::new(Contract { min, peak, weight: Weight::try_from(weight).unwrap() }, policy)
    }

    fn add_flow(&mut self, slot: Slot) {
        self.flows_made += 1;
        let (flow, terms) = (FlowId(self.flows_made), self.terms());
        let (link, index) = (self.rng.random_range(0..LINKS), self.rng.random_range(0..3));
        let mut hop = Hop { round_trip: TICK * 2, ..Hop::plain(flow, slot, [index, 3], terms) };
        hop.lends = !self.protocol.lacks.contains(&Feature::Lending) && self.rng.random_bool(0.3);
        if !self.protocol.lacks.contains(&Feature::Groups) && self.rng.random_bool(0.4) {
            let group = self.rng.random_range(0..2);
            let own = GroupId(group.into());
            hop.lineage = Some(Lineage { own, outermost: own });
            hop.cell = Some(Cell(group * LINKS as u32 + link as u32));
        }
        let setup = FlowSetup {
            now: self.now,
            protocol: self.protocol.number,
            flow,
            terms,
            hops: hop.hops,
            round_trip: hop.round_trip,
            pace: Pace { interval: TICK * 5, gap: TICK },
            tuning: self.tuning,
        };
        self.pair.write_flow(Type::Insert, link, &hop);
        self.controls[link].admit(self.now, hop);
        let (source, sink) = ((self.protocol.source)(&setup), (self.protocol.sink)(&setup));
        self.flows[slot.index()] = Some(Flow { link, hop, source, sink, downstream: Rate::MAX });
    }

    fn change_something(&mut self) {
        let (slot, now) = (Slot(self.rng.random_range(0..SLOTS as u32)), self.now);
        let (terms, rate) = (self.terms(), self.rate(1).max(Rate::from_bps(1)));
        let Some(flow) = &mut self.flows[slot.index()] else { return self.add_flow(slot) };
        let control = &mut self.controls[flow.link];
        match self.rng.random_range(0..7) {
            0 => {
                control.stop(now, slot);
                flow.source.stop(now);
            }
            // In place of a group's task: a straight curve.
            1 | 2 if let Some(Lineage { own, .. }) = flow.hop.lineage => {
                let point = |load: f64| Point { level: load / 1e6, load, inner: vec![load / 2e6] };
                let points = vec![point(0.0), point(rate.bps() as f64)];
                control.handle_curve(own, Curve { groups: vec![own], points });
            }
            1 => control.reclaim(now, slot),
            2 => control.set_capacity(now, rate),
            3 => {
                let asking = if flow.hop.lends { Terms::lending } else { Terms::wanting };
                flow.source.set_terms(now, asking(flow.hop.terms, Some(rate.scaled(0.3))));
            }
            4 => flow.downstream = rate.scaled(0.3),
            5 => {
                flow.hop.terms = terms;
                self.pair.write_flow(Type::Modify, flow.link, &flow.hop);
                control.admit(now, flow.hop);
                flow.source.set_terms(now, terms);
            }
            _ => {
                self.pair.write_flow(Type::Delete, flow.link, &flow.hop);
                control.remove(now, slot);
                self.flows[slot.index()] = None;
                self.wire.retain(|&(other, _)| other != slot);
            }
        }
    }

    fn garble(&mut self, rm: &mut Rm) {
        match self.rng.random_range(0..5) {
            0 => rm.cr = self.rate(1),
            1 => rm.er = self.rate(1),
            2 => rm.flags.0 ^= 1 << self.rng.random_range(1..8),
            3 => rm.words[self.rng.random_range(0..4)] = self.rate(1).bps(),
            _ => rm.words[self.rng.random_range(0..4)] = self.rng.random(),
        }
    }

    fn loses(&mut self) -> bool {
        self.rng.random_bool(0.03)
    }

    fn deliver(&mut self, link: usize, slot: Option<Slot>, output: Output) {
        if let Some(report) = output.report.filter(|_| !self.loses()) {
            self.controls[link].handle_report(self.now, &report);
        }
        let Some((slot, mut rm)) = slot.zip(output.packet).filter(|_| !self.loses()) else {
            return;
        };
        let flow = self.flows[slot.index()].as_mut().unwrap();
        if rm.is_backward() {
            self.grants += usize::from(rm.flags.contains(Flags::GRANT));
            flow.source.handle_packet(self.now, rm);
        } else {
            rm.er = rm.er.min(flow.downstream);
            flow.sink.handle_packet(self.now, rm);
        }
    }

    fn run_link(&mut self, link: usize) {
        while let Some(command) = self.controls[link].poll_command(self.now) {
            let hop = command.slot.map(|slot| self.flows[slot.index()].as_ref().unwrap().hop);
            let output = match command.parse() {
                _ if self.loses() => continue,
                // No twin counts bytes, so these are made up.
                Some(Sample {}) => {
                    self.bytes_sampled += self.rate(500).bps();
                    let counts =
                        ByteCounts { data: self.bytes_sampled, background: 0, at: self.now };
                    Output { packet: None, report: Some(Message::new(None, counts)) }
                }
                _ => self.pair.command(link, hop.as_ref(), &command),
            };
            self.deliver(link, command.slot, output);
        }
    }

    fn tick(&mut self) {
        self.now += TICK;
        if self.flows_made < 6 || self.rng.random_bool(0.1) {
            self.change_something();
        }
        (0..LINKS).for_each(|link| self.run_link(link));
        for flow in self.flows.iter_mut().flatten() {
            let sent = || {
                flow.source.poll_transmit(self.now).or_else(|| flow.sink.poll_transmit(self.now))
            };
            self.wire.extend(std::iter::from_fn(sent).map(|rm| (flow.hop.slot, rm)));
        }
        for _ in 0..self.rng.random_range(0..=self.wire.len()) {
            let (slot, mut rm) = self.wire.pop_front().unwrap();
            if self.rng.random_bool(0.03) {
                self.garble(&mut rm);
            }
            let Flow { link, hop, .. } = *self.flows[slot.index()].as_ref().unwrap();
            let output = self.pair.packet(link, &hop, &rm);
            self.deliver(link, Some(slot), output);
        }
    }
}

#[test]
fn p4_and_rust_agree_on_every_packet_and_command() {
    let tuning = Tuning::default();
    for protocol in PROTOCOLS.iter().filter(|protocol| protocol.has_p4) {
        for (seed, scale) in (0..).zip([100, 10_000_000, 10_000_000_000, Rate::MAX.bps()]) {
            let mut rig = Rig::new(protocol, &tuning, seed, scale);
            (0..TICKS).for_each(|_| rig.tick());
            assert!(rig.grants > 50, "{}: only {} grants", protocol.name, rig.grants);
        }
    }
}
