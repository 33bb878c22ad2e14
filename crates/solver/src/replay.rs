//! A run's changes, made again.

use std::collections::HashMap;
use std::time::Duration;

use tidemark_model::{Change, FlowTrace, Network, Pattern, Scenario, Step, Trace, Traffic};

/// The network of a run, moving forward in time.
pub struct Replay<'a> {
    pub network: Network,
    /// In order of time.
    steps: Vec<&'a Step>,
    done: usize,
    end: Duration,
}

/// On-off background traffic turns on or off.
pub struct Edge<'a> {
    pub at: Duration,
    /// How long the new state would last if the run went on.
    pub lasts: Duration,
    pub flow: &'a str,
}

impl<'a> Replay<'a> {
    /// Leaves out changes at the very end of the run, which no packet saw.
    pub fn new(scenario: &Scenario, trace: &'a Trace) -> Self {
        let in_time = |step: &&Step| step.at < trace.end || step.at.is_zero();
        let mut steps: Vec<&Step> = trace.steps.iter().filter(in_time).collect();
        steps.sort_by_key(|step| step.at);
        Self { network: scenario.empty_network(), steps, done: 0, end: trace.end }
    }

    pub fn step_times(&self) -> impl DoubleEndedIterator<Item = Duration> {
        self.steps.iter().map(|step| step.at)
    }

    /// Makes the changes up to and including `time`. `made` gets each, with the flows that it
    /// touched. A change that the network refuses never took effect, and is passed over.
    pub fn advance(&mut self, time: Duration, mut made: impl FnMut(&Change, Vec<String>)) {
        while let Some(step) = self.steps.get(self.done).filter(|step| step.at <= time) {
            if let Ok(touched) = self.network.apply(step.at, &step.change) {
                made(&step.change, touched);
            }
            self.done += 1;
        }
    }

    /// The edges after each start and before the end of the run, in order of time.
    pub fn edges(&self) -> Vec<Edge<'a>> {
        let mut edges = Vec::new();
        let mut stops = HashMap::new();
        for step in self.steps.iter().rev() {
            match &step.change {
                Change::Remove(name) => drop(stops.insert(name, step.at)),
                Change::Add(spec) => {
                    let stop = stops.remove(&spec.name).unwrap_or(self.end);
                    if let Traffic::Background(Pattern::OnOff { on, off, .. }) = spec.traffic
                        && !on.is_zero()
                        && !off.is_zero()
                    {
                        let (mut at, mut lasts, mut next) = (step.at + on, off, on);
                        while at < stop {
                            edges.push(Edge { at, lasts, flow: &spec.name });
                            (at, lasts, next) = (at + lasts, next, lasts);
                        }
                    }
                }
                _ => {}
            }
        }
        edges.sort_by_key(|edge| edge.at);
        edges
    }

    /// When the last phase starts and ends.
    ///
    /// A real run ends a little early or late. If that lets in less than a tenth of one more
    /// on-off state, the phase before it counts as the last.
    pub fn last_phase(&self, edges: &[Edge]) -> (Duration, Duration) {
        let last_step = self.step_times().next_back().unwrap_or_default();
        let is_sliver = |edge: &&Edge| {
            edge.at > last_step && self.end - edge.at < (edge.lasts / 10).min(self.end / 10)
        };
        let end = edges.iter().rev().take_while(is_sliver).last().map_or(self.end, |edge| edge.at);
        let last_edge = edges.iter().map(|edge| edge.at).rfind(|&at| at < end);
        (last_step.max(last_edge.unwrap_or_default()), end)
    }
}

pub fn flows_by_name(trace: &Trace) -> HashMap<&str, &FlowTrace> {
    trace.flows.iter().map(|flow| (flow.name.as_str(), flow)).collect()
}
