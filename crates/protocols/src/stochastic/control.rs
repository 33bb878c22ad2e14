//! The controller's half of a link: step 2 of Algorithm IV.1.

use std::time::Duration;

use rustc_hash::FxHashSet;
use tidemark_model::{Level, Rate};

use super::{Inspect, Inspected, Step, Totals, TotalsSoFar};
use crate::roster::{Roster, idle_level};
use crate::{Hop, LinkControl, LinkSetup, Message, Slot};

/// An epoch that lasts this long has its command repeated, which heals a lost message.
const PATIENCE: Duration = Duration::from_millis(250);
/// A mean capacity that moves by more than one part in this many resets the gain.
const RESET_PARTS: u64 = 20;
/// After this many errors of one sign, the gain starts to grow.
const LONG_STREAK: u32 = 10;
/// It then doubles every so many epochs, up to 2^`MOST_DOUBLINGS`.
const DOUBLING_EPOCHS: f64 = 3.0;
const MOST_DOUBLINGS: f64 = 16.0;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Gain {
    Shrinking,
    Fixed,
}

pub(super) struct Control {
    gain: Gain,
    /// The shortest epoch.
    interval: Duration,
    roster: Roster,
    reclaimed: FxHashSet<Slot>,
    /// The mean capacity, and what it was when the gain was last reset.
    capacity: Rate,
    capacity_at_reset: Rate,
    /// With background traffic: the sum and the number of this epoch's measured capacities.
    observed: Option<(Rate, u64)>,
    /// η; `None` until a resumed switch has told it.
    level: Option<Level>,
    epoch: u64,
    epoch_began: Duration,
    /// The sum of the flows' rates, once all have been heard in this epoch.
    load: Option<Rate>,
    /// The paper's k: the steps since the gain was reset.
    steps: u64,
    /// Whether the link last had room to spare, and for how many epochs in a row that has held.
    streak: (bool, u32),
    next_command: Option<Duration>,
}

impl Control {
    pub fn new(setup: &LinkSetup, gain: Gain) -> Self {
        Self {
            gain,
            interval: setup.tuning.update_interval.unwrap_or_default(),
            level: (!setup.resumed).then(|| idle_level(setup.capacity)),
            roster: Roster::default(),
            reclaimed: FxHashSet::default(),
            capacity: setup.capacity,
            capacity_at_reset: setup.capacity,
            observed: setup.background.then_some((Rate::ZERO, 0)),
            epoch: 1,
            epoch_began: setup.now,
            load: None,
            steps: 0,
            streak: (false, 0),
            next_command: Some(setup.now),
        }
    }

    /// The paper resets the gain when the mean capacity changes. Its flows never change; ours do,
    /// and move the root just as much.
    fn reset_gain(&mut self) {
        (self.steps, self.streak.1, self.capacity_at_reset) = (0, 0, self.capacity);
    }

    /// The paper's α(k), times a factor that grows while the error keeps its sign.
    ///
    /// A change on another link moves the root too, and this link is not told. With α alone it would
    /// follow ever more slowly. Noise changes sign too often to set the factor off.
    fn next_gain(&mut self, has_room: bool) -> f64 {
        if self.gain == Gain::Fixed {
            return 1.0;
        }
        let (had_room, length) = self.streak;
        self.streak = (has_room, if has_room == had_room { length.saturating_add(1) } else { 1 });
        self.steps += 1;
        let doublings = f64::from(self.streak.1.saturating_sub(LONG_STREAK)) / DOUBLING_EPOCHS;
        let alpha = 1.0 / (1.0 + (self.steps - 1) as f64 / (10 * self.roster.len()) as f64);
        alpha * doublings.min(MOST_DOUBLINGS).exp2()
    }

    /// When the epoch may end, if all that it needs is known.
    fn step_at(&self) -> Option<Duration> {
        let is_measured = self.observed.is_none_or(|(_, count)| count > 0);
        (self.load.is_some() && is_measured).then_some(self.epoch_began + self.interval)
    }

    fn step(&mut self, now: Duration) {
        let Some((level, load)) = self.level.zip(self.load.take()) else { return };
        let capacity = match self.observed.as_mut().map(std::mem::take) {
            Some((sum, count)) => Rate::from_bps(sum.bps() / count),
            None => self.capacity,
        };
        let spare = capacity.bps() as f64 - load.bps() as f64;
        // Each flow rounds its rate down, so this much is no error.
        if spare.abs() > self.roster.len() as f64 {
            let error = Rate::from_bps(spare.abs() as u64);
            let full_step = Level::dividing(error, self.roster.total_weight()).bits() as f64;
            let moved =
                level.bits() as f64 + self.next_gain(spare > 0.0) * full_step.copysign(spare);
            let ceiling = self.roster.ceiling(self.capacity.max(capacity));
            self.level = Some(Level::from_bits(moved as u64).min(ceiling));
        }
        (self.epoch, self.epoch_began, self.next_command) = (self.epoch + 1, now, Some(now));
    }

    fn handle_totals(&mut self, sum: Rate, heard: u64, epoch: u64) {
        if epoch != self.epoch {
            return;
        }
        let heard = usize::try_from(heard).unwrap_or(usize::MAX);
        if heard >= self.roster.len() {
            self.reclaimed.clear();
        }
        // The switch waits for silent flows too, in case they are back. An epoch without them ends
        // when its command is repeated.
        let is_complete = heard >= self.roster.len().saturating_sub(self.reclaimed.len());
        if is_complete && !self.roster.is_empty() {
            self.load = Some(sum);
        }
    }

    fn flows_changed(&mut self, now: Duration) {
        self.reset_gain();
        self.next_command = Some(now);
        if self.roster.is_empty() {
            self.load = None;
            self.level = self.level.map(|_| idle_level(self.capacity));
        }
    }
}

impl LinkControl for Control {
    fn admit(&mut self, now: Duration, hop: Hop) {
        if self.roster.is_empty() {
            self.observed = self.observed.map(|_| Default::default());
        }
        self.roster.admit(&hop);
        self.flows_changed(now);
    }

    fn remove(&mut self, now: Duration, slot: Slot) {
        self.roster.remove(slot);
        self.reclaimed.remove(&slot);
        self.flows_changed(now);
    }

    fn reclaim(&mut self, now: Duration, slot: Slot) {
        if self.reclaimed.insert(slot) {
            self.flows_changed(now);
        }
    }

    fn set_capacity(&mut self, now: Duration, capacity: Rate) {
        self.capacity = capacity;
        let before = self.capacity_at_reset.bps();
        if capacity.bps().abs_diff(before) > before / RESET_PARTS {
            self.flows_changed(now);
        }
    }

    fn observe_capacity(&mut self, _now: Duration, capacity: Rate) {
        if let Some((sum, count)) = self.observed.as_mut().filter(|_| !self.roster.is_empty()) {
            (*sum, *count) = (*sum + capacity, *count + 1);
        }
    }

    fn handle_report(&mut self, now: Duration, report: &Message) {
        if let Some(Totals { sum, heard, epoch }) = report.parse() {
            self.handle_totals(sum, heard, epoch);
        } else if let Some(TotalsSoFar { sum, heard, epoch }) = report.parse() {
            self.handle_totals(sum, heard, epoch);
        } else if let (Some(Inspected { level, epoch, .. }), None) = (report.parse(), self.level) {
            self.level = Some(level);
            (self.epoch, self.next_command) = (epoch.wrapping_add(1), Some(now));
        }
    }

    fn poll_command(&mut self, now: Duration) -> Option<Message> {
        if self.step_at().is_some_and(|at| at <= now) {
            self.step(now);
        }
        self.next_command.take_if(|at| *at <= now)?;
        let Some(level) = self.level else {
            self.next_command = Some(now + PATIENCE);
            return Some(Message::new(None, Inspect {}));
        };
        self.next_command = (!self.roster.is_empty()).then_some(now + PATIENCE);
        Some(Message::new(None, Step { level, flows: self.roster.len() as u64, epoch: self.epoch }))
    }

    fn deadline(&self) -> Option<Duration> {
        self.step_at().into_iter().chain(self.next_command).min()
    }

    fn level(&self) -> Option<Level> {
        self.level
    }

    fn state_bytes(&self, flows: usize) -> usize {
        6 * 8 + flows * Roster::BYTES_PER_FLOW
    }
}
