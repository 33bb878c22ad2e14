//! What a controller knows before it starts.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tidemark_model::{Change, Edit, Flow, Prefix, Scenario, Switch, SwitchId, Topology};
use tidemark_protocols::{Feature, Protocol, SwitchSpeed};

use crate::error::Error;

/// A host with an agent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct HostId(pub u32);

impl HostId {
    pub const fn index(self) -> usize {
        self.0 as usize
    }
}

/// Where flows start and end.
pub trait Hosts: Send + Sync {
    /// Each host's switch, by [`HostId`].
    fn switches(&self) -> Vec<SwitchId>;

    /// The addresses that are the host's and no other's. Its own IPv4 address comes first.
    fn addresses(&self, host: HostId) -> &[Prefix];

    /// The flow's source and destination, or why it has none.
    fn ends(&self, flow: &Flow) -> Result<[HostId; 2], String>;
}

/// The places that a switch has for flows, in its tables, registers and meters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slots {
    pub count: u32,
    /// The program takes a flow's id modulo `count` for its slot, as those compiled before slots
    /// belonged to a switch do. `count` is then a limit for the whole network.
    pub follow_ids: bool,
}

impl Slots {
    pub(crate) fn full(self, switch: &Switch) -> Error {
        match self.follow_ids {
            true => Error::NetworkFull { limit: self.count },
            false => Error::SwitchFull { switch: switch.name.clone(), limit: self.count },
        }
    }

    /// Refuses a scenario that starts more flows than fit.
    pub fn check(self, scenario: &Scenario) -> Result<(), Error> {
        let (topology, mut network) = (&scenario.topology, scenario.empty_network());
        let (mut counts, mut placed) = (vec![0; topology.switches().len()], HashMap::new());
        for step in scenario.steps.iter().filter(|_| scenario.steps.len() > self.count as usize) {
            // A step that is refused, or a flow that a failure moves, is met when the time comes.
            _ = network.apply(step.at, &step.change);
            if let Change::Remove(name) = &step.change {
                placed.remove(name).into_iter().flatten().for_each(|at: usize| counts[at] -= 1);
            } else if let Change::Add(spec) = &step.change
                && let Some(flow) = network.flow(&spec.name)
            {
                let later = flow.route.links.iter().map(|&link| topology.link(link).to.index());
                let switches = match self.follow_ids {
                    true => vec![0],
                    false => [flow.route.first.index()].into_iter().chain(later).collect(),
                };
                switches.iter().for_each(|&at| counts[at] += 1);
                if let Some(&at) = switches.iter().find(|&&at| counts[at] > self.count) {
                    return Err(self.full(&topology.switches()[at]));
                }
                placed.insert(&spec.name, switches);
            }
        }
        Ok(())
    }
}

#[derive(Clone)]
pub struct Setup {
    pub scenario: Arc<Scenario>,
    /// The scenario's, with any further hosts that requests may name.
    pub topology: Arc<Topology>,
    pub hosts: Arc<dyn Hosts>,
    pub protocol: &'static Protocol,
    pub slots: Slots,
    /// What the protocol has, but the P4 program that the switches run does not.
    pub program_lacks: &'static [Feature],
    /// Whether the program takes any filter, and lets applications run ahead of their grants. An
    /// older one knows only destination ports over IPv4.
    pub has_filters: bool,
    pub switch_speed: SwitchSpeed,
    /// What each switch adds to a round trip, both ways together.
    pub switch_delay: Duration,
    /// The first flows start this long after their orders go out, so that they start together.
    pub opening_lead: Duration,
    /// Whether the scenario waits for [`Event::Start`](crate::Event::Start).
    pub paused: bool,
    /// Hosts send only what their flows allow, and links fail only when they are told to. There is
    /// then nothing to police, probe, match or route.
    pub trusting: bool,
    /// Other controllers may use the same store, and own some of the switches.
    pub shared: bool,
}

impl Setup {
    /// Refuses what the protocol, or the program that the switches run, would have to ignore.
    pub(crate) fn check(&self, edit: &Edit) -> Result<(), Error> {
        self.protocol.check_edit(edit)?;
        let usage = self.program_lacks.iter().find_map(|feature| feature.used_by(edit));
        usage.map_or(Ok(()), |usage| Err(Error::ProgramLacks(usage)))
    }
}
