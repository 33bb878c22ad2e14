//! The Rate Control Protocol of Dukkipati and McKeown:
//!
//! R ← R · (1 + (T/d) · (α·(C − y) − β·q/d) / C)
//!
//! every T, where y is the measured flow, q the queue and d the flows' mean round trip. R travels
//! in a header on every data packet, and comes back in the acknowledgements.

use std::time::Duration;

use tidemark_model::{Level, Rate, Tuning, Weight};

use crate::aggregate::{AGGREGATE, Set};
use crate::frame::STANDARD_FRAME;
use crate::roster::Roster;
use crate::sample::Sample;
use crate::{Feature, Hop, LinkControl, LinkSetup, Message, Protocol, RateSource, Slot};

pub static RCP: Protocol = Protocol {
    name: "rcp",
    number: 131,
    summary: "baseline; one rate for each link, steered by its load and queue",
    has_p4: false,
    // Without data packets it reads the sources' rates, free of noise, which only helps it.
    measures_data: false,
    lacks: &[Feature::Minimums, Feature::Weights, Feature::Groups, Feature::Lending],
    data_header: Some(12),
    source: |setup| Box::new(RateSource::new(setup).every(header_interval)),
    link_control: |setup| Box::new(Control::new(setup)),
    ..AGGREGATE
};

const ALPHA: f64 = 0.5;
const BETA: f64 = 0.25;
/// The share of the link that it offers at first, and the least that it ever does.
const INITIAL_SHARE: f64 = 0.05;
const FLOOR: f64 = 1e-6;
/// No queue holds more than this many seconds.
const LONGEST_QUEUE: f64 = 0.1;

/// The time between data packets. To keep a simulation affordable, no more than eight headers in a
/// round trip are played out; R changes twice in that time. A slow flow gets one all the same.
fn header_interval(rate: Rate, round_trip: Duration) -> Duration {
    let round_trip = round_trip.max(Duration::from_micros(10));
    rate.time_for(STANDARD_FRAME as usize).clamp(round_trip / 8, round_trip)
}

struct Control {
    tuning: Tuning,
    roster: Roster,
    capacity: Rate,
    /// R, in bit/s.
    rate: f64,
    is_written: bool,
    /// The bits that a queue served at the capacity would hold.
    queue: f64,
    /// d; `None` when the flows have changed since it was computed.
    delay: Option<Duration>,
    last: Option<Sample>,
    next_sample: Duration,
}

impl Control {
    fn new(setup: &LinkSetup) -> Self {
        Self {
            tuning: setup.tuning.clone(),
            roster: Roster::default(),
            capacity: setup.capacity,
            rate: setup.capacity.bps() as f64 * INITIAL_SHARE,
            is_written: false,
            queue: 0.0,
            delay: None,
            last: None,
            next_sample: setup.now,
        }
    }

    fn delay(&mut self) -> Duration {
        *self.delay.get_or_insert_with(|| {
            let share = self.capacity.scaled(1.0 / self.roster.len().max(1) as f64);
            let feedback = |round_trip| round_trip + header_interval(share, round_trip) / 2;
            let total: Duration = self.roster.round_trips().map(feedback).sum();
            total / self.roster.len().max(1) as u32
                + self.tuning.controller_latency.unwrap_or(Duration::from_millis(1))
        })
    }

    fn interval(&mut self) -> Duration {
        let half_delay = self.delay() / 2;
        self.tuning.update_interval.unwrap_or(half_delay).max(Duration::from_micros(10))
    }
}

impl LinkControl for Control {
    fn admit(&mut self, _now: Duration, hop: Hop) {
        self.roster.admit(&hop);
        self.delay = None;
    }

    fn remove(&mut self, _now: Duration, slot: Slot) {
        self.roster.remove(slot);
        self.delay = None;
    }

    fn set_capacity(&mut self, _now: Duration, capacity: Rate) {
        self.capacity = capacity;
    }

    fn handle_report(&mut self, _now: Duration, report: &Message) {
        let Some(sample) = Sample::of_flows(report) else { return };
        let interval = self.interval();
        let window = self.last.and_then(|last| sample.since(last));
        if window.is_none_or(|window| window.spans(interval)) {
            self.last = Some(sample);
        }
        let Some(window) = window.filter(|window| window.spans(interval)) else { return };
        let (capacity, delay) = (self.capacity.bps() as f64, self.delay().as_secs_f64());
        self.queue = (self.queue + window.bits - capacity * window.seconds)
            .clamp(0.0, capacity * LONGEST_QUEUE);
        let spare = ALPHA * (capacity - window.rate()) - BETA * self.queue / delay;
        let factor = 1.0 + (window.seconds / delay).min(1.0) * spare / capacity;
        self.rate = (self.rate * factor.max(0.5)).clamp(capacity * FLOOR, capacity);
        self.is_written = false;
    }

    fn poll_command(&mut self, now: Duration) -> Option<Message> {
        if !std::mem::replace(&mut self.is_written, true) {
            return Some(Message::new(None, Set { level: self.level()? }));
        }
        self.deadline().filter(|&at| at <= now)?;
        self.next_sample = now + self.interval();
        Some(Sample::request())
    }

    fn deadline(&self) -> Option<Duration> {
        (!self.roster.is_empty()).then_some(self.next_sample)
    }

    fn level(&self) -> Option<Level> {
        Some(Level::dividing(Rate::from_bps(self.rate as u64), Weight::ONE.millionths()))
    }

    fn state_bytes(&self, _flows: usize) -> usize {
        4 * 8
    }
}
