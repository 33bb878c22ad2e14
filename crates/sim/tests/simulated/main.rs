//! The simulator, and the protocols as they behave in it.

mod background;
mod baselines;
mod crowds;
mod engine;
mod generate;
mod gmm;
mod iterative;
mod papers;

use std::time::Duration;

use tidemark_model::{Rate, Scenario};
use tidemark_protocols::Protocol;
use tidemark_sim::sweep::Sweep;
use tidemark_sim::{Options, Outcome, observe};
use tidemark_solver::{Verdict, judge};

/// The networks of Hou, Panwar and Tzeng.
const PAPER_NETWORKS: [&str; 4] = ["peer-to-peer", "three-node", "chain", "mesh"];

fn ms(ms: u64) -> Duration {
    Duration::from_millis(ms)
}

fn protocol(name: &str) -> &'static Protocol {
    Protocol::named(name).unwrap()
}

/// A bundled scenario, and `more` of a file after it.
fn bundled_with(name: &str, protocol: &str, more: &str) -> Scenario {
    let text = format!("{}\n{more}", tidemark_topologies::named(name).unwrap());
    let mut scenario = Scenario::parse(&text).unwrap();
    scenario.protocol = protocol.into();
    scenario
}

fn bundled(name: &str, protocol: &str) -> Scenario {
    bundled_with(name, protocol, "")
}

fn lasting(mut scenario: Scenario, seconds: u64) -> Scenario {
    scenario.duration = Duration::from_secs(seconds);
    scenario
}

fn run_with(scenario: &Scenario, options: &Options) -> (Outcome, Verdict) {
    let outcome = observe(scenario, options).unwrap();
    let tolerance = protocol(&scenario.protocol).tolerance_under(&scenario.tuning);
    let verdict = judge(scenario, &outcome.trace, tolerance);
    (outcome, verdict)
}

fn run(scenario: &Scenario) -> (Outcome, Verdict) {
    run_with(scenario, &Options::default())
}

#[track_caller]
fn assert_converges_within(bound: Duration, verdict: &Verdict) {
    assert!(verdict.convergence.is_some_and(|time| time <= bound), "{verdict:#?}");
}

/// The rates were fair for the last quarter of the time after the last change, not only at its end.
#[track_caller]
fn assert_stays(outcome: &Outcome, verdict: &Verdict) {
    assert_converges_within((outcome.trace.end - verdict.last_change) * 3 / 4, verdict);
}

#[track_caller]
fn assert_passes(sweep: Sweep, networks: u64) {
    assert_eq!(sweep.run(0..networks).failures, []);
}

fn allowed<'a>(outcome: &'a Outcome, flow: &str) -> &'a [(Duration, Rate)] {
    &outcome.trace.flows.iter().find(|trace| trace.name == flow).unwrap().allowed
}

/// A flow's allowed rate at a time, in Mbit/s.
fn mbps_at(outcome: &Outcome, flow: &str, time: Duration) -> f64 {
    let (_, rate) = allowed(outcome, flow).iter().rfind(|(at, _)| *at <= time).unwrap();
    rate.bps() as f64 / 1e6
}

#[track_caller]
fn assert_near(value: f64, expected: f64, tolerance: f64) {
    assert!((value / expected - 1.0).abs() <= tolerance, "{value} is not near {expected}");
}

fn dropped(outcome: &Outcome) -> u64 {
    outcome.trace.links.iter().map(|link| link.dropped).sum()
}
