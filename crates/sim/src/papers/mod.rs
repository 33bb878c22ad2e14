//! The papers' experiments, with our figures beside theirs. `docs/papers.md` has the results.

mod abraham;
mod hou;
mod kim;
mod lee;
mod mozo;
mod sweeps;

use std::ops::Range;
use std::time::Duration;

use anyhow::{Context, Result};
use tidemark_model::{Change, FlowSpec, FlowTrace, Pattern, Rate, Scenario, Step, Traffic};
use tidemark_protocols::Protocol;
use tidemark_solver::{Verdict, judge};

use crate::{Options, Outcome, observe};

pub static EXPERIMENTS: &[Experiment] = &[
    Experiment { name: "gmm", source: "Hou, Panwar and Tzeng", run: hou::run },
    Experiment { name: "mr-asap", source: "Kim, Tsai, Iyer and Ros", run: kim::run },
    Experiment { name: "stochastic", source: "Abraham and Kumar", run: abraham::run },
    Experiment { name: "aggregate", source: "Lee and de Veciana", run: lee::run },
    Experiment { name: "b-neck-1", source: "Mozo et al., Experiment 1", run: mozo::crowds },
    Experiment { name: "b-neck-2", source: "Mozo et al., Experiment 2", run: mozo::churn },
    Experiment { name: "b-neck-3", source: "Mozo et al., Experiment 3", run: mozo::beside_gmm },
    Experiment { name: "sweeps", source: "random networks", run: sweeps::run },
];

pub struct Experiment {
    pub name: &'static str,
    pub source: &'static str,
    pub run: fn(&Lab) -> Result<()>,
}

/// One of our results, beside what the paper says.
#[derive(Clone, Debug, PartialEq)]
pub struct Figure {
    pub what: String,
    pub paper: String,
    pub ours: String,
    /// Whether ours bears the claim out. `None` for a figure that is only there to be compared.
    pub holds: Option<bool>,
}

/// A finished run of an experiment.
pub struct Run {
    pub scenario: Scenario,
    pub outcome: Outcome,
    pub verdict: Verdict,
}

/// Where an experiment's results go, as they come.
pub struct Lab<'a> {
    /// Whether to run at the papers' own sizes, which takes minutes, rather than samples of them.
    pub full: bool,
    pub figure: &'a dyn Fn(Figure),
    /// Is given each run, under a name that can be a folder's.
    pub keep: &'a dyn Fn(&str, &Run) -> Result<()>,
}

impl Lab<'_> {
    fn run(&self, name: &str, scenario: Scenario) -> Result<Run> {
        let tolerance = Protocol::of(&scenario)?.tolerance_under(&scenario.tuning);
        let outcome = observe(&scenario, &Options::default())?;
        let verdict = judge(&scenario, &outcome.trace, tolerance);
        let run = Run { scenario, outcome, verdict };
        (self.keep)(name, &run)?;
        Ok(run)
    }

    fn note(&self, what: impl Into<String>, paper: &str, ours: String, holds: Option<bool>) {
        (self.figure)(Figure { what: what.into(), paper: paper.into(), ours, holds });
    }
}

impl Run {
    fn flow(&self, name: &str) -> Result<&FlowTrace> {
        let flows = &self.outcome.trace.flows;
        flows.iter().find(|flow| flow.name == name).with_context(|| format!("{name} never ran"))
    }

    /// The furthest that any flow strayed from its last fair rate `during`, as a share of it.
    fn worst_error(&self, during: Range<Duration>) -> Result<f64> {
        let mut worst = 0.0_f64;
        for flow in &self.verdict.flows {
            for (_, rate) in stretches(self.flow(&flow.name)?, during.clone()) {
                worst = worst.max((mbps(rate) / mbps(flow.fair) - 1.0).abs());
            }
        }
        Ok(worst)
    }

    /// In Mbit/s.
    fn mean_rate(&self, name: &str, during: Range<Duration>) -> Result<f64> {
        let stretches = stretches(self.flow(name)?, during.clone());
        let megabits: f64 = stretches.map(|(time, rate)| time.as_secs_f64() * mbps(rate)).sum();
        Ok(megabits / (during.end - during.start).as_secs_f64())
    }
}

/// Each allowed rate that a flow had `during`, and for how long.
fn stretches(flow: &FlowTrace, during: Range<Duration>) -> impl Iterator<Item = (Duration, Rate)> {
    let ends = flow.allowed.iter().skip(1).map(|&(at, _)| at).chain([Duration::MAX]);
    let overlap = move |(&(from, rate), to): (&(Duration, Rate), Duration)| {
        (to.min(during.end).saturating_sub(from.max(during.start)), rate)
    };
    flow.allowed.iter().zip(ends).map(overlap).filter(|(time, _)| !time.is_zero())
}

fn bundled(name: &str) -> Result<Scenario> {
    let text =
        tidemark_topologies::named(name).with_context(|| format!("{name} is not bundled"))?;
    Ok(Scenario::parse(text)?)
}

/// Adds background traffic along `path` from the time `at`.
fn add_background(scenario: &mut Scenario, at: Duration, path: Vec<String>, pattern: Pattern) {
    let name = format!("background-{}", path.join("-"));
    let traffic = Traffic::Background(pattern);
    scenario.flow_order.push(name.clone());
    let change = Change::Add(FlowSpec { name, path, traffic, ..FlowSpec::default() });
    let place = scenario.steps.partition_point(|step| step.at <= at);
    scenario.steps.insert(place, Step { at, change });
}

const fn ms(ms: u64) -> Duration {
    Duration::from_millis(ms)
}

fn mbps(rate: Rate) -> f64 {
    rate.bps() as f64 / 1e6
}

/// A convergence time, to three digits.
pub fn show_time(time: Option<Duration>) -> String {
    let Some(seconds) = time.map(|time| time.as_secs_f64()) else { return "never".into() };
    let (value, unit) = if seconds < 1.0 { (seconds * 1e3, "ms") } else { (seconds, "s") };
    let decimals = usize::from(value < 100.0) + usize::from(value < 10.0);
    format!("{value:.decimals$} {unit}")
}

/// Figures to one decimal, without a needless zero.
fn show_list(values: impl IntoIterator<Item = f64>) -> String {
    let shown = values.into_iter().map(|value| ((value * 10.0).round() / 10.0).to_string());
    shown.collect::<Vec<_>>().join(", ")
}

/// Whether each of `ours` is within `tolerance` of the paper's, as a share of that.
fn all_near(ours: &[f64], paper: &[f64], tolerance: f64) -> bool {
    ours.len() == paper.len()
        && ours.iter().zip(paper).all(|(ours, paper)| (ours / paper - 1.0).abs() <= tolerance)
}
