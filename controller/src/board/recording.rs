//! Telling whoever started the network what happens in it.

use std::time::Duration;

use tidemark_model::{Edit, Level, Link, LinkId, Rate, Topology};
use tidemark_proto::control::internal::{
    FlowSample, LevelSample, MadeChange, NamedSample, Observation, Wire,
};
use tokio::sync::mpsc;

use super::seen::Seen;

/// A recorder that falls this many observations behind is dropped.
const BACKLOG: usize = 4096;

pub(super) struct Recorders {
    /// Each with whether it wants samples.
    listeners: Vec<(mpsc::Sender<Observation>, bool)>,
    /// Emulated wires follow these.
    wires: Vec<Wire>,
    pending: Observation,
    /// The last decision, and how many of its changes have been told.
    decided: (u64, u32),
}

impl Recorders {
    pub fn new(topology: &Topology) -> Self {
        let wire = |link: &Link| Wire { capacity_bps: link.capacity.bps(), cut: false };
        let wires = topology.links().iter().map(wire).collect();
        Self { listeners: Vec::new(), wires, pending: Observation::default(), decided: (0, 0) }
    }

    pub fn add(&mut self, samples: bool) -> mpsc::Receiver<Observation> {
        let (listener, observations) = mpsc::channel(BACKLOG);
        self.listeners.push((listener, samples));
        self.pending.wires.clone_from(&self.wires);
        observations
    }

    fn wanted(&mut self) -> Option<&mut Observation> {
        self.listeners.iter().any(|(_, samples)| *samples).then_some(&mut self.pending)
    }

    pub fn wire(&mut self, link: LinkId, capacity: Rate, cut: bool) {
        for link in [link, link.reverse()] {
            self.wires[link.index()] = Wire { capacity_bps: capacity.bps(), cut };
        }
        self.pending.wires.clone_from(&self.wires);
    }

    pub fn decision(&mut self, number: u64) {
        self.decided = (number, 0);
    }

    /// The next change of the last decision.
    pub fn decided(&mut self, at: Duration, change: &Edit) {
        self.decided.1 += 1;
        self.add_change(at, change, self.decided);
    }

    /// A change that only this controller knows of.
    pub fn change(&mut self, at: Duration, change: &Edit) {
        self.add_change(at, change, (0, 0));
    }

    fn add_change(&mut self, at: Duration, change: &Edit, (decision, place): (u64, u32)) {
        if let Some(pending) = self.wanted()
            && let Ok(change) = serde_json::to_string(change)
        {
            pending.changes.push(MadeChange { at: at.as_nanos() as u64, change, decision, place });
        }
    }

    /// Adds to the `list` of one kind of sample.
    pub fn sample(
        &mut self,
        list: fn(&mut Observation) -> &mut Vec<NamedSample>,
        flow: &Seen,
        at: Duration,
        value: u64,
    ) {
        if let Some(pending) = self.wanted() {
            let sample = Some(FlowSample { flow: flow.id.0, at: at.as_nanos() as u64, value });
            list(pending).push(NamedSample { name: flow.name.clone(), sample });
        }
    }

    pub fn level(&mut self, at: Duration, link: LinkId, level: Level) {
        if let Some(pending) = self.wanted() {
            let (link, at, level) = (link.0, at.as_nanos() as u64, level.bits());
            pending.levels.push(LevelSample { link, at, level });
        }
    }

    pub fn flush(&mut self) {
        let all = std::mem::take(&mut self.pending);
        let wires = Observation { wires: all.wires.clone(), ..Observation::default() };
        self.listeners.retain(|(listener, samples)| {
            let observation = if *samples { &all } else { &wires };
            let numbered = || Observation { decisions: self.decided.0, ..observation.clone() };
            *observation == Observation::default() || listener.try_send(numbered()).is_ok()
        });
    }
}
