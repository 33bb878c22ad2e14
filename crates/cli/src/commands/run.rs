//! `tidemark run`

use std::cell::RefCell;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use tidemark_emulator::{Config, Emulation};
use tidemark_model::{Rate, Recording, Scenario};
use tidemark_protocols::Protocol;
use tidemark_report::{CaptureWriter, Outcome};
use tidemark_sim::Frame;
use tidemark_solver::{FlowVerdict, GroupShare, Verdict};

use crate::exit::bad_input;
use crate::network::{NetworkArgs, switch_name};
use crate::output::{
    PROGRESS_DELAY, contract_cells, indented, print_json, print_table, rate, show_progress,
};
use crate::process::{block_on, interruption};
use crate::run_folder::RunFolder;

/// A longer table shows only the flows that are furthest from their fair rates.
const MOST_ROWS: usize = 50;

/// Run a scenario, capture it, and judge the rates against the fair ones
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    network: NetworkArgs,
    /// The folder for the captures and the report [default: out/NAME]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let network = &args.network;
    let scenario = network.scenario.load()?;
    Protocol::of(&scenario).map_err(bad_input)?;
    let kind = network.kind()?;
    let socket = || {
        if network.socket.socket.is_some() {
            network.socket.path()
        } else {
            tidemark_emulator::private_socket()
        }
    };
    let config = kind.map(|kind| network.config(&scenario, kind, socket()?)).transpose()?;
    let emulation = config
        .map(|config| Emulation::new(Config { record: true, ..config }).map_err(bad_input))
        .transpose()?;

    let folder = args
        .out
        .as_deref()
        .map_or_else(|| RunFolder::by_default(&network.scenario.file), RunFolder::prepare)?;
    let recording = match emulation {
        Some(emulation) => block_on(emulate(emulation, scenario.duration, &folder)),
        None => simulate(&scenario, network.seed, &folder),
    };
    show_progress(None);
    let (verdict, outcome) = folder.finish(&scenario, &recording?, switch_name(kind))?;
    if args.json {
        print_as_json(&outcome, switch_name(kind), &folder)?;
    } else {
        print_verdict(&verdict, &outcome, switch_name(kind), &folder);
    }
    Ok(if verdict.converged { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

async fn emulate(
    mut network: Emulation,
    duration: Duration,
    folder: &RunFolder,
) -> anyhow::Result<Recording> {
    let interrupted = interruption()?;
    let running = async {
        network.capture_in(&folder.path)?;
        folder.note_captures()?;
        network.start().await?;
        while let Some(left) = duration.checked_sub(network.elapsed()) {
            if let Ok(ended) =
                tokio::time::timeout(left.min(Duration::from_millis(250)), network.ended()).await
            {
                ended?;
                bail!("the network was shut down before the run was over");
            }
            if duration > PROGRESS_DELAY {
                show_progress(Some((network.elapsed(), duration)));
            }
        }
        Ok(())
    };
    let outcome = tokio::select! {
        outcome = running => outcome,
        () = interrupted => Err(anyhow::anyhow!("interrupted")),
    };
    let recording = network.stop(duration).await;
    outcome.and(recording.context("the scenario did not begin"))
}

fn simulate(scenario: &Scenario, seed: u64, folder: &RunFolder) -> anyhow::Result<Recording> {
    let capture = RefCell::new(CaptureWriter::create(folder.path.join("hosts.pcap")));
    folder.note_captures()?;
    let write = |frame: Frame| {
        let mut capture = capture.borrow_mut();
        if let Ok(Err(error)) =
            capture.as_mut().map(|writer| writer.write(frame.at, frame.bytes, frame.bytes.len()))
        {
            *capture = Err(error);
        }
    };
    let started = Instant::now();
    let progress = |at: Duration| {
        if started.elapsed() > PROGRESS_DELAY {
            show_progress(Some((at, scenario.duration)));
        }
    };
    let options = tidemark_sim::Options {
        seed,
        progress: Some(&progress),
        frames: Some(&write),
        ..Default::default()
    };
    let mut outcome = tidemark_sim::observe(scenario, &options).map_err(bad_input)?;
    let mut capture = capture.into_inner().context("cannot write the capture")?;
    capture.flush().context("cannot write the capture")?;
    capture.warning().inspect(|warning| tracing::warn!("{warning}"));
    Ok(outcome.take_recording())
}

fn print_as_json(outcome: &Outcome, switch: &str, folder: &RunFolder) -> anyhow::Result<()> {
    let mut document = serde_json::to_value(outcome)?;
    document["switch"] = switch.into();
    document["out"] = folder.path.to_string_lossy().into();
    // A run always has this key, though it is null where no data was sent.
    for flow in document["flows"].as_array_mut().into_iter().flatten() {
        flow["delivered_bps"] = flow["delivered_bps"].take();
    }
    print_json(&document)
}

fn print_verdict(verdict: &Verdict, outcome: &Outcome, switch: &str, folder: &RunFolder) {
    let mut shown: Vec<&FlowVerdict> = verdict.flows.iter().collect();
    if shown.len() > MOST_ROWS {
        println!(
            "The {MOST_ROWS} of {} flows that are furthest from their fair rates; --json lists all.\n",
            shown.len()
        );
        shown.sort_by(|a, b| b.error().total_cmp(&a.error()));
        shown.truncate(MOST_ROWS);
    }
    let row = |flow: &FlowVerdict| {
        [
            flow.name.clone(),
            rate(flow.rate.bps()),
            rate(flow.fair.bps()),
            rate(flow.delivered.map(Rate::bps)),
        ]
    };
    if !verdict.groups.is_empty() {
        let rows = verdict.groups.iter().take(MOST_ROWS).map(|group| {
            let GroupShare { spec, depth, rate: fair, .. } = &group.fair;
            let rates = [Some(group.rate), Some(*fair), group.delivered];
            let [allowed, fair, delivered] = rates.map(|one| rate(one.map(Rate::bps)));
            let [min, peak, weight] = contract_cells(spec.contract, spec.sharing.lend);
            [indented(&spec.name, *depth), allowed, fair, delivered, min, peak, weight]
        });
        print_table(["group", ">allowed", ">fair", ">delivered", ">min", ">peak", ">weight"], rows);
        match verdict.groups.len().checked_sub(MOST_ROWS) {
            Some(more @ 1..) => println!("and {more} more; --json lists all.\n"),
            _ => println!(),
        }
    }
    print_table(["flow", ">allowed", ">fair", ">delivered"], shown.into_iter().map(row));
    let place = match switch {
        "bmv2" => "on BMv2",
        "kernel" => "on the kernel switch",
        "sim" => "in the simulator",
        _ => "on the embedded switch",
    };
    println!("\n{} {place} {}.", outcome.protocol, outcome.headline());
    outcome.explanation("fair").iter().for_each(|line| println!("{line}"));
    println!("The captures and report.html are in {}.", folder.path.display());
}
