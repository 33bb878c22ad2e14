//! What `analyze` reads from packets, against what the simulator knows.

use std::time::Duration;

use tidemark_model::Rate;
use tidemark_protocols::PROTOCOLS;
use tidemark_protocols::frame::Datagram;
use tidemark_protocols::wire::{DATA_PORT, DataHeader, Flags, FlowId, RM_PORT, Rm};
use tidemark_report::{Analysis, Outcome, analyze};

use crate::{Captured, EVENTFUL, Run, write_capture};

pub fn analyzed<'a>(frames: impl IntoIterator<Item = &'a Captured>) -> Analysis {
    let dir = tempfile::tempdir().unwrap();
    analyze(&[write_capture(dir.path().join("a.pcap"), frames)], None).unwrap()
}

pub fn rates(analysis: &Analysis) -> Vec<(&str, u64)> {
    analysis.outcome.flows.iter().map(|flow| (&*flow.name, flow.rate.bps())).collect()
}

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// Packets at a source: (ms, flow id, flags, ER in Mbit/s). Every flow is called `f`.
fn script(packets: &[(u64, u32, Flags, u64)]) -> Vec<Captured> {
    let frame = |(sequence, &(at, flow, flags, er)): (usize, &(u64, u32, Flags, u64))| {
        let (flow, er) = (FlowId(flow), Rate::from_bps(er * 1_000_000));
        let rm = Rm { protocol: 1, flags, flow, sequence: sequence as u32, er, ..Rm::default() };
        let payload = &rm.emit(if flags.contains(Flags::NOTICE) { b"" } else { b"f" });
        let [from, to] = [[10, 0, 0, 1].into(), [10, 0, 0, 2].into()];
        let bytes = Datagram { from, to, port: RM_PORT, payload }.emit();
        Captured { at: ms(at), arriving: rm.is_backward(), bytes }
    };
    packets.iter().enumerate().map(frame).collect()
}

const GRANT: Flags = Flags(Flags::BACKWARD.0 | Flags::GRANT.0);

#[test]
fn captures_give_the_rates_that_sources_had_under_every_protocol() {
    for protocol in PROTOCOLS.iter().filter(|protocol| protocol.has_p4) {
        for scenario in ["three-node", EVENTFUL] {
            let run = Run::of(scenario, protocol.name);
            let analysis = analyzed(&run.frames);
            let truth: Vec<_> =
                run.verdict.flows.iter().map(|f| (&*f.name, f.rate.bps())).collect();
            assert_eq!(rates(&analysis), truth, "{}", protocol.name);
            assert_eq!(analysis.outcome.protocol, protocol.name);
        }
    }
}

#[test]
fn convergence_and_delivery_agree_with_the_judge() {
    for protocol in ["gmm", "mr-asap", "b-neck"] {
        for scenario in ["three-node", "mesh", EVENTFUL] {
            let run = Run::of(scenario, protocol);
            let Analysis { outcome, .. } = analyzed(&run.frames);
            assert_eq!(outcome.warnings, [""; 0], "{protocol}");
            assert_eq!(outcome.last_change, run.verdict.last_change, "{protocol}");
            assert_eq!(outcome.convergence, run.verdict.convergence, "{protocol}");
            for flow in &outcome.flows {
                let ratio = flow.delivered.unwrap().bps() as f64 / flow.rate.bps() as f64;
                assert!((0.96..1.04).contains(&ratio), "{protocol}: {flow:?}");
            }
        }
    }
}

#[test]
fn data_packets_show_when_the_sources_sent_at_their_fair_rates() {
    for protocol in ["gmm", "mr-asap", "b-neck"] {
        for scenario in ["peer-to-peer", "three-node", "chain", "mesh", EVENTFUL] {
            let run = Run::of(scenario, protocol);
            let truth = run.verdict.sending_convergence.unwrap().as_secs_f64();
            let analysis = analyzed(&run.frames);
            let found = analysis.outcome.sending_convergence.unwrap().as_secs_f64();
            let [earliest, latest] = analysis.sending_convergence_range_s.unwrap();
            let case =
                format!("{protocol}, {scenario}: {truth} in {earliest}..{latest}, as {found}");
            assert!((earliest - 0.001..latest + 0.001).contains(&truth), "{case}");
            assert!((earliest..=latest).contains(&found), "{case}");
        }
    }
}

#[test]
fn a_source_that_is_slow_to_take_its_grant_is_found_out_by_its_packets() {
    let mut frames = script(&[(0, 1, Flags::START, 9), (10, 1, GRANT, 1), (900, 1, GRANT, 1)]);
    let [from, to] = [[10, 0, 0, 1].into(), [10, 0, 0, 2].into()];
    let mut payload = DataHeader { flow: FlowId(1) }.emit().to_vec();
    payload.resize(1250 - 42, 0);
    let bytes = Datagram { from, to, port: DATA_PORT, payload: &payload }.emit();
    // Half of its 1 Mbit/s until 200 ms.
    let times = (20..200).step_by(20).chain((200..900).step_by(10));
    frames.extend(times.map(|at| Captured { at: ms(at), arriving: false, bytes: bytes.clone() }));
    let outcome = analyzed(&frames).outcome;
    assert_eq!(outcome.convergence, Some(ms(10)));
    assert!(outcome.sending_convergence.unwrap().abs_diff(ms(200)) < ms(1), "{outcome:?}");
}

#[test]
fn captures_show_receivers_that_got_far_less_than_was_allowed() {
    let (run, mut count) = (Run::of("three-node", "gmm"), 0);
    let is_lost = |frame: &Captured| {
        let datagram = Datagram::parse(&frame.bytes).unwrap();
        frame.arriving && datagram.port != RM_PORT && datagram.from.octets() == [10, 0, 0, 1]
    };
    let half_lost = run.frames.iter().filter(|frame| {
        count += usize::from(is_lost(frame));
        !is_lost(frame) || count % 2 == 0
    });
    let Outcome { shortfall, warnings, .. } = analyzed(half_lost).outcome;
    assert_eq!(shortfall.unwrap().flows, ["s1"]);
    assert!(warnings.concat().contains("1 flow delivered only"), "{warnings:?}");
}

#[test]
fn a_capacity_change_restarts_the_clock() {
    let notice = Flags::BACKWARD | Flags::CHANGE | Flags::NOTICE;
    let analysis = analyzed(&script(&[
        (0, 1, Flags::START, 9),
        (10, 1, GRANT, 5),
        (100, 1, notice, 0),
        (102, 1, notice, 0),
        (110, 1, GRANT, 2),
        (200, 1, GRANT, 2),
    ]));
    assert_eq!(rates(&analysis), [("f", 2_000_000)]);
    let outcome = analysis.outcome;
    assert_eq!((outcome.last_change, outcome.convergence), (ms(100), Some(ms(10))));
}

#[test]
fn a_capture_that_ends_while_rates_move_says_so() {
    let run = Run::of("three-node", "gmm");
    for end in [ms(5), ms(15), run.verdict.convergence.unwrap() + ms(1)] {
        let analysis = analyzed(run.frames.iter().filter(|frame| frame.at < end));
        assert!(!analysis.outcome.converged, "{end:?}");
        assert_eq!(analysis.outcome.convergence, None);
        assert!(analysis.outcome.warnings.concat().contains("ends before"));
    }
}

#[test]
fn a_capture_that_begins_late_has_rates_but_no_convergence_time() {
    let run = Run::of("three-node", "gmm");
    let analysis = analyzed(run.frames.iter().filter(|frame| frame.at > ms(300)));
    assert_eq!(rates(&analysis), rates(&analyzed(&run.frames)));
    assert_eq!((analysis.outcome.converged, analysis.outcome.convergence), (true, None));
}

#[test]
fn a_capture_away_from_the_source_says_so() {
    let run = Run::of("three-node", "gmm");
    let at_destination = |frame: &&Captured| {
        let rm = Rm::parse(Datagram::parse(&frame.bytes).unwrap().payload);
        rm.is_ok_and(|(rm, _)| rm.hop > 0)
    };
    let analysis = analyzed(run.frames.iter().filter(at_destination));
    assert_eq!(analysis.outcome.flows.len(), 4);
    assert!(analysis.outcome.warnings[0].contains("away from the source, as far as hop 3"));
}

#[test]
fn data_seen_only_as_it_was_sent_is_not_passed_off_as_delivered() {
    let run = Run::of("three-node", "gmm");
    let is_rm = |frame: &Captured| Datagram::parse(&frame.bytes).unwrap().port == RM_PORT;
    let sent = run.frames.iter().filter(|frame| !is_rm(frame) && frame.arriving).map(|frame| {
        let datagram = Datagram::parse(&frame.bytes).unwrap();
        Captured { bytes: datagram.emit(), ..*frame }
    });
    let frames: Vec<_> = run.frames.iter().filter(|f| is_rm(f)).cloned().chain(sent).collect();
    assert!(analyzed(&frames).outcome.warnings[0].contains("what was sent"));
}

#[test]
fn repeats_of_a_start_or_a_change_are_not_new_changes() {
    let start = [(0, 1, Flags::START, 9), (50, 1, Flags::START, 9), (60, 1, GRANT, 5)];
    let outcome = analyzed(&script(&[&start[..], &[(200, 1, GRANT, 5)]].concat())).outcome;
    assert_eq!((outcome.last_change, outcome.convergence), (ms(0), Some(ms(60))));

    let change = [(300, 1, Flags::CHANGE, 2), (350, 1, Flags::CHANGE, 2), (360, 1, GRANT, 2)];
    let outcome = analyzed(&script(&[&start[..], &change, &[(500, 1, GRANT, 2)]].concat())).outcome;
    assert_eq!((outcome.last_change, outcome.convergence), (ms(300), Some(ms(60))));
}

#[test]
fn a_name_with_several_ids_is_one_flow() {
    let analysis = analyzed(&script(&[
        (0, 1, Flags::START, 9),
        (10, 1, GRANT, 5),
        (100, 2, Flags::START, 9),
        (110, 2, GRANT, 3),
        (120, 1, GRANT, 5),
        (300, 2, GRANT | Flags::NOTICE, 3),
    ]));
    assert_eq!(rates(&analysis), [("f", 3_000_000)]);
    assert_eq!(analysis.outcome.convergence, Some(ms(10)));
}

#[test]
fn the_history_follows_each_flow_to_its_end() {
    let history = analyzed(&Run::of(EVENTFUL, "gmm").frames).history;
    let early = &history.iter().find(|flow| flow.name == "early").unwrap().rate_bps;
    assert_eq!(early.first(), Some(&(0.0, Some(Rate::ZERO))));
    assert!(early.iter().any(|&(at, rate)| at < 0.3 && rate == Some(Rate::from_bps(5_000_000))));
    assert_eq!(early.last(), Some(&(0.6, None)));
}

#[test]
fn a_flow_that_falls_silent_gets_a_warning() {
    let mut packets = vec![(0, 1, Flags::START, 9), (10, 1, GRANT, 5), (60, 1, GRANT, 5)];
    packets.push((3000, 1, Flags::NONE, 9));
    assert!(
        analyzed(&script(&packets)).outcome.warnings[0]
            .starts_with("grants for f stop long before")
    );
}

#[test]
fn a_network_that_shuts_down_is_read_just_before_it_does() {
    let analysis = analyzed(&script(&[
        (0, 1, Flags::START, 9),
        (10, 1, GRANT, 5),
        (200, 1, GRANT, 5),
        (300, 1, Flags::END, 9),
        (310, 1, GRANT | Flags::END, 9),
    ]));
    assert_eq!(rates(&analysis), [("f", 5_000_000)]);
    assert_eq!(analysis.outcome.convergence, Some(ms(10)));
}

#[test]
fn users_own_traffic_counts_for_the_only_flow_between_its_hosts() {
    let mut frames = script(&[(0, 1, Flags::START, 9), (10, 1, GRANT, 1), (200, 1, GRANT, 1)]);
    let [from, to] = [[10, 0, 0, 1].into(), [10, 0, 0, 2].into()];
    let bytes = Datagram { from, to, port: 5201, payload: &[0; 1250 - 42] }.emit();
    frames.extend((1..20).map(|n| Captured {
        at: ms(10 * n),
        arriving: true,
        bytes: bytes.clone(),
    }));
    assert_eq!(analyzed(&frames).outcome.flows[0].delivered, Some(Rate::from_bps(1_000_000)));
}
