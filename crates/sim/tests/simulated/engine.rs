use std::cell::RefCell;

use tidemark_model::{Change, LinkId, Step};
use tidemark_protocols::PROTOCOLS;
use tidemark_protocols::frame::Datagram;
use tidemark_protocols::wire::{DATA_PORT, Flags, FlowId, RM_PORT, Rm};
use tidemark_sim::Frame;

use crate::*;

fn frames(scenario: &Scenario, seed: u64) -> Vec<(Duration, bool, Vec<u8>)> {
    let frames = RefCell::new(Vec::new());
    let keep =
        |frame: Frame| frames.borrow_mut().push((frame.at, frame.arriving, frame.bytes.to_vec()));
    run_with(scenario, &Options { seed, frames: Some(&keep), ..Options::default() });
    frames.into_inner()
}

/// The RM packets that hosts received.
fn received(scenario: &Scenario) -> Vec<(Duration, Rm)> {
    let rm = |(at, arriving, bytes): (_, bool, Vec<u8>)| {
        let datagram = Datagram::parse(&bytes).filter(|one| arriving && one.port == RM_PORT)?;
        Some((at, Rm::parse(datagram.payload).unwrap().0))
    };
    frames(scenario, 0).into_iter().filter_map(rm).collect()
}

#[test]
fn the_same_seed_gives_the_same_bytes_and_another_does_not() {
    for protocol in PROTOCOLS {
        let mut scenario = bundled("new-session", protocol.name);
        (scenario.duration, scenario.tuning.control_loss) = (ms(150), 0.05);
        assert!(frames(&scenario, 1) == frames(&scenario, 1), "{}", protocol.name);
        assert!(frames(&scenario, 1) != frames(&scenario, 2), "{}", protocol.name);
    }
}

#[test]
fn a_packet_takes_each_links_delay_and_its_time_on_a_wire_with_headroom() {
    let scenario = Scenario::parse(
        r#"
        headroom = 0.1
        link = [
            { between = ["a", "b"], capacity = "1Mbps", delay = "3ms" },
            { between = ["b", "c"], capacity = "8Mbps", delay = "4ms" },
        ]
        flow = [{ name = "f", path = ["a", "b", "c"] }]
        "#,
    );
    let (at, rm) =
        received(&scenario.unwrap()).into_iter().find(|(_, rm)| !rm.is_backward()).unwrap();
    // 110 bytes at 1.1 and at 8.8 Mbit/s.
    assert_eq!(at.as_micros(), 3000 + 800 + 4000 + 100);
    assert_eq!(rm.hop, 3);
}

#[test]
fn a_report_and_its_answer_take_the_controllers_latency() {
    let mut scenario = bundled("peer-to-peer", "gmm");
    scenario.tuning.controller_latency = Some(ms(3));
    let (at, rm) = &received(&scenario)[0];
    assert!(rm.flags.contains(Flags::NOTICE));
    assert_eq!(*at, ms(3));
}

#[test]
fn receivers_count_the_fair_rates_and_frames_carry_them() {
    let scenario = bundled("three-node", "gmm");
    let (outcome, verdict) = run(&scenario);
    for flow in &verdict.flows {
        assert_near(flow.delivered.unwrap().bps() as f64, flow.fair.bps() as f64, 0.01);
    }
    let is_data = |bytes: &[u8]| Datagram::parse(bytes).unwrap().port == DATA_PORT;
    let frames = frames(&scenario, 0);
    assert!(frames.is_sorted_by_key(|(at, ..)| *at));
    let arrived = frames.iter().filter(|(_, arriving, bytes)| *arriving && is_data(bytes));
    assert_eq!(
        arrived.map(|(.., bytes)| bytes.len() as u64).sum::<u64>(),
        outcome.trace.flows.iter().map(|flow| flow.delivered.last().unwrap().1).sum::<u64>()
    );
}

#[test]
fn without_data_packets_only_control_packets_cross_links() {
    let mut scenario = bundled("mesh", "gmm");
    scenario.tuning.data_packets = Some(false);
    let (outcome, verdict) = run(&scenario);
    assert!(verdict.converged && verdict.flows.iter().all(|flow| flow.delivered.is_none()));
    assert_eq!(outcome.packet_hops, outcome.trace.control_packets);
}

#[test]
fn an_overloaded_wire_serves_control_then_background_and_drops_the_rest() {
    // The link never measures, so flows keep offering it 10 Mbit/s beside the background's 6.
    let more = "[tuning]\nmeasure_interval = '10s'\nbuffer = '20ms'\n\
                [[background]]\nname = 'video'\npath = ['sw1', 'sw2']\nrate = '6Mbps'";
    let (outcome, _) = run(&bundled_with("peer-to-peer", "gmm", more));
    let megabits = |background| {
        let flows = outcome.trace.flows.iter().filter(|flow| (flow.name == "video") == background);
        flows.map(|flow| flow.delivered.last().unwrap().1 as f64 * 8e-6).sum()
    };
    assert_near(megabits(true), 6.0, 0.01);
    assert_near(megabits(false), 10.5 - 6.0, 0.03);
    assert_near(outcome.trace.links[0].peak_queue_bytes as f64, 10.5e6 / 8.0 * 0.02, 0.1);
    assert!(dropped(&outcome) > 400);
    assert_near(mbps_at(&outcome, "s3", ms(1000)), 3.5, 1e-6);
}

#[test]
fn a_flow_moves_under_a_new_id_when_its_link_fails_and_a_pinned_one_waits() {
    let text = r#"
        defaults = { capacity = "10Mbps", delay = "1ms" }
        link = [
            { between = ["a", "b"] },
            { between = ["a", "c"], capacity = "3Mbps" },
            { between = ["c", "b"] },
        ]
        flow = [{ name = "free", from = "a", to = "b" }, { name = "pinned", path = ["a", "b"] }]
    "#;
    for protocol in ["gmm", "mr-asap", "b-neck", "stochastic"] {
        let mut scenario = lasting(Scenario::parse(text).unwrap(), 3);
        scenario.protocol = protocol.into();
        scenario.steps.extend([(1000, false), (2000, true)].map(|(at, up)| Step {
            at: ms(at),
            change: Change::LinkState { link: LinkId(0), up },
        }));
        let (outcome, verdict) = run(&scenario);
        assert_near(mbps_at(&outcome, "free", ms(1900)), 3.0, 0.01);
        assert_eq!(mbps_at(&outcome, "pinned", ms(1900)), 0.0);
        assert_converges_within(ms(700), &verdict);
        let moved =
            received(&scenario).into_iter().rfind(|(at, _)| (ms(1000)..ms(2000)).contains(at));
        assert_eq!(moved.unwrap().1.flow, FlowId(3));
    }
}

#[test]
fn a_flow_within_one_switch_gets_its_peak() {
    let text = r#"
        link = [{ between = ["a", "b"], capacity = "10Mbps" }]
        flow = [{ name = "local", path = ["a"], peak = "2Mbps" }]
    "#;
    for protocol in PROTOCOLS {
        let mut scenario = Scenario::parse(text).unwrap();
        scenario.protocol = protocol.name.into();
        assert_converges_within(ms(1), &run(&scenario).1);
    }
}

#[test]
fn a_capture_shows_when_a_capacity_changed() {
    let more = "[[event]]\nat = '500ms'\nlink = ['sw1', 'sw2']\ncapacity = '8Mbps'";
    let packets = received(&bundled_with("peer-to-peer", "gmm", more));
    let changes = packets.iter().filter(|(_, rm)| rm.flags.contains(Flags::CHANGE));
    assert_eq!(
        changes.map(|(at, _)| *at).collect::<Vec<_>>(),
        [ms(500) + Duration::from_micros(550)]
    );
}

#[test]
fn a_budget_holds_control_packets_to_their_share_of_a_link() {
    let mut scenario = bundled("new-session", "s-perc");
    (scenario.duration, scenario.tuning.rm_interval) = (ms(1000), Some(ms(1)));
    let (outcome, _) =
        run_with(&scenario, &Options { control_share: Some(0.01), ..Options::default() });
    let most = 4.0 * 0.01 * 12.6e6 / (110.0 * 8.0);
    assert!((most / 2.0..most * 1.02).contains(&(outcome.trace.control_packets as f64)));
}

#[test]
fn progress_is_told_until_the_end() {
    let times = RefCell::new(Vec::new());
    let progress = |now| times.borrow_mut().push(now);
    run_with(
        &bundled("chain", "gmm"),
        &Options { progress: Some(&progress), ..Options::default() },
    );
    assert_eq!(times.into_inner(), (1..=200).map(|tick| ms(5 * tick)).collect::<Vec<_>>());
}
