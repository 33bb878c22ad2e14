//! The fair rates of a [`Network`].

use std::collections::HashMap;
use std::sync::OnceLock;
use std::time::Duration;

use tidemark_model::{Flow, LinkId, Network, Rate, Terms};

use crate::{Limit, LinkShare, Problem, Share};

/// A flow's fair rate, to the nearest bit/s, and the reason for it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FlowShare {
    pub name: String,
    pub rate: Rate,
    pub limit: Limit,
}

/// The fair rates at one moment.
#[derive(Clone, Debug, Default)]
pub struct Allocation {
    flows: Vec<FlowShare>,
    links: Vec<LinkShare>,
    /// Built on the first look-up, since it costs more than solving does.
    by_name: OnceLock<HashMap<String, usize>>,
}

impl Allocation {
    /// Every flow but background traffic, in the order of admission.
    pub fn flows(&self) -> &[FlowShare] {
        &self.flows
    }

    /// Every link, by [`LinkId`].
    pub fn links(&self) -> &[LinkShare] {
        &self.links
    }

    pub fn link(&self, link: LinkId) -> &LinkShare {
        &self.links[link.index()]
    }

    pub fn flow(&self, name: &str) -> Option<&FlowShare> {
        let index = || self.flows.iter().map(|flow| flow.name.clone()).zip(0..).collect();
        self.by_name.get_or_init(index).get(name).map(|&index| &self.flows[index])
    }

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
    let promised = promised_beyond(&available, network, &flows);
    let mut problem = Problem::new(available.clone());
    for flow in flows.iter().filter(|flow| !flow.down) {
        let terms = match &promised {
            Some(promised) => shrunk(flow, promised, &available),
            None => flow.wanted(),
        };
        problem.add_flow(terms, &flow.route.links);
    }
    let solution = problem.solve();
    let mut shares = solution.flows.into_iter();
    let named = |flow: &&Flow| {
        let (rate, limit) = match if flow.down { None } else { shares.next() } {
            None => (Rate::ZERO, Limit::Down),
            Some(Share { rate, limit: Limit::Peak }) if rate < flow.terms.peak => {
                (rate, Limit::Demand)
            }
            Some(Share { rate, limit }) => (rate, limit),
        };
        FlowShare { name: flow.spec.name.clone(), rate, limit }
    };
    Allocation {
        flows: flows.iter().map(named).collect(),
        links: solution.links,
        by_name: OnceLock::new(),
    }
}

/// The sum of the minimums in force on each link, if some link may have less available.
fn promised_beyond(available: &[Rate], network: &Network, flows: &[&Flow]) -> Option<Vec<Rate>> {
    network.topology().link_ids().find(|&link| network.reserved(link) > available[link.index()])?;
    let mut promised = vec![Rate::ZERO; available.len()];
    for flow in flows.iter().filter(|flow| !flow.down) {
        for link in &flow.route.links {
            promised[link.index()] += flow.terms.min;
        }
    }
    Some(promised)
}

/// What `flow` asks for, with the least share of its minimum that any of its links can keep.
fn shrunk(flow: &Flow, promised: &[Rate], available: &[Rate]) -> Terms {
    let terms = flow.terms;
    let kept = |link: &LinkId| {
        let [promised, available] = [promised, available].map(|by| by[link.index()].bps());
        let bps = u128::from(terms.min.bps()) * u128::from(available)
            / u128::from(promised.max(available).max(1));
        Rate::from_bps(bps as u64)
    };
    let min = flow.route.links.iter().map(kept).min().unwrap_or(terms.min);
    Terms { min, base: terms.base.min(min), ..terms }.wanting(flow.spec.demand)
}
