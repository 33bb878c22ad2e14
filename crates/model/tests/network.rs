//! Admission, routing, and what failures do to flows.

use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tidemark_model::{
    Change, Contract, FlowSpec, FlowUpdate, LinkId, MAX_HOPS, Network, Rate, Refusal, Scenario,
    SwitchId, Topology,
};

const AB: LinkId = LinkId(0);
const BC: LinkId = LinkId(2);
const AC: LinkId = LinkId(4);

fn mbps(mbps: u64) -> Rate {
    Rate::from_bps(mbps * 1_000_000)
}

/// Switches that are named by their numbers, and links of 10 Mbit/s.
fn topology(switches: u32, links: impl IntoIterator<Item = (u32, u32)>) -> Topology {
    let mut topology = Topology::default();
    for switch in 0..switches {
        topology.add_switch(&switch.to_string());
    }
    for (a, b) in links.into_iter().map(|(a, b)| (SwitchId(a), SwitchId(b))) {
        if a != b && topology.link_between(a, b).is_none() {
            topology.add_link(a, b, mbps(10), Duration::ZERO);
        }
    }
    topology
}

fn triangle() -> Network {
    Scenario::new(topology(3, [(0, 1), (1, 2), (0, 2)]), Vec::new()).empty_network()
}

fn apply(network: &mut Network, change: Change) -> Result<Vec<String>, Refusal> {
    network.apply(Duration::ZERO, &change)
}

/// `way` is a path such as `0 1 2`, or two ends such as `0>2`.
fn add(network: &mut Network, name: &str, way: &str, min: u64) -> Result<Vec<String>, Refusal> {
    let contract = Contract { min: mbps(min), ..Contract::default() };
    let mut spec = FlowSpec { name: name.into(), contract, ..FlowSpec::default() };
    match way.split_once('>') {
        Some((from, to)) => (spec.from, spec.to) = (Some(from.into()), Some(to.into())),
        None => spec.path = way.split(' ').map(str::to_owned).collect(),
    }
    apply(network, Change::Add(spec))
}

fn minimums(network: &Network) -> Vec<Rate> {
    network.flows().map(|flow| flow.terms.min).collect()
}

#[test]
fn a_request_that_fills_a_link_is_refused_and_changes_nothing() {
    let mut network = triangle();
    add(&mut network, "first", "1 2", 6).unwrap();
    let refusal = add(&mut network, "second", "0 1 2", 4).unwrap_err().to_string();
    assert!(
        refusal.contains("link 1 -> 2") && refusal.contains("4Mbps of its 10Mbps"),
        "{refusal}"
    );
    assert_eq!((network.flows().len(), network.reserved(AB)), (1, Rate::ZERO));
    add(&mut network, "opposite", "2 1 0", 9).unwrap();
}

#[test]
fn a_flow_can_raise_its_minimum_into_what_it_holds_and_frees_it_when_it_goes() {
    let mut network = triangle();
    add(&mut network, "f", "0 1", 6).unwrap();
    let set = |min| Change::Set(FlowUpdate { name: "f".into(), min, ..FlowUpdate::default() });
    apply(&mut network, set(Some(mbps(9)))).unwrap();
    apply(&mut network, set(Some(mbps(10)))).unwrap_err();
    assert_eq!(network.reserved(AB), mbps(9));
    apply(&mut network, Change::Remove("f".into())).unwrap();
    assert_eq!(network.reserved(AB), Rate::ZERO);
}

#[test]
fn impossible_routes_are_refused_with_the_cause() {
    let line = topology(50, (0..40).map(|switch| (switch, switch + 1)));
    let mut network = Scenario::new(line, Vec::new()).empty_network();
    add(&mut network, "longest", &format!("0>{MAX_HOPS}"), 0).unwrap();
    for (way, cause) in [
        ("0>33", "limit is 32 hops"),
        ("0>45", "no path leads"),
        ("0 2", "no link joins"),
        ("0 1 0", "visits 0 twice"),
        ("0>0", "the same"),
        ("0", "only a peak can limit it"),
    ] {
        let refusal = add(&mut network, "f", way, 0).unwrap_err().to_string();
        assert!(refusal.contains(cause), "{way}: {refusal}");
    }
}

#[test]
fn a_failure_moves_free_flows_and_downs_pinned_ones_until_it_ends() {
    let mut network = triangle();
    add(&mut network, "free", "0>2", 2).unwrap();
    add(&mut network, "pinned", "0 2", 3).unwrap();
    add(&mut network, "elsewhere", "0 1", 0).unwrap();
    let state = |up| Change::LinkState { link: AC.reverse(), up };
    assert_eq!(apply(&mut network, state(false)).unwrap(), ["free", "pinned"]);
    assert_eq!(network.flow("free").unwrap().route.links, [AB, BC]);
    assert!(network.flow("pinned").unwrap().down);
    assert_eq!([AB, AC].map(|link| network.reserved(link)), [mbps(2), Rate::ZERO]);
    apply(&mut network, state(true)).unwrap();
    assert!(network.flows().all(|flow| !flow.down));
    assert_eq!([AB, AC].map(|link| network.reserved(link)), [Rate::ZERO, mbps(5)]);
}

#[test]
fn minimums_shrink_in_proportion_and_come_back() {
    let mut network = triangle();
    add(&mut network, "big", "0 1 2", 6).unwrap();
    add(&mut network, "small", "0 1", 2).unwrap();
    add(&mut network, "apart", "1 2", 3).unwrap();
    let capacity = |rate| Change::Capacity { link: AB, capacity: mbps(rate) };
    assert_eq!(apply(&mut network, capacity(4)).unwrap(), ["big", "small"]);
    assert_eq!(minimums(&network), [3, 1, 3].map(mbps));
    add(&mut network, "late", "0 1", 1).unwrap_err();
    apply(&mut network, capacity(10)).unwrap();
    assert_eq!(minimums(&network), [6, 2, 3].map(mbps));
}

#[test]
fn a_detour_that_overbooks_a_link_shrinks_the_minimums_there() {
    let mut network = triangle();
    add(&mut network, "resident", "0 1", 8).unwrap();
    add(&mut network, "refugee", "0>2", 8).unwrap();
    apply(&mut network, Change::LinkState { link: AC, up: false }).unwrap();
    assert_eq!(minimums(&network), [5, 5].map(mbps));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn the_search_from_both_ends_finds_the_path_of_a_plain_search(
        links in prop::collection::vec((0..16_u32, 0..16_u32), 10..40),
        broken: u64,
    ) {
        let topology = topology(16, links);
        let usable = |link: LinkId| (broken & broken >> 1) >> (link.0 % 63) & 1 == 0;
        for from in topology.switch_ids() {
            let tree = topology.shortest_path_tree(from, usable);
            for to in topology.switch_ids() {
                let before = |&link: &LinkId| tree[topology.link(link).from.index()];
                let mut plain: Vec<_> = std::iter::successors(tree[to.index()], before).collect();
                plain.reverse();
                let plain = Some(plain).filter(|links| !links.is_empty() || from == to);
                prop_assert_eq!(topology.shortest_path(from, to, usable), plain);
            }
        }
    }
}

/// All that can be seen of a network.
fn facts(network: &Network) -> String {
    let link = |link| (network.capacity(link), network.is_up(link), network.reserved(link));
    let links: Vec<_> = network.topology().link_ids().map(link).collect();
    format!("{:?} {links:?}", network.flows().collect::<Vec<_>>())
}

/// A ring so long that the way round it is over the limit on hops for some flows.
const RING: u32 = MAX_HOPS as u32 + 4;

fn change_on_ring() -> impl Strategy<Value = Change> {
    let name = || (0..6).prop_map(|n| format!("f{n}"));
    let link = || (0..8_u32).prop_map(LinkId);
    prop_oneof![
        (name(), 0..3_u32, 3..6_u32, 0..6_u64).prop_map(|(name, from, to, min)| {
            let contract = Contract { min: mbps(min), ..Contract::default() };
            let (from, to) = (Some(from.to_string()), Some(to.to_string()));
            Change::Add(FlowSpec { name, from, to, contract, ..FlowSpec::default() })
        }),
        (name(), 0..6_u64).prop_map(|(name, min)| {
            Change::Set(FlowUpdate { name, min: Some(mbps(min)), ..FlowUpdate::default() })
        }),
        name().prop_map(Change::Remove),
        (link(), 1..12_u64).prop_map(|(link, n)| Change::Capacity { link, capacity: mbps(n) }),
        (link(), any::<bool>()).prop_map(|(link, up)| Change::LinkState { link, up }),
    ]
}

fn ring_after(changes: &[Change]) -> Network {
    let ring = topology(RING, (0..RING).map(|n| (n, (n + 1) % RING)));
    let mut network = Scenario::new(ring, Vec::new()).empty_network();
    changes.iter().for_each(|change| _ = network.apply(Duration::ZERO, change));
    network
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(2), ..ProptestConfig::default() })]

    #[test]
    fn a_roll_back_leaves_no_trace(changes in prop::collection::vec(change_on_ring(), 30)) {
        let (kept, undone) = changes.split_at(20);
        let mut network = ring_after(kept);
        let (before, savepoint) = (facts(&network), network.savepoint());
        undone.iter().for_each(|change| _ = network.apply(Duration::ZERO, change));
        network.roll_back(savepoint);
        prop_assert_eq!(facts(&network), before);
    }

    #[test]
    fn whatever_was_admitted_is_restored_as_it_was(
        changes in prop::collection::vec(change_on_ring(), 30),
    ) {
        let (network, mut restored) = (ring_after(&changes), ring_after(&[]));
        for link in network.topology().link_ids() {
            apply(&mut restored, Change::Capacity { link, capacity: network.capacity(link) })?;
            apply(&mut restored, Change::LinkState { link, up: network.is_up(link) })?;
        }
        for flow in network.flows() {
            restored.restore(flow.since, &flow.spec)?;
        }
        prop_assert_eq!(facts(&restored), facts(&network));
    }
}
