//! When the rates in a capture settled. With no fair rates to go by, each flow is held to its own
//! final rate.

use std::time::Duration;

use tidemark_model::Rate;

use super::flows::SeenFlow;
use super::timeline::{ChangeKind, Life};

/// A start, an end or a change that the packets announce.
#[derive(Clone, Copy, Debug)]
pub struct SeenChange {
    pub at: Duration,
    pub kind: ChangeKind,
    /// The flow whose packet it was.
    pub flow: usize,
}

/// The changes in order of time. Many flows may hear of one new capacity, within a round trip.
pub fn changes(flows: &[SeenFlow], round_trip: Duration) -> Vec<SeenChange> {
    let mut changes = Vec::new();
    for (flow, seen) in flows.iter().enumerate() {
        let announced = seen.lives.iter().flat_map(|life| &life.changes);
        changes.extend(announced.map(|&(at, kind)| SeenChange { at, kind, flow }));
    }
    changes.sort_by_key(|change| (change.at, change.kind));
    let spread = round_trip.max(Duration::from_millis(5));
    let mut last_capacity = None;
    changes.retain(|change| {
        if change.kind != ChangeKind::Capacity {
            return true;
        }
        let is_new = last_capacity.is_none_or(|last| change.at - last > spread);
        if is_new {
            last_capacity = Some(change.at);
        }
        is_new
    });
    changes
}

/// When the last flows began to end, if none is left at `end`. That is a network shutting down,
/// and the rates that matter are those before it.
pub fn shutdown(flows: &[SeenFlow], changes: &[SeenChange], end: Duration) -> Option<Duration> {
    const TOGETHER: Duration = Duration::from_millis(50);
    if flows.iter().any(|flow| flow.life_at(end).is_some()) {
        return None;
    }
    let mut first = changes.last()?.at;
    for change in changes.iter().rev() {
        if change.kind != ChangeKind::End || first - change.at > TOGETHER {
            break;
        }
        first = change.at;
    }
    Some(first.saturating_sub(Duration::from_nanos(1)))
}

/// The rate in force at `until`, and when the flow last came within `tolerance` of it.
pub fn final_rate(life: &Life, until: Duration, tolerance: f64) -> Option<(Rate, Duration)> {
    let allowed = &life.allowed[..life.allowed.partition_point(|&(time, _)| time <= until)];
    let &(_, rate) = allowed.last()?;
    let slack = (rate.bps() as f64 * tolerance).max(1.0);
    let near =
        allowed.iter().rev().take_while(|(_, r)| r.bps().abs_diff(rate.bps()) as f64 <= slack);
    near.last().map(|&(since, _)| (rate, since))
}

/// A stretch of a capture between two changes.
pub struct Stretch {
    pub start: Duration,
    pub end: Duration,
    pub round_trip: Duration,
    pub tolerance: f64,
    /// Whether sources keep asking, so that a rate which stays is granted again.
    pub repeats: bool,
    /// Whether nothing at all is sent once rates are stable, so that the capture stops there.
    pub falls_silent: bool,
}

impl Stretch {
    /// How long the rates took to settle. `None` unless the capture goes on long enough to show
    /// that they had.
    pub fn convergence(&self, flows: &[SeenFlow]) -> Option<Duration> {
        let mut settled = self.start;
        for life in flows.iter().filter_map(|flow| flow.life_at(self.end)) {
            let (_, since) = final_rate(life, self.end, self.tolerance)?;
            let last_grant = *life.grants.iter().rfind(|&&time| time <= self.end)?;
            let asks = |&&(at, kind): &&(Duration, ChangeKind)| {
                at <= self.end && kind != ChangeKind::Capacity
            };
            let is_unanswered = life.changes.iter().rfind(asks).is_some_and(|c| c.0 > last_grant);
            let is_unconfirmed = self.repeats && since >= self.start && last_grant <= since;
            if is_unanswered || is_unconfirmed {
                return None;
            }
            settled = settled.max(since);
        }
        let took = settled - self.start;
        let watched = self.end.saturating_sub(settled);
        (self.falls_silent || watched >= (self.round_trip * 2).max(took / 4)).then_some(took)
    }

    /// A warning if some flow that has not ended got its last grant long before the end.
    pub fn silence(&self, flows: &[SeenFlow]) -> Option<String> {
        let is_silent = |flow: &&SeenFlow| {
            let Some(life) = flow.life_at(self.end) else { return false };
            let longest_gap = life.grants.windows(2).map(|pair| pair[1] - pair[0]).max();
            let quiet = self.end.saturating_sub(*life.grants.last().unwrap_or(&life.began));
            quiet > (longest_gap.unwrap_or_default() * 4).max(Duration::from_secs(1))
        };
        let mut silent = flows.iter().filter(is_silent).filter(|_| self.repeats);
        let first = &silent.next()?.trace.name;
        let others = match silent.count() {
            0 => String::new(),
            more => format!(" and {more} more"),
        };
        Some(format!(
            "grants for {first}{others} stop long before the capture does, without an END"
        ))
    }
}

/// From the first arrival at or after `since` to the last at or before `until`.
pub fn delivered(counts: &[(Duration, u64)], since: Duration, until: Duration) -> Option<Rate> {
    let first = counts.iter().find(|&&(time, _)| time >= since)?;
    let last = counts.iter().rfind(|&&(time, _)| time <= until).filter(|last| last.0 > first.0)?;
    let bps = (last.1 - first.1) as f64 * 8.0 / (last.0 - first.0).as_secs_f64();
    Some(Rate::from_bps(bps.round() as u64))
}
