//! Orders for the hosts' agents.
//!
//! An agent has one batch of orders at a time. Until it has taken that, only the ids of the flows
//! that changed are kept for it, so one that is slow or stuck costs no more than its flows do.

use std::collections::BTreeSet;

use rustc_hash::FxHashSet;
use tidemark_protocols::wire::FlowId;

use crate::action::{Action, FlowOrder, Orders, Outbox};
use crate::entry::End;
use crate::flows::{Flows, Installed, Phase};
use crate::setup::HostId;

#[derive(Default)]
struct Agent {
    /// Set while it is attached.
    can_shape: Option<bool>,
    /// Whether it has taken its last orders.
    ready: bool,
    /// It has yet to get its first orders, which are complete.
    new: bool,
    /// The flows that it was given, and has not been told to forget.
    given: FxHashSet<FlowId>,
    stale: BTreeSet<FlowId>,
}

pub(crate) struct Agents {
    agents: Vec<Agent>,
    /// Those that may have orders due.
    busy: BTreeSet<HostId>,
    /// Another controller may have given an agent any of its flows.
    shared: bool,
}

impl Agents {
    pub fn new(hosts: usize, shared: bool) -> Self {
        let agents = (0..hosts).map(|_| Agent::default()).collect();
        Self { agents, busy: BTreeSet::new(), shared }
    }

    /// `None` while the host has no agent.
    pub fn can_shape(&self, host: HostId) -> Option<bool> {
        self.agents[host.index()].can_shape
    }

    /// An earlier controller gave the flow to its agents.
    pub fn inherit(&mut self, flow: &Installed) {
        for host in flow.hosts {
            self.agents[host.index()].given.insert(flow.id);
        }
    }

    /// Returns the flows that the agent has lost. Their links and other ends still remember them, so
    /// they must start afresh.
    pub fn attach(
        &mut self,
        host: HostId,
        known: &[FlowId],
        can_shape: bool,
        flows: &Flows,
    ) -> Vec<FlowId> {
        let (agent, known) = (&mut self.agents[host.index()], FxHashSet::from_iter(known));
        let here = flows.iter().filter(|flow| flow.hosts.contains(&host));
        let (lost, kept): (Vec<FlowId>, Vec<FlowId>) = here
            .filter(|flow| flow.phase == Phase::Active)
            .map(|flow| flow.id)
            .partition(|id| (self.shared || agent.given.contains(id)) && !known.contains(id));
        // The lost ones stay given, so that another restart of the agent still finds them lost.
        let given = lost.iter().copied().collect();
        let stale = kept.into_iter().collect();
        *agent = Agent { can_shape: Some(can_shape), ready: true, new: true, given, stale };
        self.busy.insert(host);
        lost
    }

    pub fn detach(&mut self, host: HostId) {
        let agent = &mut self.agents[host.index()];
        *agent = Agent { given: std::mem::take(&mut agent.given), ..Agent::default() };
    }

    pub fn note_ready(&mut self, host: HostId) {
        let agent = &mut self.agents[host.index()];
        agent.ready = agent.can_shape.is_some();
        self.busy.insert(host);
    }

    /// The flow has started or stopped, or has new terms or a new pace.
    pub fn touch(&mut self, flow: &Installed) {
        for host in flow.hosts {
            let agent = &mut self.agents[host.index()];
            if agent.can_shape.is_some() {
                agent.stale.insert(flow.id);
                self.busy.insert(host);
            }
        }
    }

    pub fn forget(&mut self, flow: &Installed) {
        self.touch(flow);
        for host in flow.hosts {
            let agent = &mut self.agents[host.index()];
            if agent.can_shape.is_none() || !agent.given.contains(&flow.id) {
                agent.stale.remove(&flow.id);
                agent.given.remove(&flow.id);
            }
        }
    }

    /// Gives every agent that is ready what it has yet to hear.
    pub fn poll(
        &mut self,
        flows: &Flows,
        order: impl Fn(&Installed, End) -> FlowOrder,
        out: &mut Outbox,
    ) {
        let mut all = Vec::new();
        for host in std::mem::take(&mut self.busy) {
            let agent = &mut self.agents[host.index()];
            if !agent.ready || (!agent.new && agent.stale.is_empty()) {
                continue;
            }
            let mut orders =
                Orders { complete: std::mem::take(&mut agent.new), ..Orders::default() };
            for id in std::mem::take(&mut agent.stale) {
                let Some(flow) = flows.get(id) else {
                    agent.given.remove(&id);
                    orders.forget.push(id);
                    continue;
                };
                let end = if flow.hosts[0] == host { End::Source } else { End::Destination };
                if flow.phase == Phase::Active {
                    agent.given.insert(id);
                    orders.flows.push(order(flow, end));
                } else if end == End::Source {
                    orders.stop.push(id);
                }
            }
            agent.ready = false;
            all.push((host, orders));
        }
        // A destination should know of a flow before its first packet comes.
        all.sort_by_key(|(_, orders)| orders.flows.iter().any(|order| order.end == End::Source));
        all.into_iter().for_each(|(host, orders)| out.push(Action::Orders(host, orders)));
    }
}
