//! Mozo, López-Presa and Fernández Anta: Experiments 1 to 3.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::Result;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;
use tidemark_model::{Change, FlowUpdate, Rate, Scenario, Step};
use tidemark_solver::{Phase, peak_overload, phases};

use super::{Lab, Run, ms, show_time};
use crate::Outcome;
use crate::generate::{Recipe, Shape};

/// Each flow has a host of its own, whose link is its peak.
const HOST_LINK: Rate = Rate::from_bps(100_000_000);
const TOLERANCE: f64 = 1e-4;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Delays {
    Lan,
    Wan,
}

/// Flows that join within a millisecond. The paper's routers run the protocol themselves and lose
/// nothing, so the controller is at no distance and queues are long.
fn network(routers: usize, delays: Delays, flows: usize) -> Result<Scenario> {
    let mut recipe =
        Recipe { arrivals: ms(1), ..Recipe::new(Shape::TransitStub { routers }, flows) };
    if delays == Delays::Lan {
        recipe.delay = Duration::from_micros(1)..=Duration::from_micros(1);
    }
    let mut scenario = recipe.scenario()?;
    for step in &mut scenario.steps {
        if let Change::Add(spec) = &mut step.change {
            spec.contract.peak = Some(HOST_LINK);
        }
    }
    (scenario.protocol, scenario.duration) = ("b-neck".into(), Duration::from_secs(100));
    scenario.tuning.controller_latency = Some(Duration::ZERO);
    scenario.tuning.buffer = Some(Duration::from_secs(10));
    scenario.tuning.data_packets = Some(false);
    scenario.tuning.tolerance = Some(TOLERANCE);
    Ok(scenario)
}

/// When the last packet was sent before `end`, if a whole tick of silence followed it.
fn quiet_since(run: &Run, end: Duration) -> Option<Duration> {
    let tick = run.scenario.duration / Outcome::TICKS;
    let ticks = end.div_duration_f64(tick).round() as usize;
    run.outcome
        .control_history
        .get(ticks.checked_sub(2)?)?
        .last_packet
        .filter(|&at| at + tick * 2 < end)
}

/// Experiment 1: many flows join at once.
pub fn crowds(lab: &Lab) -> Result<()> {
    /// Routers and flows. The last takes minutes.
    const SIZES: [(usize, usize); 6] = [
        (110, 10),
        (110, 1000),
        (110, 10_000),
        (1100, 10_000),
        (11_000, 10_000),
        (11_000, 300_000),
    ];
    let sizes = if lab.full { &SIZES[..] } else { &SIZES[..2] };
    for (delays, label, paper) in [
        (Delays::Lan, "LAN", "under 1 s and 1000 packets a flow"),
        (Delays::Wan, "WAN", "up to about 10 s, under 1000 packets a flow"),
    ] {
        for &(routers, flows) in sizes {
            let name = format!("{label}-{routers}-routers-{flows}-flows").to_lowercase();
            let run = lab.run(&name, network(routers, delays, flows)?)?;
            let quiet = quiet_since(&run, run.scenario.duration);
            let packets = run.outcome.trace.control_packets / flows as u64;
            let ours = format!("{}, {packets} packets a flow", show_time(quiet));
            let what = format!("{label}, {routers} routers, {flows} flows: fair and silent");
            lab.note(what, paper, ours, Some(run.verdict.converged && quiet.is_some()));
        }
    }
    Ok(())
}

/// The Medium network with `joins` hundredths of its 100,000 flows, or a hundredth of all that.
/// Returns how many flows a hundredth is.
fn medium(lab: &Lab, joins: usize) -> Result<(Scenario, usize)> {
    let (routers, unit) = if lab.full { (1100, 1000) } else { (110, 10) };
    Ok((network(routers, Delays::Lan, joins * unit)?, unit))
}

/// Experiment 2: flows join, leave and change their peaks, in five phases.
pub fn churn(lab: &Lab) -> Result<()> {
    /// The hundredths that join, leave and change, and the paper's time to silence.
    const PHASES: [([usize; 3], &str); 5] = [
        ([100, 0, 0], "55 ms"),
        ([0, 20, 0], "35 ms"),
        ([0, 0, 20], "40 ms"),
        ([20, 0, 0], "60 ms"),
        ([20, 20, 20], "55 ms"),
    ];
    let (mut scenario, unit) = medium(lab, 140)?;
    let length = scenario.duration / PHASES.len() as u32;
    let mut rng = Pcg64Mcg::seed_from_u64(0);
    let (mut waiting, mut active) = (std::mem::take(&mut scenario.steps), Vec::new());
    for (([joins, leaves, changes], _), phase) in PHASES.into_iter().zip(0..) {
        active.shuffle(&mut rng);
        let mut due: Vec<_> = active.drain(..leaves * unit).map(Change::Remove).collect();
        due.extend(active[..changes * unit].iter().map(|name: &String| {
            let peak = Some(Rate::from_bps(rng.random_range(10_000..=HOST_LINK.bps())));
            Change::Set(FlowUpdate { name: name.clone(), peak, ..FlowUpdate::default() })
        }));
        for Step { change, .. } in waiting.drain(..joins * unit) {
            if let Change::Add(spec) = &change {
                active.push(spec.name.clone());
            }
            due.push(change);
        }
        scenario.steps.extend(due.into_iter().map(|change| Step {
            at: length * phase + rng.random_range(Duration::ZERO..ms(1)),
            change,
        }));
    }
    scenario.steps.sort_by_key(|step| step.at);

    let run = lab.run("phases", scenario)?;
    let judged = phases(&run.scenario, &run.outcome.trace, TOLERANCE, PHASES.len());
    for (((counts, paper), judged), phase) in PHASES.into_iter().zip(judged).zip(0..) {
        let quiet =
            quiet_since(&run, length * (phase + 1)).map(|at| at.saturating_sub(length * phase));
        let kinds = counts.into_iter().zip(["join", "leave", "change"]).filter(|&(n, _)| n > 0);
        let kinds: Vec<_> = kinds.map(|(n, kind)| format!("{} {kind}", n * unit)).collect();
        let holds = judged.convergence.is_some() && quiet.is_some();
        lab.note(
            format!("{}: fair and silent", kinds.join(", ")),
            paper,
            format!("{}{}", show_time(quiet), misses(&run, &judged)),
            Some(holds),
        );
    }
    Ok(())
}

/// Which flows ended a phase outside the tolerance, if any did.
fn misses(run: &Run, phase: &Phase) -> String {
    let fair: HashMap<&str, Rate> =
        phase.fair.flows().iter().map(|flow| (&*flow.name, flow.rate)).collect();
    let errors = run.outcome.trace.flows.iter().filter_map(|flow| {
        let fair = fair.get(&*flow.name)?.bps() as f64;
        let excess = flow.allowed.iter().rfind(|(at, _)| *at < phase.end)?.1.bps() as f64 - fair;
        (excess.abs() > (fair * TOLERANCE).max(1.0)).then_some((excess / fair, excess))
    });
    let errors: Vec<(f64, f64)> = errors.collect();
    match errors.iter().max_by(|a, b| a.0.abs().total_cmp(&b.0.abs())) {
        Some((share, bps)) => format!(
            "; {} flows are off, by up to {:+.3}% ({bps:+} bit/s)",
            errors.len(),
            share * 100.0
        ),
        None => String::new(),
    }
}

/// Experiment 3: flows join and a tenth of them leave, under b-neck and a protocol that never falls
/// silent. gmm stands in for the paper's BFYZ, which also keeps state for each flow.
pub fn beside_gmm(lab: &Lab) -> Result<()> {
    let (mut scenario, unit) = medium(lab, 100)?;
    let mut rng = Pcg64Mcg::seed_from_u64(0);
    for name in &scenario.flow_order[..10 * unit] {
        let at = rng.random_range(ms(2)..ms(5));
        scenario.steps.push(Step { at, change: Change::Remove(name.clone()) });
    }
    scenario.steps.sort_by_key(|step| step.at);
    scenario.duration = Duration::from_secs(20);

    for (protocol, time, overload, silent) in
        [("b-neck", "110 ms", "none", true), ("gmm", "230 ms (BFYZ)", "overloads (BFYZ)", false)]
    {
        scenario.protocol = protocol.into();
        let run = lab.run(protocol, scenario.clone())?;
        let what = format!("{protocol}, {} flows", 100 * unit);
        let ours = show_time(run.verdict.convergence);
        lab.note(format!("{what}: within 0.01%"), time, ours, Some(run.verdict.converged));

        let excess = peak_overload(&run.scenario, &run.outcome.trace).map_or(0.0, |o| o.excess);
        lab.note(
            format!("{what}: peak overload"),
            overload,
            format!("{:.0}%", excess * 100.0),
            None,
        );

        let history = &run.outcome.control_history;
        let last_quarter = history[history.len() * 3 / 4].packets;
        let rate =
            (run.outcome.trace.control_packets - last_quarter) * 4 / scenario.duration.as_secs();
        let paper = if silent { "none" } else { "as many as before (BFYZ)" };
        lab.note(
            format!("{what}: packets once stable"),
            paper,
            format!("{rate} a second"),
            Some((rate == 0) == silent),
        );
    }
    Ok(())
}
