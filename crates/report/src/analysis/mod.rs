//! Rates and convergence from captures alone.

mod flows;
mod settling;
mod sightings;
mod timeline;

use std::path::Path;
use std::time::Duration;

use serde::Serialize;
use tidemark_model::Rate;
use tidemark_protocols::frame::TTL;
use tidemark_protocols::{PROTOCOLS, Protocol};

use crate::capture::{self, CaptureError};
use crate::outcome::{FlowOutcome, Outcome};
pub(crate) use flows::SeenFlow;
pub(crate) use settling::SeenChange;
use settling::Stretch;
use sightings::Sightings;
pub(crate) use timeline::ChangeKind;

/// For a protocol that this release does not know.
const DEFAULT_TOLERANCE: f64 = 0.01;

/// What a set of captures shows. Times count from the first RM packet.
#[derive(Serialize)]
pub struct Analysis {
    #[serde(flatten)]
    pub outcome: Outcome,
    /// Every flow that was seen, whether or not it lasted.
    pub history: Vec<RateHistory>,
    pub rm_packets: u64,
    /// What limits the figures.
    pub warnings: Vec<String>,
    /// Whether every file was read to its end.
    #[serde(skip)]
    pub(crate) is_whole: bool,
    #[serde(skip)]
    pub(crate) flows: Vec<SeenFlow>,
    #[serde(skip)]
    pub(crate) changes: Vec<SeenChange>,
    /// Each of the last few changes, and how long the rates then took to settle.
    #[serde(skip)]
    pub(crate) settlings: Vec<(Duration, Option<Duration>)>,
}

#[derive(Serialize)]
pub struct RateHistory {
    pub name: String,
    /// Seconds and the allowed rate, at each change. The rate is `None` once the flow has ended.
    pub rate_bps: Vec<(f64, Option<Rate>)>,
}

/// Reads the capture at `path`, or all those in the folder `path`. `tolerance` is a share of each
/// final rate, and defaults to that of the captured protocol.
pub fn analyze(path: &Path, tolerance: Option<f64>) -> Result<Analysis, CaptureError> {
    let files = if path.is_dir() { capture::captures_in(path)? } else { vec![path.to_owned()] };
    let mut seen = Sightings::default();
    let mut warnings = Vec::new();
    for (number, file) in files.iter().enumerate() {
        warnings.extend(capture::read(file, |packet| seen.add(number, packet))?);
    }
    let is_whole = warnings.is_empty();
    warnings.extend(shortcomings(&seen));
    let Some((origin, number)) = seen.first_rm.zip(seen.protocol) else {
        warnings.insert(0, format!("no RM packet among {} IPv4 packets", seen.packets));
        return Err(CaptureError::new(path, warnings.join("; ")));
    };
    let protocol = PROTOCOLS.iter().copied().find(|protocol| protocol.number == number);
    let repeats = protocol.is_some_and(|protocol| protocol.soft_state);
    let flows = flows::assemble(&seen, origin, repeats);

    let round_trips = flows.iter().flat_map(|flow| &flow.lives).filter_map(|life| life.round_trip);
    let round_trip = round_trips.max().unwrap_or_default();
    let mut changes = settling::changes(&flows, round_trip);
    let shutdown = settling::shutdown(&flows, &changes, seen.last - origin);
    let end = shutdown.unwrap_or(seen.last - origin);
    changes.retain(|change| change.at <= end);

    let has_data = flows.iter().any(|flow| !flow.trace.delivered.is_empty());
    let last = Stretch {
        start: changes.last().map_or(Duration::ZERO, |change| change.at),
        end,
        round_trip,
        tolerance: tolerance.unwrap_or(protocol.map_or(DEFAULT_TOLERANCE, |p| p.tolerance)),
        repeats,
        falls_silent: !repeats && !has_data && is_whole,
    };
    let convergence = last.convergence(&flows);
    if convergence.is_none() {
        warnings.push("the capture ends before the rates are seen to settle".into());
    } else if changes.is_empty() {
        warnings.push("the capture holds no start or change to time convergence from".into());
    }
    let mut outcome = outcome(&flows, &last, convergence, protocol, number);
    outcome.convergence = convergence.filter(|_| !changes.is_empty());
    let mut settlings = earlier_settlings(&flows, &changes, &last);
    settlings.push((last.start, outcome.convergence));
    warnings.extend(last.silence(&flows));
    let history = |flow: &SeenFlow| RateHistory {
        name: flow.trace.name.clone(),
        rate_bps: flow.rates(end).collect(),
    };
    let (history, rm_packets) = (flows.iter().map(history).collect(), seen.rm_packets);
    Ok(Analysis { outcome, history, rm_packets, warnings, is_whole, flows, changes, settlings })
}

fn outcome(
    flows: &[SeenFlow],
    last: &Stretch,
    convergence: Option<Duration>,
    protocol: Option<&Protocol>,
    number: u8,
) -> Outcome {
    let since = last.start + convergence.unwrap_or_default();
    let figures = |flow: &SeenFlow| {
        let (rate, settled) =
            settling::final_rate(flow.life_at(last.end)?, last.end, last.tolerance)?;
        Some(FlowOutcome {
            name: flow.trace.name.clone(),
            rate,
            fair: None,
            delivered: settling::delivered(&flow.trace.delivered, since, last.end),
            convergence: convergence.map(|_| settled.saturating_sub(last.start)),
        })
    };
    Outcome {
        protocol: protocol.map_or_else(|| format!("protocol {number}"), |p| p.name.to_owned()),
        converged: convergence.is_some(),
        convergence,
        last_change: last.start,
        duration: last.end,
        tolerance: last.tolerance,
        flows: flows.iter().filter_map(figures).collect(),
    }
}

/// For the latest changes that the next one left alone for a few round trips.
fn earlier_settlings(
    flows: &[SeenFlow],
    changes: &[SeenChange],
    last: &Stretch,
) -> Vec<(Duration, Option<Duration>)> {
    const MOST: usize = 20;
    let pairs = changes.windows(2).filter(|pair| pair[1].at - pair[0].at > last.round_trip * 3);
    let settling = |pair: &[SeenChange]| {
        let (start, end) = (pair[0].at, pair[1].at - Duration::from_nanos(1));
        (start, Stretch { start, end, ..*last }.convergence(flows))
    };
    let mut settlings: Vec<_> = pairs.rev().take(MOST).map(settling).collect();
    settlings.reverse();
    settlings
}

/// What the user should know about where and how the capture was taken.
fn shortcomings(seen: &Sightings) -> Vec<String> {
    let mut warnings = Vec::new();
    if seen.cut_short > 0 {
        let count = seen.cut_short;
        warnings.push(format!("{count} RM packets are cut short; capture with -s 256 or more"));
    }
    warnings.extend(seen.other_version.map(|error| format!("RM packets were skipped: {error}")));
    if seen.mixed_runs {
        warnings.push("the packets seem to come from more than one run".into());
    }
    let flows = || seen.flows.values().filter(|flow| !flow.backward.is_empty());
    let afar = || flows().map(|flow| flow.backward.distance).filter(|&hop| hop > 0);
    if let Some(hop) = afar().max() {
        warnings.push(format!(
            "for {} of {} flows the capture was taken away from the source, as far as hop {hop}; \
             their rates are read at the lowest hop seen, and switches nearer the source may \
             have lowered them",
            afar().count(),
            flows().count(),
        ));
    }
    let unswitched = flows().filter(|flow| flow.data.distance == TTL).count();
    if unswitched > 0 {
        warnings.push(format!(
            "for {unswitched} of {} flows data was seen only as it left the source, so their \
             delivered rates are what was sent",
            flows().count(),
        ));
    }
    warnings
}
