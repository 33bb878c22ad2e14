//! What the tests of the protocols share. This crate is internal to Tidemark and is not published.

pub mod crowded;
pub mod printed;

use std::time::Duration;

use tidemark_model::{Scenario, Trace};
use tidemark_protocols::Protocol;
use tidemark_sim::{Options, Outcome, observe};
use tidemark_solver::judge;

/// How close an exact protocol must come to the solver.
pub const EXACT: f64 = 1e-4;

pub fn protocol(name: &str) -> &'static Protocol {
    Protocol::named(name).expect("the protocol is listed")
}

/// A bundled scenario, under `protocol`.
pub fn bundled(name: &str, protocol: &str) -> Scenario {
    parse(tidemark_topologies::named(name).expect("the scenario is bundled"), protocol)
}

pub fn parse(text: &str, protocol: &str) -> Scenario {
    let mut scenario = Scenario::parse(text).expect("the scenario is valid");
    scenario.protocol = protocol.to_owned();
    scenario
}

/// How long after the last change every flow came within [`EXACT`] of its fair rate, to stay.
pub fn convergence(scenario: &Scenario, trace: &Trace) -> Option<Duration> {
    let verdict = judge(scenario, trace, EXACT);
    verdict.convergence.filter(|_| verdict.converged)
}

/// The rates must be exact for the last quarter of the time after the last change.
#[track_caller]
pub fn assert_converges(scenario: &Scenario, options: &Options) -> Outcome {
    let outcome = observe(scenario, options).expect("the protocol runs the scenario");
    let verdict = judge(scenario, &outcome.trace, EXACT);
    let latest = (outcome.trace.end - verdict.last_change) * 3 / 4;
    assert!(
        verdict.convergence.is_some_and(|took| took <= latest),
        "{:#?}\n{}",
        verdict.flows,
        scenario.to_toml()
    );
    outcome
}
