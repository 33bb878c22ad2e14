//! Small random networks, on which every part of a contract and every kind of change occurs.

use std::time::Duration;

use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;
use tidemark_model::{
    Change, Contract, FlowSpec, FlowUpdate, LinkId, Network, Policy, Rate, Scenario, Step,
    SwitchId, Topology, Weight,
};
use tidemark_protocols::{Feature, Protocol};

/// Every change happens before this.
const CHANGES_END: Duration = Duration::from_millis(600);
/// The minimums on a link take at most this share of it.
const RESERVABLE: f64 = 0.9;

/// Up to 9 links of 5 to 100 Mbit/s and up to 14 flows, with contracts that `protocol` can honour.
/// The scenario ends with its last change.
pub fn network(seed: u64, protocol: &Protocol) -> Scenario {
    let mut draw = Draw { rng: Pcg64Mcg::seed_from_u64(seed), protocol };
    let topology = draw.topology();
    let policy = if draw.rng.random() { Policy::Gmm } else { Policy::MinPlusShare };
    let mut network = Network::new(topology.clone().into(), policy);
    let mut times = vec![Duration::ZERO; draw.rng.random_range(1..=8)];
    times.extend(
        (0..draw.rng.random_range(0..=6)).map(|_| {
            Duration::from_micros(draw.rng.random_range(1..CHANGES_END.as_micros() as u64))
        }),
    );
    times.sort();
    let mut steps = Vec::new();
    for at in times {
        let name = format!("f{}", steps.len() + 1);
        let change = if at.is_zero() { draw.add(&network, name) } else { draw.any(&network, name) };
        if network.apply(at, &change).is_ok() {
            steps.push(Step { at, change });
        }
    }
    let mut scenario = Scenario::new(topology, steps);
    scenario.duration = scenario.steps.last().map_or(Duration::ZERO, |step| step.at);
    (scenario.policy, scenario.protocol) = (policy, protocol.name.to_owned());
    scenario
}

struct Draw<'a> {
    rng: Pcg64Mcg,
    protocol: &'a Protocol,
}

impl Draw<'_> {
    /// Half are round, so that links and flows often tie.
    fn capacity(&mut self) -> Rate {
        Rate::from_bps(if self.rng.random() {
            self.rng.random_range(1..=10) * 10_000_000
        } else {
            self.rng.random_range(5_000_000..=100_000_000)
        })
    }

    /// A tree, often a line, with a few links more.
    fn topology(&mut self) -> Topology {
        let mut topology = Topology::default();
        let switches = self.rng.random_range(2..=7);
        let ids: Vec<_> = (1..=switches).map(|n| topology.add_switch(&format!("sw{n}"))).collect();
        for n in 1..switches + self.rng.random_range(0..=3) {
            let a = if n < switches { n } else { self.rng.random_range(1..switches) };
            let b = if self.rng.random_bool(0.6) { a - 1 } else { self.rng.random_range(0..a) };
            if topology.link_between(ids[a], ids[b]).is_none() {
                let delay = Duration::from_micros(self.rng.random_range(100..=5000));
                topology.add_link(ids[b], ids[a], self.capacity(), delay);
            }
        }
        topology
    }

    /// A walk that visits no switch twice. Most head one way, so that flows meet.
    fn walk(&mut self, topology: &Topology) -> Vec<SwitchId> {
        let mut path = vec![SwitchId(self.rng.random_range(0..topology.switches().len() as u32))];
        for _ in 0..self.rng.random_range(1..=6) {
            let mut onward = topology.outgoing(path[path.len() - 1]).to_vec();
            onward.shuffle(&mut self.rng);
            let mut next = onward.iter().map(|&link| topology.link(link).to);
            path.extend(next.find(|switch| !path.contains(switch)));
        }
        if path[0] > path[path.len() - 1] && self.rng.random_bool(0.8) {
            path.reverse();
        }
        path
    }

    fn contract(&mut self, network: &Network, links: &[LinkId]) -> Contract {
        let least = |of: &dyn Fn(LinkId) -> Rate| {
            links.iter().map(|&link| of(link)).min().unwrap_or_default()
        };
        let room = least(&|link| {
            network.capacity(link).scaled(RESERVABLE).saturating_sub(network.reserved(link))
        });
        let mut contract = Contract::default();
        if self.rng.random() && !self.protocol.lacks.contains(&Feature::Minimums) {
            contract.min = room.scaled(self.rng.random_range(0.0..0.7));
        }
        if self.rng.random_bool(0.4) {
            let above = least(&|link| network.capacity(link));
            contract.peak = Some(contract.min + above.scaled(self.rng.random_range(0.005..0.6)));
        }
        if self.rng.random() && !self.protocol.lacks.contains(&Feature::Weights) {
            let weight = f64::from(self.rng.random_range(1..=16)) / 4.0;
            contract.weight = Weight::try_from(weight).unwrap_or_default();
        }
        contract
    }

    fn add(&mut self, network: &Network, name: String) -> Change {
        let topology = network.topology();
        let path = self.walk(topology);
        let links: Vec<_> =
            path.windows(2).filter_map(|pair| topology.link_between(pair[0], pair[1])).collect();
        Change::Add(FlowSpec {
            name,
            path: path.iter().map(|&switch| topology.switch(switch).name.clone()).collect(),
            contract: self.contract(network, &links),
            ..FlowSpec::default()
        })
    }

    fn any(&mut self, network: &Network, name: String) -> Change {
        let flows: Vec<_> = network.flows().collect();
        match (self.rng.random_range(0..4), flows.choose(&mut self.rng)) {
            (0, Some(flow)) if flows.len() > 1 => Change::Remove(flow.spec.name.clone()),
            (1, Some(flow)) => {
                let Contract { min, peak, weight } = self.contract(network, &flow.route.links);
                Change::Set(FlowUpdate {
                    name: flow.spec.name.clone(),
                    min: Some(min),
                    peak: Some(peak.unwrap_or(Rate::MAX)),
                    weight: Some(weight),
                    demand: None,
                })
            }
            (2, Some(flow)) => {
                let link = flow.route.links[self.rng.random_range(0..flow.route.links.len())];
                let reserved = network.reserved(link).max(network.reserved(link.reverse()));
                let capacity = self.capacity().max(reserved.scaled(1.0 / RESERVABLE));
                Change::Capacity { link, capacity }
            }
            _ => self.add(network, name),
        }
    }
}
