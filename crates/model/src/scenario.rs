//! A network, and what happens to it over time.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use indexmap::IndexSet;

use crate::timeline::Supplement;
use crate::{Change, Edit, Event, LinkId, Network, Policy, Refusal, Step, Topology};

/// A scenario's `[tuning]` table. `None` leaves the choice to the protocol and the network.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Tuning {
    /// A source sends an RM packet at least this often.
    pub rm_interval: Option<Duration>,
    /// A source sends an RM packet after this many data packets (the papers' N_RM); 0 for never.
    pub rm_every: Option<u32>,
    /// Whether sources and links speak at once when a rate changes. The default is true.
    pub eager: Option<bool>,
    /// Sources wait for the others to slow down before they speed up.
    pub hold_increases: bool,
    /// How often a link that iterates updates its level.
    pub update_interval: Option<Duration>,
    /// How often a link measures background traffic.
    pub measure_interval: Option<Duration>,
    /// The share of the old value that a damped update keeps.
    pub damping: Option<f64>,
    /// The size of a data frame, in bytes.
    pub packet_size: Option<u32>,
    /// How long a full queue takes to drain.
    pub buffer: Option<Duration>,
    /// The share of RM packets that each link loses, and of packet-ins and packet-outs.
    pub control_loss: f64,
    /// Simulator only: the time from a switch to its controller and back.
    pub controller_latency: Option<Duration>,
    /// Simulator only: whether data packets are simulated too.
    pub data_packets: Option<bool>,
    /// How close to its fair rate a flow must stay, as a share of it.
    pub tolerance: Option<f64>,
}

/// A network, its flows, and what changes when. [`Scenario::parse`] reads one from TOML.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Scenario {
    /// The name of the protocol that is to find the rates, such as `gmm`.
    pub protocol: String,
    /// How minimums and fair shares combine.
    pub policy: Policy,
    /// How long a run lasts.
    pub duration: Duration,
    /// How much faster than its capacity a wire is, as a share of it.
    pub headroom: f64,
    /// Settings for the protocol and the network that runs it.
    pub tuning: Tuning,
    /// The switches, links and hosts.
    pub topology: Arc<Topology>,
    /// In order of time. At one time, stops come first and starts last.
    /// [`Scenario::timeline`] has groups and lending too.
    pub steps: Vec<Step>,
    /// The names of the flows in the order of the file, which reports keep.
    pub flow_order: Vec<String>,
    pub(crate) supplement: Supplement,
}

impl Scenario {
    /// A scenario with the default settings. `steps` are put in order of time.
    pub fn new(topology: Topology, mut steps: Vec<Step>) -> Self {
        let added = |step: &Step| match &step.change {
            Change::Add(spec) => Some(spec.name.clone()),
            _ => None,
        };
        let names: IndexSet<String> = steps.iter().filter_map(added).collect();
        let flow_order = names.into_iter().collect();
        steps.sort_by_key(|step| step.at);
        Self {
            protocol: "gmm".into(),
            policy: Policy::Gmm,
            duration: Duration::from_secs(2),
            headroom: 0.05,
            tuning: Tuning::default(),
            topology: Arc::new(topology),
            steps,
            flow_order,
            supplement: Supplement::default(),
        }
    }

    /// All that happens, in order: the steps, with what they cannot say.
    pub fn timeline(&self) -> impl Iterator<Item = Event> {
        self.supplement.merge(&self.steps)
    }

    /// Replaces the steps and all else that happens. `timeline` is put in order of time.
    pub fn set_timeline(&mut self, mut timeline: Vec<Event>) {
        timeline.sort_by_key(|event| event.at);
        (self.steps, self.supplement) = Supplement::split(timeline);
    }

    /// Whether the steps say all that happens.
    pub fn is_plain(&self) -> bool {
        self.supplement.is_empty()
    }

    /// Whether there is a group at any time.
    pub fn has_groups(&self) -> bool {
        self.supplement.others().any(|event| event.edit.group_name().is_some())
    }

    /// Whether a flow or a group lends at any time.
    pub fn has_lending(&self) -> bool {
        !self.is_plain() && self.timeline().any(|event| event.edit.lends())
    }

    /// When the last start, stop or event happens.
    pub fn last_change(&self) -> Duration {
        let other = self.supplement.others().next_back().map(|event| event.at);
        self.steps.last().map(|step| step.at).max(other).unwrap_or_default()
    }

    /// Whether there is background traffic at any time.
    pub fn has_background(&self) -> bool {
        let is_background =
            |spec: &crate::FlowSpec| matches!(spec.traffic, crate::Traffic::Background(_));
        self.steps
            .iter()
            .any(|step| matches!(&step.change, Change::Add(spec) if is_background(spec)))
    }

    /// The network before its first step.
    pub fn empty_network(&self) -> Network {
        Network::new(self.topology.clone(), self.policy)
    }

    /// The network after every step up to and including `time`.
    pub fn network_at(&self, time: Duration) -> Result<Network, Refusal> {
        let mut replay = Replay { network: self.empty_network(), states: BTreeMap::new() };
        if self.is_plain() {
            // This saves a copy of each step.
            for step in self.steps.iter().take_while(|step| step.at <= time) {
                replay.apply(step.at, &step.change)?;
            }
        } else {
            for event in self.timeline().take_while(|event| event.at <= time) {
                match &event.edit {
                    Edit::Plain(change) => replay.apply(event.at, change)?,
                    edit => _ = replay.caught_up(event.at)?.edit(event.at, edit)?,
                }
            }
        }
        replay.caught_up(time)?;
        Ok(replay.network)
    }
}

/// A network that puts off failures and repairs until something else happens. Routes depend only on
/// which links are up, so a link that has failed and come back meanwhile moves no flow.
struct Replay {
    network: Network,
    /// Whether each is up, under the lower id of its two directions.
    states: BTreeMap<LinkId, bool>,
}

impl Replay {
    fn apply(&mut self, now: Duration, change: &Change) -> Result<(), Refusal> {
        match *change {
            Change::LinkState { link, up } => _ = self.states.insert(link.min(link.reverse()), up),
            _ => _ = self.caught_up(now)?.apply(now, change)?,
        }
        Ok(())
    }

    fn caught_up(&mut self, now: Duration) -> Result<&mut Network, Refusal> {
        while let Some((link, up)) = self.states.pop_first() {
            if self.network.is_up(link) != up {
                self.network.apply(now, &Change::LinkState { link, up })?;
            }
        }
        Ok(&mut self.network)
    }
}
