//! What a controller leaves to its successors. The records' JSON is a stored format.

use std::collections::BTreeMap;
use std::iter::successors;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tidemark_model::{Edit, FlowSpec, GroupSpec, LinkId, Rate, Sharing};

use crate::entry::SwitchSlot;

/// How far the scenario has got.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Progress {
    /// The Unix time at which it began.
    pub origin: Option<Duration>,
    pub steps_done: usize,
    /// How many flow ids have been handed out.
    pub issued: u64,
    /// How many decisions have been stored.
    #[serde(default)]
    pub decisions: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StoredFlow {
    pub spec: FlowSpec,
    pub since: Duration,
    /// Its id in the switches, unless it is down.
    pub id: Option<u32>,
    /// Its slot in each switch of its path. In format 1 there are none, and the id gives them.
    #[serde(default)]
    pub slots: Vec<SwitchSlot>,
    #[serde(default, skip_serializing_if = "Sharing::is_plain")]
    pub sharing: Sharing,
    /// For a member of a group: the cell of the group's φ at each link of its path.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub cells: Vec<u32>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StoredGroup {
    pub spec: GroupSpec,
    /// Rises in the order of admission.
    pub order: u64,
}

/// For both directions.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct StoredLink {
    pub link: LinkId,
    pub capacity: Rate,
    pub up: bool,
    /// It is down because probes are lost, not because somebody took it down.
    pub failed: bool,
}

impl StoredLink {
    /// Whether somebody took it down.
    pub(crate) fn is_cut(self) -> bool {
        !self.up && !self.failed
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Record {
    /// `None` removes the flow of this name.
    Flow(String, Option<Box<StoredFlow>>),
    /// `None` removes the group of this name.
    Group(String, Option<StoredGroup>),
    Link(StoredLink),
}

/// What one batch of requests came to. It is stored whole or not at all.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Decision {
    pub progress: Progress,
    pub records: Vec<Record>,
    /// What led to the records, for the controllers that follow.
    pub changes: Vec<Edit>,
    /// The Unix time of its admission, and the scenario's time then.
    pub at: Duration,
    pub time: Duration,
}

impl Decision {
    /// Decisions count from 1, without a gap.
    pub fn number(&self) -> u64 {
        self.progress.decisions
    }
}

/// The sum of the decisions so far.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Saved {
    pub progress: Progress,
    pub flows: BTreeMap<String, StoredFlow>,
    pub groups: BTreeMap<String, StoredGroup>,
    pub links: BTreeMap<LinkId, StoredLink>,
}

impl Saved {
    pub fn add_decision(&mut self, decision: Decision) {
        self.progress = decision.progress;
        decision.records.into_iter().for_each(|record| self.add(record));
    }

    pub fn add(&mut self, record: Record) {
        match record {
            Record::Flow(name, Some(flow)) => _ = self.flows.insert(name, *flow),
            Record::Flow(name, None) => _ = self.flows.remove(&name),
            Record::Group(name, Some(group)) => _ = self.groups.insert(name, group),
            Record::Group(name, None) => _ = self.groups.remove(&name),
            Record::Link(link) => _ = self.links.insert(link.link, link),
        }
    }

    /// Parents first, and otherwise in the order of their admission.
    pub fn groups_in_order(&self) -> Vec<&StoredGroup> {
        let parent = |group: &&StoredGroup| self.groups.get(group.spec.sharing.group.as_ref()?);
        let depth = |group| successors(Some(group), parent).take(self.groups.len()).count();
        let mut groups: Vec<&StoredGroup> = self.groups.values().collect();
        groups.sort_by_cached_key(|&group| (depth(group), group.order));
        groups
    }

    /// In the order of their admission.
    pub(crate) fn flows_in_order(&self) -> Vec<&StoredFlow> {
        let mut flows: Vec<&StoredFlow> = self.flows.values().collect();
        flows.sort_by_key(|flow| (flow.since, flow.id));
        flows
    }
}
