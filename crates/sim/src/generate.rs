//! Seeded scenarios on the topologies that papers use.

use std::ops::RangeInclusive;
use std::time::Duration;

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;
use tidemark_model::{
    Change, Contract, FlowSpec, MAX_HOPS, Network, Rate, Scenario, Step, SwitchId, Topology, Weight,
};

const fn mbps(mbps: u64) -> Rate {
    Rate::from_bps(mbps * 1_000_000)
}

/// The routers in a transit domain, and in the stub domain behind each of those.
const DOMAIN: usize = 10;
const MOST_FLOWS: usize = 1_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    /// A line of links. One flow crosses them all, and the others a random stretch each.
    ParkingLot { links: usize },
    /// k pods. A flow goes between two edge switches, by a random one of the shortest paths.
    FatTree { k: usize },
    /// Transit domains, with a stub domain behind each transit router. A flow goes between two stub
    /// routers. Links between transit routers are 2.5 times as fast as the others.
    TransitStub { routers: usize },
}

#[derive(Clone, Debug, PartialEq)]
pub struct Recipe {
    pub shape: Shape,
    pub flows: usize,
    pub seed: u64,
    pub capacity: Rate,
    /// Each link's is drawn from this.
    pub delay: RangeInclusive<Duration>,
    /// Flows start at random times up to this.
    pub arrivals: Duration,
    /// Whether flows get random minimums, peaks and weights.
    pub contracts: bool,
}

/// Why a recipe makes no scenario.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct BadRecipe(String);

impl Recipe {
    /// Plain flows that start together, on links that are usual for the shape.
    pub fn new(shape: Shape, flows: usize) -> Self {
        let micros = Duration::from_micros;
        let (capacity, delay) = match shape {
            Shape::ParkingLot { .. } => (mbps(10), micros(2000)..=micros(2000)),
            Shape::FatTree { .. } => (mbps(100), micros(100)..=micros(100)),
            Shape::TransitStub { .. } => (mbps(200), micros(1000)..=micros(10_000)),
        };
        Self { shape, flows, seed: 0, capacity, delay, arrivals: Duration::ZERO, contracts: false }
    }

    fn check(&self) -> Result<(), String> {
        let (what, size, allowed) = match self.shape {
            Shape::ParkingLot { links } => ("a parking lot's links", links, 1..=MAX_HOPS),
            Shape::FatTree { k } if k % 2 == 1 => {
                return Err(format!("a fat tree's k must be even, not {k}"));
            }
            Shape::FatTree { k } => ("a fat tree's k", k, 2..=64),
            Shape::TransitStub { routers } => ("a transit-stub's routers", routers, 3..=200_000),
        };
        for (what, size, allowed) in [(what, size, allowed), ("flows", self.flows, 0..=MOST_FLOWS)]
        {
            if !allowed.contains(&size) {
                let (least, most) = allowed.into_inner();
                return Err(format!("{what} must be from {least} to {most}, not {size}"));
            }
        }
        if self.delay.is_empty() {
            return Err("the least delay is above the greatest".into());
        }
        Ok(())
    }

    pub fn scenario(&self) -> Result<Scenario, BadRecipe> {
        self.check().map_err(BadRecipe)?;
        let rng = Pcg64Mcg::seed_from_u64(self.seed);
        let mut maker = Maker { recipe: self, rng, topology: Topology::default() };
        let mut flows = match self.shape {
            Shape::ParkingLot { links } => maker.parking_lot(links),
            Shape::FatTree { k } => maker.fat_tree(k),
            Shape::TransitStub { routers } => maker.transit_stub(routers),
        };
        for (flow, number) in flows.iter_mut().zip(1..) {
            flow.name = format!("f{number}");
        }
        if self.contracts {
            maker.draw_contracts(&mut flows)?;
        }
        let start = |flow| Step {
            at: Duration::from_micros(maker.rng.random_range(0..=self.arrivals.as_micros() as u64)),
            change: Change::Add(flow),
        };
        let steps = flows.into_iter().map(start).collect();
        let mut scenario = Scenario::new(maker.topology, steps);
        scenario.duration += self.arrivals;
        Ok(scenario)
    }
}

struct Maker<'a> {
    recipe: &'a Recipe,
    rng: Pcg64Mcg,
    topology: Topology,
}

fn pinned(path: Vec<String>) -> FlowSpec {
    FlowSpec { path, ..FlowSpec::default() }
}

impl Maker<'_> {
    fn join(&mut self, a: SwitchId, b: SwitchId, capacity: Rate) {
        if a != b && self.topology.link_between(a, b).is_none() {
            let (least, most) = (*self.recipe.delay.start(), *self.recipe.delay.end());
            let extra = self.rng.random_range(0..=(most - least).as_micros() as u64);
            self.topology.add_link(a, b, capacity, least + Duration::from_micros(extra));
        }
    }

    fn join_named(&mut self, a: &str, b: &str) {
        let [a, b] = [a, b].map(|name| self.topology.add_switch(name));
        self.join(a, b, self.recipe.capacity);
    }

    /// Two different numbers below `count`.
    fn pair(&mut self, count: usize) -> [usize; 2] {
        let first = self.rng.random_range(0..count);
        [first, (first + self.rng.random_range(1..count)) % count]
    }

    fn parking_lot(&mut self, links: usize) -> Vec<FlowSpec> {
        let names: Vec<_> = (1..=links + 1).map(|n| format!("sw{n}")).collect();
        names.windows(2).for_each(|pair| self.join_named(&pair[0], &pair[1]));
        let flows = 0..self.recipe.flows;
        let flow = |n| {
            let [a, b] = if n == 0 { [0, links] } else { self.pair(links + 1) };
            pinned(names[a.min(b)..=a.max(b)].to_vec())
        };
        flows.map(flow).collect()
    }

    fn fat_tree(&mut self, k: usize) -> Vec<FlowSpec> {
        let half = k / 2;
        let edge = |pod: usize, n: usize| format!("edge{}-{}", pod + 1, n + 1);
        let middle = |pod: usize, n: usize| format!("agg{}-{}", pod + 1, n + 1);
        let core = |group: usize, n: usize| format!("core{}", group * half + n + 1);
        for pod in 0..k {
            for (group, n) in (0..half * half).map(|both| (both / half, both % half)) {
                self.join_named(&edge(pod, n), &middle(pod, group));
                self.join_named(&middle(pod, group), &core(group, n));
            }
        }
        let flows = 0..self.recipe.flows;
        let flow = |_| {
            let [(pod, from), (far_pod, to)] = self.pair(k * half).map(|n| (n / half, n % half));
            let (group, n) = (self.rng.random_range(0..half), self.rng.random_range(0..half));
            let mut path = vec![edge(pod, from), middle(pod, group)];
            if far_pod != pod {
                path.extend([core(group, n), middle(far_pod, group)]);
            }
            path.push(edge(far_pod, to));
            pinned(path)
        };
        flows.map(flow).collect()
    }

    /// A random tree, in which each other pair is joined with probability `density`.
    fn domain(&mut self, routers: &[SwitchId], capacity: Rate, density: f64) {
        for (n, &router) in routers.iter().enumerate().skip(1) {
            let parent = self.rng.random_range(0..n);
            for (m, &earlier) in routers[..n].iter().enumerate() {
                if m == parent || self.rng.random_bool(density) {
                    self.join(earlier, router, capacity);
                }
            }
        }
    }

    fn transit_stub(&mut self, routers: usize) -> Vec<FlowSpec> {
        let (slow, fast) = (self.recipe.capacity, self.recipe.capacity.scaled(2.5).min(Rate::MAX));
        let transit: Vec<_> = (1..=routers.div_ceil(DOMAIN + 1))
            .map(|n| self.topology.add_switch(&format!("t{n}")))
            .collect();
        for (n, domain) in transit.chunks(DOMAIN).enumerate() {
            self.domain(domain, fast, 0.5);
            for &router in domain.iter().filter(|_| n > 0).step_by(2) {
                let earlier = transit[self.rng.random_range(0..n * DOMAIN)];
                self.join(earlier, router, fast);
            }
        }
        let stubs: Vec<_> = (1..=routers - transit.len())
            .map(|n| self.topology.add_switch(&format!("s{n}")))
            .collect();
        for (domain, &gateway) in stubs.chunks(DOMAIN).zip(&transit) {
            self.domain(domain, slow, 0.3);
            self.join(gateway, domain[0], slow);
        }
        let flows = 0..self.recipe.flows;
        let flow = |_| {
            let ends = self.pair(stubs.len());
            let [from, to] = ends.map(|n| Some(self.topology.switch(stubs[n]).name.clone()));
            FlowSpec { from, to, ..FlowSpec::default() }
        };
        flows.map(flow).collect()
    }

    /// Minimums and peaks are drawn around an equal share of the flow's most crowded link, so that
    /// some of each bind.
    fn draw_contracts(&mut self, flows: &mut [FlowSpec]) -> Result<(), BadRecipe> {
        let mut network = Network::new(self.topology.clone().into(), Default::default());
        for flow in flows.iter() {
            let added = network.apply(Duration::ZERO, &Change::Add(flow.clone()));
            added.map_err(|refusal| BadRecipe(refusal.to_string()))?;
        }
        let mut crowds = vec![0; self.topology.links().len()];
        for link in network.flows().flat_map(|flow| &flow.route.links) {
            crowds[link.index()] += 1;
        }
        let mut reserved = vec![Rate::ZERO; crowds.len()];
        for (spec, flow) in flows.iter_mut().zip(network.flows()) {
            let links = &flow.route.links;
            let shares = links.iter().map(|&l| network.capacity(l).bps() / crowds[l.index()]);
            let share = Rate::from_bps(shares.min().unwrap_or(0));
            let mut contract = Contract::default();
            let min = share.scaled(self.rng.random_range(0.1..1.5));
            let fits =
                links.iter().all(|&l| reserved[l.index()] + min < network.capacity(l).scaled(0.9));
            if self.rng.random_bool(0.3) && fits {
                contract.min = min;
                links.iter().for_each(|link| reserved[link.index()] += min);
            }
            if self.rng.random_bool(0.3) {
                let peak = contract.min + share.scaled(self.rng.random_range(0.2..2.0));
                contract.peak = Some(peak.clamp(Rate::from_bps(1), Rate::MAX));
            }
            if self.rng.random_bool(0.3) {
                let weight = f64::from(self.rng.random_range(2..=4));
                contract.weight = Weight::try_from(weight).unwrap_or_default();
            }
            spec.contract = contract;
        }
        Ok(())
    }
}
