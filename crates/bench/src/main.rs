//! Measures each of Tidemark's speed targets beside its peer, and prints a Markdown table.

mod clock;
mod grid;
mod live;
mod peers;
mod simulator;
mod solver;
mod switch;
mod tenants;

use std::process::ExitCode;

use clap::Parser;

use clock::MachineTime;

/// One line of the table.
pub struct Row {
    pub what: String,
    pub measured: String,
    pub target: String,
    /// `None` for a figure with no target, or one that was skipped.
    pub met: Option<bool>,
}

impl Row {
    pub fn judged(what: impl Into<String>, measured: String, target: &str, met: bool) -> Self {
        Self { what: what.into(), measured, target: target.into(), met: Some(met) }
    }

    pub fn noted(what: impl Into<String>, measured: String) -> Self {
        Self { what: what.into(), measured, target: String::new(), met: None }
    }

    pub fn skipped(what: impl Into<String>, why: &str) -> Self {
        Self::noted(what, format!("skipped: {why}"))
    }
}

type Benchmark = fn() -> anyhow::Result<Vec<Row>>;

const BENCHMARKS: &[(&str, Benchmark)] = &[
    ("convergence", live::convergence::measure),
    ("loop", live::convergence::measure_loop),
    ("crowd", live::crowd::measure),
    ("kernel-crowd", live::crowd::measure_on_kernel),
    ("churn", live::crowd::measure_churn),
    ("applications", live::applications::measure),
    ("traffic-bmv2", live::traffic::measure_bmv2),
    ("traffic-embedded", live::traffic::measure_embedded),
    ("faults", live::faults::measure),
    ("controllers", live::controllers::measure),
    ("storm", live::controllers::measure_storm),
    ("kernel", live::kernel::measure),
    ("peers", peers::measure),
    ("table", peers::table::measure),
    ("switch", switch::measure),
    ("solver", solver::measure),
    ("groups", live::groups::measure),
    ("group-sweep", tenants::measure),
    ("group-solver", grid::measure_groups),
    ("detours", grid::measure_detours),
    ("simulator", simulator::measure),
];

#[derive(Parser)]
struct Args {
    /// The benchmarks to run; all by default
    #[arg(value_parser = clap::builder::PossibleValuesParser::new(BENCHMARKS.iter().map(|(name, _)| *name)))]
    only: Vec<String>,
}

fn main() -> ExitCode {
    let Args { only } = Args::parse();
    let mut status = ExitCode::SUCCESS;
    println!("| What | Measured | Target | Met |\n|---|---|---|---|");
    for (name, measure) in
        BENCHMARKS.iter().filter(|(name, _)| only.is_empty() || only.iter().any(|one| one == name))
    {
        let start = MachineTime::now();
        match measure() {
            Ok(rows) => {
                for Row { what, measured, target, met } in rows {
                    let met = met.map_or("", |met| if met { "yes" } else { "**no**" });
                    println!("| {what} | {measured} | {target} | {met} |");
                }
            }
            Err(error) => {
                eprintln!("error: {name}: {error:#}");
                status = ExitCode::FAILURE;
            }
        }
        if let Some(share @ 0.02..) = start.and_then(MachineTime::share_withheld_since) {
            let percent = share * 100.0;
            eprintln!(
                "warning: {name}: this machine's host withheld {percent:.0}% of its CPU time"
            );
        }
    }
    status
}
