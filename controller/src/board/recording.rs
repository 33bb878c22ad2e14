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
}

impl Recorders {
    pub fn new(topology: &Topology) -> Self {
        let wire = |link: &Link| Wire { capacity_bps: link.capacity.bps(), cut: false };
        let wires = topology.links().iter().map(wire).collect();
        Self { listeners: Vec::new(), wires, pending: Observation::default() }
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

    pub fn change(&mut self, at: Duration, change: &Edit) {
        if let Some(pending) = self.wanted()
            && let Ok(change) = serde_json::to_string(change)
        {
            pending.changes.push(MadeChange { at: at.as_nanos() as u64, change });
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
            *observation == Observation::default() || listener.try_send(observation.clone()).is_ok()
        });
    }
}
