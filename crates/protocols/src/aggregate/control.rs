//! The controller's half of a link: e ← min(c·e/f, c), the paper's equation 11.

use std::time::Duration;

use tidemark_model::{Level, Rate, Tuning};

use super::gauge::{Gauge, Reading, Target};
use super::{Inspect, Inspected, Set};
use crate::roster::{Roster, idle_level};
use crate::sample::{Sample, Window, frame_bits};
use crate::{Hop, LinkControl, LinkSetup, Message, Pace, Slot};

/// The least time between samples, however short the round trips.
const SHORTEST_INTERVAL: Duration = Duration::from_millis(10);
/// A command that has no answer is repeated after this long.
const PATIENCE: Duration = Duration::from_millis(100);
/// Zero is a fixed point of the iteration, so e stays above this share of its ceiling.
const FLOOR: f64 = 1e-7;
/// An overload up to this share queues nothing on a wire with the usual headroom.
const HEADROOM: f64 = 0.05;
/// The most that a step is stretched.
const MOST_STRETCH: f64 = 256.0;

pub(super) struct Control {
    tuning: Tuning,
    roster: Roster,
    capacity: Rate,
    /// e; `None` until a resumed switch has told it.
    level: Option<Level>,
    /// What e will be, while it is held lower to drain a queue.
    after_draining: Option<Level>,
    /// When e is next written, until the switch has confirmed it.
    write_at: Option<Duration>,
    /// From when the bytes that pass reflect e.
    settled_at: Duration,
    next_sample: Duration,
    /// The time between samples.
    interval: Duration,
    /// When the flows or the capacity last cut a window short.
    disturbed_at: Option<Duration>,
    gauge: Gauge,
    /// ln(c/f) at the last update, and the power to which c/f was raised.
    last_step: Option<(f64, f64)>,
}

impl Control {
    pub fn new(setup: &LinkSetup) -> Self {
        Self {
            tuning: setup.tuning.clone(),
            roster: Roster::default(),
            capacity: setup.capacity,
            level: (!setup.resumed).then(|| idle_level(setup.capacity)),
            after_draining: None,
            write_at: Some(setup.now),
            settled_at: setup.now,
            next_sample: setup.now,
            interval: setup.tuning.update_interval.unwrap_or(SHORTEST_INTERVAL),
            disturbed_at: None,
            gauge: Gauge::default(),
            last_step: None,
        }
    }

    /// With an `update_interval`, the link updates that often as printed, whatever the delays.
    fn is_clocked(&self) -> bool {
        self.tuning.update_interval.is_some()
    }

    /// How long a new e takes to show in the flow. The paper's sources send RM packets all the
    /// time, and it waits one round trip; ours may first wait for their timers.
    fn lag(&self) -> Duration {
        let pace = Pace::on_link(&self.tuning, self.roster.len(), self.capacity);
        self.roster.longest_round_trip() + pace.interval
    }

    /// Discards what was measured, and measures again once the sources have followed.
    fn await_sources(&mut self, now: Duration) {
        if !self.is_clocked() {
            self.interval = self.roster.longest_round_trip().max(SHORTEST_INTERVAL);
            self.settled_at = now + self.lag();
            self.next_sample = self.settled_at;
            self.gauge.restart();
        }
    }

    fn disturb(&mut self, now: Duration) {
        self.gauge.hurry();
        self.last_step = None;
        if self.roster.is_empty() {
            self.gauge.restart();
            self.level = self.level.map(|_| idle_level(self.capacity));
            self.after_draining = None;
            (self.write_at, self.disturbed_at) = (Some(now), None);
        } else if self.disturbed_at.is_none_or(|at| now > at + PATIENCE * 4) {
            // Not every time: flows that keep coming must not keep the link from ever measuring.
            self.disturbed_at = Some(now);
            self.await_sources(now);
        }
    }

    /// The power to which c/f is raised.
    ///
    /// The paper's 1 is right when every flow follows e. Flows that are held elsewhere, or at a
    /// minimum or a peak, make the step too short by their share of the link, and each step takes
    /// a window. So the step is stretched by how little the last one achieved, as in the secant
    /// method.
    fn stretch(&self, error: f64) -> f64 {
        let Some((last_error, last_stretch)) = self.last_step else { return 1.0 };
        let achieved = 1.0 - error / last_error;
        // No step of ours makes the error grow, so the flow has changed for another reason.
        if achieved < -0.4 {
            return 1.0;
        }
        (last_stretch / achieved.clamp(0.6, 8.0)).clamp(1.0, MOST_STRETCH)
    }

    /// The share by which e is held lower for one lag, to take back what `window` has queued. The
    /// wire's headroom alone would take up to seconds, in which links downstream would measure
    /// more than the sources send.
    fn draining_share(&self, window: Window) -> f64 {
        let (overload, lag) =
            (window.rate() / self.capacity.bps() as f64 - 1.0, self.lag().as_secs_f64());
        ((overload - HEADROOM) * (window.seconds + 1.5 * lag) / lag).clamp(0.0, 0.5)
    }

    fn update(&mut self, now: Duration, window: Window) {
        let Some(old) = self.level.map(|level| level.bits() as f64) else { return };
        let ceiling = self.roster.ceiling(self.capacity).bits() as f64;
        let error = (self.capacity.bps() as f64 / window.rate().max(1.0)).ln();
        let as_printed = self.is_clocked() || self.tuning.damping.is_some();
        let stretch = if as_printed { 1.0 } else { self.stretch(error) };
        // Stretching alone never more than doubles or halves e.
        let step = error + (error * (stretch - 1.0)).clamp(-2f64.ln(), 2f64.ln());
        let new = (old * step.exp()).clamp(ceiling * FLOOR, ceiling);
        let is_free = ceiling * FLOOR < new && new < ceiling && error != 0.0;
        self.last_step = is_free.then_some((error, step / error));
        let kept = self.tuning.damping.unwrap_or(0.0);
        let level = Some(Level::from_bits((kept * old + (1.0 - kept) * new).ceil() as u64));
        if new != old {
            (self.level, self.write_at) = (level, Some(now));
            let drained = if as_printed { 0.0 } else { self.draining_share(window) };
            if drained > 0.0 {
                self.after_draining =
                    self.level.replace(Level::from_bits((new * (1.0 - drained)) as u64));
            }
        } else if !self.is_clocked() {
            self.gauge.restart();
        }
    }

    fn handle_sample(&mut self, now: Duration, sample: Sample) {
        if self.is_clocked() {
            if let Some(window) = self.gauge.advance(sample, self.interval) {
                self.update(now, window);
            }
            return;
        }
        if self.write_at.is_some() || now < self.settled_at {
            return;
        }
        if self.after_draining.is_some() {
            (self.level, self.write_at) = (self.after_draining.take(), Some(now));
            return;
        }
        // Each flow's count is off by up to a frame at each end of a window; this is 3 deviations.
        let frames = 3.0 * (self.roster.len() as f64 / 6.0).sqrt();
        let target = Target {
            capacity: self.capacity.bps() as f64,
            error: frames * frame_bits(&self.tuning),
            interval: self.interval,
        };
        match self.gauge.read(sample, target) {
            Some(Reading::Settling(window)) => self.update(now, window),
            Some(Reading::Changed(window)) => {
                self.last_step = None;
                self.update(now, window);
            }
            None => {}
        }
    }
}

impl LinkControl for Control {
    fn admit(&mut self, now: Duration, hop: Hop) {
        self.roster.admit(&hop);
        self.disturb(now);
    }

    fn remove(&mut self, now: Duration, slot: Slot) {
        self.roster.remove(slot);
        self.disturb(now);
    }

    fn set_capacity(&mut self, now: Duration, capacity: Rate) {
        let before = std::mem::replace(&mut self.capacity, capacity);
        // A running mean of background traffic keeps moving a little.
        if capacity.bps().abs_diff(before.bps()) > before.bps() / 20 {
            self.disturb(now);
        }
    }

    fn handle_report(&mut self, now: Duration, report: &Message) {
        if let Some(sample) = Sample::of_flows(report).filter(|_| !self.roster.is_empty()) {
            self.handle_sample(now, sample);
        } else if let (Some(Inspected { level }), None) = (report.parse(), self.level) {
            self.level = Some(if level == Level::ZERO { idle_level(self.capacity) } else { level });
            self.write_at = Some(now);
        } else if let Some(Set { level }) = report.parse()
            && self.level == Some(level)
            && self.write_at.take().is_some()
        {
            self.await_sources(now);
        }
    }

    fn poll_command(&mut self, now: Duration) -> Option<Message> {
        if self.write_at.is_some_and(|at| at <= now) {
            self.write_at = Some(now + PATIENCE);
            return Some(match self.level {
                Some(level) => Message::new(None, Set { level }),
                None => Message::new(None, Inspect {}),
            });
        }
        (!self.roster.is_empty() && self.next_sample <= now).then(|| {
            self.next_sample = now + self.interval.max(Duration::from_micros(1));
            Sample::request()
        })
    }

    fn deadline(&self) -> Option<Duration> {
        let sample = (!self.roster.is_empty()).then_some(self.next_sample);
        sample.into_iter().chain(self.write_at).min()
    }

    fn level(&self) -> Option<Level> {
        self.level
    }

    fn state_bytes(&self, flows: usize) -> usize {
        20 * 8 + flows * Roster::BYTES_PER_FLOW
    }
}
