use tidemark_solver::phases;

use crate::*;

const FIVE: [&str; 5] = ["gmm", "mr-asap", "b-neck", "stochastic", "aggregate"];

fn beside(protocol: &str, pattern: &str, seconds: u64) -> Scenario {
    let more = format!("[[background]]\nname = 'video'\npath = ['sw1', 'sw2']\n{pattern}");
    lasting(bundled_with("three-node", protocol, &more), seconds)
}

#[test]
fn every_protocol_shares_what_constant_traffic_leaves() {
    for protocol in FIVE {
        let (outcome, verdict) = run(&beside(protocol, "rate = '2Mbps'", 8));
        assert_converges_within(ms(5000), &verdict);
        assert_near(mbps_at(&outcome, "s1", ms(8000)), 3.25, 0.01);
    }
}

#[test]
fn each_edge_of_on_off_traffic_is_followed_with_or_without_data_packets() {
    for data_packets in [true, false] {
        let mut scenario = beside("gmm", "rate = '3Mbps'\non = '1310ms'\noff = '1720ms'", 12);
        scenario.tuning.data_packets = Some(data_packets);
        let phases = phases(&scenario, &run(&scenario).0.trace, 0.01, 100);
        assert_eq!(phases.len(), 8);
        for phase in phases {
            assert!(phase.convergence.is_some_and(|time| time < ms(400)), "{phase:?}");
        }
    }
}

#[test]
fn noise_and_traces_are_averaged() {
    for pattern in [
        "rate = '2Mbps'\nnoise = '2Mbps'\nstep = '10ms'",
        "rates = ['6Mbps', '1Mbps', '1Mbps', '3Mbps', '0.5Mbps', '0.5Mbps']\nstep = '40ms'",
    ] {
        assert_converges_within(ms(20_000), &run(&beside("gmm", pattern, 30)).1);
    }
}

#[test]
fn traffic_that_fills_a_link_leaves_flows_their_minimums_until_it_stops() {
    for protocol in FIVE {
        let (outcome, verdict) = run(&beside(protocol, "rate = '12Mbps'\nstop = '2s'", 10));
        assert_near(mbps_at(&outcome, "s1", ms(1900)), 2.0, 1e-6);
        assert_stays(&outcome, &verdict);
    }
}
