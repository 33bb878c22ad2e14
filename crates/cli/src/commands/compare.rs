//! `tidemark compare`

use std::io::IsTerminal;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use serde::Serialize;
use tidemark_model::units::format_time;
use tidemark_model::{Recording, Scenario};
use tidemark_protocols::{PROTOCOLS, Protocol};
use tidemark_report::Contender;
use tidemark_sim::papers::show_time;
use tidemark_sim::{Options, Outcome, SimError};
use tidemark_solver::{Verdict, judge_recording, peak_overload};

use crate::exit::bad_input;
use crate::input::ScenarioArgs;
use crate::output::{print, table};

const HEADINGS: [&str; 7] = [
    "convergence",
    "error",
    "peak overload",
    "peak queue",
    "control packets",
    "packet-ins and -outs",
    "switch state",
];

/// Simulate every protocol on one scenario, and set the results side by side
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    scenario: ScenarioArgs,
    /// Compare only these protocols
    #[arg(long, value_name = "P,Q", value_delimiter = ',', ignore_case = true)]
    #[arg(value_parser = clap::builder::PossibleValuesParser::new(PROTOCOLS.iter().map(|p| p.name)))]
    only: Vec<String>,
    /// The simulator's seed
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// Write a report that draws the protocols side by side into this folder
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// One protocol's figures.
#[derive(Serialize)]
struct Row {
    protocol: &'static str,
    converged: bool,
    sending_convergence_s: Option<f64>,
    convergence_s: Option<f64>,
    tolerance: f64,
    /// The worst flow's at the end, as a share of its fair rate.
    error: f64,
    /// As a share of the link's capacity.
    peak_overload: f64,
    peak_queue_bytes: u64,
    dropped_packets: u64,
    data_packets: bool,
    control_packets: u64,
    controller_messages: u64,
    switch_state_bytes: usize,
    controller_state_bytes: usize,
}

#[derive(Serialize)]
struct Refused {
    protocol: &'static str,
    reason: String,
}

#[derive(Default, Serialize)]
struct Comparison {
    protocols: Vec<Row>,
    refused: Vec<Refused>,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let scenario = args.scenario.load()?;
    let chosen: Vec<_> = args.only.iter().chain(&args.scenario.protocol).collect();
    let is_chosen = |protocol: &Protocol| {
        chosen.is_empty() || chosen.iter().any(|name| name.eq_ignore_ascii_case(protocol.name))
    };
    let (mut comparison, mut runs) = (Comparison::default(), Vec::new());
    for &protocol in PROTOCOLS.iter().filter(|protocol| is_chosen(protocol)) {
        let mut outcome = match simulate(&scenario, protocol, args.seed) {
            Ok(outcome) => outcome,
            Err(SimError::Unsupported(why)) if chosen.is_empty() => {
                comparison
                    .refused
                    .push(Refused { protocol: protocol.name, reason: why.to_string() });
                continue;
            }
            Err(why) => return Err(bad_input(why)),
        };
        let tolerance = protocol.tolerance_under(&scenario.tuning);
        let recording = outcome.take_recording();
        let verdict = judge_recording(&scenario, &recording, tolerance);
        comparison.protocols.push(Row::new(protocol, &scenario, &outcome, &recording, &verdict));
        runs.extend(args.out.is_some().then_some((recording, verdict)));
    }
    if let Some(dir) = &args.out {
        write_report(dir, &scenario, &comparison.protocols, &runs)?;
    }
    print(&match args.json {
        true => serde_json::to_string(&comparison)? + "\n",
        false => comparison.text(&scenario),
    })
}

fn simulate(
    scenario: &Scenario,
    protocol: &'static Protocol,
    seed: u64,
) -> Result<Outcome, SimError> {
    let show = |now: Duration| {
        eprint!("\r{:<12} {:3.0}%", protocol.name, 100.0 * now.div_duration_f64(scenario.duration));
    };
    let progress = std::io::stderr().is_terminal().then_some(&show as &dyn Fn(Duration));
    let options = Options { seed, progress, protocol: Some(protocol), ..Options::default() };
    let outcome = tidemark_sim::observe(scenario, &options);
    if progress.is_some() {
        eprint!("\r{:17}\r", "");
    }
    outcome
}

fn write_report(
    dir: &Path,
    scenario: &Scenario,
    rows: &[Row],
    runs: &[(Recording, Verdict)],
) -> anyhow::Result<()> {
    let contenders = rows.iter().zip(runs).map(|(row, (recording, verdict))| Contender {
        protocol: row.protocol,
        recording,
        verdict,
        figures: HEADINGS.into_iter().zip(row.cells()).collect(),
    });
    Ok(tidemark_report::write_comparison(dir, scenario, &contenders.collect::<Vec<_>>())?)
}

impl Row {
    fn new(
        protocol: &Protocol,
        scenario: &Scenario,
        outcome: &Outcome,
        recording: &Recording,
        verdict: &Verdict,
    ) -> Self {
        let (trace, links) = (&recording.trace, &recording.trace.links);
        Self {
            protocol: protocol.name,
            converged: verdict.converged,
            sending_convergence_s: verdict.sending_convergence.map(|time| time.as_secs_f64()),
            convergence_s: verdict.convergence.map(|time| time.as_secs_f64()),
            tolerance: verdict.tolerance,
            error: verdict.flows.iter().map(|flow| flow.error()).fold(0.0, f64::max),
            peak_overload: peak_overload(scenario, trace).map_or(0.0, |peak| peak.excess),
            peak_queue_bytes: links.iter().map(|link| link.peak_queue_bytes).max().unwrap_or(0),
            dropped_packets: links.iter().map(|link| link.dropped).sum(),
            data_packets: outcome.data_packets,
            control_packets: trace.control_packets,
            controller_messages: outcome.reports + outcome.commands,
            switch_state_bytes: outcome.switch_state_bytes,
            controller_state_bytes: outcome.controller_state_bytes,
        }
    }

    fn cells(&self) -> [String; HEADINGS.len()] {
        [
            show_time(self.convergence_s.map(Duration::from_secs_f64)),
            format!("{:.2}%", self.error * 100.0),
            format!("{:.0}%", self.peak_overload * 100.0),
            // Without data packets, a queue says nothing about the protocol.
            if self.data_packets { bytes(self.peak_queue_bytes) } else { "-".into() },
            self.control_packets.to_string(),
            self.controller_messages.to_string(),
            bytes(self.switch_state_bytes as u64),
        ]
    }
}

fn bytes(count: u64) -> String {
    match count {
        ..1000 => format!("{count} B"),
        1000..1_000_000 => format!("{:.1} kB", count as f64 / 1e3),
        _ => format!("{:.1} MB", count as f64 / 1e6),
    }
}

/// `first`, the cells and `last` as one row.
fn framed<T: Default>(
    first: [T; 2],
    cells: [T; HEADINGS.len()],
    last: T,
) -> [T; HEADINGS.len() + 3] {
    let mut row = first.into_iter().chain(cells).chain([last]);
    std::array::from_fn(|_| row.next().unwrap_or_default())
}

impl Comparison {
    fn text(&self, scenario: &Scenario) -> String {
        let rows = self.protocols.iter().map(|row| {
            let sending = row.sending_convergence_s.map(Duration::from_secs_f64);
            let sending = if sending.is_some() { show_time(sending) } else { "-".into() };
            framed(
                [row.protocol.into(), sending],
                row.cells(),
                format!("{}%", row.tolerance * 100.0),
            )
        });
        let mut notes = vec![format!(
            "Times run from the last change, at {}, until every source sends at its fair rate \
             (sending convergence),\nand until every source is allowed it (convergence).",
            format_time(scenario.last_change().min(scenario.duration))
        )];
        notes.extend(self.refused.iter().map(|one| one.reason.clone()));
        if self.protocols.iter().any(|row| !row.converged) {
            let end = format_time(scenario.duration);
            notes
                .push(format!("\"never\" is not by the end, at {end}; a longer --duration may do"));
        }
        if self.protocols.iter().any(|row| !row.data_packets) {
            notes.push("queues need data_packets = true under [tuning]".into());
        }
        let figures = HEADINGS.map(|heading| format!(">{heading}"));
        let table = table(
            framed(
                ["protocol", ">sending convergence"],
                figures.each_ref().map(String::as_str),
                "tolerance",
            ),
            rows,
        );
        format!("{table}\n{}\n", notes.join("\n"))
    }
}
