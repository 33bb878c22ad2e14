//! gmm beside other protocols, and what it costs while it converges.

pub mod table;

use std::time::Duration;

use anyhow::{Context, Result};
use tidemark_model::{Rate, Scenario};
use tidemark_protocols::wire::Rm;
use tidemark_sim::generate::{Recipe, Shape};
use tidemark_sim::papers::show_time;
use tidemark_sim::{Options, simulate};
use tidemark_solver::{judge, peak_overload};

use crate::Row;

const FLOWS: usize = 1000;
const SEEDS: u64 = 9;
/// The share of each link that any protocol's control packets get, at one price for each packet.
const BUDGET: f64 = 0.025;

pub fn measure() -> Result<Vec<Row>> {
    let fat_tree = Recipe::new(Shape::FatTree { k: 8 }, FLOWS);
    let transit_stub = Recipe::new(Shape::TransitStub { routers: 110 }, FLOWS);
    let mut rows = race("fat-tree (k = 8, 100 Mbit/s, 100 µs)", &fat_tree, 200)?;
    rows.extend(race("transit-stub (110 routers, 1 to 10 ms)", &transit_stub, 2500)?);
    rows.push(without_controller_delay(&fat_tree)?);
    rows.push(data_centre(fat_tree)?);
    rows.extend(overload()?);
    Ok(rows)
}

/// The median over the seeds of the time until every flow stays within 1%.
///
/// gmm runs with its defaults, and a controller 1.1 ms away. The peers run in the switch, and
/// `tune` may adjust them to each network.
fn median_time(
    recipe: &Recipe,
    protocol: &str,
    duration: Duration,
    tune: impl Fn(&mut Scenario) -> Result<()>,
) -> Result<Option<Duration>> {
    let mut times = Vec::new();
    for seed in 0..SEEDS {
        let mut scenario = Recipe { seed, ..recipe.clone() }.scenario()?;
        (scenario.protocol, scenario.duration) = (protocol.into(), duration);
        scenario.tuning.data_packets = Some(false);
        scenario.tuning.controller_latency = (protocol != "gmm").then_some(Duration::ZERO);
        tune(&mut scenario)?;
        let options = Options { control_share: Some(BUDGET), ..Options::default() };
        let verdict = judge(&scenario, &simulate(&scenario, &options)?, 0.01);
        times.push(verdict.convergence.unwrap_or(Duration::MAX));
    }
    times.sort();
    Ok(Some(times[times.len() / 2]).filter(|&time| time < duration))
}

/// s-PERC turns each packet round at once, so that it uses all of the budget.
fn at_once(scenario: &mut Scenario) -> Result<()> {
    scenario.tuning.rm_interval = Some(Duration::from_micros(1));
    Ok(())
}

/// RCP's sources do not wait for answers, so they get the shortest timer that the busiest link's
/// budget allows.
fn filling_the_budget(scenario: &mut Scenario) -> Result<()> {
    let network = scenario.network_at(Duration::ZERO)?;
    let mut busy = vec![Duration::ZERO; scenario.topology.links().len()];
    for &link in network.flows().flat_map(|flow| &flow.route.links) {
        for link in [link, link.reverse()] {
            busy[link.index()] += network.capacity(link).time_for(Rm::default().frame_len());
        }
    }
    // Timers run up to a quarter early, and a wire is a twentieth faster than its capacity.
    scenario.tuning.rm_interval = busy.into_iter().max().map(|time| time.mul_f64(1.1 / BUDGET));
    scenario.tuning.eager = Some(false);
    Ok(())
}

/// `millis` is long enough for gmm and s-PERC.
fn race(network: &str, recipe: &Recipe, millis: u64) -> Result<Vec<Row>> {
    let duration = Duration::from_millis(millis);
    let gmm = median_time(recipe, "gmm", duration, |_| Ok(()))?.context("gmm did not converge")?;
    let mut rows = Vec::new();
    for (peer, target, duration, tune) in [
        ("s-perc", 0.8, duration, at_once as fn(&mut Scenario) -> _),
        ("rcp", 0.1, gmm * 60, filling_the_budget),
    ] {
        let time = median_time(recipe, peer, duration, tune)?;
        let ratio = gmm.div_duration_f64(time.unwrap_or(duration));
        let (less, more) = if time.is_some() { ("", "") } else { ("under ", "over ") };
        let [ours, theirs] = [gmm, time.unwrap_or(duration)].map(|time| show_time(Some(time)));
        rows.push(Row::judged(
            format!("gmm beside {peer}: {network}, {FLOWS} flows, {}% for control", BUDGET * 100.0),
            format!("{less}{ratio:.2} ({ours} and {more}{theirs})"),
            &format!("at most {target}"),
            ratio <= target,
        ));
    }
    Ok(rows)
}

/// How much of gmm's time is the way to its controller, which the peers do not have.
fn without_controller_delay(fat_tree: &Recipe) -> Result<Row> {
    let time = median_time(fat_tree, "gmm", Duration::from_millis(200), |scenario| {
        scenario.tuning.controller_latency = Some(Duration::ZERO);
        Ok(())
    })?;
    Ok(Row::noted("gmm on that fat-tree, with its link tasks in the switch", show_time(time)))
}

/// Where a round trip is much shorter than the way to the controller.
fn data_centre(fat_tree: Recipe) -> Result<Row> {
    let delay = Duration::from_micros(2);
    let recipe =
        Recipe { capacity: Rate::from_bps(10_000_000_000), delay: delay..=delay, ..fat_tree };
    let gmm = median_time(&recipe, "gmm", Duration::from_millis(100), |_| Ok(()))?;
    let s_perc = median_time(&recipe, "s-perc", Duration::from_millis(3), at_once)?;
    let measured = format!("{} and {}", show_time(gmm), show_time(s_perc));
    Ok(Row::noted("gmm beside s-perc: the same fat-tree at 10 Gbit/s and 2 µs", measured))
}

/// The paper's four networks at the paper's rate, with a buffer of their longest round trip.
fn overload() -> Result<Vec<Row>> {
    let mut rows = Vec::new();
    for (name, round_trip) in
        [("peer-to-peer", 10), ("three-node", 20), ("chain", 30), ("mesh", 40)]
    {
        let text = tidemark_topologies::named(name).context(name)?;
        let mut scenario = Scenario::parse(text)?.scaled(14.25);
        scenario.tuning.buffer = Some(Duration::from_millis(round_trip));
        let (mut shown, mut lost) = (Vec::new(), 0);
        for (label, hold) in [("at once", false), ("held", true)] {
            scenario.tuning.hold_increases = hold;
            let trace = simulate(&scenario, &Options::default())?;
            let queue = trace.links.iter().map(|link| link.peak_queue_bytes).max().unwrap_or(0);
            lost = trace.links.iter().map(|link| link.dropped).sum();
            shown.push(format!(
                "increases {label}: {:.1} kB queued, {lost} lost",
                queue as f64 / 1e3
            ));
            if !hold {
                let excess = peak_overload(&scenario, &trace).map_or(0.0, |peak| peak.excess);
                shown[0] += &format!(", {:.0}% overload", excess * 100.0);
            }
        }
        let what = format!("Overload on {name}, 142.5 Mbit/s, {round_trip} ms of buffer");
        rows.push(Row::judged(what, shown.join("; "), "none lost when held", lost == 0));
    }
    Ok(rows)
}
