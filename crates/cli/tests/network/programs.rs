//! P4 programs that users made with release 0.1.0.

use tidemark_testbed::{Place, Testbed};

use crate::{THREE_NODE, on, testbed};

const STORED: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data/0.1.0");

fn copy_stored(net: &Testbed, names: &[&str]) {
    for name in names {
        std::fs::copy(format!("{STORED}/{name}"), net.path(name)).unwrap();
    }
}

fn a_compiled_program_still_runs(place: Place) {
    let (_turn, mut net) = testbed();
    copy_stored(&net, &["gmm.json", "gmm.p4info.txtpb"]);
    net.up(place, "three-node --p4 gmm.json").reaches(&THREE_NODE);
    assert!(net.flow("s1")["policed_packets"].is_null(), "it has no counters");
    if place == Place::Embedded {
        return;
    }
    net.ok("flow rm s1 s2 s3 s4");
    let refusal = net.refused("flow add web --from sw1-host --to sw2-host --match udp");
    assert!(refusal.contains("needs the tables `filters` and `filters6`"), "{refusal}");
    net.ok("flow add app --from sw1-host --to sw2-host --match udp:6000");
    net.reaches(&[0.05]);
    let way = net.way(["sw1-host", "sw2-host"], "ip");
    tidemark_testbed::eventually(|| {
        way.datagrams(6000, 1000, 100, 2e6);
        let flow = net.flow("app");
        (flow["delivered_bps"].as_u64() > Some(500_000)).then_some(()).ok_or(flow.to_string())
    });
}
on!(a_compiled_program_still_runs);

#[test]
fn a_scenario_that_needs_more_than_the_program_has_is_told_what() {
    let (_turn, net) = testbed();
    copy_stored(&net, &["gmm.json", "gmm.p4info.txtpb"]);
    for (more, flow, lack) in [
        (
            ", subnets = ['10.2.0.0/16']",
            "tcp:80",
            "host h2 has `subnets`, for which the P4 program gmm lacks",
        ),
        (
            "",
            "tcp src port 80",
            "flow web: the match \"tcp src port 80\" needs the tables `filters`",
        ),
    ] {
        let scenario = format!(
            "switch = [{{name = 'a', address = 'unix:a', device_id = 1}}]
             host = [{{name = 'h1', switch = 'a', port = 1, ip = '10.0.0.1'}},
                     {{name = 'h2', switch = 'a', port = 2, ip = '10.0.0.2'{more}}}]
             flow = [{{name = 'web', from = 'h1', to = 'h2', peak = '1Mbps', match = '{flow}'}}]"
        );
        let refusal = net.write("net.toml", &scenario).refused("controller net.toml --p4 gmm.json");
        assert!(refusal.contains(lack) && refusal.contains("`tidemark p4`"), "{refusal}");
    }
}

#[test]
#[ignore = "p4c takes half a minute"]
fn its_source_still_compiles_with_our_includes_and_runs() {
    if !Place::Embedded.is_available(&["p4c-bm2-ss"]) {
        return;
    }
    let (_turn, mut net) = testbed();
    copy_stored(&net, &["gmm.p4"]);
    net.up(Place::Embedded, "three-node --p4 gmm.p4").reaches(&THREE_NODE);
    assert_eq!(net.flow("s1")["policed_packets"], 0);
}
