//! The ends of a flow: Algorithm 3 of Hou, Panwar and Tzeng.

use std::collections::VecDeque;
use std::time::Duration;

use tidemark_model::{Rate, Terms};

use crate::wire::{Flags, FlowId, Rm};
use crate::{FlowSetup, Pace};

/// One end of a flow. After any call, call [`poll_transmit`](Self::poll_transmit) until it gives
/// `None`, and again at the [`deadline`](Self::deadline).
pub trait Endpoint: Send {
    fn handle_packet(&mut self, now: Duration, rm: Rm);
    fn poll_transmit(&mut self, now: Duration) -> Option<Rm>;
    fn deadline(&self) -> Option<Duration>;
}

pub trait Source: Endpoint {
    /// The flow has a new contract, or its peak follows what the application wants.
    fn set_terms(&mut self, now: Duration, terms: Terms);

    fn set_pace(&mut self, _now: Duration, _pace: Pace) {}

    /// A data packet has left.
    fn sent_data(&mut self, _now: Duration) {}

    /// Ends the flow. The source is dropped when its entries leave the switches.
    fn stop(&mut self, now: Duration);

    /// What the network last allowed.
    fn allowed_rate(&self) -> Rate;

    /// What to send at, which is less while an increase is held back.
    fn sending_rate(&self) -> Rate {
        self.allowed_rate()
    }
}

/// A source that asks for its peak and takes the ER that comes back.
pub struct RateSource {
    protocol: u8,
    flow: FlowId,
    terms: Terms,
    round_trip: Duration,
    pace: Pace,
    /// Overrides the pace's interval.
    interval: Option<Duration>,
    rm_every: u32,
    eager: bool,
    hold: Option<Duration>,
    allowed: Rate,
    /// The allowed rates of the last `hold`, each with the time when it stops binding. They rise
    /// from front to back.
    held: VecDeque<(Duration, Rate)>,
    phase: Phase,
    /// Flags for the next packet only.
    once: Flags,
    sequence: u32,
    data_sent: u32,
    last_sent: Duration,
    next_send: Duration,
    /// When the rate is next halved if nothing is heard.
    fall_back_at: Duration,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Starting,
    Running,
    Ending { tries_left: u8 },
}

impl RateSource {
    const RM_EVERY: u32 = 32;
    /// A rate that moves by less than one part in this many waits for the next regular packet.
    const PROMPT_PARTS: u64 = 2000;

    pub fn new(setup: &FlowSetup) -> Self {
        let hold = setup.round_trip * 2 + Duration::from_millis(10);
        Self {
            protocol: setup.protocol,
            flow: setup.flow,
            terms: setup.terms,
            round_trip: setup.round_trip,
            pace: setup.pace,
            interval: None,
            rm_every: setup.tuning.rm_every.unwrap_or(Self::RM_EVERY),
            eager: setup.tuning.eager.unwrap_or(true),
            hold: setup.tuning.hold_increases.then_some(hold),
            allowed: setup.terms.min,
            held: VecDeque::new(),
            phase: Phase::Starting,
            once: Flags::NONE,
            sequence: 0,
            data_sent: 0,
            last_sent: setup.now,
            next_send: setup.now,
            fall_back_at: setup.now + setup.pace.silence(setup.round_trip),
        }
    }

    /// The same source with a timer of its own, whatever the pace.
    pub(crate) fn every(self, interval: Duration) -> Self {
        Self { interval: Some(interval), ..self }
    }

    /// Brings the next packet forward, as far as the gap allows.
    fn prompt(&mut self, now: Duration) {
        self.next_send = self.next_send.min(now.max(self.last_sent + self.pace.gap));
    }

    fn allow(&mut self, now: Duration, rate: Rate) {
        if let Some(hold) = self.hold.filter(|_| rate > self.allowed) {
            self.held.push_back((now + hold, self.allowed));
        }
        self.held.retain(|&(_, held)| held < rate);
        self.allowed = rate;
    }

    /// Flows that start together would otherwise send together for ever.
    fn stagger(&self) -> f64 {
        1.0 - f64::from((self.flow.0 ^ self.sequence << 16).wrapping_mul(0x9e37_79b9) >> 24)
            / 1024.0
    }
}

impl Endpoint for RateSource {
    fn handle_packet(&mut self, now: Duration, rm: Rm) {
        if matches!(self.phase, Phase::Ending { .. }) {
            if rm.flags.contains(Flags::END) {
                self.phase = Phase::Ending { tries_left: 0 };
            }
            return;
        }
        if !rm.flags.contains(Flags::GRANT) {
            return;
        }
        let rate = self.terms.clamp(rm.er);
        let moved =
            rate.bps().abs_diff(self.allowed.bps()) > self.allowed.bps() / Self::PROMPT_PARTS;
        // A link marks a flow only on the flow's own packet, so a notice always gets an answer.
        if self.eager
            && (moved || self.phase == Phase::Starting || rm.flags.contains(Flags::NOTICE))
        {
            self.prompt(now);
        }
        self.phase = Phase::Running;
        self.fall_back_at = now + self.pace.silence(self.round_trip);
        self.allow(now, rate);
    }

    fn poll_transmit(&mut self, now: Duration) -> Option<Rm> {
        while self.held.pop_front_if(|(until, _)| *until <= now).is_some() {}
        if now < self.next_send {
            return None;
        }
        let mut wait = self.interval.unwrap_or(self.pace.interval).mul_f64(self.stagger());
        let flags = match &mut self.phase {
            Phase::Starting => Flags::START,
            Phase::Running => Flags::NONE,
            Phase::Ending { tries_left: 0 } => return None,
            Phase::Ending { tries_left } => {
                *tries_left -= 1;
                wait = self.round_trip + Duration::from_millis(20);
                Flags::END
            }
        };
        if now >= self.fall_back_at {
            self.allow(now, self.terms.clamp(Rate::from_bps(self.allowed.bps() / 2)));
            self.fall_back_at = now + self.pace.interval * 2;
        }
        (self.last_sent, self.next_send, self.data_sent) = (now, now + wait, 0);
        self.sequence = self.sequence.wrapping_add(1);
        Some(Rm {
            protocol: self.protocol,
            flags: flags | std::mem::take(&mut self.once),
            flow: self.flow,
            sequence: self.sequence,
            cr: self.allowed,
            mr: self.terms.min,
            er: self.terms.peak,
            ..Rm::default()
        })
    }

    fn deadline(&self) -> Option<Duration> {
        let release = self.held.front().map_or(Duration::MAX, |&(until, _)| until);
        (self.phase != Phase::Ending { tries_left: 0 }).then_some(self.next_send.min(release))
    }
}

impl Source for RateSource {
    fn set_terms(&mut self, now: Duration, terms: Terms) {
        if terms != self.terms && !matches!(self.phase, Phase::Ending { .. }) {
            self.terms = terms;
            self.allow(now, terms.clamp(self.allowed));
            self.once |= Flags::CHANGE;
            self.next_send = now;
        }
    }

    fn set_pace(&mut self, now: Duration, pace: Pace) {
        self.pace = pace;
        self.next_send = self.next_send.min(now + pace.interval.mul_f64(self.stagger()));
        self.fall_back_at = self.fall_back_at.max(now + pace.silence(self.round_trip));
    }

    fn sent_data(&mut self, now: Duration) {
        self.data_sent = self.data_sent.saturating_add(1);
        if self.data_sent == self.rm_every {
            self.prompt(now);
        }
    }

    fn stop(&mut self, now: Duration) {
        self.phase = Phase::Ending { tries_left: 3 };
        self.held.clear();
        self.next_send = now;
    }

    fn allowed_rate(&self) -> Rate {
        self.allowed
    }

    fn sending_rate(&self) -> Rate {
        self.held.front().map_or(self.allowed, |&(_, held)| self.terms.clamp(held))
    }
}

/// A destination that turns every RM packet around.
#[derive(Default)]
pub struct Reflector {
    turned: VecDeque<Rm>,
}

impl Endpoint for Reflector {
    fn handle_packet(&mut self, _now: Duration, mut rm: Rm) {
        rm.flags |= Flags::BACKWARD | Flags::GRANT;
        self.turned.push_back(rm);
    }

    fn poll_transmit(&mut self, _now: Duration) -> Option<Rm> {
        self.turned.pop_front()
    }

    fn deadline(&self) -> Option<Duration> {
        None
    }
}
