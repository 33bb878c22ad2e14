//! The solver against the definition of fair rates with groups, on random networks.

use std::collections::HashMap;
use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tidemark_model::{
    Contract, Edit, FlowSpec, GroupSpec, LinkId, Network, Policy, Rate, Scenario, Sharing, Terms,
};
use tidemark_solver::{Allocation, Limit, solve};

const SWITCHES: usize = 6;

fn fair(network: &Network) -> Allocation {
    solve(network, Duration::ZERO)
}

fn real(rate: Rate) -> f64 {
    rate.bps() as f64
}

fn member_of(group: Option<String>) -> Sharing {
    let mut sharing = Sharing::default();
    sharing.group = group;
    sharing
}

fn flow(name: String, ends: (usize, usize), contract: Contract, group: Option<String>) -> Edit {
    let path = (ends.0..=ends.1).map(|switch| switch.to_string()).collect();
    Edit::add_flow(FlowSpec { name, path, contract, ..FlowSpec::default() }, member_of(group))
}

/// Small multiples of one rate, so that ties are common.
fn contracts() -> impl Strategy<Value = Contract> {
    let weight = prop::sample::select(vec![1.0, 1.0, 1.0, 2.0, 0.3, 7.5, 0.01, 100.0]);
    (0..10_u64, prop::option::weighted(0.3, 0..12_u64), weight).prop_map(|(min, above, weight)| {
        let (min, mbps) = (min.saturating_sub(5), |count| Rate::from_bps(count * 1_000_000));
        let peak = above.map(|above| mbps((min + above).max(1)));
        Contract { min: mbps(min), peak, weight: weight.try_into().unwrap() }
    })
}

/// Groups and flows on a line. What is refused is left out.
fn networks() -> impl Strategy<Value = Network> {
    let parent = || prop::option::weighted(0.8, (0..6).prop_map(|n| format!("g{n}")));
    let groups = prop::collection::vec((contracts(), parent()), 6);
    let flows = prop::collection::vec((0..SWITCHES - 1, 1..4_usize, contracts(), parent()), 1..16);
    let capacities = prop::collection::vec(4..24, SWITCHES - 1);
    (groups, flows, capacities, any::<bool>()).prop_map(|(groups, flows, capacities, gmm)| {
        let link =
            |(n, mbps)| format!("[[link]]\nbetween = [{n}, {}]\ncapacity = '{mbps}Mbps'\n", n + 1);
        let text: String = capacities.into_iter().enumerate().map(link).collect();
        let policy = if gmm { Policy::Gmm } else { Policy::MinPlusShare };
        let mut network = Network::new(Scenario::parse(&text).unwrap().topology, policy);
        for (n, (contract, parent)) in groups.into_iter().enumerate() {
            let mut spec = GroupSpec::new(format!("g{n}"), contract);
            spec.sharing = member_of(parent.filter(|parent| network.group(parent).is_some()));
            _ = network.edit(Duration::ZERO, &Edit::AddGroup(spec));
        }
        for (n, (first, hops, contract, group)) in flows.into_iter().enumerate() {
            let ends = (first, (first + hops).min(SWITCHES - 1));
            _ = network.edit(Duration::ZERO, &flow(format!("f{n}"), ends, contract, group));
        }
        network
    })
}

/// A flow or a group, for the definition in docs/groups.md.
struct Node {
    terms: Terms,
    flow: Option<usize>,
    members: Vec<Node>,
}

/// By flow, its rate once it is frozen.
type Frozen = [Option<f64>];

fn members(network: &Network, group: Option<&str>) -> Vec<Node> {
    let flows = network.flows().enumerate();
    let flows = flows.filter(|(_, flow)| network.sharing(flow.name()).group.as_deref() == group);
    let flows = flows.map(|(n, flow)| Node { terms: flow.terms, flow: Some(n), members: vec![] });
    let groups = network.groups().filter(|inner| inner.parent() == group).map(|inner| Node {
        terms: inner.terms,
        flow: None,
        members: members(network, Some(inner.name())),
    });
    flows.chain(groups).collect()
}

fn least_and_most(node: &Node, frozen: &Frozen) -> (f64, f64) {
    let (min, peak) = (real(node.terms.min), real(node.terms.peak));
    if let Some(flow) = node.flow {
        return frozen[flow].map_or((min, peak), |rate| (rate, rate));
    }
    let inner = node.members.iter().map(|member| least_and_most(member, frozen));
    let (least, most) = inner.fold((0.0, 0.0), |sum, one| (sum.0 + one.0, sum.1 + one.1));
    (least.max(min).min(most.min(peak)), most.min(peak))
}

/// The highest level that is not `too_high`, and the lowest that is.
fn bisect(mut too_high: impl FnMut(f64) -> bool) -> (f64, f64) {
    let (mut low, mut high) = (0_u64, 1e15_f64.to_bits());
    while high - low > 1 {
        let middle = low.midpoint(high);
        *(if too_high(f64::from_bits(middle)) { &mut high } else { &mut low }) = middle;
    }
    (f64::from_bits(low), f64::from_bits(high))
}

fn share(node: &Node, (least, most): (f64, f64), level: f64) -> f64 {
    (real(node.terms.base) + f64::from(node.terms.weight) * level).min(most).max(least)
}

fn divide(members: &[Node], level: f64, frozen: &Frozen, rates: &mut [f64]) {
    for node in members {
        let rate = share(node, least_and_most(node, frozen), level);
        if let Some(flow) = node.flow {
            rates[flow] = rate;
            continue;
        }
        let inner: Vec<_> = node.members.iter().map(|m| (m, least_and_most(m, frozen))).collect();
        let total = |level| inner.iter().map(|&(m, range)| share(m, range, level)).sum::<f64>();
        divide(&node.members, bisect(|level| total(level) > rate).0, frozen, rates);
    }
}

/// Raises the top level until a link would overflow, freezes its flows, and goes on.
fn by_definition(network: &Network) -> Vec<f64> {
    let (top, flows): (_, Vec<_>) = (members(network, None), network.flows().collect());
    let mut frozen = vec![None; flows.len()];
    let on =
        |link: LinkId| (0..flows.len()).filter(|&n| flows[n].route.links.contains(&link)).collect();
    let links: Vec<(LinkId, Vec<usize>)> =
        network.topology().link_ids().map(|l| (l, on(l))).collect();
    loop {
        let at = |level| {
            let mut rates = vec![0.0; flows.len()];
            divide(&top, level, &frozen, &mut rates);
            let overflows = |(link, flows): &&(LinkId, Vec<usize>)| {
                flows.iter().map(|&n| rates[n]).sum::<f64>() > real(network.capacity(*link)) + 1e-3
            };
            (links.iter().find(overflows), rates)
        };
        let (low, high) = bisect(|level| at(level).0.is_some());
        let (Some((_, full)), rates) = (at(high).0, at(low).1) else { return at(high).1 };
        for &flow in full {
            frozen[flow].get_or_insert(rates[flow] - 1e-5);
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 80, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn rates_are_those_of_the_definition(network in networks()) {
        for (share, rate) in fair(&network).flows().iter().zip(by_definition(&network)) {
            prop_assert!((real(share.rate) - rate).abs() < 2.0, "{share:?} against {rate}");
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1000, rng_seed: RngSeed::Fixed(2), ..ProptestConfig::default() })]

    #[test]
    fn no_link_or_peak_is_exceeded_and_one_of_them_holds_every_flow(network in networks()) {
        let (fair, rounding) = (fair(&network), network.flow_count() as f64);
        let (mut loads, mut totals) = (HashMap::new(), HashMap::new());
        for (flow, share) in network.flows().zip(fair.flows()) {
            prop_assert!(flow.terms.min <= share.rate && share.rate <= flow.terms.peak);
            for link in &flow.route.links {
                *loads.entry(*link).or_insert(0.0) += real(share.rate);
            }
            for group in network.groups_above(network.sharing(flow.name())) {
                *totals.entry(group.name()).or_insert(0.0) += real(share.rate);
            }
        }
        let spare = |link: LinkId| real(network.capacity(link)) - loads[&link];
        prop_assert!(loads.keys().all(|&link| spare(link) >= -rounding));
        for (group, share) in network.groups().zip(fair.groups()) {
            let total = totals.get(group.name()).unwrap_or(&0.0);
            prop_assert!((real(share.rate) - total).abs() <= rounding && share.rate <= group.terms.peak);
        }
        for (flow, share) in network.flows().zip(fair.flows()) {
            let mut above = network.groups_above(network.sharing(flow.name()));
            prop_assert!(match (share.limit.bottleneck(), fair.capped_by(share)) {
                (Some(link), _) => flow.route.links.contains(&link) && spare(link) <= rounding,
                (_, Some(cap)) => above.any(|up| up.name() == cap.spec.name && up.terms.peak == cap.rate),
                _ => (share.limit, share.rate) == (Limit::Peak, flow.terms.peak),
            }, "{share:?}");
        }
    }

    #[test]
    fn a_busy_group_on_one_path_gains_nothing_by_adding_flows(
        mut network in networks(),
        contract in contracts(),
        first in 0..SWITCHES - 2,
    ) {
        let mut edit = |edit| network.edit(Duration::ZERO, &edit).map(|_| fair(&network));
        edit(Edit::AddGroup(GroupSpec::new("busy", contract)))?;
        let part = |n| flow(format!("part{n}"), (first, first + 2), Contract::default(), Some("busy".into()));
        let Ok(alone) = edit(part(0)) else { return Ok(()) };
        let total = |fair: &Allocation| fair.groups().last().unwrap().rate.bps();
        for n in 1..4 {
            prop_assert!(total(&edit(part(n))?).abs_diff(total(&alone)) <= 1);
        }
    }
}

#[test]
fn an_idle_minimum_goes_to_the_others_only_if_it_is_lent() {
    let busy_rate = |lend: bool| {
        let text = format!(
            "link = [{{ between = ['a', 'b'], capacity = '20Mbps' }}]
            flow = [
                {{ name = 'busy', path = ['a', 'b'] }},
                {{ name = 'idle', path = ['a', 'b'], min = '15Mbps', demand = '1Mbps', lend = {lend} }},
            ]"
        );
        let fair = fair(&Scenario::parse(&text).unwrap().network_at(Duration::ZERO).unwrap());
        assert_eq!(fair.flows()[1].limit, Limit::Demand);
        fair.flows()[0].rate.bps()
    };
    assert_eq!([false, true].map(busy_rate), [5_000_000, 19_000_000]);
}

#[test]
fn a_groups_minimum_shrinks_with_the_others_when_a_link_cannot_carry_them() {
    let rates = |trouble: &str| {
        let text = format!(
            "link = [{{ between = ['a', 'b'], capacity = '10Mbps' }}]
            group = [{{ name = 'red', min = '6Mbps' }}]
            flow = [
                {{ name = 'member', path = ['a', 'b'], group = 'red' }},
                {{ name = 'other', path = ['a', 'b'], min = '2Mbps' }},
            ]\n{trouble}"
        );
        let fair = fair(&Scenario::parse(&text).unwrap().network_at(Duration::MAX).unwrap());
        [0, 1].map(|flow| fair.flows()[flow].rate.bps())
    };
    assert_eq!(
        rates("event = [{ at = '1s', link = ['a', 'b'], capacity = '4Mbps' }]"),
        [3_000_000, 1_000_000]
    );
    assert_eq!(
        rates("background = [{ path = ['a', 'b'], rate = '6Mbps' }]"),
        [3_000_000, 1_000_000]
    );
}
