//! What one of several controllers has seen, for another's listing.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use tidemark_core::{HostId, Peer};
use tidemark_model::{Level, LinkId, SwitchId};
use tidemark_proto::control::v1::{ControllerStatus, NetworkStatus};
use tidemark_protocols::wire::FlowId;

use super::seen::Sighting;
use crate::options::{Options, State};

/// A flow's marking bit at a link.
pub(crate) type Marking = ((FlowId, LinkId), bool);

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Glance {
    pub(super) pid: u32,
    /// Those that it has ready, each with what that refuses.
    pub(super) switches: Vec<(SwitchId, Option<String>)>,
    /// The hosts whose agents it has, each with its process id.
    pub(super) agents: Vec<(u32, u32)>,
    pub(super) levels: Vec<(LinkId, Level)>,
    pub(super) flows: Vec<(FlowId, Sighting)>,
    pub(super) change_reports: u64,
    pub marks: Vec<Marking>,
}

/// The parts of glances that go into the board's own records.
pub(super) type Absorbed = (Vec<(LinkId, Level)>, Vec<(FlowId, Sighting)>, Vec<Marking>);

/// The other controllers, as they were when last asked.
pub(super) struct Others {
    /// Ours, if there can be others.
    address: Option<String>,
    /// `None` for one that did not answer.
    glances: Vec<(Peer, Option<Glance>)>,
}

impl Others {
    pub fn new(options: &Options) -> Self {
        let address = match &options.state {
            State::Etcd { address, .. } => Some(address.to_string()),
            State::Folder(_) => None,
        };
        Self { address, glances: Vec::new() }
    }

    pub fn replace(&mut self, answers: Vec<(Peer, Option<String>)>) -> Absorbed {
        let read = |json: String| serde_json::from_str(&json).ok();
        self.glances =
            answers.into_iter().map(|(peer, json)| (peer, json.and_then(read))).collect();
        let mut all = Absorbed::default();
        for glance in self.glances.iter_mut().filter_map(|(_, glance)| glance.as_mut()) {
            all.0.append(&mut glance.levels);
            all.1.append(&mut glance.flows);
            all.2.append(&mut glance.marks);
        }
        all
    }

    /// The process id of the host's agent.
    pub fn agent(&self, host: HostId) -> Option<u32> {
        let mut agents =
            self.glances.iter().filter_map(|it| it.1.as_ref()).flat_map(|it| &it.agents);
        agents.find(|&&(other, _)| other == host.0).map(|&(_, pid)| pid)
    }

    /// Completes a status of our own part of the network. Returns warnings about the others.
    pub fn add_to(
        &self,
        status: &mut NetworkStatus,
        refusals: &mut BTreeMap<SwitchId, String>,
    ) -> Vec<String> {
        let (Some(address), mut warnings) = (self.address.clone(), Vec::new()) else {
            return Vec::new();
        };
        let ready = status.switches.iter().filter(|switch| switch.ready);
        let switches = ready.map(|switch| switch.name.clone()).collect();
        status.controllers.push(ControllerStatus { address, pid: status.controller_pid, switches });
        for (peer, glance) in &self.glances {
            let Some(glance) = glance else {
                warnings.push(format!("the controller at {peer} does not answer"));
                continue;
            };
            let mut switches = Vec::new();
            for (id, refusal) in &glance.switches {
                let Some(switch) = status.switches.get_mut(id.index()) else { continue };
                switch.ready = true;
                switches.push(switch.name.clone());
                refusals.extend(refusal.clone().map(|refusal| (*id, refusal)));
            }
            status.change_reports += glance.change_reports;
            let (address, pid) = (peer.to_string(), glance.pid);
            status.controllers.push(ControllerStatus { address, pid, switches });
        }
        status.controllers.sort_by(|a, b| a.address.cmp(&b.address));
        warnings
    }
}
