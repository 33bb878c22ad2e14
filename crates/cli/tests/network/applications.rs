//! Users' own programs on Mininet hosts.

use tidemark_testbed::{Iperf, Place, eventually};

use crate::testbed;

#[test]
fn ping_and_arp_work_across_a_mesh() {
    if Place::Bmv2.is_available(&["ping"]) {
        let (_turn, mut net) = testbed();
        net.up(Place::Bmv2, "mesh --scale 0.01");
        for host in ["sw1-host", "sw9-host"] {
            net.ok(&format!("exec {host} -- ip neighbour flush nud all dev eth0"));
        }
        let replies = net.ok(&format!("exec sw1-host -- ping -c 1 -w 60 {}", net.ip("sw9-host")));
        let round_trip: f64 =
            replies.split_once("time=").unwrap().1.split(' ').next().unwrap().parse().unwrap();
        assert!(
            round_trip >= 40.0,
            "four links of 5 ms each way cannot be crossed in {round_trip} ms"
        );
        assert_eq!(net.output("exec sw1-host -- false").status.code(), Some(1));
    }
}

#[test]
fn an_application_is_shaped_gives_up_its_share_when_idle_and_gets_it_back() {
    if Place::Bmv2.is_available(&["iperf3", "tc"]) {
        let (_turn, mut net) = testbed();
        net.up(Place::Bmv2, "peer-to-peer").ok("flow rm s1 s2");
        net.ok("flow set s3 --peak none");
        net.ok("flow add app --from sw1-host --to sw2-host --min 1Mbps --match tcp:5201");
        assert!(
            net.refused("flow add twin --from sw1-host --to sw2-host --match tcp:5201")
                .contains("flow app already matches")
        );
        net.reaches(&[9.0, 1.0]);

        let iperf = Iperf::start(&net, ["sw1-host", "sw2-host"], 5201, "-t 100");
        net.reaches(&[5.0, 5.0]);
        let shows = |what: &str, text: &str, wanted: bool| {
            eventually(|| {
                Some(net.ok(&format!("exec sw1-host -- tc {what} show dev eth0")))
                    .filter(|shown| shown.contains(text) != wanted)
                    .map_or(Ok(()), Err)
            });
        };
        shows("class", "rate 5Mbit", true);
        eventually(|| {
            Some(net.flow("app"))
                .filter(|flow| flow["delivered_bps"].as_u64() < Some(1_500_000))
                .map_or(Ok(()), |flow| Err(flow.to_string()))
        });
        drop(iperf);
        net.reaches(&[9.0, 1.0]);
        net.ok("flow rm app");
        shows("class", "rate 1Mbit", false);
    }
}
