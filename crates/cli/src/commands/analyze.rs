//! `tidemark analyze`.

use std::path::PathBuf;
use std::process::ExitCode;

use tidemark_model::Rate;
use tidemark_report::{FlowOutcome, Outcome, analyze, write_analysis};

use crate::exit::bad_input;
use crate::output::{print_json, print_table, rate};

/// Read rates and convergence from packet captures alone
///
/// It reads pcap and pcapng, plain or gzipped, from Tidemark or from tcpdump, and writes
/// report.html beside them. The status is 1 if the captures end before the rates have settled.
#[derive(clap::Args)]
pub struct Args {
    /// Captures, or folders of captures such as a run's
    #[arg(value_name = "DIR|PCAP", required = true)]
    captures: Vec<PathBuf>,
    /// Write the report into this folder instead, with CSV and SVG files
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// How close to its final rate a flow must stay, as in 5% or 0.05 [default: the protocol's]
    #[arg(long, value_name = "SHARE", value_parser = parse_share)]
    tolerance: Option<f64>,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let mut analysis = analyze(&args.captures, args.tolerance).map_err(bad_input)?;
    let report = match write_analysis(&mut analysis, &args.captures, args.out.as_deref()) {
        Ok(path) => Some(path),
        Err(error) if args.out.is_some() => return Err(error.into()),
        // Captures often lie in a folder that root made, and the figures are still of use.
        Err(error) => {
            analysis
                .outcome
                .warnings
                .push(format!("no report was written ({error}); try --out DIR"));
            None
        }
    };
    for warning in &analysis.outcome.warnings {
        eprintln!("warning: {warning}");
    }
    if args.json {
        print_json(&analysis)?;
    } else {
        print(&analysis.outcome);
        if let Some(report) = report {
            println!("The report is {}.", report.display());
        }
    }
    Ok(if analysis.outcome.converged { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn print(outcome: &Outcome) {
    let row = |flow: &FlowOutcome| {
        [flow.name.clone(), rate(flow.rate.bps()), rate(flow.delivered.map(Rate::bps))]
    };
    print_table(["flow", ">allowed", ">delivered"], outcome.flows.iter().map(row));
    println!("\n{} {}.", outcome.protocol, outcome.headline());
    outcome.explanation("final").iter().for_each(|line| println!("{line}"));
}

fn parse_share(text: &str) -> Result<f64, String> {
    let (number, whole) = text.strip_suffix('%').map_or((text, 1.0), |number| (number, 100.0));
    let share = number.trim().parse::<f64>().map(|number| number / whole);
    share
        .ok()
        .filter(|share| (0.0..1.0).contains(share))
        .ok_or_else(|| "a tolerance is a share below 100%, such as 5% or 0.05".into())
}
