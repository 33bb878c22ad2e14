//! Seeded histories of concurrent requests amid faults, and what must hold after each.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Duration;

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;
use tidemark_core::{Error, HostId, Ticket};
use tidemark_model::{
    Change, Contract, Edit, FlowSpec, FlowUpdate, GroupSpec, GroupUpdate, LinkId, Network, Rate,
    Sharing, SharingUpdate, SwitchId, Traffic, Weight,
};
use tidemark_proto::bytestring;
use tidemark_proto::p4::v1::field_match::FieldMatchType;
use tidemark_proto::p4::v1::table_action;

use crate::ms;
use crate::world::{Trouble, World};

const TRIANGLE: &str = "
    defaults = {capacity = '10Mbps', delay = '1ms'}
    link = [{between = ['a', 'b']}, {between = ['b', 'c']}, {between = ['a', 'c']}]
    flow = [{name = 'first', path = ['a', 'b', 'c'], min = '1Mbps'}]";
const GROUPS: &str = "group = [{name = 'red', min = '2Mbps'}, {name = 'blue', group = 'red'}]";
const REQUESTS: usize = 12;

fn random_change(rng: &mut Pcg64Mcg, request: usize) -> Change {
    let mbps =
        |rng: &mut Pcg64Mcg, range: Range<u64>| Rate::from_bps(rng.random_range(range) * 1_000_000);
    let (name, link) = (format!("f{}", rng.random_range(0..4)), LinkId(rng.random_range(0..6)));
    // The weight tells which request a contract came from.
    let weight = Weight::try_from(1.0 + request as f64 / 16.0).unwrap();
    match rng.random_range(0..10) {
        0..4 => {
            let from = rng.random_range(0..3);
            let [from, to] = [from, (from + rng.random_range(1..3)) % 3]
                .map(|end| ["a", "b", "c"][end].to_owned());
            let peak = rng.random_bool(0.3).then(|| mbps(rng, 3..6));
            let matched =
                Traffic::Match(format!("tcp:{}", rng.random_range(1..3)).parse().unwrap());
            Change::Add(FlowSpec {
                name,
                path: if rng.random() { vec![from.clone(), to.clone()] } else { Vec::new() },
                from: Some(from),
                to: Some(to),
                contract: Contract { min: mbps(rng, 0..4), peak, weight },
                traffic: if rng.random() { matched } else { Traffic::Test },
                ..FlowSpec::default()
            })
        }
        4..6 => {
            let (min, weight) = (Some(mbps(rng, 0..3)), Some(weight));
            Change::Set(FlowUpdate { name, min, weight, ..FlowUpdate::default() })
        }
        6 => Change::Remove(name),
        7..9 => Change::Capacity { link, capacity: mbps(rng, 2..20) },
        _ => Change::LinkState { link, up: rng.random() },
    }
}

/// Under `gmm`, flows also lend and join the groups of [`GROUPS`], and those change.
fn random_edit(rng: &mut Pcg64Mcg, request: usize, protocol: &str) -> Edit {
    let change = random_change(rng, request);
    if protocol != "gmm" {
        return change.into();
    }
    let mut group = || ["red", "blue", "green", SharingUpdate::NO_GROUP][rng.random_range(0..4)];
    let (name, mut sharing) = (group(), SharingUpdate::default());
    (sharing.group, sharing.lend) = (Some(group().to_owned()), Some(rng.random_bool(0.3)));
    let mbps = Rate::from_bps(rng.random_range(1..9) * 1_000_000);
    match (change, rng.random_range(0..12)) {
        (_, 0) => {
            Edit::AddGroup(GroupSpec::new(name, Contract { min: mbps, ..Contract::default() }))
        }
        (_, 1) => Edit::RemoveGroup(name.to_owned()),
        (_, 2 | 3) => {
            let mut update = GroupUpdate::new(name);
            (update.peak, update.sharing) = (Some(mbps), sharing);
            Edit::SetGroup(update)
        }
        (Change::Add(spec), 4..10) => Edit::add_flow(spec, sharing.applied_to(&Sharing::PLAIN)),
        (Change::Set(update), 4..10) => Edit::set_flow(update, sharing),
        (change, _) => change.into(),
    }
}

fn random_fault(world: &mut World) {
    let (restarts, hosts) = (world.rng.random(), world.agents.len() as u32);
    let (switch, host) =
        (SwitchId(world.rng.random_range(0..3)), HostId(world.rng.random_range(0..hosts)));
    match world.rng.random_range(0..3) {
        0 => world.start_controller(),
        1 => world.lose_switch(switch, restarts),
        _ => world.lose_agent(host, restarts),
    }
}

/// A network's contracts and links.
fn facts(network: &Network) -> String {
    let flows: BTreeMap<_, _> = network
        .flows()
        .map(|flow| (flow.name(), (&flow.spec, network.sharing(flow.name()))))
        .collect();
    let groups: BTreeMap<_, _> = network.groups().map(|it| (it.name(), &it.spec)).collect();
    let links = network.topology().link_ids().map(|it| (network.capacity(it), network.is_up(it)));
    format!("{flows:?} {groups:?} {:?}", links.collect::<Vec<_>>())
}

/// The network that the disk holds.
fn stored(world: &World) -> Network {
    let mut network = Network::new(world.setup.topology.clone(), world.options.scenario.policy);
    for (&link, state) in &world.disk.links {
        network
            .apply(Duration::ZERO, &Change::Capacity { link, capacity: state.capacity })
            .unwrap();
        network.apply(Duration::ZERO, &Change::LinkState { link, up: state.up }).unwrap();
    }
    for group in world.disk.groups_in_order() {
        network.edit(Duration::ZERO, &Edit::AddGroup(group.spec.clone())).unwrap();
    }
    for flow in world.disk.flows.values() {
        network.restore_sharing(flow.since, &flow.spec, &flow.sharing).unwrap();
    }
    network
}

/// Whether `wanted` follows from `network` by all of each acknowledged request, none of each refused
/// one, and all or none of each that has no certain answer, in the order in which they were made.
fn explains(network: &Network, requests: &[(Vec<Edit>, Option<bool>)], wanted: &str) -> bool {
    let Some(((changes, took_effect), later)) = requests.split_first() else {
        return facts(network) == wanted;
    };
    let mut after = network.clone();
    let fits = changes.iter().all(|change| after.edit(Duration::ZERO, change).is_ok());
    (*took_effect != Some(false) && fits && explains(&after, later, wanted))
        || (*took_effect != Some(true) && explains(network, later, wanted))
}

/// The flows in a switch's table: each one's id, and its minimum, peak and weight.
fn held(world: &World, switch: SwitchId) -> BTreeMap<u32, Vec<u64>> {
    let info = &world.options.pipeline.p4info;
    let admitted =
        info.actions.iter().find(|it| it.preamble.as_ref().unwrap().name == "admitted").unwrap();
    let number = |bytes: &[u8]| bytestring::decode(bytes).unwrap_or_default() as u64;
    let entries = world.switches[switch.index()].entries(world.dialect.table_ids().take(1));
    let flow = |entry: tidemark_proto::p4::v1::TableEntry| {
        let (Some(FieldMatchType::Exact(id)), Some(table_action::Type::Action(action))) =
            (&entry.r#match[0].field_match_type, &entry.action.as_ref().unwrap().r#type)
        else {
            panic!("{entry:?} is no flow");
        };
        let param = |name: &str| {
            let id = admitted.params.iter().find(|param| param.name == name).unwrap().id;
            number(&action.params.iter().find(|param| param.param_id == id).unwrap().value)
        };
        (number(&id.value) as u32, ["min", "peak", "weight"].map(param).to_vec())
    };
    entries.into_iter().map(flow).collect()
}

/// The store, the core, the switches, the links, the agents and the listing say the same, and the
/// rates are fair.
#[track_caller]
pub fn assert_all_agree(world: &World) {
    let (network, controller) = (stored(world), world.controller.as_ref().unwrap());
    assert_eq!(facts(controller.core.network()), facts(&network));
    let (topology, up) =
        (network.topology(), Vec::from_iter(network.flows().filter(|it| !it.down)));
    let id = |flow: &tidemark_model::Flow| world.disk.flows[flow.name()].id.unwrap();

    for switch in topology.switch_ids() {
        let crosses = |flow: &&&tidemark_model::Flow| {
            flow.route.last == switch
                || flow.route.links.iter().any(|&it| topology.link(it).from == switch)
        };
        let wanted = up.iter().filter(crosses).map(|flow| {
            let min = if network.lends(flow.name()) { 0 } else { flow.terms.min.bps() };
            (id(flow), vec![min, flow.terms.peak.bps(), flow.terms.weight.millionths()])
        });
        assert_eq!(held(world, switch), wanted.collect(), "the flows of {switch:?}");
    }
    // All the other tables too are as a new controller would write them into new switches.
    let mut fresh =
        World::running(world.options.pipeline.clone(), world.options.scenario.clone(), 0);
    (fresh.now, fresh.disk) = (world.now, world.disk.clone());
    fresh.setup.protocol = tidemark_protocols::Protocol::named("gmm").unwrap();
    fresh.trouble.censor = Box::new(|_, _, _| false);
    fresh.agents.clear();
    fresh.start_controller();
    fresh.run_for(ms(10));
    for (old, new) in world.switches.iter().zip(&fresh.switches) {
        let rows = |switch: &crate::switch::Switch| {
            BTreeSet::from_iter(
                switch.entries(world.dialect.table_ids()).iter().map(|it| format!("{it:?}")),
            )
        };
        let (old, new) = (rows(old), rows(new));
        assert!(old == new, "only one has {:?}", Vec::from_iter(old.symmetric_difference(&new)));
    }

    for link in topology.link_ids() {
        let known = BTreeSet::from_iter(controller.core.marks(link).map(|(flow, _)| flow.0));
        let crossing = up.iter().filter(|flow| flow.route.links.contains(&link));
        assert_eq!(known, crossing.map(|flow| id(flow)).collect(), "the flows of {link:?}");
    }

    let listed = controller.board.list_flows(world.now, |_, _| None);
    let listed = listed.flows.iter().map(|it| {
        (
            &*it.name,
            (it.min_bps, it.weight, it.state() == tidemark_proto::control::v1::FlowState::Active),
        )
    });
    let wanted = network.flows().map(|it| {
        (it.name(), (it.spec.contract.min.bps(), it.spec.contract.weight.into(), !it.down))
    });
    assert_eq!(BTreeMap::from_iter(listed), BTreeMap::from_iter(wanted));
    let status = controller.board.status();
    let capacities = topology.link_ids().map(|link| network.capacity(link).bps());
    assert!(status.links.iter().map(|link| link.capacity_bps).eq(capacities));
    assert!(
        !status.warnings.iter().any(|warning| warning.starts_with("switch")),
        "{:?}",
        status.warnings
    );

    let fair = tidemark_solver::solve(&network, Duration::ZERO);
    let allowed = BTreeMap::from_iter(world.agents.iter().flat_map(|agent| agent.sources()));
    assert_eq!(world.agents.iter().map(|agent| agent.flows.len()).sum::<usize>(), 2 * up.len());
    for flow in up {
        let (rate, fair) = (allowed[flow.name()].bps(), fair.rate(flow.name()).unwrap().bps());
        assert!(
            rate.abs_diff(fair) <= fair / 10_000 + 1,
            "{} has {rate} bit/s, not {fair}",
            flow.name()
        );
    }
}

/// Returns how each request ended.
fn check_history(seed: u64) -> Vec<Option<Result<(), Error>>> {
    let protocol = ["gmm", "gmm", "b-neck", "mr-asap"][seed as usize % 4];
    let groups = if protocol == "gmm" { GROUPS } else { "" };
    let mut world = World::new(&format!("protocol = '{protocol}'\n{groups}\n{TRIANGLE}"), seed);
    world.start_controller();
    world.run_for(ms(150));
    let before = stored(&world);

    let mut rng = Pcg64Mcg::seed_from_u64(!seed);
    let (refusals, mut luck) = ([0.0, 0.02, 0.15][rng.random_range(0..3)], rng.clone());
    world.trouble = Trouble {
        slowness: ms([2, 20, 100][rng.random_range(0..3)]),
        refuses: Box::new(move |_, _| luck.random_bool(refusals)),
        disk_failures: [0.0, 0.0, 0.1][rng.random_range(0..3)],
        ..Trouble::default()
    };
    let (mut requests, faults) =
        (Vec::<(Ticket, Vec<Edit>)>::new(), [0.0, 0.1, 0.3][rng.random_range(0..3)]);
    while requests.len() < REQUESTS {
        // Half of the requests come at once with another client's.
        let pause = world.trouble.slowness.mul_f64(rng.random_range(-3.0..3.0_f64).max(0.0));
        world.run_for(pause);
        if rng.random_bool(faults) {
            random_fault(&mut world);
        } else {
            let count = [1, 1, 1, 2, 3][rng.random_range(0..5)];
            let changes =
                Vec::from_iter((0..count).map(|_| random_edit(&mut rng, requests.len(), protocol)));
            requests.push((world.request(changes.clone()), changes));
        }
    }
    world.run_for(world.trouble.slowness * 10);
    world.trouble = Trouble::default();
    world.run_for(ms(3500));

    let outcomes =
        Vec::from_iter(requests.iter().map(|(ticket, _)| world.replies.get(ticket).cloned()));
    let certain = |outcome: &Option<Result<(), Error>>| match outcome {
        None | Some(Err(Error::Store(_))) => None,
        Some(outcome) => Some(outcome.is_ok()),
    };
    let history = Vec::from_iter(
        requests.into_iter().zip(&outcomes).map(|((_, it), end)| (it, certain(end))),
    );
    let wanted = facts(&stored(&world));
    assert!(explains(&before, &history, &wanted), "{history:#?} cannot lead to {wanted}");
    assert_all_agree(&world);
    outcomes
}

fn check_histories(seeds: Range<u64>) {
    let (mut ends, mut failed) = (BTreeMap::<&str, usize>::new(), Vec::new());
    for seed in seeds {
        let outcomes = std::panic::catch_unwind(|| check_history(seed));
        for outcome in outcomes.inspect_err(|_| failed.push(seed)).unwrap_or_default() {
            let end = match outcome {
                Some(Ok(())) => "acknowledged",
                Some(Err(Error::SwitchRefused { .. })) => "refused by a switch",
                Some(Err(Error::Store(_))) => "failed on the disk",
                Some(Err(_)) => "not admitted",
                None => "unanswered",
            };
            *ends.entry(end).or_default() += 1;
        }
    }
    println!("{ends:?}");
    assert!(failed.is_empty(), "the seeds {failed:?} fail");
    assert_eq!(ends.len(), 5, "some kind of end never came about");
}

#[test]
fn a_request_takes_full_effect_or_none_and_every_part_agrees() {
    check_histories(0..24);
}

#[test]
fn a_flow_that_is_first_heard_while_a_restarted_switch_is_loaded_is_counted() {
    check_history(400);
}

#[test]
fn a_row_that_a_switch_refused_to_change_is_not_left_behind() {
    [5790, 6171, 6559].into_iter().for_each(|seed| _ = check_history(seed));
}

#[test]
fn b_neck_keeps_no_rate_that_was_granted_under_a_refused_request() {
    check_history(7686);
}

#[test]
#[ignore = "takes minutes; run it with --release"]
fn so_it_is_in_ten_thousand_histories() {
    std::thread::scope(|scope| {
        scope.spawn(|| check_histories(0..5000));
        check_histories(5000..10_000);
    });
}
