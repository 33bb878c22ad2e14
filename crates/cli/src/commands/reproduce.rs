//! `tidemark reproduce`

use std::cell::RefCell;
use std::io::{IsTerminal, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use clap::builder::{PossibleValue, PossibleValuesParser};
use serde_json::json;
use tidemark_report::Outcome;
use tidemark_sim::papers::{EXPERIMENTS, Experiment, Figure, Lab, Run};
use tidemark_solver::judge_recording;

use crate::output::print;

/// A run with more flows than this leaves no report: its trace alone would take gigabytes.
const MOST_FLOWS_KEPT: usize = 2000;

/// Rerun the papers' experiments in the simulator, and print our figures beside theirs
#[derive(clap::Args)]
pub struct Args {
    /// The experiments to run [default: all]
    #[arg(value_name = "NAME", value_parser = names())]
    only: Vec<String>,
    /// Run B-Neck's experiments and the sweeps at full size, which takes minutes, not seconds
    #[arg(long)]
    full: bool,
    /// Write the scenario and the report of each run of up to 2000 flows under this folder
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn names() -> PossibleValuesParser {
    PossibleValuesParser::new(
        EXPERIMENTS.iter().map(|one| PossibleValue::new(one.name).help(one.source)),
    )
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let (mut documents, mut all_hold) = (Vec::new(), true);
    let is_chosen = |name| args.only.is_empty() || args.only.iter().any(|one| one == name);
    for experiment in EXPERIMENTS.iter().filter(|experiment| is_chosen(experiment.name)) {
        let figures = figures(experiment, &args)?;
        all_hold &= figures.iter().all(|figure| figure.holds != Some(false));
        documents.extend(figures.iter().map(|Figure { what, paper, ours, holds }| {
            json!({ "experiment": experiment.name, "what": what, "paper": paper, "ours": ours, "holds": holds })
        }));
    }
    if args.json {
        print(&format!("{}\n", json!({ "holds": all_hold, "figures": documents })))?;
    }
    Ok(if all_hold { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// Runs one experiment. Its Markdown table is printed row by row, since a row may take minutes.
fn figures(experiment: &Experiment, args: &Args) -> anyhow::Result<Vec<Figure>> {
    // A reader that has gone, such as `head`, is no failure.
    let show = |text: String| match args.json {
        false => _ = writeln!(std::io::stdout(), "{text}"),
        true if std::io::stderr().is_terminal() => eprintln!("{text}"),
        true => {}
    };
    show(format!("## {}: {}\n", experiment.name, experiment.source));
    show("| What | Paper | Ours | Holds |\n|---|---|---|---|".into());
    let figures = RefCell::new(Vec::new());
    let figure = |figure: Figure| {
        let holds = figure.holds.map_or("", |holds| if holds { "yes" } else { "**no**" });
        show(format!("| {} | {} | {} | {holds} |", figure.what, figure.paper, figure.ours));
        figures.borrow_mut().push(figure);
    };
    let keep = |name: &str, run: &Run| {
        let is_small = run.scenario.flow_order.len() <= MOST_FLOWS_KEPT;
        let Some(out) = args.out.as_ref().filter(|_| is_small) else { return Ok(()) };
        let dir = out.join(experiment.name).join(name);
        let recording = run.outcome.clone().take_recording();
        let verdict = judge_recording(&run.scenario, &recording, run.verdict.tolerance);
        let outcome = Outcome::of_run(&run.scenario, &recording, &verdict);
        tidemark_report::write_run(&dir, &run.scenario, &recording, &outcome, "sim")?;
        let file = dir.join("scenario.toml");
        std::fs::write(&file, run.scenario.to_toml()).with_context(|| file.display().to_string())
    };
    (experiment.run)(&Lab { full: args.full, figure: &figure, keep: &keep })?;
    show(String::new());
    Ok(figures.into_inner())
}
