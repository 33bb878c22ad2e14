//! A program written against the first release. It builds and takes apart every type whose fields
//! or variants are all public, so it stops compiling if one of them gains or loses any.

use std::time::Duration;

use tidemark_model::{
    Attachment, Change, Contract, Flow, FlowSpec, FlowTrace, FlowUpdate, Host, Level, Link, LinkId,
    LinkTrace, Policy, PortMatch, Rate, Route, Scenario, Step, Switch, SwitchAddress, SwitchId,
    Terms, Topology, Trace, Traffic, Transport, Weight,
};

const MBPS: Rate = Rate::from_bps(1_000_000);

fn spec() -> FlowSpec {
    FlowSpec {
        name: "f".into(),
        from: None,
        to: None,
        path: vec!["a".into(), "b".into()],
        contract: Contract { min: MBPS, peak: None, weight: Weight::ONE },
        demand: None,
        traffic: Traffic::Match(PortMatch { transport: Transport::Tcp, port: 80 }),
    }
}

fn steps() -> Vec<Step> {
    let update = FlowUpdate { name: "f".into(), min: None, peak: None, weight: None, demand: None };
    let changes = [
        Change::Add(spec()),
        Change::Set(update),
        Change::Capacity { link: LinkId(0), capacity: MBPS + MBPS },
        Change::LinkState { link: LinkId(0), up: true },
        Change::Remove("f".into()),
    ];
    (0..).zip(changes).map(|(at, change)| Step { at: Duration::from_secs(at), change }).collect()
}

fn scenario() -> Scenario {
    let mut topology = Topology::default();
    let [a, b] = ["a", "b"].map(|name| topology.add_switch(name));
    topology.add_link(a, b, MBPS.scaled(10.0), Duration::ZERO);
    Scenario::new(topology, steps())
}

#[test]
fn an_old_program_builds_a_scenario_and_finds_its_flow() {
    let network = scenario().network_at(Duration::from_secs(3)).unwrap();
    let flow = Flow {
        spec: spec(),
        route: Route { first: SwitchId(0), last: SwitchId(1), links: vec![LinkId(0)] },
        down: false,
        terms: Terms { base: Rate::ZERO, min: MBPS, peak: Rate::MAX, weight: Weight::ONE },
        since: Duration::ZERO,
    };
    assert_eq!(network.flow("f"), Some(&flow));
}

#[test]
fn an_old_program_matches_every_variant() {
    let kind = |step: &Step| match step.change {
        Change::Add(_) => 'a',
        Change::Set(_) => 's',
        Change::Remove(_) => 'r',
        Change::Capacity { link: _, capacity: _ } => 'c',
        Change::LinkState { link: _, up: _ } => 'l',
    };
    assert_eq!(scenario().steps.iter().map(kind).collect::<String>(), "asclr");
    let number = |transport| match transport {
        Transport::Tcp => 6,
        Transport::Udp => 17,
    };
    assert_eq!(number(Transport::Udp), Transport::Udp.number());
    let base = |policy| match policy {
        Policy::Gmm => Rate::ZERO,
        Policy::MinPlusShare => MBPS,
    };
    assert_eq!(Terms::new(spec().contract, Policy::MinPlusShare).base, base(Policy::MinPlusShare));
}

#[test]
fn an_old_program_takes_a_topology_apart() {
    let text = "link = [{ between = ['a', 'b'], capacity = '1Mbps' }]
        host = [{ name = 'h', switch = 'b' }]";
    let topology = Scenario::parse(text).unwrap().topology;
    let (from, to, delay) = (SwitchId(0), SwitchId(1), topology.links()[0].delay);
    assert_eq!(topology.links()[0], Link { from, to, capacity: MBPS, delay, port: None });
    let Switch { name, position, address } = topology.switch(from);
    assert_eq!((&**name, *position), ("a", None));
    assert_ne!(*address, Some(SwitchAddress { grpc: "unix:a".into(), device_id: 1 }));
    let Host { name, switch, attachment: Attachment { ip, port } } = &topology.hosts()[0];
    assert_eq!((&**name, *switch, *ip, *port), ("h", SwitchId(1), None, None));
}

#[test]
fn an_old_program_builds_a_trace() {
    let flow = FlowTrace { name: "f".into(), allowed: Vec::new(), delivered: Vec::new() };
    let level = vec![(Duration::ZERO, Level::ZERO)];
    let link = LinkTrace { link: LinkId(0), level, peak_queue_bytes: 0, dropped: 0 };
    let (flows, links) = (vec![flow], vec![link]);
    let trace = Trace { end: Duration::MAX, steps: steps(), flows, links, control_packets: 0 };
    assert_eq!(trace.steps, scenario().steps);
}

#[test]
fn an_old_program_that_moves_steps_leaves_flows_in_their_groups() {
    let text = "link = [{ between = ['a', 'b'], capacity = '9Mbps' }]
        group = [{ name = 'red' }]
        flow = [{ name = 'r', path = ['a', 'b'], group = 'red' }]";
    let mut scenario = Scenario::parse(text).unwrap();
    scenario.steps[0].at = Duration::from_secs(1);
    scenario.steps.insert(0, Step { at: Duration::ZERO, change: Change::Add(spec()) });
    let network = scenario.network_at(Duration::MAX).unwrap();
    assert_eq!(network.sharing("r").group.as_deref(), Some("red"));
    assert!(network.sharing("f").is_plain());
}
