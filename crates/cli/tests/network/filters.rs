//! Ordinary traffic: downloads, fragments, IPv6, gateways, and the counts of what is lost.

use std::time::Duration;

use serde_json::Value;
use tidemark_testbed::{Namespace, Place, Testbed, Way, eventually, items};

use crate::{on, testbed};

const SITE: &str = "
    link = [{between = ['a', 'b'], capacity = '10Mbps'}]
    host = [{name = 'gateway', switch = 'a', subnets = ['10.2.0.0/16', 'fd02::/64']},
            {name = 'client', switch = 'b'}]
    flow = [{name = 'site', from = 'gateway', to = 'client', peak = '2Mbps', match = 'all'},
            {name = 'web', from = 'gateway', to = 'client', peak = '4Mbps', match = 'tcp src port 80'}]";

/// A machine behind the gateway, with the addresses 10.2.0.7 and fd02::7.
fn desk(net: &Testbed) -> Namespace {
    let (gateway, desk) = (Namespace::of(net.pid("gateway")), Namespace::new().unwrap());
    gateway.join("lan", &desk, "eth0");
    gateway.shell("ip address add 10.2.0.1/16 dev lan && ip address add fd02::1/64 dev lan nodad");
    desk.shell(
        "echo 0 > /proc/sys/net/ipv6/conf/eth0/disable_ipv6
         ip address add 10.2.0.7/16 dev eth0 && ip address add fd02::7/64 dev eth0 nodad
         ip route add default via 10.2.0.1 && ip route add default via fd02::1",
    );
    desk
}

fn holds(net: &Testbed, flow: &str, test: impl Fn(&Value) -> bool) -> Result<(), String> {
    let flow = net.flow(flow);
    test(&flow).then_some(()).ok_or(flow.to_string())
}

fn a_gateway_shapes_downloads_from_behind_it(place: Place) {
    let (_turn, mut net) = testbed();
    net.write("site.toml", SITE);
    net.up(place, "site.toml");
    let mut way = Way { to: desk(&net), ..net.way(["client", "gateway"], "ip") };
    // IPv6 must find its neighbours through the switches too.
    way.from.shell("ip -6 neighbour flush nud all dev eth0");
    for (address, port, bps) in [("10.2.0.7", 80, 4e6), ("fd02::7", 80, 4e6), ("fd02::7", 81, 2e6)]
    {
        way.address = address.parse().unwrap();
        // A busy machine can starve the sender for a while, but can never make it too fast.
        eventually(|| {
            let arrivals = way.download(port, 1 << 30, Duration::from_millis(1200));
            assert!(arrivals.rate(0.0..1.2) < 1.1 * bps, "{address} {port} is not shaped");
            let share = arrivals.rate(0.4..1.2) * 1514.0 / way.tcp_payload() / bps;
            (share > 0.9).then_some(()).ok_or(format!("{address} {port} gets {share} of its rate"))
        });
    }
    eventually(|| holds(&net, "web", |flow| flow["demand_bps"] == 100));
}
on!(Mininet as embedded, Bmv2 as bmv2: a_gateway_shapes_downloads_from_behind_it);

#[test]
fn what_is_lost_is_counted_where_it_is_lost() {
    if !Place::Bmv2.is_available(&["tc"]) {
        return;
    }
    let (_turn, mut net) = testbed();
    net.write("site.toml", SITE);
    net.up(Place::Bmv2, "site.toml").ok("flow rm web");
    let way = net.way(["gateway", "client"], "ip6");
    eventually(|| match way.datagrams(6000, 8000, 10, 1e6).bytes() {
        80_000 => Ok(()),
        bytes => Err(format!("{bytes} bytes of fragmented datagrams arrived")),
    });
    way.datagrams(6000, 1000, 200, 8e6);
    eventually(|| holds(&net, "site", |flow| flow["host_dropped_packets"].as_u64() > Some(0)));

    // With the user's own qdisc in the way, only the switch holds the flow to its rate.
    net.ok("exec gateway -- tc qdisc replace dev eth0 root handle 9: htb");
    eventually(|| {
        way.datagrams(6000, 1000, 200, 8e6);
        holds(&net, "site", |flow| {
            flow["policed_packets"].as_u64() > Some(0) && flow["problem"].is_string()
        })
    });
    let (flow, status) = (net.flow("site"), net.json("status"));
    assert_eq!(
        items(&status, "switches")[0]["dropped_packets"]["policed"],
        flow["policed_packets"]
    );
    assert_eq!(items(&status, "hosts")[0]["dropped_packets"], flow["host_dropped_packets"]);
    for command in ["flow ls", "watch"] {
        let shown = net.ok(command);
        assert!(
            shown.contains(" dropped at gateway, ") && shown.contains(" policed at a"),
            "{shown}"
        );
    }

    net.ok("exec gateway -- tc qdisc del dev eth0 root");
    eventually(|| holds(&net, "site", |flow| flow["problem"].is_null()));
    assert!(net.ok("exec gateway -- tc class show dev eth0").contains("rate 2Mbit"));
    net.ok("flow rm site");
    std::thread::sleep(Duration::from_millis(300));
    net.ok("flow add next --from gateway --to client --match ip6");
    assert_eq!(net.flow("next")["policed_packets"], 0, "a slot's count starts afresh");
}
