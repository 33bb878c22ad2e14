//! Everything that a report says over time, whether a run or a capture told of it.

mod events;
mod groups;
mod links;
mod run;
mod series;

use std::time::Duration;

use tidemark_model::{Contract, LinkId, Rate, Route, Sharing, Topology};
use tidemark_solver::Limit;

use crate::analysis::Analysis;
pub use events::Event;
pub use groups::GroupHistory;
pub use links::LinkHistory;
pub use series::Series;

/// Times are in seconds, and rates in bit/s.
pub struct History<'a> {
    pub end: f64,
    pub flows: Vec<FlowHistory<'a>>,
    pub groups: Vec<GroupHistory>,
    /// The links that flows used. If there are very many, those that limit most flows.
    pub links: Vec<LinkHistory>,
    /// How many links flows used.
    pub used_links: usize,
    pub events: Vec<Event>,
    /// In order of time. The last is the one that was judged.
    pub settlings: Vec<Settling>,
    pub topology: Option<&'a Topology>,
}

#[derive(Default)]
pub struct FlowHistory<'a> {
    pub name: &'a str,
    pub allowed: Series,
    /// What its source sent at, or was shaped to. Empty if that was not recorded.
    pub sending: Series,
    pub fair: Series,
    /// The receiver's running count of bytes.
    pub received: &'a [(Duration, u64)],
    /// The last of each that it had.
    pub route: Option<Route>,
    pub contract: Option<Contract>,
    pub sharing: Sharing,
    /// What sets its fair rate at the end.
    pub limit: Option<Limit>,
    /// The group whose peak that is, if it is not its own.
    pub capped_by: Option<String>,
}

impl FlowHistory<'_> {
    pub fn links(&self) -> &[LinkId] {
        self.route.as_ref().map_or(&[], |route| &route.links)
    }
}

/// A change, and how long the rates then took to settle, if they did.
#[derive(Clone, Copy, Debug)]
pub struct Settling {
    pub start: f64,
    pub took: Option<f64>,
}

impl Settling {
    pub fn new(start: Duration, took: Option<Duration>) -> Self {
        Self { start: start.as_secs_f64(), took: took.map(|took| took.as_secs_f64()) }
    }
}

impl<'a> History<'a> {
    /// Captures say nothing of fair rates, links or topology.
    pub fn of_captures(analysis: &'a Analysis) -> Self {
        let end = analysis.outcome.duration;
        let flows = analysis.flows.iter().map(|flow| {
            let bps = |rate: Option<Rate>| rate.map_or(f64::NAN, |rate| rate.bps() as f64);
            let allowed = flow.rates(end).map(|(at, rate)| (at, bps(rate))).collect();
            let (name, received) = (&flow.trace.name, &flow.trace.delivered);
            FlowHistory { name, allowed, received, ..FlowHistory::default() }
        });
        let settlings = analysis.settlings.iter().map(|&(start, took)| Settling::new(start, took));
        Self {
            end: end.as_secs_f64(),
            flows: flows.collect(),
            groups: Vec::new(),
            links: Vec::new(),
            used_links: 0,
            events: events::of_captures(analysis),
            settlings: settlings.collect(),
            topology: None,
        }
    }

    /// The worst and the mean distance of the allowed rates from the fair ones, as shares of
    /// those, at each of `times`.
    pub fn distance_from_fair(&self, times: &[f64]) -> [Series; 2] {
        let mut sums = vec![(f64::NAN, 0.0, 0.0); times.len()];
        for flow in self.flows.iter().filter(|flow| !flow.fair.is_empty()) {
            let (mut allowed, mut fair) = (flow.allowed.reader(), flow.fair.reader());
            for (&time, (worst, sum, count)) in times.iter().zip(&mut sums) {
                let distance = (allowed(time) / fair(time) - 1.0).abs();
                if distance.is_finite() {
                    (*worst, *sum, *count) = (distance.max(*worst), *sum + distance, *count + 1.0);
                }
            }
        }
        let points = || times.iter().copied().zip(&sums);
        [
            points().map(|(time, &(worst, ..))| (time, worst)).collect(),
            points().map(|(time, &(_, sum, count))| (time, sum / count)).collect(),
        ]
    }
}
