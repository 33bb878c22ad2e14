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
    hops: u8,
    round_trip: Duration,
    pace: Pace,
    /// Gives the time between packets from the rate and the round trip, whatever the pace.
    interval: Option<fn(Rate, Duration) -> Duration>,
    rm_every: u32,
    eager: bool,
    hold: Option<Duration>,
    allowed: Rate,
    /// The allowed rates of the last `hold`, each with the time when it stops binding. They rise
    /// from front to back.
    held: VecDeque<(Duration, Rate)>,
    /// Whether the allowed rate may ignore some links. Until a packet has been to the destination
    /// and back, a notice speaks only for the links that it has crossed.
    provisional: bool,
    phase: Phase,
    /// Flags for the next packet only.
    once: Flags,
    sequence: u32,
    /// The rate that the links last heard of.
    told: Rate,
    /// The sequence number and the departure of the oldest packet that is still out.
    unanswered: Option<(u32, Duration)>,
    /// When a packet is next sent because the last is taken for lost, and how many have been.
    retry_at: Duration,
    retries: u8,
    /// Whether the last answer was late, which means that RM packets queue somewhere.
    congested: bool,
    /// Whether there is news for the next packet.
    prompted: bool,
    /// The rate that a returning packet's links expect the source to take, if they say.
    expected: fn(&Rm) -> Option<Rate>,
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
    const PROMPT_PARTS: u64 = 1000;
    /// What switches and hosts may add to a round trip without any queue.
    const SLACK: Duration = Duration::from_millis(1);
    /// What queues may add to it before a packet is taken for lost.
    const PATIENCE: Duration = Duration::from_millis(500);

    pub fn new(setup: &FlowSetup) -> Self {
        let hold = setup.round_trip * 2 + Duration::from_millis(10);
        Self {
            protocol: setup.protocol,
            flow: setup.flow,
            terms: setup.terms,
            hops: setup.hops,
            round_trip: setup.round_trip,
            pace: setup.pace,
            interval: None,
            rm_every: setup.tuning.rm_every.unwrap_or(Self::RM_EVERY),
            eager: setup.tuning.eager.unwrap_or(true),
            hold: setup.tuning.hold_increases.then_some(hold),
            allowed: setup.terms.min,
            held: VecDeque::new(),
            provisional: setup.hops > 1,
            phase: Phase::Starting,
            once: Flags::NONE,
            sequence: 0,
            told: setup.terms.min,
            unanswered: None,
            retry_at: Duration::MAX,
            retries: 0,
            congested: false,
            prompted: false,
            expected: |_| None,
            data_sent: 0,
            last_sent: setup.now,
            next_send: setup.now,
            fall_back_at: setup.now + setup.pace.silence(setup.round_trip),
        }
    }

    /// The same source with a timer of its own, and no packets but the timer's.
    pub(crate) fn every(self, interval: fn(Rate, Duration) -> Duration) -> Self {
        Self { interval: Some(interval), eager: false, rm_every: 0, ..self }
    }

    /// The same source, which also speaks up when it gets a rate other than the `expected` one.
    pub(crate) fn expecting(self, expected: fn(&Rm) -> Option<Rate>) -> Self {
        Self { expected, ..self }
    }

    fn is_late(&self, sent: Duration, now: Duration) -> bool {
        now > sent + self.round_trip * 3 / 2 + Self::SLACK
    }

    /// Brings the next packet forward, as far as the gap allows. While RM packets queue, it waits
    /// for the last one's answer instead, so that a crowd slows down rather than swamps a link.
    fn prompt(&mut self, now: Duration) {
        self.prompted = true;
        let at = now.max(self.last_sent + self.pace.gap);
        if !self.unanswered.is_some_and(|(_, sent)| self.congested || self.is_late(sent, at)) {
            self.next_send = self.next_send.min(at);
        }
    }

    fn note_answer(&mut self, now: Duration, sequence: u32) {
        let is_answered = |&(oldest, _): &(u32, _)| sequence.wrapping_sub(oldest) < u32::MAX / 2;
        if let Some((_, sent)) = self.unanswered.filter(is_answered) {
            self.congested = self.is_late(sent, now);
            self.unanswered =
                (sequence != self.sequence).then_some((self.sequence, self.last_sent));
            if self.unanswered.is_none() {
                (self.retry_at, self.retries) = (Duration::MAX, 0);
            }
        }
    }

    /// In a crowd the next regular packet can be many seconds away, which is too long to wait after
    /// a loss. Each try waits twice as long as the last, so that a swamped switch can recover.
    fn plan_retry(&mut self, now: Duration) {
        self.retries = (self.retries + u8::from(now >= self.retry_at)).min(8);
        let patience = (Self::PATIENCE + self.round_trip * 2) * (1 << self.retries);
        let is_wanted = self.eager && !matches!(self.phase, Phase::Ending { .. });
        self.retry_at =
            if is_wanted { now + patience.mul_f64(self.stagger()) } else { Duration::MAX };
    }

    /// Whether a notice that grants `rate` leaves every link with the right record, so that an answer
    /// would tell them nothing. That takes one from the last link, which still limits the flow: the
    /// links before it have seen the notice. But those between the first and the last know only what
    /// the ones before them offered some time ago, which an increase may exceed.
    fn is_settled_by(&self, notice: &Rm, rate: Rate) -> bool {
        (self.expected)(notice) == Some(rate)
            && self.phase == Phase::Running
            && !self.provisional
            && (self.hops <= 2 || rate <= self.allowed)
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
        let rate = self.terms.clamp(rm.er);
        let differs =
            |other: Rate| rate.bps().abs_diff(other.bps()) > other.bps() / Self::PROMPT_PARTS;
        if !rm.flags.contains(Flags::GRANT) || (rm.is_repeat() && !differs(self.allowed)) {
            return;
        }
        // The link that sent a notice, and those after it, can mark the flow only on its answer.
        let mut needs_answer = rm.flags.contains(Flags::NOTICE);
        if !needs_answer {
            self.provisional = false;
            self.note_answer(now, rm.sequence);
        } else if self.is_settled_by(&rm, rate) {
            (needs_answer, self.told) = (false, rate);
        }
        let has_news = needs_answer
            || self.phase == Phase::Starting
            || differs(self.told)
            || (self.expected)(&rm).is_some_and(|expected| differs(self.terms.clamp(expected)));
        // A flow's only link has just decided the rate, and tells it of the next. While φ moves, a
        // crowd that answered each answer would swamp the switch.
        let is_idle_talk = !needs_answer
            && self.hops == 1
            && self.pace.is_crowded()
            && (self.expected)(&rm).is_some();
        if self.prompted || (self.eager && has_news && !is_idle_talk) {
            self.prompt(now);
        }
        self.phase = Phase::Running;
        self.fall_back_at = now + self.pace.silence(self.round_trip);
        self.allow(now, rate);
    }

    fn poll_transmit(&mut self, now: Duration) -> Option<Rm> {
        while self.held.pop_front_if(|(until, _)| *until <= now).is_some() {}
        if now < self.next_send.min(self.retry_at) {
            return None;
        }
        let own = self.interval.map(|interval| interval(self.allowed, self.round_trip));
        let mut wait = own.unwrap_or(self.pace.interval).mul_f64(self.stagger());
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
        (self.told, self.prompted) = (self.allowed, false);
        self.unanswered.get_or_insert((self.sequence, now));
        self.plan_retry(now);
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
        (self.phase != Phase::Ending { tries_left: 0 })
            .then_some(self.next_send.min(self.retry_at).min(release))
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
        if self.provisional {
            return self.terms.min;
        }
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
