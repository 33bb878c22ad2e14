//! One kind of fault at a time.

use std::cell::Cell;
use std::rc::Rc;

use tidemark_core::{Error, HostId};
use tidemark_model::{Change, Contract, FlowSpec, FlowUpdate, LinkId, Rate, SwitchId, Weight};
use tidemark_proto::p4::v1::entity::Entity;
use tidemark_proto::p4::v1::{self as p4, table_action};

use crate::agent::Sent;
use crate::histories::assert_all_agree;
use crate::ms;
use crate::world::World;

const PAIR: &str = "
    link = [{between = ['a', 'b'], capacity = '10Mbps', delay = '1ms'}]
    flow = [{name = 'old', path = ['a', 'b'], min = '4Mbps', peak = '6Mbps'}]";
/// A weight that the switches of these tests refuse.
const BAD_WEIGHT: f64 = 7.0;

fn started(scenario: &str) -> World {
    let mut world = World::new(scenario, 1);
    world.start_controller();
    world.run_for(ms(200));
    world
}

fn add(name: &str, weight: f64) -> Change {
    let contract = Contract { weight: Weight::try_from(weight).unwrap(), ..Contract::default() };
    let path = vec!["a".into(), "b".into()];
    Change::Add(FlowSpec { name: name.into(), path, contract, ..FlowSpec::default() })
}

fn capacity(mbps: u64) -> Change {
    Change::Capacity { link: LinkId(0), capacity: Rate::from_bps(mbps * 1_000_000) }
}

fn has_bad_weight(update: &p4::Update) -> bool {
    let Some(Entity::TableEntry(entry)) = &update.entity.as_ref().unwrap().entity else {
        return false;
    };
    let Some(table_action::Type::Action(action)) =
        entry.action.as_ref().and_then(|it| it.r#type.as_ref())
    else {
        return false;
    };
    let bad = tidemark_proto::bytestring::encode((BAD_WEIGHT * 1e6) as u128);
    action.params.iter().any(|param| param.value == bad)
}

fn names(world: &World) -> Vec<&str> {
    world.disk.flows.keys().map(String::as_str).collect()
}

#[test]
fn a_refused_write_fails_only_its_own_request() {
    let mut world = started(PAIR);
    world.trouble.refuses =
        Box::new(|switch, update| switch == SwitchId(1) && has_bad_weight(update));
    let tickets = [("w", 1.0), ("x", 1.0), ("y", BAD_WEIGHT), ("z", 1.0)]
        .map(|(name, weight)| world.request(vec![add(name, weight)]));
    world.run_for(ms(1500));
    assert_eq!(tickets.map(|ticket| world.replies[&ticket].is_ok()), [true, true, false, true]);
    let message = world.replies[&tickets[2]].clone().unwrap_err().to_string();
    assert!(message.starts_with("switch b: cannot insert flows[flow="), "{message}");
    assert_eq!(names(&world), ["old", "w", "x", "z"]);
    assert_all_agree(&world);
}

#[test]
fn a_refusal_undoes_a_set_a_removal_and_a_capacity_too() {
    let mut world = started(PAIR);
    world.request(vec![add("other", 1.0)]);
    world.run_for(ms(100));
    let before = world.disk.clone();
    world.trouble.refuses =
        Box::new(|switch, update| switch == SwitchId(1) && has_bad_weight(update));
    let weight = Some(Weight::try_from(BAD_WEIGHT).unwrap());
    let set = Change::Set(FlowUpdate { name: "old".into(), weight, ..FlowUpdate::default() });
    let ticket = world.request(vec![Change::Remove("other".into()), capacity(20), set]);
    world.run_for(ms(1500));
    assert!(matches!(world.replies[&ticket], Err(Error::SwitchRefused { .. })));
    assert_eq!(world.disk, before);
    assert_all_agree(&world);
}

#[test]
fn a_capacity_cannot_overtake_one_that_waits_for_table_writes() {
    let mut world = started(PAIR);
    world.trouble.slowness = ms(200);
    // The first shrinks a minimum, and so needs the switches. Without it, the second would not.
    let tickets = [2, 2, 8].map(|mbps| world.request(vec![capacity(mbps)]));
    world.run_for(ms(3000));
    assert!(tickets.iter().all(|ticket| world.replies[ticket].is_ok()));
    assert_eq!(world.disk.links[&LinkId(0)].capacity.bps(), 8_000_000);
    assert_all_agree(&world);
}

#[test]
fn what_a_returning_switch_refuses_is_shown_and_offered_again() {
    let mut world = started(PAIR);
    world.request(vec![add("heavy", BAD_WEIGHT)]);
    world.run_for(ms(100));
    world.trouble.refuses = Box::new(|_, update| has_bad_weight(update));
    world.lose_switch(SwitchId(1), true);
    world.run_for(ms(1500));
    let warnings = world.controller.as_ref().unwrap().board.status().warnings;
    assert!(warnings[0].starts_with("switch b: cannot insert"), "{warnings:?}");
    world.trouble.refuses = Box::new(|_, _| false);
    world.run_for(ms(2500));
    assert_all_agree(&world);
}

#[test]
fn an_agent_that_takes_no_orders_is_owed_no_more_than_its_flows() {
    let mut world = started(PAIR);
    let host =
        (0..).map(HostId).find(|&it| world.options.layout.host(it).name == "a-host").unwrap();
    // What is sent now never arrives, though the connection stands.
    world.request(vec![add("kept", 1.0)]);
    while world.orders_sent[&host].0 < 2 {
        world.run_for(ms(1) / 10);
    }
    world.agents[host.index()].session += 1;
    for _ in 0..200 {
        world.request(vec![add("brief", 1.0)]);
        world.request(vec![Change::Remove("brief".into())]);
        world.run_for(ms(5));
    }
    world.run_for(ms(300));
    assert_eq!(world.orders_sent[&host].0, 2);
    world.resume_agent(host);
    assert_eq!(world.orders_sent[&host].1, 1, "flows that came and went left no orders");
}

#[test]
fn the_rm_meter_follows_a_raised_peak_and_a_raised_capacity() {
    let slow_peak = PAIR.replace("'10Mbps'", "'1Gbps'");
    let peak = Change::Set(FlowUpdate {
        name: "old".into(),
        peak: Some(Rate::MAX),
        ..FlowUpdate::default()
    });
    for (scenario, change) in
        [(slow_peak, peak), (PAIR.replace(", peak = '6Mbps'", ""), capacity(1000))]
    {
        let mut world = started(&scenario);
        world.request(vec![change]);
        world.run_for(ms(100));
        // At 1 Gbit/s a source sends 2,000 a second. The destination turns round those that pass.
        let (turned, flow) = (Rc::new(Cell::new(0)), world.disk.flows["old"].id.unwrap());
        let count = turned.clone();
        world.trouble.censor = Box::new(move |_, _, sent| {
            count.set(count.get() + u32::from(matches!(sent, Sent::Rm(rm) if rm.is_backward())));
            true
        });
        let flow = tidemark_protocols::wire::FlowId(flow);
        for _ in 0..2000 {
            let rm = tidemark_protocols::wire::Rm {
                protocol: 1,
                flow,
                er: Rate::MAX,
                ..Default::default()
            };
            world.send([HostId(0), HostId(1)], flow, &Sent::Rm(rm));
            world.run_for(ms(1) / 2);
        }
        assert!(turned.get() >= 2000, "only {} passed", turned.get());
    }
}

#[test]
fn the_limit_on_flows_is_for_each_switch() {
    let chain = "defaults = {capacity = '10Mbps'}\nlink = [{between = ['a', 'b']}, {between = ['b', 'c']}, {between = ['c', 'd']}]";
    let mut world = World::new(chain, 1);
    world.setup.slots.count = 2;
    world.start_controller();
    world.run_for(ms(200));
    let far = |name: &str| {
        Change::Add(FlowSpec {
            name: name.into(),
            path: vec!["c".into(), "d".into()],
            ..FlowSpec::default()
        })
    };
    let tickets = [
        vec![add("w", 1.0), add("x", 1.0), far("y"), far("z")],
        vec![add("third", 1.0)],
        // A flow on its way out makes room at once.
        vec![Change::Remove("w".into()), add("third", 1.0)],
    ]
    .map(|changes| {
        let ticket = world.request(changes);
        world.run_for(ms(50));
        ticket
    });
    let full = Err(Error::SwitchFull { switch: "a".into(), limit: 2 });
    assert_eq!(tickets.map(|ticket| world.replies[&ticket].clone()), [Ok(()), full, Ok(())]);
    world.run_for(ms(500));
    assert_all_agree(&world);
}

#[test]
fn a_state_with_a_flow_whose_way_round_is_too_long_opens_again() {
    let link = |n: usize| format!("{{between = ['n{n}', 'n{}']}}", (n + 1) % 35);
    let links = Vec::from_iter((0..35).map(link)).join(", ");
    let flow = "flow = [{name = 'f', from = 'n0', to = 'n1'}]";
    let mut world =
        started(&format!("defaults = {{capacity = '10Mbps'}}\nlink = [{links}]\n{flow}"));
    for up in [false, true] {
        world.request(vec![Change::LinkState { link: LinkId(0), up }]);
        world.run_for(ms(50));
        world.start_controller();
        world.run_for(ms(250));
        let sources = Vec::from_iter(world.agents.iter().flat_map(|agent| agent.sources()));
        assert_eq!(sources, Vec::from_iter(up.then_some(("f", Rate::from_bps(10_000_000)))));
    }
}
