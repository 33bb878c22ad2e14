//! What `mr-asap` and `b-neck` must both do, in the simulator.

use std::cell::RefCell;
use std::fmt::Write;
use std::time::Duration;

use tidemark_conformance::{assert_converges, bundled, crowded, parse};
use tidemark_model::Scenario;
use tidemark_protocols::frame::Datagram;
use tidemark_protocols::wire::{Flags, RM_PORT, Rm};
use tidemark_sim::{Fault, Frame, Options};

const PROTOCOLS: [&str; 2] = ["mr-asap", "b-neck"];

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// Flows a and b over one link of 10 Mbit/s, and more about b.
fn pair(protocol: &str, more: &str) -> Scenario {
    let link = "[[link]]\nbetween = ['x', 'y']\ncapacity = '10Mbps'\ndelay = '1ms'";
    let flow = |name: &str| format!("[[flow]]\nname = '{name}'\npath = ['x', 'y']");
    parse(&format!("duration = '2s'\n{link}\n{}\n{}\n{more}", flow("a"), flow("b")), protocol)
}

#[test]
fn every_bundled_scenario_converges() {
    for protocol in PROTOCOLS {
        for (name, _) in tidemark_topologies::BUNDLED {
            let mut scenario = bundled(name, protocol);
            if scenario.has_groups() {
                continue;
            }
            scenario.tuning.data_packets = Some(false);
            // B-Neck's trips to the controller need more than the 5 ms between MR-ASAP's changes.
            scenario.duration = scenario.duration.max(ms(100));
            assert_converges(&scenario, &Options::default());
        }
    }
}

#[test]
fn crowded_networks_converge_with_and_without_loss() {
    for (protocol, loss) in PROTOCOLS.into_iter().flat_map(|name| [(name, 0.0), (name, 0.05)]) {
        assert_eq!(crowded::sweep(protocol, 0..20, loss).failures, [], "{protocol}, loss {loss}");
    }
}

#[test]
fn share_that_a_source_leaves_goes_to_others_and_comes_back() {
    let event = |at, demand| format!("[[event]]\nat = '{at}'\nflow = 'b'\ndemand = '{demand}'\n");
    for protocol in PROTOCOLS {
        let scenario = pair(protocol, &(event("500ms", "1Mbps") + &event("1s", "none")));
        let trace = assert_converges(&scenario, &Options::default()).trace;
        let rate_before = |time| {
            let allowed = trace.flows[0].allowed.iter().rfind(|(at, _)| *at < time);
            allowed.map(|(_, rate)| rate.bps())
        };
        assert_eq!([ms(1000), ms(2000)].map(rate_before), [Some(9_000_000), Some(5_000_000)]);
    }
}

#[test]
fn flow_removed_without_its_end_is_forgotten() {
    let faults = [(ms(400), Fault::Silence { flow: "b".into(), lasting: ms(5000) })];
    for (protocol, seed) in PROTOCOLS.into_iter().flat_map(|name| (0..10).map(move |n| (name, n))) {
        let mut scenario = pair(protocol, "stop = '450ms'");
        scenario.tuning.control_loss = 0.2;
        scenario.tuning.data_packets = Some(false);
        assert_converges(&scenario, &Options { seed, faults: &faults, ..Options::default() });
    }
}

#[test]
fn new_controller_carries_on() {
    let faults = [(ms(450), Fault::RestartController)];
    for protocol in PROTOCOLS {
        let scenario =
            pair(protocol, "[[event]]\nat = '1s'\nlink = ['x', 'y']\ncapacity = '4Mbps'");
        assert_converges(&scenario, &Options { faults: &faults, ..Options::default() });
    }
}

#[test]
fn paths_may_have_no_link_or_thirty_two() {
    let mut text = "duration = '2s'\n[tuning]\ndata_packets = false\n".to_owned();
    let switches: Vec<_> = (0..=tidemark_model::MAX_HOPS).map(|n| format!("s{n}")).collect();
    for (n, ends) in switches.windows(2).enumerate() {
        let capacity = 100 - n;
        writeln!(text, "[[link]]\nbetween = {ends:?}\ncapacity = '{capacity}Mbps'").unwrap();
        writeln!(text, "delay = '100us'\n[[flow]]\nname = 'f{n}'\npath = {ends:?}").unwrap();
    }
    writeln!(text, "[[flow]]\nname = 'long'\npath = {switches:?}").unwrap();
    text += "[[flow]]\nname = 'local'\npath = ['s0']\npeak = '3Mbps'\n";
    text += "[[event]]\nat = '1s'\nflow = 'local'\npeak = '7Mbps'";
    for protocol in PROTOCOLS {
        assert_converges(&parse(&text, protocol), &Options::default());
    }
}

#[test]
fn packets_at_the_source_tell_its_story() {
    for protocol in PROTOCOLS {
        let more = "min = '1Mbps'\nstop = '1s'\n[[event]]\nat = '500ms'\nflow = 'b'\nweight = 3";
        let (sent, granted) = (RefCell::new(Vec::new()), RefCell::new(Vec::new()));
        let watch = |frame: Frame| {
            let datagram = Datagram::parse(frame.bytes).filter(|udp| udp.port == RM_PORT);
            match datagram.map(|udp| Rm::parse(udp.payload).unwrap()) {
                Some((rm, b"b")) if rm.hop == 0 && !rm.is_backward() => {
                    sent.borrow_mut().push((frame.at, rm));
                }
                Some((rm, b"b")) if rm.hop == 0 && rm.flags.contains(Flags::GRANT) => {
                    granted.borrow_mut().push((frame.at, rm.er));
                }
                _ => {}
            }
        };
        let options = Options { frames: Some(&watch), ..Options::default() };
        let trace = assert_converges(&pair(protocol, more), &options).trace;

        let (sent, mut granted) = (sent.take(), granted.take());
        for (at, rm) in &sent {
            let has = |flag| rm.flags.contains(flag);
            assert!(*at == granted[0].0 || has(Flags::START) == (*at < granted[0].0));
            assert_eq!([has(Flags::CHANGE), has(Flags::END)], [*at == ms(500), *at >= ms(1000)]);
        }
        assert!([ms(500), ms(1000)].iter().all(|time| sent.iter().any(|(at, _)| at == time)));
        granted.retain(|(at, _)| *at < ms(1000));
        granted.insert(0, (sent[0].0, sent[0].1.cr));
        granted.dedup_by_key(|(_, rate)| *rate);
        assert_eq!(trace.flows[1].allowed, granted, "{protocol}");
    }
}
