//! Abraham and Kumar: Table I, with capacities that are noisy.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tidemark_model::{Pattern, Scenario};

use super::{Lab, add_background, all_near, bundled, mbps, ms, show_list};

const TABLE_I: [f64; 6] = [30.0, 60.0, 60.0, 20.0, 40.0, 60.0];
const NOISE: f64 = 0.25;
const NOISE_STEP: Duration = ms(10);
const DURATION: Duration = Duration::from_secs(60);
/// The end of the run, over which the rates must stay close.
const WATCHED: Duration = Duration::from_secs(10);

/// Each link is a quarter faster, and has background traffic that leaves its capacity ± 25%.
fn noisy(protocol: &str) -> Result<Scenario> {
    let mut scenario = bundled("stochastic-wan")?;
    (scenario.protocol, scenario.duration) = (protocol.into(), DURATION);
    scenario.tuning.measure_interval = Some(NOISE_STEP);
    for link in scenario.topology.link_ids().step_by(2) {
        let spread = scenario.topology.link(link).capacity.scaled(NOISE);
        for link in [link, link.reverse()] {
            Arc::make_mut(&mut scenario.topology).link_mut(link).capacity += spread;
        }
        let path = scenario.topology.ends(link).map(str::to_owned).to_vec();
        let pattern =
            Pattern::Noise { mean: spread, spread, step: NOISE_STEP, seed: link.0.into() };
        add_background(&mut scenario, Duration::ZERO, path, pattern);
    }
    Ok(scenario)
}

pub fn run(lab: &Lab) -> Result<()> {
    let run = lab.run("table-1", noisy("stochastic")?)?;
    let rates: Vec<f64> = run.verdict.flows.iter().map(|flow| mbps(flow.rate)).collect();
    let agree = all_near(&rates, &TABLE_I, 0.05);
    lab.note(
        "Table I under ±25% noise, Mbit/s",
        &show_list(TABLE_I),
        show_list(rates),
        Some(agree),
    );

    let steady = run.worst_error(DURATION - WATCHED..DURATION)?;
    let ours = format!("{:.1}%", steady * 100.0);
    lab.note("worst error in the last 10 s of 60", "very close", ours, Some(steady <= 0.05));

    let run = lab.run("table-1-hayden", noisy("hayden")?)?;
    let jitter = run.worst_error(DURATION - WATCHED..DURATION)?;
    let ours = format!("{:.1}%", jitter * 100.0);
    lab.note("the same under hayden", "jitters", ours, Some(jitter > 0.05));
    Ok(())
}
