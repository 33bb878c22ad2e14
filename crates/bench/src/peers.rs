//! Our protocols beside others, with 1,000 flows, and what gmm costs while it converges.

pub mod table;

use std::time::Duration;

use anyhow::{Context, Result};
use tidemark_model::{Rate, Scenario};
use tidemark_sim::generate::{Recipe, Shape};
use tidemark_sim::papers::show_time;
use tidemark_sim::{Options, Outcome, observe, simulate};
use tidemark_solver::{judge, peak_overload};

use crate::Row;

const FLOWS: usize = 1000;
const SEEDS: u64 = 9;
/// The share of each link that s-PERC's control packets get, unless they are matched to ours.
const BUDGET: f64 = 0.025;
/// How many times a run's length may double while a protocol has yet to converge.
const DOUBLINGS: u32 = 7;

pub fn measure() -> Result<Vec<Row>> {
    let fat_tree = Recipe::new(Shape::FatTree { k: 8 }, FLOWS);
    let transit_stub = Recipe::new(Shape::TransitStub { routers: 110 }, FLOWS);
    let (capacity, delay) = (Rate::from_bps(10_000_000_000), Duration::from_micros(2));
    let data_centre = Recipe { capacity, delay: delay..=delay, ..fat_tree.clone() };
    let mut rows = Vec::new();
    for (network, recipe, micros) in [
        ("fat-tree (k = 8, 100 Mbit/s, 100 µs)", fat_tree, 50_000),
        ("transit-stub (110 routers, 1 to 10 ms)", transit_stub, 1_000_000),
        ("fat-tree (k = 8, 10 Gbit/s, 2 µs)", data_centre, 1000),
    ] {
        rows.extend(race(
            network,
            &Course { recipe, shortest_run: Duration::from_micros(micros) },
        )?);
    }
    rows.extend(overload()?);
    Ok(rows)
}

/// Medians over the seeds, until every allowed rate stays within 1% of its fair rate.
#[derive(Clone, Copy)]
struct Finish {
    /// `None` if it did not converge.
    time: Option<Duration>,
    /// Of RM packets or headers, once for each link crossed, and of reports and commands.
    bytes: u64,
}

impl Finish {
    fn seconds(self) -> f64 {
        self.time.map_or(f64::INFINITY, |time| time.as_secs_f64())
    }

    fn bytes_per_second(self) -> f64 {
        self.bytes as f64 / self.seconds()
    }
}

impl std::fmt::Display for Finish {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} and {:.1} MB", show_time(self.time), self.bytes as f64 / 1e6)
    }
}

struct Course {
    recipe: Recipe,
    shortest_run: Duration,
}

impl Course {
    /// One of ours as it ships: its defaults, and its controller 1.1 ms away.
    fn ours(&self, protocol: &str) -> Result<Finish> {
        self.run(protocol, None, true)
    }

    /// A peer, which runs in the switch and so pays nothing for a controller.
    fn peer(&self, protocol: &str, control_share: Option<f64>) -> Result<Finish> {
        self.run(protocol, control_share, false)
    }

    fn run(&self, protocol: &str, control_share: Option<f64>, is_ours: bool) -> Result<Finish> {
        let (mut times, mut counts, mut duration) = (Vec::new(), Vec::new(), self.shortest_run);
        for seed in 0..SEEDS {
            let mut scenario = Recipe { seed, ..self.recipe.clone() }.scenario()?;
            scenario.protocol = protocol.into();
            scenario.tuning.data_packets = Some(false);
            scenario.tuning.controller_latency = (!is_ours).then_some(Duration::ZERO);
            // Under a budget, each packet turns round at once, so that all of the budget is used.
            scenario.tuning.rm_interval = control_share.map(|_| Duration::from_micros(1));
            let (time, outcome) = loop {
                scenario.duration = duration;
                let outcome = observe(&scenario, &Options { control_share, ..Options::default() })?;
                let time = judge(&scenario, &outcome.trace, 0.01).convergence;
                let time = time.filter(|&time| time < duration * 3 / 4);
                if time.is_some() || duration >= self.shortest_run * (1 << DOUBLINGS) {
                    break (time, outcome);
                }
                duration *= 2;
            };
            let ticks = time.map_or(1.0, |time| time.div_duration_f64(duration))
                * f64::from(Outcome::TICKS);
            let count = outcome.control_history[(ticks as usize).min(Outcome::TICKS as usize - 1)];
            counts.push(count.link_bytes + if is_ours { count.controller_bytes } else { 0 });
            times.push(time.unwrap_or(Duration::MAX));
        }
        times.sort();
        counts.sort_unstable();
        let time = Some(times[times.len() / 2]).filter(|&time| time < Duration::MAX);
        Ok(Finish { time, bytes: counts[counts.len() / 2] })
    }

    /// s-PERC with at least as many control bytes a second as `ours`, or else with whole links.
    fn s_perc_matching(&self, ours: Finish, on_budget: Finish) -> Result<(f64, Finish)> {
        let (mut share, mut theirs) = (BUDGET, on_budget);
        for _ in 0..6 {
            let shortfall = ours.bytes_per_second() / theirs.bytes_per_second();
            if (0.96..=1.0).contains(&shortfall) || (shortfall > 1.0 && share == 1.0) {
                break;
            }
            share = (share * shortfall * 1.02).min(1.0);
            theirs = self.peer("s-perc", Some(share))?;
        }
        Ok((share, theirs))
    }
}

fn race(network: &str, course: &Course) -> Result<Vec<Row>> {
    let ours = ["gmm", "mr-asap", "b-neck"].map(|name| anyhow::Ok((name, course.ours(name)?)));
    let ours = ours.into_iter().collect::<Result<Vec<_>>>()?;
    let (s_perc, rcp) = (course.peer("s-perc", Some(BUDGET))?, course.peer("rcp", None)?);
    let all = ours.iter().copied().chain([("s-perc", s_perc), ("rcp", rcp)]);
    let all: Vec<String> = all.map(|(name, finish)| format!("{name} {finish}")).collect();
    let mut rows = vec![Row::noted(format!("{network}: time and control bytes"), all.join("; "))];

    let mut judge = |what: String, ours: Finish, theirs: Finish, more: String, target: f64| {
        let ratio = ours.seconds() / theirs.seconds();
        let (what, wanted) = (format!("{network}: {what}"), format!("at most {target}"));
        rows.push(Row::judged(what, format!("{ratio:.2}{more}"), &wanted, ratio <= target));
    };
    let (gmm, budget) = (ours[0].1, BUDGET * 100.0);
    judge(
        format!("gmm beside s-perc with {budget}% of each link"),
        gmm,
        s_perc,
        String::new(),
        0.8,
    );
    judge("gmm beside rcp".into(), gmm, rcp, String::new(), 0.1);
    let quickest = ours.into_iter().min_by(|a, b| a.1.seconds().total_cmp(&b.1.seconds()));
    let (name, quickest) = quickest.context("we have no protocol")?;
    let (share, matched) = course.s_perc_matching(quickest, s_perc)?;
    let more = format!(" (s-perc: {matched}, with {:.1}% of each link)", share * 100.0);
    judge(
        format!("{name} beside s-perc with equal control bytes a second"),
        quickest,
        matched,
        more,
        0.8,
    );
    Ok(rows)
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
