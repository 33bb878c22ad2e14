//! Whether and when a run reached the fair rates.

use std::collections::HashMap;
use std::ops::Add;
use std::time::Duration;

use tidemark_model::{Network, Rate, Recording, Scenario, Trace};

use crate::replay::{Replay, flows_by_name};
use crate::{GroupShare, Limit, solve};

/// Whether and when a run reached the fair rates. [`judge`] and [`judge_recording`] give it.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Verdict {
    /// Whether every allowed rate ended within the tolerance of its fair rate. Flows that are
    /// down do not count.
    pub converged: bool,
    /// From the last change until every allowed rate stayed within the tolerance.
    pub convergence: Option<Duration>,
    /// From the last change until every source sent, or was shaped, within the tolerance of its
    /// fair rate and stayed there. Only [`judge_recording`] gives it.
    pub sending_convergence: Option<Duration>,
    /// When the last change happened.
    pub last_change: Duration,
    /// As a share of the fair rate.
    pub tolerance: f64,
    /// The flows that were active at the end, in the order of the file.
    pub flows: Vec<FlowVerdict>,
    /// The groups that existed at the end, each followed by those in it.
    pub groups: Vec<GroupVerdict>,
}

/// The sums over all the flows under a group.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct GroupVerdict {
    /// The group, and what it should get.
    pub fair: GroupShare,
    /// The allowed rates that the sources last got.
    pub rate: Rate,
    /// `None` unless some flow has a delivered rate.
    pub delivered: Option<Rate>,
}

/// How one flow ended a run, beside what it should have got.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct FlowVerdict {
    /// The flow's name.
    pub name: String,
    /// The allowed rate that the source last got.
    pub rate: Rate,
    /// Its fair rate after the last change.
    pub fair: Rate,
    /// What the receiver counted since convergence, or else since the last change. `None` when no
    /// data was sent, or too little to give a rate.
    pub delivered: Option<Rate>,
    /// What sets the fair rate.
    pub limit: Limit,
    /// From the last change until this flow stayed within the tolerance.
    pub convergence: Option<Duration>,
    /// The same for the rate that its source sent at. Only [`judge_recording`] gives it.
    pub sending_convergence: Option<Duration>,
}

impl FlowVerdict {
    /// How far the allowed rate is from the fair one, as a share of that. Zero for a flow that
    /// is down.
    pub fn error(&self) -> f64 {
        match self.limit {
            Limit::Down => 0.0,
            _ => self.rate.bps().abs_diff(self.fair.bps()) as f64 / self.fair.bps().max(1) as f64,
        }
    }
}

/// Judges the end of a run by the changes in `trace`, whatever the scenario planned. `tolerance`
/// is a share of each fair rate. An edge of on-off background traffic counts as a change.
pub fn judge(scenario: &Scenario, trace: &Trace, tolerance: f64) -> Verdict {
    judge_with(Replay::new(scenario, trace), scenario, trace, &[], tolerance)
}

/// Like [`judge`], and also judges the rates that the sources sent at. It follows what happened to
/// groups and lending, where [`judge`] has only the scenario's plan for them.
pub fn judge_recording(scenario: &Scenario, recording: &Recording, tolerance: f64) -> Verdict {
    let replay = Replay::of_recording(scenario, recording);
    judge_with(replay, scenario, &recording.trace, &recording.sending, tolerance)
}

fn judge_with(
    mut replay: Replay,
    scenario: &Scenario,
    trace: &Trace,
    sending: &[Vec<(Duration, Rate)>],
    tolerance: f64,
) -> Verdict {
    let (start, end) = replay.last_phase(&replay.edges());
    replay.advance(start);
    let fair = solve(&replay.network, start).in_order(&scenario.flow_order);
    let Replay { network, .. } = replay;
    // A large network without groups need not stay in memory.
    let network = (!fair.groups().is_empty()).then_some(network);

    let traces = flows_by_name(trace);
    let sending: HashMap<&str, _> =
        trace.flows.iter().map(|flow| flow.name.as_str()).zip(sending).collect();
    let mut flows = Vec::with_capacity(fair.flows().len());
    for share in fair.flows() {
        let allowed = traces.get(&*share.name).map_or(&[][..], |flow| &flow.allowed);
        let allowed = during(allowed, end, trace.end);
        let sent = sending.get(&*share.name).map_or(&[][..], |sent| during(sent, end, trace.end));
        flows.push(FlowVerdict {
            name: share.name.clone(),
            rate: allowed.last().map_or(Rate::ZERO, |&(_, rate)| rate),
            fair: share.rate,
            delivered: None,
            limit: share.limit,
            convergence: settling_time(allowed, share, start, tolerance),
            sending_convergence: settling_time(sent, share, start, tolerance),
        });
    }
    let convergence = slowest(flows.iter().map(|flow| flow.convergence));
    let since = start + convergence.unwrap_or_default();
    for flow in &mut flows {
        let counts = traces.get(&*flow.name).map_or(&[][..], |flow| &flow.delivered);
        flow.delivered = delivered(during(counts, end, trace.end), since, end);
    }
    Verdict {
        converged: convergence.is_some(),
        convergence,
        sending_convergence: slowest(flows.iter().map(|flow| flow.sending_convergence)),
        last_change: start,
        tolerance,
        groups: network.map(|network| totals(&network, fair.groups(), &flows)).unwrap_or_default(),
        flows,
    }
}

fn totals(network: &Network, shares: &[GroupShare], flows: &[FlowVerdict]) -> Vec<GroupVerdict> {
    let indices: HashMap<&str, usize> = shares.iter().map(|s| &*s.spec.name).zip(0..).collect();
    let empty = |fair| GroupVerdict { fair, rate: Rate::ZERO, delivered: None };
    let mut totals: Vec<_> = shares.iter().cloned().map(empty).collect();
    for flow in flows.iter().filter(|flow| flow.limit != Limit::Down) {
        for group in network.groups_above(network.sharing(&flow.name)) {
            let total = &mut totals[indices[group.name()]];
            total.rate += flow.rate;
            total.delivered = total.delivered.into_iter().chain(flow.delivered).reduce(Add::add);
        }
    }
    totals
}

/// The samples up to the `end` of a phase. One at that very time belongs to the next phase, if
/// there is one.
pub(crate) fn during<T>(
    samples: &[(Duration, T)],
    end: Duration,
    run_end: Duration,
) -> &[(Duration, T)] {
    &samples[..samples.partition_point(|&(at, _)| at < end || (at == end && end == run_end))]
}

/// From `start` until the last of the `allowed` rates are all near the fair one.
pub(crate) fn settling_time(
    allowed: &[(Duration, Rate)],
    fair: &crate::FlowShare,
    start: Duration,
    tolerance: f64,
) -> Option<Duration> {
    if fair.limit == Limit::Down {
        return Some(Duration::ZERO);
    }
    // Protocols round down where the solver rounds to the nearest.
    let slack = (fair.rate.bps() as f64 * tolerance).max(1.0);
    let is_near =
        |(_, rate): &&(Duration, Rate)| rate.bps().abs_diff(fair.rate.bps()) as f64 <= slack;
    let in_force = allowed.partition_point(|&(at, _)| at <= start).saturating_sub(1);
    let (entered, _) = allowed[in_force..].iter().rev().take_while(is_near).last()?;
    Some(entered.saturating_sub(start))
}

/// The longest of the times, if every flow has one.
pub(crate) fn slowest(mut times: impl Iterator<Item = Option<Duration>>) -> Option<Duration> {
    times.try_fold(Duration::ZERO, |slowest, time| Some(slowest.max(time?)))
}

/// Measures from one arrival to another, so that a window's edges do not cut a slow flow's packets.
fn delivered(counts: &[(Duration, u64)], since: Duration, end: Duration) -> Option<Rate> {
    let &(last, last_bytes) = counts.last()?;
    let first = counts.partition_point(|&(at, _)| at < since).min(counts.len().checked_sub(2)?);
    let counts = &counts[first..];
    let longest_gap = counts.windows(2).map(|pair| pair[1].0.saturating_sub(pair[0].0)).max()?;
    // A flow that fell silent must not keep the rate that it had while it lasted.
    let silence = end.saturating_sub(last);
    let fell_silent = silence > longest_gap * 4 && silence > end.saturating_sub(since) / 4;
    if fell_silent && last < since {
        return Some(Rate::ZERO);
    }
    let (first, first_bytes) = counts[0];
    let seconds = if fell_silent { end } else { last }.saturating_sub(first).as_secs_f64();
    let bits = last_bytes.saturating_sub(first_bytes) as f64 * 8.0;
    (seconds > 0.0).then(|| Rate::from_bps((bits / seconds).round() as u64))
}
