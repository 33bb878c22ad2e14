//! A run's changes, made again.

use std::collections::HashMap;
use std::time::Duration;

use tidemark_model::{
    Change, Event, FlowTrace, Network, Pattern, Recording, Scenario, Step, Trace, Traffic,
};

/// The network of a run, moving forward in time.
pub struct Replay<'a> {
    pub network: Network,
    /// In order of time.
    steps: Vec<&'a Step>,
    /// Takes the place of the steps in a run that has more than they can say.
    timeline: Option<Vec<Event>>,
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
    /// Makes the steps alone. Leaves out those at the very end of the run, which no packet saw.
    pub fn of_steps(scenario: &Scenario, trace: &'a Trace) -> Self {
        let steps = in_time(trace.steps.iter(), |step| step.at, trace.end);
        Self { network: scenario.empty_network(), steps, timeline: None, done: 0, end: trace.end }
    }

    /// A trace cannot tell of groups and lending, so they are taken to be as the scenario planned.
    pub fn new(scenario: &Scenario, trace: &'a Trace) -> Self {
        let timeline = (!scenario.is_plain()).then(|| {
            let mut scenario = scenario.clone();
            scenario.steps.clone_from(&trace.steps);
            in_time(scenario.timeline(), |event| event.at, trace.end)
        });
        Self { timeline, ..Self::of_steps(scenario, trace) }
    }

    pub fn of_recording(scenario: &Scenario, recording: &'a Recording) -> Self {
        let trace = &recording.trace;
        if recording.is_plain() {
            return Self::new(scenario, trace);
        }
        let timeline = in_time(recording.timeline(), |event| event.at, trace.end);
        Self { timeline: Some(timeline), ..Self::of_steps(scenario, trace) }
    }

    pub fn step_times(&self) -> impl DoubleEndedIterator<Item = Duration> {
        let steps = self.steps.iter().filter(|_| self.timeline.is_none()).map(|step| step.at);
        steps.chain(self.timeline.iter().flatten().map(|event| event.at))
    }

    /// Makes the changes up to and including `time`. A change that the network refuses never took
    /// effect, and is passed over.
    pub fn advance(&mut self, time: Duration) {
        let Some(timeline) = &self.timeline else { return self.take_steps(time, |_, _| ()) };
        while let Some(event) = timeline.get(self.done).filter(|event| event.at <= time) {
            _ = self.network.edit(event.at, &event.edit);
            self.done += 1;
        }
    }

    /// The same for a replay [`of_steps`](Self::of_steps). `made` gets each change, with the flows
    /// that it touched.
    pub fn take_steps(&mut self, time: Duration, mut made: impl FnMut(&Change, Vec<String>)) {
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

/// The changes that came before the `end` of a run, in order of time.
fn in_time<T>(changes: impl Iterator<Item = T>, at: fn(&T) -> Duration, end: Duration) -> Vec<T> {
    let mut changes: Vec<T> = changes.filter(|one| at(one) < end || at(one).is_zero()).collect();
    changes.sort_by_key(at);
    changes
}

pub fn flows_by_name(trace: &Trace) -> HashMap<&str, &FlowTrace> {
    trace.flows.iter().map(|flow| (flow.name.as_str(), flow)).collect()
}
