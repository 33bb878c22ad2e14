//! Telling whoever started the network what happens in it.

use std::time::Duration;

use tidemark_model::{Change, Level, LinkId};
use tidemark_proto::control::internal::{
    FlowSample, LevelSample, MadeChange, NamedSample, Observation, Wire,
};
use tidemark_rpc::unix_time;
use tokio::sync::mpsc;

use super::Core;
use super::installed::Installed;

/// A recorder that falls this many observations behind is dropped.
const BACKLOG: usize = 4096;

#[derive(Default)]
pub(super) struct Recorders {
    /// Each with whether it wants samples.
    listeners: Vec<(mpsc::Sender<Observation>, bool)>,
    pending: Observation,
}

impl Recorders {
    fn wanted(&mut self) -> Option<&mut Observation> {
        self.listeners.iter().any(|(_, samples)| *samples).then_some(&mut self.pending)
    }

    pub fn change(&mut self, at: Duration, change: &Change) {
        if let (Some(pending), Ok(change)) = (self.wanted(), serde_json::to_string(change)) {
            pending.changes.push(MadeChange { at: at.as_nanos() as u64, change });
        }
    }

    pub fn allowed(&mut self, installed: &Installed, at: Duration, bps: u64) {
        self.wanted()
            .into_iter()
            .for_each(|pending| pending.allowed.push(named(installed, at, bps)));
    }

    pub fn delivered(&mut self, installed: &Installed, at: Duration, bytes: u64) {
        self.wanted()
            .into_iter()
            .for_each(|pending| pending.delivered.push(named(installed, at, bytes)));
    }

    pub fn level(&mut self, link: LinkId, level: Level) {
        if let Some(pending) = self.wanted() {
            pending.levels.push(LevelSample {
                link: link.0,
                at: unix_time().as_nanos() as u64,
                level: level.bits(),
            });
        }
    }

    pub fn flush(&mut self) {
        let pending = std::mem::take(&mut self.pending);
        if pending != Observation::default() {
            self.listeners.retain(|(listener, samples)| {
                !samples || listener.try_send(pending.clone()).is_ok()
            });
        }
    }
}

fn named(installed: &Installed, at: Duration, value: u64) -> NamedSample {
    NamedSample {
        name: installed.flow.spec.name.clone(),
        sample: Some(FlowSample { flow: installed.id.0, at: at.as_nanos() as u64, value }),
    }
}

impl Core {
    pub fn add_recorder(&mut self, samples: bool) -> mpsc::Receiver<Observation> {
        let (listener, observations) = mpsc::channel(BACKLOG);
        self.recorders.listeners.push((listener, samples));
        self.record_wires();
        observations
    }

    /// Emulated wires follow this, so it does not wait for a flush.
    pub(super) fn record_wires(&mut self) {
        let wire = |link: LinkId| Wire {
            capacity_bps: self.network.capacity(link).bps(),
            cut: !self.network.is_up(link) && !self.links[link.index()].failed,
        };
        let observation = Observation {
            wires: self.topology().link_ids().map(wire).collect(),
            ..Observation::default()
        };
        self.recorders
            .listeners
            .retain(|(listener, _)| listener.try_send(observation.clone()).is_ok());
    }
}
