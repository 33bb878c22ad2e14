//! A run, cut at its changes.

use std::cmp::Reverse;
use std::time::Duration;

use tidemark_model::{Recording, Scenario, Trace};

use crate::judge::{during, settling_time, slowest};
use crate::replay::{Replay, flows_by_name};
use crate::{Allocation, solve};

/// Changes closer together than this are one change, made at the time of the last.
const SHORTEST: Duration = Duration::from_millis(1);

/// A time during which the fair rates stay the same.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Phase {
    /// When the change that begins it happened.
    pub start: Duration,
    /// When the next change happened, or the run ended.
    pub end: Duration,
    /// With the flows in the order of admission.
    pub fair: Allocation,
    /// From the start until every allowed rate stayed within the tolerance, if they did.
    pub convergence: Option<Duration>,
}

/// The phases of a run, in order of time. A start, a stop, an event or an edge of on-off
/// background traffic begins one; less than a millisecond between two changes makes none.
///
/// Each phase costs one solution, so only the last and the longest others are given, up to `most`
/// in all. There are then gaps between them. The last is the one that [`crate::judge`] judges.
pub fn phases(scenario: &Scenario, trace: &Trace, tolerance: f64, most: usize) -> Vec<Phase> {
    cut(Replay::new(scenario, trace), trace, tolerance, most)
}

/// Like [`phases`], with what happened to groups and lending in place of the scenario's plan.
pub fn phases_of_recording(
    scenario: &Scenario,
    recording: &Recording,
    tolerance: f64,
    most: usize,
) -> Vec<Phase> {
    cut(Replay::of_recording(scenario, recording), &recording.trace, tolerance, most)
}

fn cut(mut replay: Replay, trace: &Trace, tolerance: f64, most: usize) -> Vec<Phase> {
    let Some(others) = most.checked_sub(1) else { return Vec::new() };
    let edges = replay.edges();
    let last = replay.last_phase(&edges);
    let changes = replay.step_times().chain(edges.iter().map(|edge| edge.at));
    let mut changes: Vec<Duration> = changes.filter(|&at| at <= last.0).collect();
    changes.sort_unstable();
    let mut spans: Vec<_> = changes.windows(2).map(|pair| (pair[0], pair[1])).collect();
    spans.retain(|&(start, end)| end - start >= SHORTEST);
    spans.sort_by_key(|&(start, end)| Reverse(end - start));
    spans.truncate(others);
    spans.sort_unstable();
    spans.push(last);

    let traces = flows_by_name(trace);
    let phase = |(start, end)| {
        replay.advance(start);
        let fair = solve(&replay.network, start);
        let convergence = slowest(fair.flows().iter().map(|share| {
            let allowed = traces.get(&*share.name).map_or(&[][..], |flow| &flow.allowed);
            settling_time(during(allowed, end, trace.end), share, start, tolerance)
        }));
        Phase { start, end, fair, convergence }
    };
    spans.into_iter().map(phase).collect()
}
