//! Measuring what background traffic leaves of a link, for any protocol.

use std::collections::VecDeque;
use std::time::Duration;

use tidemark_model::{Level, Rate};

use crate::groups::{Curve, GroupId, Note};
use crate::sample::{Sample, Window, frame_bits};
use crate::{Hop, LinkControl, LinkSetup, Message, Slot};

const INTERVAL: Duration = Duration::from_millis(50);
/// The protocol hears of a new mean if it moved by more than one part in this many.
const TELL_PARTS: u64 = 1000;

/// The mean rate of a counter since its last lasting change.
///
/// What varies from one window to the next is noise, and is averaged. What shifts by more than
/// that noise explains is a change, and starts a new average.
struct Mean {
    frame_bits: f64,
    /// Where the present average starts.
    start: Option<Sample>,
    /// The samples since then, or the latest of them.
    recent: VecDeque<Sample>,
    /// The rates of the latest windows, whatever changed in them.
    rates: VecDeque<f64>,
}

impl Mean {
    const KEPT: usize = 33;
    /// How many windows the noise is judged from.
    const HISTORY: usize = 128;
    /// The numbers of windows in which a change is sought. A smaller one takes longer to show.
    const HORIZONS: [usize; 6] = [1, 2, 4, 8, 16, 32];
    /// How many standard errors make a change.
    const SIGNIFICANT: f64 = 6.0;

    fn new(frame_bits: f64) -> Self {
        Self { frame_bits, start: None, recent: VecDeque::new(), rates: VecDeque::new() }
    }

    fn restart(&mut self, sample: Sample) {
        (self.start, self.recent) = (Some(sample), VecDeque::from([sample]));
    }

    /// The standard deviation of one window's rate. It comes from a quantile of the steps between
    /// windows, so that a few true changes do not inflate it.
    fn noise(&self) -> f64 {
        /// The upper tertile of the step between two independent normal draws, in deviations.
        const TERTILE: f64 = 1.37;
        let pairs = self.rates.iter().zip(self.rates.iter().skip(1));
        let mut steps: Vec<f64> = pairs.map(|(a, b)| (a - b).abs()).collect();
        let Some(last) = steps.len().checked_sub(1) else { return 0.0 };
        *steps.select_nth_unstable_by(last * 2 / 3, f64::total_cmp).1 / TERTILE
    }

    /// Takes the sample that ends `window`, and returns the mean in bit/s.
    fn update(&mut self, sample: Sample, window: Window) -> f64 {
        if self.rates.len() == Self::HISTORY {
            self.rates.pop_front();
        }
        self.rates.push_back(window.rate());
        let noise = self.noise();
        let changed = Self::HORIZONS.iter().find_map(|&horizon| {
            let cut = self.recent[self.recent.len().checked_sub(horizon)?];
            let (before, after) = (cut.since(self.start?)?, sample.since(cut)?);
            let per_second = 1.0 / before.seconds + 1.0 / after.seconds;
            let explained = Self::SIGNIFICANT * noise * (window.seconds * per_second).sqrt()
                + self.frame_bits * per_second;
            ((after.rate() - before.rate()).abs() > explained).then_some(after)
        });
        if let Some(after) = changed {
            // The change fell somewhere inside `after`, so that is only a first guess.
            self.restart(sample);
            return after.rate();
        }
        if self.recent.len() == Self::KEPT {
            self.recent.pop_front();
        }
        self.recent.push_back(sample);
        self.start.and_then(|start| sample.since(start)).unwrap_or(window).rate()
    }
}

/// A link task that is told, as its capacity, what background traffic leaves.
pub(crate) struct Measured {
    inner: Box<dyn LinkControl>,
    interval: Duration,
    next_sample: Duration,
    mean: Mean,
    capacity: Rate,
    background: Rate,
    /// What `inner` was last told.
    told: Rate,
}

impl Measured {
    pub fn new(inner: Box<dyn LinkControl>, setup: &LinkSetup) -> Self {
        Self {
            inner,
            interval: setup.tuning.measure_interval.unwrap_or(INTERVAL),
            next_sample: setup.now,
            mean: Mean::new(frame_bits(setup.tuning)),
            capacity: setup.capacity,
            background: Rate::ZERO,
            told: setup.capacity,
        }
    }

    /// Never zero, which is no capacity that a link can have.
    fn left_by(&self, background: Rate) -> Rate {
        self.capacity.saturating_sub(background).max(Rate::from_bps(1))
    }

    fn tell(&mut self, now: Duration) {
        self.told = self.left_by(self.background);
        self.inner.set_capacity(now, self.told);
    }

    fn handle_sample(&mut self, now: Duration, sample: Sample) {
        let Some(window) = self.mean.recent.back().and_then(|&last| sample.since(last)) else {
            return self.mean.restart(sample);
        };
        if !window.spans(self.interval) {
            return;
        }
        self.background = Rate::from_bps(self.mean.update(sample, window) as u64);
        let moved = self.left_by(self.background).bps().abs_diff(self.told.bps());
        if moved > self.told.bps() / TELL_PARTS {
            self.tell(now);
        }
        self.inner.observe_capacity(now, self.left_by(Rate::from_bps(window.rate() as u64)));
    }
}

impl LinkControl for Measured {
    fn admit(&mut self, now: Duration, hop: Hop) {
        self.inner.admit(now, hop);
    }

    fn stop(&mut self, now: Duration, slot: Slot) {
        self.inner.stop(now, slot);
    }

    fn remove(&mut self, now: Duration, slot: Slot) {
        self.inner.remove(now, slot);
    }

    fn reclaim(&mut self, now: Duration, slot: Slot) {
        self.inner.reclaim(now, slot);
    }

    fn set_capacity(&mut self, now: Duration, capacity: Rate) {
        self.capacity = capacity;
        self.tell(now);
    }

    fn handle_report(&mut self, now: Duration, report: &Message) {
        if let Some(sample) = Sample::of_background(report) {
            self.handle_sample(now, sample);
        }
        self.inner.handle_report(now, report);
    }

    fn poll_command(&mut self, now: Duration) -> Option<Message> {
        if now < self.next_sample {
            return self.inner.poll_command(now);
        }
        self.next_sample = now + self.interval.max(Duration::from_micros(1));
        Some(Sample::request())
    }

    fn handle_curve(&mut self, group: GroupId, curve: Curve) {
        self.inner.handle_curve(group, curve);
    }

    fn poll_note(&mut self) -> Option<(GroupId, Note)> {
        self.inner.poll_note()
    }

    fn deadline(&self) -> Option<Duration> {
        Some(self.inner.deadline().map_or(self.next_sample, |inner| inner.min(self.next_sample)))
    }

    fn level(&self) -> Option<Level> {
        self.inner.level()
    }

    fn share(&self, slot: Slot) -> Option<Rate> {
        self.inner.share(slot)
    }

    fn mark(&self, slot: Slot) -> Option<bool> {
        self.inner.mark(slot)
    }

    fn state_bytes(&self, flows: usize) -> usize {
        self.inner.state_bytes(flows) + (2 * Mean::KEPT + Mean::HISTORY) * 8
    }
}
