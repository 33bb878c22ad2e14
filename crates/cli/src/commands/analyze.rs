//! `tidemark analyze`.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use tidemark_model::Rate;
use tidemark_report::{Outcome, analyze, text, write_analysis};

use crate::exit::bad_input;

/// Read rates and convergence from packet captures alone
///
/// It reads pcap and pcapng, from Tidemark or from tcpdump, and writes report.html beside them.
/// The status is 1 if the captures end before the rates have settled.
#[derive(clap::Args)]
pub struct Args {
    /// A capture, or a folder of captures such as a run's
    #[arg(value_name = "DIR|PCAP")]
    captures: PathBuf,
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
            analysis.warnings.push(format!("no report was written ({error}); try --out DIR"));
            None
        }
    };
    for warning in &analysis.warnings {
        eprintln!("warning: {warning}");
    }
    let mut out = io::BufWriter::new(io::stdout().lock());
    if args.json {
        serde_json::to_writer_pretty(&mut out, &analysis)?;
        writeln!(out)?;
    } else {
        print(&mut out, &analysis.outcome)?;
        if let Some(report) = report {
            writeln!(out, "report: {}", report.display())?;
        }
    }
    out.flush()?;
    Ok(if analysis.outcome.converged { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn print(out: &mut impl Write, outcome: &Outcome) -> io::Result<()> {
    let names = outcome.flows.iter().map(|flow| flow.name.chars().count());
    let width = names.max().unwrap_or(0).max("flow".len());
    let rate = |rate: Option<Rate>| rate.map_or("-".into(), |rate| text::rate(rate.bps() as f64));
    writeln!(out, "{:width$}  {:>14}  {:>14}", "flow", "allowed", "delivered")?;
    for flow in &outcome.flows {
        let (allowed, delivered) = (rate(Some(flow.rate)), rate(flow.delivered));
        writeln!(out, "{:width$}  {allowed:>14}  {delivered:>14}", flow.name)?;
    }
    let (protocol, at) = (&outcome.protocol, text::time(outcome.last_change.as_secs_f64()));
    match (outcome.converged, outcome.convergence) {
        (true, Some(took)) => {
            let took = text::time(took.as_secs_f64());
            writeln!(out, "\n{protocol} converged in {took}, from the last change at {at}")
        }
        (true, None) => writeln!(out, "\n{protocol} holds steady rates"),
        (false, _) => writeln!(out, "\n{protocol} has not settled since the last change at {at}"),
    }
}

fn parse_share(text: &str) -> Result<f64, String> {
    let (number, whole) = text.strip_suffix('%').map_or((text, 1.0), |number| (number, 100.0));
    let share = number.trim().parse::<f64>().map(|number| number / whole);
    share
        .ok()
        .filter(|share| (0.0..1.0).contains(share))
        .ok_or_else(|| "a tolerance is a share below 100%, such as 5% or 0.05".into())
}
