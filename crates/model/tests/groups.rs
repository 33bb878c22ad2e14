//! Groups and lending: admission, files and timelines.

use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tidemark_model::{
    Change, Contract, Edit, Event, FlowSpec, FlowUpdate, GroupSpec, GroupUpdate, LinkId, Network,
    Rate, Scenario, SharingUpdate, Step,
};

const LINE: &str = "link = [
    { between = ['a', 'b'], capacity = '10Mbps' },
    { between = ['b', 'c'], capacity = '10Mbps' },
]\n";

fn mbps(count: u64) -> Rate {
    Rate::from_bps(count * 1_000_000)
}

fn parse(text: &str) -> Scenario {
    Scenario::parse(&format!("{LINE}{text}")).unwrap()
}

fn network(text: &str) -> Network {
    parse(text).network_at(Duration::MAX).unwrap()
}

#[test]
fn a_group_reserves_the_larger_of_its_minimum_and_its_members_on_the_links_that_they_cross() {
    let network = network(
        "group = [{ name = 'red', min = '6Mbps' }]
        flow = [
            { name = 'far', group = 'red', path = ['a', 'b', 'c'], min = '3Mbps' },
            { name = 'near', group = 'red', path = ['a', 'b'], min = '5Mbps' },
        ]",
    );
    let reserved: Vec<Rate> =
        network.topology().link_ids().map(|id| network.reserved(id)).collect();
    assert_eq!(reserved, [8, 0, 6, 0].map(mbps));
}

#[test]
fn a_lent_minimum_is_still_reserved() {
    let network = network(
        "group = [{ name = 'inner', group = 'outer' }, { name = 'outer', lend = true }]
        flow = [
            { name = 'own', path = ['a', 'b'], min = '3Mbps', demand = '1Mbps', lend = true },
            { name = 'member', path = ['a', 'b'], min = '3Mbps', demand = '0bps', group = 'inner' },
            { name = 'keeper', path = ['a', 'b'], min = '3Mbps', demand = '1Mbps' },
        ]",
    );
    let wanted: Vec<Rate> = network.flows().map(|flow| network.wanted(flow).min).collect();
    assert_eq!((wanted, network.reserved(LinkId(0))), ([1, 0, 3].map(mbps).into(), mbps(9)));
}

#[test]
fn a_bad_file_is_refused_with_the_cause_and_its_line() {
    let flow = "flow = [{ name = 'f', path = ['a', 'b'], group = 'x', min = '2Mbps' }]";
    let cases = [
        (
            "group = [{ name = 'x', group = 'y' },\n{ name = 'y', group = 'x' }]",
            1,
            "cycle, but x is in y is in x",
        ),
        ("group = [{ name = 'x', group = 'x' }]", 1, "cycle"),
        (
            "group = [{ name = 'x', group = 'y' },\n{ name = 'y', group = 'z' }]",
            2,
            "no group called z",
        ),
        (&format!("group = [{{ name = 'xx' }}]\n{flow}"), 2, "no group called x; did you mean xx?"),
        ("group = [{ name = 'x' },\n{ name = 'x' }]", 2, "already a group called x"),
        ("group = [{ name = 'none' }]", 1, "cannot be called none"),
        ("group = [{ name = 'x', min = '2Mbps', peak = '1Mbps' }]", 1, "above its peak"),
        (
            &format!("group = [{{ name = 'x', min = '10Mbps' }}]\n{flow}"),
            2,
            "group x would overbook link a -> b",
        ),
        (
            &format!("group = [{{ name = 'x', peak = '1Mbps' }}]\n{flow}"),
            2,
            "sum to 2Mbps, which is above its peak",
        ),
        (
            &format!("group = [{{ name = 'x', stop = '1s' }}]\n{flow}"),
            1,
            "at 1s, group x still has members (f)",
        ),
        (
            "group = [{ name = '1' }, { name = '2', group = '1' }, { name = '3', group = '2' },
            { name = '5', group = '4' },\n{ name = '4', group = '3' }]",
            2,
            "5 deep, and the limit is 4",
        ),
        (
            "group = [{ name = 'x' }, { name = 'y', group = 'x' }]
            event = [{ at = '1s', group = 'x', parent = 'y' }]",
            2,
            "cycle, as they would if x is in y is in x",
        ),
        ("event = [{ at = '1s', group = 'x', demand = '1Mbps' }]", 1, "not demand"),
        (
            "group = [{ name = 'x' }]\nflow = [{ name = 'f', path = ['a'], group = 'x' }]",
            2,
            "crosses no link",
        ),
    ];
    for (text, line, cause) in cases {
        let error = Scenario::parse(&format!("{LINE}{text}")).unwrap_err();
        assert!(error.message.contains(cause), "{error} should say {cause}");
        assert_eq!(error.line, Some(LINE.lines().count() + line), "{error}");
    }
}

const LIVELY: &str = "group = [
    { name = 'web', group = 'shop', min = '2Mbps', start = '1s' },
    { name = 'shop', peak = '8Mbps', weight = 2, lend = true },
    { name = 'old', stop = '2s' },
]
flow = [
    { name = 'f', path = ['a', 'b'], group = 'old' },
    { name = 'g', path = ['b', 'c'], group = 'web', start = '1s', stop = '2s' },
    { name = 'g', path = ['b', 'c'], lend = true, start = '3s' },
]
event = [
    { at = '1s', flow = 'f', weight = 3 },
    { at = '2s', flow = 'f', group = 'web', min = '1Mbps' },
    { at = '4s', group = 'web', parent = 'none', peak = '3Mbps' },
]";

#[test]
fn groups_come_change_and_go_on_the_timeline() {
    let scenario = parse(LIVELY);
    assert_eq!(scenario.last_change(), Duration::from_secs(4));
    let lineage = |flow: &str, seconds| {
        let network = scenario.network_at(Duration::from_secs(seconds)).unwrap();
        let names = network.groups_above(network.sharing(flow)).map(|group| group.name());
        (names.collect::<Vec<_>>().join(" in "), network.lends(flow))
    };
    assert_eq!(lineage("f", 1), ("old".into(), false));
    assert_eq!(lineage("f", 2), ("web in shop".into(), true));
    assert_eq!(lineage("f", 4), ("web".into(), false));
    assert_eq!(lineage("g", 3), (String::new(), true));
}

#[test]
fn a_scenario_with_groups_is_written_and_scaled_whole() {
    let scenario = parse(LIVELY);
    assert_eq!(Scenario::parse(&scenario.to_toml()).unwrap(), scenario);
    let network = scenario.scaled(2.0).stretched(0.5).network_at(Duration::from_secs(2)).unwrap();
    let Contract { min, peak, .. } = network.group("web").unwrap().spec.contract;
    assert_eq!((min, peak), (mbps(4), Some(mbps(6))));
}

#[test]
fn a_stored_step_reads_as_an_event_and_a_plain_event_is_stored_as_a_step() {
    let step = Step { at: Duration::from_secs(1), change: Change::Remove("f".into()) };
    let text = serde_json::to_string(&step).unwrap();
    assert_eq!(serde_json::to_string(&Event::from(step.clone())).unwrap(), text);
    assert_eq!(serde_json::from_str::<Event>(&text).unwrap(), step.into());
    let timeline: Vec<Event> = parse(LIVELY).timeline().collect();
    let text = serde_json::to_string(&timeline).unwrap();
    assert_eq!(serde_json::from_str::<Vec<Event>>(&text).unwrap(), timeline);
}

fn any_edit() -> impl Strategy<Value = Edit> {
    let flow = || (0..6).prop_map(|n| format!("f{n}"));
    let group = || (0..5).prop_map(|n| format!("g{n}"));
    let rate = || (0..6_u64).prop_map(mbps);
    let sharing = || {
        let group = prop::option::of(prop_oneof![4 => group(), 1 => Just("none".to_owned())]);
        (group, any::<Option<bool>>()).prop_map(|(group, lend)| {
            let mut sharing = SharingUpdate::default();
            (sharing.group, sharing.lend) = (group, lend);
            sharing
        })
    };
    prop_oneof![
        3 => (flow(), 0..3_usize, rate(), sharing()).prop_map(|(name, path, min, sharing)| {
            let path = ["ab", "bc", "abc"][path].chars().map(String::from).collect();
            let contract = Contract { min, ..Contract::default() };
            let spec = FlowSpec { name, path, contract, ..FlowSpec::default() };
            Edit::add_flow(spec, sharing.applied_to(&Default::default()))
        }),
        2 => (flow(), prop::option::of(rate()), sharing()).prop_map(|(name, min, sharing)| {
            Edit::set_flow(FlowUpdate { name, min, ..FlowUpdate::default() }, sharing)
        }),
        1 => flow().prop_map(|name| Change::Remove(name).into()),
        3 => (group(), rate()).prop_map(|(name, min)| {
            Edit::AddGroup(GroupSpec::new(name, Contract { min, ..Contract::default() }))
        }),
        3 => (group(), prop::option::of(rate()), 3..12_u64, sharing()).prop_map(|(name, min, peak, sharing)| {
            let mut update = GroupUpdate::new(name);
            (update.min, update.peak, update.sharing) = (min, Some(mbps(peak)), sharing);
            Edit::SetGroup(update)
        }),
        1 => group().prop_map(Edit::RemoveGroup),
        1 => (2..14_u64).prop_map(|n| Change::Capacity { link: LinkId(0), capacity: mbps(n) }.into()),
        1 => any::<bool>().prop_map(|up| Change::LinkState { link: LinkId(2), up }.into()),
    ]
}

/// What the members of `group` claim on `link`, or with `None` in all. `None` if nothing does.
fn claimed(network: &Network, group: Option<&str>, link: Option<LinkId>) -> Option<Rate> {
    let flows = network.flows().filter(|flow| {
        network.sharing(flow.name()).group.as_deref() == group
            && link.is_none_or(|link| !flow.down && flow.route.links.contains(&link))
    });
    let groups = network.groups().filter(|inner| inner.parent() == group).filter_map(|inner| {
        let members = claimed(network, Some(inner.name()), link);
        members.or(link.is_none().then_some(Rate::ZERO)).map(|sum| sum.max(inner.spec.contract.min))
    });
    flows.map(|flow| flow.spec.contract.min).chain(groups).reduce(|sum, claim| sum + claim)
}

/// All that can be seen of a network.
fn facts(network: &Network) -> String {
    let flows: Vec<_> = network.flows().map(|flow| (flow, network.sharing(flow.name()))).collect();
    let reserved: Vec<_> = network.topology().link_ids().map(|id| network.reserved(id)).collect();
    format!("{flows:?} {:?} {reserved:?}", network.groups().collect::<Vec<_>>())
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 100, rng_seed: RngSeed::Fixed(3), ..ProptestConfig::default() })]

    #[test]
    fn the_books_are_right_after_every_edit_and_a_refusal_changes_nothing(
        edits in prop::collection::vec(any_edit(), 50),
    ) {
        let mut network = network("");
        for edit in &edits {
            let (before, reserved) = (facts(&network), network.reserved(LinkId(0)));
            if network.edit(Duration::ZERO, edit).is_err() {
                prop_assert_eq!(facts(&network), before);
            }
            for link in network.topology().link_ids() {
                let claimed = claimed(&network, None, Some(link)).unwrap_or_default();
                prop_assert_eq!(network.reserved(link), claimed);
            }
            let now = network.reserved(LinkId(0));
            let is_failure = matches!(edit, Edit::Plain(Change::LinkState { .. }));
            prop_assert!(now <= reserved || now < network.capacity(LinkId(0)) || is_failure);
            for group in network.groups() {
                prop_assert!(claimed(&network, Some(group.name()), None) <= Some(group.terms.peak));
            }
        }
    }

    #[test]
    fn a_roll_back_leaves_no_trace_of_groups(edits in prop::collection::vec(any_edit(), 50)) {
        let (mut network, (kept, undone)) = (network(""), edits.split_at(30));
        kept.iter().for_each(|edit| _ = network.edit(Duration::ZERO, edit));
        let (before, savepoint) = (facts(&network), network.savepoint());
        undone.iter().for_each(|edit| _ = network.edit(Duration::ZERO, edit));
        network.roll_back(savepoint);
        prop_assert_eq!(facts(&network), before);
    }

    #[test]
    fn a_timeline_comes_back_as_it_was_given(edits in prop::collection::vec(any_edit(), 30)) {
        let at = |index: u64| Duration::from_secs(index / 7);
        let events: Vec<Event> = (0..).zip(edits).map(|(n, edit)| Event::new(at(n), edit)).collect();
        let mut scenario = parse("");
        scenario.set_timeline(events.clone());
        prop_assert_eq!(scenario.timeline().collect::<Vec<_>>(), events);
    }
}
