//! Measuring a link's flow for as long as it takes to tell it from the capacity.
//!
//! Over one round trip, a slow link carries a few dozen frames, and a host that is late by a
//! millisecond moves a tenth of them. The error in bits does not grow with the window, though. So
//! the window stays open until the excess is more than that error: briefly while the flow is far
//! off, and ever longer as it settles.

use std::collections::VecDeque;
use std::time::Duration;

use crate::sample::{Sample, Window};

/// How late a host or a switch may well be with a packet, in seconds, if none was seen to be later.
const JITTER: f64 = 0.002;
/// The seconds in which a lateness that was seen is half forgotten.
const JITTER_HALF_LIFE: f64 = 0.5;
/// A host that is later than this many seconds does not make all of it up, which spoils a window.
const STALL: f64 = 0.015;
/// A window ends after this many seconds, whatever it shows.
const LONGEST: f64 = 8.0;
/// How many readings in a row must be off in one direction to show a change. A host that stalls
/// and catches up is off in both.
const RUN: usize = 6;

#[derive(Default)]
pub(super) struct Gauge {
    start: Option<Sample>,
    /// The latest samples, up to a run's worth.
    recent: VecDeque<Sample>,
    /// No window ends sooner than this many seconds, so that one stall cannot undo a long average.
    shortest: f64,
    /// Whether the last window's flow was above the capacity.
    was_over: Option<bool>,
    /// The most seconds' worth of the capacity by which readings were lately off their window.
    lateness: f64,
}

/// What the flow is held against.
#[derive(Clone, Copy)]
pub(super) struct Target {
    /// In bit/s.
    pub capacity: f64,
    /// The bits by which a count may be wrong.
    pub error: f64,
    /// The time between samples.
    pub interval: Duration,
}

impl Target {
    /// The excess, in units of what measuring alone may cause.
    fn excess(self, window: Window) -> f64 {
        (window.bits - self.capacity * window.seconds) / self.error
    }
}

pub(super) enum Reading {
    /// The flow over a whole window.
    Settling(Window),
    /// The flow since something changed.
    Changed(Window),
}

impl Gauge {
    /// Opens a new window at the next sample.
    pub fn restart(&mut self) {
        self.start = None;
        self.recent.clear();
    }

    /// Lets the next window be short again.
    pub fn hurry(&mut self) {
        (self.shortest, self.was_over) = (0.0, None);
    }

    /// The time since the last sample that counted, if that is long enough to count this one.
    pub fn advance(&mut self, sample: Sample, interval: Duration) -> Option<Window> {
        let Some(step) = self.recent.back().and_then(|&last| sample.since(last)) else {
            (self.start, self.recent) = (Some(sample), VecDeque::from([sample]));
            return None;
        };
        if !step.spans(interval) {
            return None;
        }
        if self.recent.len() > RUN {
            self.recent.pop_front();
        }
        self.recent.push_back(sample);
        Some(step)
    }

    /// The flow, once it is known to differ from the capacity.
    pub fn read(&mut self, sample: Sample, target: Target) -> Option<Reading> {
        let step = self.advance(sample, target.interval)?;
        if self.note_lateness(step, target)? > STALL {
            self.restart();
            return None;
        }
        let target =
            Target { error: target.error + target.capacity * self.lateness.max(JITTER), ..target };
        let whole = sample.since(self.start?)?;
        if let Some(run) = self.run(target).filter(|run| whole.seconds > 2.0 * run.seconds) {
            self.hurry();
            return Some(Reading::Changed(run));
        }
        let is_off = target.excess(whole).abs() > 1.0 && whole.seconds >= self.shortest;
        (is_off || whole.seconds >= LONGEST).then(|| {
            // A flow that swings from side to side may be queues filling and draining upstream.
            let is_over = target.excess(whole) > 0.0;
            let swings = self.was_over.replace(is_over) == Some(!is_over);
            self.shortest = whole.seconds * if swings { 1.5 } else { 0.6 };
            Reading::Settling(whole)
        })
    }

    /// How many seconds' worth of the capacity the latest readings are from what the rest of the
    /// window foretold. `step` is the last of them.
    fn note_lateness(&mut self, step: Window, target: Target) -> Option<f64> {
        let cut = self.recent[self.recent.len() / 2];
        let (before, after) = (cut.since(self.start?)?, self.recent.back()?.since(cut)?);
        let surprise = (after.bits - before.rate() * after.seconds).abs();
        let lateness = (surprise - 2.0 * target.error) / target.capacity;
        self.lateness = lateness.max(self.lateness * (-step.seconds / JITTER_HALF_LIFE).exp2());
        Some(lateness)
    }

    /// The latest readings together, if each is well off and in the same direction.
    fn run(&self, target: Target) -> Option<Window> {
        let run = self.recent.get(RUN)?.since(self.recent[0])?;
        let excess = target.excess(run);
        let mut steps = self.recent.iter().zip(self.recent.iter().skip(1));
        let is_steady = steps.all(|(&from, to)| {
            to.since(from).is_some_and(|step| target.excess(step) / excess > 0.4 / RUN as f64)
        });
        (excess.abs() > 2.0 && is_steady).then_some(run)
    }
}
