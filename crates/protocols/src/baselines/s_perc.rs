//! s-PERC, after Jose, Ibanez, Alizadeh and McKeown. Each flow has one control packet, which goes
//! back and forth and carries the flow's state at every hop, so that links keep only sums.

use std::time::Duration;

use tidemark_model::{Level, Rate, Terms, Weight};

use super::relay::{Capacity, NextTick, Relay, Tick};
use crate::gmm::GMM;
use crate::message::Body;
use crate::wire::{Flags, Rm};
use crate::{
    DataPlane, Endpoint, Feature, FlowSetup, Hop, Message, Pace, Protocol, Source, Verdict,
};

pub static S_PERC: Protocol = Protocol {
    name: "s-perc",
    number: 132,
    summary: "baseline; exact, with each hop's state carried in the packet",
    has_p4: false,
    lacks: &[Feature::Minimums, Feature::Weights, Feature::Groups, Feature::Lending],
    words: &["cycle"],
    source: |setup| Box::new(Sender::new(setup)),
    data_plane: |setup| Box::new(Link::new(setup.capacity)),
    link_control: |setup| Box::new(Relay::with_rounds(setup)),
    ..GMM
};

/// What queues may add to a packet's round trip before it counts as lost.
const PATIENCE: Duration = Duration::from_millis(100);

/// A flow's state at one hop, which takes two words of its packet.
#[derive(Clone, Copy, Default)]
struct State {
    /// B rather than E.
    limited_here: bool,
    ignored: bool,
    /// a, in bit/s.
    allocation: u64,
    /// b, in bit/s.
    bottleneck: u64,
    /// The link's round when it wrote this, or 0 for a new flow.
    round: u32,
}

impl State {
    const RATE_BITS: u32 = 40;
    const ROUNDS: u32 = (1 << 24) - 1;

    fn read(words: &[u64]) -> Self {
        let rate = |word: u64| word & ((1 << Self::RATE_BITS) - 1);
        Self {
            limited_here: words[0] >> 63 == 1,
            ignored: words[0] >> 62 & 1 == 1,
            allocation: rate(words[0]),
            bottleneck: rate(words[1]),
            round: (words[1] >> Self::RATE_BITS) as u32,
        }
    }

    fn words(self) -> [u64; 2] {
        [
            u64::from(self.limited_here) << 63 | u64::from(self.ignored) << 62 | self.allocation,
            u64::from(self.round) << Self::RATE_BITS | self.bottleneck,
        ]
    }

    fn all(rm: &Rm) -> impl Iterator<Item = Self> {
        rm.per_hop.chunks_exact(2).map(Self::read)
    }
}

/// SumE and NumB. A lost packet can make them wrong until they are rebuilt.
#[derive(Clone, Copy, Default)]
struct Sums {
    elsewhere: u64,
    here: u64,
    flows: u64,
}

impl Sums {
    fn add(&mut self, state: State) {
        self.flows += 1;
        self.here += u64::from(state.limited_here);
        self.elsewhere += if state.limited_here { 0 } else { state.allocation };
    }

    fn take(&mut self, state: State) {
        self.flows = self.flows.saturating_sub(1);
        self.here = self.here.saturating_sub(state.limited_here.into());
        let allocation = if state.limited_here { 0 } else { state.allocation };
        self.elsewhere = self.elsewhere.saturating_sub(allocation);
    }
}

struct Link {
    capacity: Rate,
    sums: Sums,
    /// The same, of the flows that were seen in this round.
    shadow: Sums,
    /// MaxE and MaxE′.
    most_elsewhere: [u64; 2],
    round: u32,
    previous_round: u32,
    /// The round at the last tick of the timer.
    round_at_tick: u32,
    /// The longest time between two packets of one flow since then, in nanoseconds.
    longest_cycle: u64,
}

impl Link {
    fn new(capacity: Rate) -> Self {
        Self {
            capacity,
            sums: Sums::default(),
            shadow: Sums::default(),
            most_elsewhere: [0; 2],
            round: 2,
            previous_round: 1,
            longest_cycle: 0,
            round_at_tick: 0,
        }
    }

    /// s-PERC ends a round by a timer that is set to the longest round trip. Ending it as soon as
    /// every flow has been seen needs no tuning, and is never later.
    fn end_round(&mut self) {
        self.sums = std::mem::take(&mut self.shadow);
        self.most_elsewhere = [self.most_elsewhere[1], 0];
        (self.previous_round, self.round) = (self.round, self.round % State::ROUNDS + 1);
    }

    fn visit(&mut self, hop: &Hop, rm: &mut Rm) -> Verdict {
        let at = 2 * usize::from(hop.index);
        let Some(old) = rm.per_hop.get(at..at + 2).map(State::read) else { return Verdict::Pass };
        // A flow that missed a whole round is in neither sum.
        if [self.round, self.previous_round].contains(&old.round) {
            self.sums.take(old);
        }
        if old.round == self.round {
            self.shadow.take(old);
        }
        let mut new = State::default();
        if !rm.flags.contains(Flags::END) {
            let spare = self.capacity.bps().saturating_sub(self.sums.elsewhere);
            let bottleneck = spare / (self.sums.here + 1);
            // ER is the flow's peak, which counts as one more hop.
            let elsewhere = (State::all(rm).zip(0..))
                .filter(|&(other, index)| index != hop.index && other.round != 0 && !other.ignored)
                .fold(rm.er.bps(), |least, (other, _)| least.min(other.bottleneck));
            new = State {
                limited_here: bottleneck <= elsewhere,
                ignored: bottleneck < self.most_elsewhere[0],
                allocation: bottleneck.min(elsewhere),
                bottleneck,
                round: self.round,
            };
            self.sums.add(new);
            self.shadow.add(new);
            if !new.limited_here {
                self.most_elsewhere = self.most_elsewhere.map(|most| most.max(new.allocation));
            }
            self.longest_cycle = self.longest_cycle.max(rm.words[0]);
        }
        rm.per_hop[at..at + 2].copy_from_slice(&new.words());
        if self.shadow.flows >= self.sums.flows {
            self.end_round();
        }
        Verdict::Pass
    }
}

impl DataPlane for Link {
    fn forward(&mut self, hop: &Hop, rm: &mut Rm) -> Verdict {
        self.visit(hop, rm)
    }

    fn backward(&mut self, hop: &Hop, rm: &mut Rm) -> Verdict {
        self.visit(hop, rm)
    }

    fn command(&mut self, _hop: Option<&Hop>, command: &mut Message) -> Option<Body> {
        if let Some(Capacity { capacity }) = command.parse() {
            self.capacity = capacity;
            return Some(command.body);
        }
        let Tick {} = command.parse()?;
        // A round that outlasts a tick waits for a flow that a lost packet left in the sums.
        if self.round_at_tick == self.round {
            self.end_round();
        }
        self.round_at_tick = self.round;
        let after = Duration::from_nanos(2 * std::mem::take(&mut self.longest_cycle)) + PATIENCE;
        Some(NextTick { after }.into())
    }

    fn level(&self) -> Option<Level> {
        let spare = self.capacity.saturating_sub(Rate::from_bps(self.sums.elsewhere));
        (self.sums.here > 0)
            .then(|| Level::dividing(spare, self.sums.here * Weight::ONE.millionths()))
    }

    fn state_bytes(&self, _flows: usize) -> usize {
        8 * 8
    }
}

struct Sender {
    /// The flow's packet as it last came back.
    packet: Rm,
    /// The least time between two departures, if the scenario names one.
    rm_interval: Option<Duration>,
    pace: Pace,
    /// As last measured.
    round_trip: Duration,
    allowed: Rate,
    sent_at: Duration,
    /// `None` once the flow's end is announced.
    next_send: Option<Duration>,
}

impl Sender {
    fn new(setup: &FlowSetup) -> Self {
        Self {
            packet: Rm {
                protocol: setup.protocol,
                flags: Flags::START,
                flow: setup.flow,
                er: setup.terms.peak,
                per_hop: vec![0; 2 * usize::from(setup.hops)],
                ..Rm::default()
            },
            rm_interval: setup.tuning.rm_interval,
            pace: setup.pace,
            round_trip: setup.round_trip,
            allowed: Rate::ZERO,
            sent_at: setup.now,
            next_send: Some(setup.now),
        }
    }

    /// s-PERC turns its packet round at once. A tenth of the others' interval allows that on most
    /// networks, and still keeps a crowd of flows from filling a link with them.
    fn cycle(&self) -> Duration {
        self.rm_interval.unwrap_or(self.pace.interval / 10).max(self.round_trip)
    }

    fn is_ending(&self) -> bool {
        self.packet.flags.contains(Flags::END)
    }
}

impl Endpoint for Sender {
    fn handle_packet(&mut self, now: Duration, rm: Rm) {
        if rm.sequence != self.packet.sequence || self.next_send.is_none() {
            // It was late, not lost.
            self.round_trip += now - self.sent_at;
            return;
        }
        self.allowed = State::all(&rm)
            .fold(self.packet.er, |least, state| least.min(Rate::from_bps(state.allocation)));
        self.packet.per_hop = rm.per_hop;
        self.round_trip = now - self.sent_at;
        self.next_send = Some(if self.is_ending() { now } else { self.sent_at + self.cycle() });
        if !self.is_ending() {
            self.packet.flags = Flags::NONE;
        }
    }

    fn poll_transmit(&mut self, now: Duration) -> Option<Rm> {
        self.next_send.filter(|&at| at <= now)?;
        let patience = self.cycle() + self.round_trip * 2 + PATIENCE;
        (self.sent_at, self.next_send) = (now, (!self.is_ending()).then_some(now + patience));
        self.packet.sequence = self.packet.sequence.wrapping_add(1);
        self.packet.cr = self.allowed;
        self.packet.words[0] = self.cycle().as_nanos() as u64;
        Some(self.packet.clone())
    }

    fn deadline(&self) -> Option<Duration> {
        self.next_send
    }
}

impl Source for Sender {
    fn set_terms(&mut self, _now: Duration, terms: Terms) {
        self.packet.er = terms.peak;
        self.allowed = self.allowed.min(terms.peak);
    }

    fn set_pace(&mut self, _now: Duration, pace: Pace) {
        self.pace = pace;
    }

    /// The next packet takes the flow out of the sums.
    fn stop(&mut self, _now: Duration) {
        self.packet.flags = Flags::END;
    }

    fn allowed_rate(&self) -> Rate {
        self.allowed
    }
}
