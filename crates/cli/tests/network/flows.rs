//! Changing a running network.

use std::os::unix::fs::PermissionsExt;

use serde_json::json;
use tidemark_testbed::{Place, eventually, items};

use crate::{THREE_NODE, on, testbed};

on!(add_set_and_rm_each_lead_to_the_new_fair_rates_and_the_capture_shows_it);
fn add_set_and_rm_each_lead_to_the_new_fair_rates_and_the_capture_shows_it(place: Place) {
    let (_turn, mut net) = testbed();
    net.up(place, "peer-to-peer --out out").reaches(&[4.0, 2.5, 3.5]);
    net.ok("flow add new --path sw1,sw2");
    net.reaches(&[4.0, 2.0, 2.0, 2.0]);
    net.ok("flow set new --weight 2");
    net.reaches(&[4.0, 1.5, 1.5, 3.0]);
    net.ok("flow rm s1");
    net.reaches(&[2.5, 2.5, 5.0]);
    // The capture must go on for long enough to show that they stay.
    net.stays_fair(0.001);
    net.down();

    let granted: Vec<u64> = tidemark_testbed::rm_packets(&net.path("out/sw1-host.pcap"))
        .iter()
        .filter(|(_, rm, _)| rm.is_backward())
        .map(|(_, rm, _)| rm.er.bps())
        .collect();
    let mut rest = granted.iter();
    assert!(
        [2_000_000, 3_000_000, 5_000_000].iter().all(|wanted| rest.any(|rate| rate == wanted)),
        "{granted:?}"
    );
    let analysis = net.json("analyze out");
    let mut names: Vec<&str> =
        items(&analysis, "flows").iter().map(|flow| flow["name"].as_str().unwrap()).collect();
    names.sort_unstable();
    assert_eq!(names, ["new", "s2", "s3"]);
}

#[test]
fn a_refused_request_names_its_cause_and_changes_nothing() {
    let (_turn, mut net) = testbed();
    net.up(Place::Embedded, "three-node").reaches(&THREE_NODE);
    net.write("flows.csv", "name,path,min\nfits,\"sw1,sw2\",1Mbps\nbig,\"sw2,sw3\",3Mbps\n");
    let contracts = || {
        net.flows()
            .iter()
            .map(|flow| json!([flow["name"], flow["min_bps"], flow["peak_bps"]]))
            .collect::<Vec<_>>()
    };
    let before = contracts();
    for (line, cause) in [
        ("flow add big --path sw1,sw2,sw3 --min 3Mbps", "sw2 -> sw3, which has 3Mbps"),
        ("flow set s4 --min 8Mbps", "sw2 -> sw3, which has 8Mbps"),
        ("flow add --file flows.csv", "flow big"),
        ("flow add s1 --path sw1,sw2", "already a flow called s1"),
        ("flow add x --path sw1,sw3", "no link joins sw1 and sw3"),
        ("flow add x --path sw1,sw2 --match tcp:5201", "--on mininet"),
        ("flow set s2 --min 2Mbps", "above its peak"),
        ("flow rm s1 nobody", "no flow called nobody"),
        ("link down sw1 sw3", "no link joins"),
        ("exec s1-src -- true", "--on mininet"),
        ("up three-node", "already running"),
    ] {
        let message = net.refused(line);
        assert!(message.contains(cause), "{line}: {message}");
    }
    assert_eq!(contracts(), before);
    net.reaches(&THREE_NODE);
    assert_eq!(net.path("net.sock").metadata().unwrap().permissions().mode() & 0o077, 0);
}

#[test]
fn flows_beyond_the_limit_are_refused() {
    let (_turn, mut net) = testbed();
    net.up(Place::Embedded, "peer-to-peer");
    net.write(
        "many.csv",
        &(0..8190).fold("name,from,to\n".to_owned(), |table, n| table + &format!("f{n},sw1,sw2\n")),
    );
    assert!(net.refused("flow add --file many.csv").contains("8192 flows"));
    assert_eq!(net.flows().len(), 3);
}

on!(a_flow_gives_up_what_it_does_not_use_and_gets_it_back);
fn a_flow_gives_up_what_it_does_not_use_and_gets_it_back(place: Place) {
    let (_turn, mut net) = testbed();
    net.up(place, "peer-to-peer").ok("flow set s3 --demand 1Mbps");
    net.reaches(&[6.5, 2.5, 1.0]);
    net.ok("flow set s3 --demand none");
    net.reaches(&[4.0, 2.5, 3.5]);
}

on!(a_scenarios_starts_stops_and_events_happen);
fn a_scenarios_starts_stops_and_events_happen(place: Place) {
    let (_turn, mut net) = testbed();
    let scenario = "policy = 'min-plus-share'
        host = [{name = 'h1', switch = 'a', capacity = '2Mbps'}]
        link = [{between = ['a', 'b'], capacity = '10Mbps'}]
        flow = [
            {name = 'early', path = ['a', 'b'], stop = '200ms'},
            {name = 'late', path = ['a', 'b'], start = '100ms'},
            {name = 'thin', from = 'h1', to = 'b'},
            {name = 'plain', path = ['a', 'b']},
        ]
        event = [{at = '300ms', link = ['a', 'b'], capacity = '9Mbps'}, {at = '400ms', flow = 'late', min = '1Mbps'}]";
    net.write("events.toml", scenario);
    net.up(place, "events.toml").reaches(&[4.0, 2.0, 3.0]);
}

on!(flows_share_what_background_traffic_leaves);
fn flows_share_what_background_traffic_leaves(place: Place) {
    let (_turn, mut net) = testbed();
    let scenario = "link = [{between = ['a', 'b'], capacity = '5Mbps'}]
        flow = [{name = 'f', path = ['a', 'b']}]
        background = [{path = ['a', 'b'], rate = '2Mbps'}]";
    net.write("background.toml", scenario);
    net.up(place, "background.toml").stays_fair(0.01);
    assert_eq!(net.flow("f")["fair_bps"], 3_000_000);
}

#[test]
fn metrics_give_rates_levels_and_latency() {
    use std::io::{Read, Write};
    let (_turn, mut net) = testbed();
    let address = tidemark_testbed::free_address();
    net.up(Place::Embedded, &format!("three-node --metrics {address}")).reaches(&THREE_NODE);
    eventually(|| {
        let (mut stream, mut page) =
            (std::net::TcpStream::connect(&address).unwrap(), String::new());
        stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
        stream.read_to_string(&mut page).unwrap();
        let lines = [
            "tidemark_flow_allowed_bits_per_second{flow=\"s4\"} 5750000",
            "tidemark_link_advertised_bits_per_second{from=\"sw1\",to=\"sw2\"} 4250000",
            "tidemark_loop_latency_seconds_count",
        ];
        lines.iter().all(|line| page.contains(line)).then_some(()).ok_or(page)
    });
}
