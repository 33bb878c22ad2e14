//! Routes after failures and repairs.

use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tidemark_model::{Change, FlowSpec, LinkId, Rate, Scenario, Step, SwitchId, Topology};

const SIDE: u32 = 4;
const LINKS: u32 = 4 * SIDE * (SIDE - 1);

/// A grid has many paths of equal length.
fn grid() -> Topology {
    let mut topology = Topology::default();
    (0..SIDE * SIDE).for_each(|n| _ = topology.add_switch(&n.to_string()));
    for n in 0..SIDE * SIDE {
        let neighbours = [(n % SIDE > 0).then(|| n - 1), n.checked_sub(SIDE)];
        for other in neighbours.into_iter().flatten() {
            topology.add_link(SwitchId(n), SwitchId(other), Rate::MAX, Duration::ZERO);
        }
    }
    topology
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 50, rng_seed: RngSeed::Fixed(4), ..ProptestConfig::default() })]

    #[test]
    fn every_flow_has_the_route_that_a_new_flow_would_get(
        ends in prop::collection::vec((0..SIDE * 2, SIDE * 2..SIDE * SIDE), 20),
        events in prop::collection::vec((0..LINKS, any::<bool>()), 40),
    ) {
        let mut bare = Scenario::new(grid(), Vec::new()).empty_network();
        let (mut network, mut steps) = (bare.clone(), Vec::new());
        for (n, (from, to)) in ends.into_iter().enumerate() {
            let (from, to) = (Some(from.to_string()), Some(to.to_string()));
            let spec = FlowSpec { name: n.to_string(), from, to, ..FlowSpec::default() };
            network.apply(Duration::ZERO, &Change::Add(spec.clone()))?;
            steps.push(Step { at: Duration::ZERO, change: Change::Add(spec) });
        }
        for (link, up) in events {
            let (before, change) = (network.clone(), Change::LinkState { link: LinkId(link), up });
            let touched = network.apply(Duration::ZERO, &change)?;
            bare.apply(Duration::ZERO, &change)?;
            let mut fresh = bare.clone();
            for (flow, old) in network.flows().zip(before.flows()) {
                fresh.restore(flow.since, &flow.spec)?;
                prop_assert_eq!(Some(flow), fresh.flow(flow.name()));
                prop_assert_eq!(touched.contains(&flow.spec.name), flow != old);
            }
            steps.push(Step { at: Duration::ZERO, change });
        }
        let at_once = Scenario::new(grid(), steps).network_at(Duration::ZERO)?;
        prop_assert!(at_once.flows().eq(network.flows()));
    }
}
