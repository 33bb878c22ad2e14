//! The source end-system: a [`RateSource`] that also remembers for the links what they counted.

use std::time::Duration;

use tidemark_model::{Rate, Terms};

use super::{Cell, Limit};
use crate::wire::{Flags, Rm};
use crate::{Endpoint, FlowSetup, Pace, RateSource, Source};

/// Links cannot speak first, so an eager source asks often after a change: it waits for one part
/// in this many of the time since.
const CALM_PARTS: u32 = 4;
/// A rate that moves by less than one part in this many has not changed.
const CHANGE_PARTS: u64 = 1 << 16;

pub(super) struct AsapSource {
    inner: RateSource,
    peak: Rate,
    pace: Pace,
    round_trip: Duration,
    /// What packets say now.
    cell: Cell,
    /// The version of the last packet that came back, which every link has therefore seen.
    echoed: u8,
    /// The limit that it brought.
    learnt: Limit,
    last_change: Duration,
    last_sent: Duration,
    /// Whether to send more than the pace asks for.
    eager: bool,
    next_extra: Option<Duration>,
}

fn differ(a: Rate, b: Rate) -> bool {
    a.bps().abs_diff(b.bps()) > 1 + a.bps() / CHANGE_PARTS
}

impl AsapSource {
    pub fn new(setup: &FlowSetup) -> Self {
        let limit = Limit::at_source(setup.terms.peak);
        Self {
            inner: RateSource::new(setup),
            peak: setup.terms.peak,
            pace: setup.pace,
            round_trip: setup.round_trip,
            cell: Cell { limit, version: 0, old_acrs: [limit.acr; 2], next: limit },
            echoed: 0,
            learnt: limit,
            last_change: setup.now,
            last_sent: setup.now,
            eager: setup.tuning.eager.unwrap_or(true),
            next_extra: None,
        }
    }

    /// Section 3.6: a source that wants less than it may have names itself as the bottleneck.
    fn wanted(&self) -> Limit {
        if self.learnt.bid == Limit::SOURCE || self.peak <= self.learnt.acr {
            return Limit::at_source(self.peak);
        }
        self.learnt
    }

    fn next_cell(&mut self) -> Cell {
        let wanted = self.wanted();
        if wanted.acr == self.cell.limit.acr {
            self.cell.limit = wanted;
        } else if self.cell.changes_since(self.echoed) < self.cell.old_acrs.len() {
            self.cell.old_acrs = [self.cell.limit.acr, self.cell.old_acrs[0]];
            (self.cell.limit, self.cell.version) = (wanted, (self.cell.version + 1) & 3);
        }
        Cell { next: Limit::at_source(self.peak), ..self.cell }
    }
}

impl Endpoint for AsapSource {
    fn handle_packet(&mut self, now: Duration, rm: Rm) {
        let before = self.inner.allowed_rate();
        let answer = rm.flags.contains(Flags::GRANT).then(|| Cell::read(&rm));
        self.inner.handle_packet(now, rm);
        let Some(answer) = answer else { return };
        self.echoed = answer.version;
        self.learnt = answer.next;
        if differ(before, self.inner.allowed_rate())
            || differ(self.cell.limit.acr, self.wanted().acr)
        {
            self.last_change = now;
            self.next_extra = self.eager.then_some(now.max(self.last_sent + self.pace.gap));
        }
    }

    fn poll_transmit(&mut self, now: Duration) -> Option<Rm> {
        if self.next_extra.take_if(|at| *at <= now).is_some() {
            // A pace with no interval makes the next packet due.
            self.inner.set_pace(now, Pace { interval: Duration::ZERO, ..self.pace });
            self.inner.set_pace(now, self.pace);
        }
        let mut rm = self.inner.poll_transmit(now)?;
        rm.words = self.next_cell().words();
        let calm = now.saturating_sub(self.last_change) / CALM_PARTS;
        // The answer takes a little longer than a bare round trip, and may itself call for a packet.
        let wait = calm.max(self.pace.gap).max(self.round_trip * 6 / 5);
        self.next_extra = (self.eager && wait < self.pace.interval).then_some(now + wait);
        self.last_sent = now;
        Some(rm)
    }

    fn deadline(&self) -> Option<Duration> {
        self.inner.deadline().into_iter().chain(self.next_extra).min()
    }
}

impl Source for AsapSource {
    fn set_terms(&mut self, now: Duration, terms: Terms) {
        (self.peak, self.last_change) = (terms.peak, now);
        self.inner.set_terms(now, terms);
    }

    fn set_pace(&mut self, now: Duration, pace: Pace) {
        self.pace = pace;
        self.inner.set_pace(now, pace);
    }

    fn sent_data(&mut self, now: Duration) {
        self.inner.sent_data(now);
    }

    fn stop(&mut self, now: Duration) {
        (self.eager, self.next_extra) = (false, None);
        self.inner.stop(now);
    }

    fn allowed_rate(&self) -> Rate {
        self.inner.allowed_rate()
    }

    fn sending_rate(&self) -> Rate {
        self.inner.sending_rate()
    }
}
