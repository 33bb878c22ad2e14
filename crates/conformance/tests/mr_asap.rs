//! `mr-asap` against its paper: the figures that it must meet, and the faults that it must not have.

use std::time::Duration;

use tidemark_conformance::{EXACT, assert_converges, bundled, convergence, printed};
use tidemark_model::{Rate, Scenario, Trace};
use tidemark_sim::sweep::Sweep;
use tidemark_sim::{Fault, Options, simulate};
use tidemark_solver::phases;

const TABLES: [&str; 5] =
    ["asap-example-1", "asap-example-2", "asap-example-3", "asap-capacity-change", "asap-arrivals"];

fn with_papers_settings(name: &str) -> Scenario {
    let mut scenario = bundled(name, "mr-asap");
    scenario.tuning.rm_interval = Some(Duration::from_micros(100));
    scenario.tuning.eager = Some(false);
    scenario.tuning.data_packets = Some(false);
    scenario
}

fn as_printed(scenario: &Scenario) -> Trace {
    let options = Options { protocol: Some(printed::mr_asap()), ..Options::default() };
    simulate(scenario, &options).unwrap()
}

/// The longest that any change takes to settle, if all do.
fn slowest_change(scenario: &Scenario) -> Option<Duration> {
    let trace = simulate(scenario, &Options::default()).unwrap();
    let changes = phases(scenario, &trace, EXACT, usize::MAX);
    changes.iter().try_fold(Duration::ZERO, |most, phase| Some(most.max(phase.convergence?)))
}

#[test]
fn each_change_of_tables_3_to_9_settles_within_the_papers_time() {
    for name in TABLES {
        let slowest = slowest_change(&with_papers_settings(name));
        assert!(slowest.unwrap() <= Duration::from_micros(1700), "{name}: {slowest:?}");
    }
}

#[test]
fn each_change_of_tables_3_to_9_settles_without_tuning() {
    for name in TABLES {
        assert!(slowest_change(&bundled(name, "mr-asap")).is_some(), "{name}");
    }
}

/// So the failures below are the paper's, and not our reading of it.
#[test]
fn printed_version_reaches_the_papers_own_tables() {
    for name in TABLES {
        let scenario = with_papers_settings(name);
        assert!(convergence(&scenario, &as_printed(&scenario)).is_some(), "{name}");
    }
}

#[test]
fn minimum_on_another_link_pins_a_flow_only_as_printed() {
    let mut scenario = bundled("asap-stuck-minimum", "mr-asap");
    scenario.tuning.rm_interval = Some(Duration::from_millis(5));
    let last_of_x = |trace: Trace| trace.flows[0].allowed.last().unwrap().1;
    assert_eq!(last_of_x(as_printed(&scenario)), Rate::from_bps(6_000_000));
    let repaired = assert_converges(&scenario, &Options::default()).trace;
    assert_eq!(last_of_x(repaired), Rate::from_bps(9_000_000));
}

#[test]
fn lost_packets_corrupt_the_sums_only_as_printed() {
    let mut scenario = with_papers_settings("asap-capacity-change");
    (scenario.tuning.control_loss, scenario.duration) = (0.2, Duration::from_millis(200));
    assert_eq!(convergence(&scenario, &as_printed(&scenario)), None);
    assert_converges(&scenario, &Options::default());
}

#[test]
fn some_networks_oscillate_only_as_printed() {
    let printed = printed::mr_asap();
    let oscillates = |scenario: &Scenario| {
        let late = scenario.duration - Duration::from_millis(500);
        let moves_late =
            |pair: &[(Duration, Rate)]| pair[0].0 > late && pair[1].1 > pair[0].1.scaled(1.01);
        as_printed(scenario).flows.iter().any(|flow| flow.allowed.windows(2).any(moves_late))
    };
    let unweighted = (0..200).map(|seed| Sweep::exact(printed).scenario(seed));
    let failing: Vec<_> = unweighted
        .filter(|scenario| scenario.policy == tidemark_model::Policy::Gmm && oscillates(scenario))
        .collect();
    assert!(!failing.is_empty());
    for scenario in &failing {
        assert_converges(scenario, &Options::default());
    }
}

#[test]
fn silent_source_loses_its_share_until_it_speaks() {
    let mut scenario = bundled("asap-example-1", "mr-asap");
    (scenario.duration, scenario.tuning.data_packets) = (Duration::from_secs(4), Some(false));
    let silence = Fault::Silence { flow: "vc1".into(), lasting: Duration::from_secs(2) };
    let options =
        Options { faults: &[(Duration::from_millis(500), silence)], ..Options::default() };
    let trace = simulate(&scenario, &options).unwrap();
    let later = trace.flows[1].allowed.iter().filter(|(at, _)| *at > Duration::from_secs(1));
    let rates: Vec<_> = later.map(|(_, rate)| rate.bps()).collect();
    assert_eq!((rates[0], rates[rates.len() - 1]), (40_000_000, 25_000_000));
}
