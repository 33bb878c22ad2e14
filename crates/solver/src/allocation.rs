//! The fair rates of a [`Network`].

use std::collections::HashMap;
use std::sync::OnceLock;
use std::time::Duration;

use tidemark_model::{Flow, LinkId, Network, Rate};

use crate::grouped::{self, GroupShare};
use crate::shortage::Shortage;
use crate::{Limit, LinkShare, Problem, Share};

/// A flow's fair rate, to the nearest bit/s, and the reason for it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FlowShare {
    /// The flow's name.
    pub name: String,
    /// Its fair rate.
    pub rate: Rate,
    /// What keeps it from getting more.
    pub limit: Limit,
    /// The index of the group whose peak holds it.
    capped_by: Option<u32>,
}

/// The fair rates at one moment.
#[derive(Clone, Debug, Default)]
pub struct Allocation {
    flows: Vec<FlowShare>,
    groups: Vec<GroupShare>,
    links: Vec<LinkShare>,
    /// Built on the first look-up, since it costs more than solving does.
    by_name: OnceLock<HashMap<String, usize>>,
}

impl Allocation {
    /// Every flow but background traffic, in the order of admission.
    pub fn flows(&self) -> &[FlowShare] {
        &self.flows
    }

    /// Every group, in the order of [`Network::groups`].
    pub fn groups(&self) -> &[GroupShare] {
        &self.groups
    }

    /// The group whose peak keeps one of these flows from getting more.
    pub fn capped_by(&self, flow: &FlowShare) -> Option<&GroupShare> {
        self.groups.get(flow.capped_by? as usize)
    }

    /// Every link, by [`LinkId`].
    pub fn links(&self) -> &[LinkShare] {
        &self.links
    }

    /// The load and the level of one link. It panics if the network has no such link.
    pub fn link(&self, link: LinkId) -> &LinkShare {
        &self.links[link.index()]
    }

    /// The share of the flow of this name. `None` for background traffic and for an unknown name.
    pub fn flow(&self, name: &str) -> Option<&FlowShare> {
        let index = || self.flows.iter().map(|flow| flow.name.clone()).zip(0..).collect();
        self.by_name.get_or_init(index).get(name).map(|&index| &self.flows[index])
    }

    /// The fair rate of the flow of this name.
    pub fn rate(&self, name: &str) -> Option<Rate> {
        self.flow(name).map(|flow| flow.rate)
    }

    /// Puts the flows in the order of `names`, such as a scenario's `flow_order`. Others go last.
    #[must_use]
    pub fn in_order(mut self, names: &[String]) -> Self {
        let rank: HashMap<&String, usize> = names.iter().zip(0..).collect();
        self.flows.sort_by_cached_key(|flow| rank.get(&flow.name).copied().unwrap_or(usize::MAX));
        Self { by_name: OnceLock::new(), ..self }
    }
}

/// The fair rates of `network`. `now` says where on-off background traffic is in its cycle.
///
/// Where background traffic leaves less than the minimums, they shrink in proportion.
pub fn solve(network: &Network, now: Duration) -> Allocation {
    let available = network.available(now);
    let flows: Vec<&Flow> = network.flows().filter(|flow| !flow.is_background()).collect();
    let shortage = Shortage::of(&available, network, &flows);
    let sharing = || flows.iter().copied().filter(|flow| !flow.down);
    let wanted = |flow: &Flow| match &shortage {
        None => network.wanted(flow),
        Some(shortage) => {
            let terms = shortage.shrunk(flow.terms, &flow.route.links);
            network.wanted(&Flow { terms, ..flow.clone() })
        }
    };
    let mut problem = Problem::new(available.clone());
    let (solution, groups, caps) = if network.groups().len() == 0 {
        sharing().for_each(|flow| problem.add_flow(wanted(flow), &flow.route.links));
        (problem.solve(), Vec::new(), Vec::new())
    } else {
        let flows: Vec<_> = sharing().map(|flow| (flow, wanted(flow))).collect();
        grouped::solve(network, problem, &flows, shortage.as_ref())
    };
    let (mut shares, mut caps) = (solution.flows.into_iter(), caps.into_iter());
    let named = |flow: &&Flow| {
        let share = if flow.down { None } else { shares.next() };
        let capped_by = share.and_then(|_| caps.next()?);
        let (rate, limit) = match share {
            None => (Rate::ZERO, Limit::Down),
            Some(Share { rate, .. }) if capped_by.is_some() => (rate, Limit::Peak),
            Some(Share { rate, limit: Limit::Peak }) if rate < flow.terms.peak => {
                (rate, Limit::Demand)
            }
            Some(Share { rate, limit }) => (rate, limit),
        };
        FlowShare { name: flow.spec.name.clone(), rate, limit, capped_by }
    };
    Allocation {
        flows: flows.iter().map(named).collect(),
        groups,
        links: solution.links,
        by_name: OnceLock::new(),
    }
}
