//! Rates and convergence from captures alone.

mod flows;
mod sending;
mod settling;
mod sightings;
mod timeline;

use std::path::Path;
use std::time::Duration;

use serde::Serialize;
use tidemark_model::Rate;
use tidemark_protocols::frame::{STANDARD_FRAME, TTL};
use tidemark_protocols::{PROTOCOLS, Protocol};

use crate::capture::{self, CaptureError};
use crate::outcome::{FlowOutcome, Outcome};
use crate::shortfall::{Delivery, Shortfall};
pub(crate) use flows::SeenFlow;
use sending::Reached;
pub(crate) use settling::SeenChange;
use settling::Stretch;
use sightings::Sightings;
pub(crate) use timeline::ChangeKind;
use timeline::Life;

/// For a protocol that this release does not know.
const DEFAULT_TOLERANCE: f64 = 0.01;

/// What a set of captures shows. Times count from the first RM packet.
#[derive(Serialize)]
pub struct Analysis {
    #[serde(flatten)]
    pub outcome: Outcome,
    /// The earliest and the latest that the sending convergence can be, in seconds. Packets show
    /// only that a rate changed between two of them.
    pub sending_convergence_range_s: Option<[f64; 2]>,
    /// Every flow that was seen, whether or not it lasted.
    pub history: Vec<RateHistory>,
    pub rm_packets: u64,
    /// Whether every capture was read, and to its end.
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

/// Reads the captures at `paths`, where a folder stands for all those in it. `tolerance` is a share
/// of each final rate, and defaults to that of the captured protocol.
pub fn analyze(
    paths: &[impl AsRef<Path>],
    tolerance: Option<f64>,
) -> Result<Analysis, CaptureError> {
    let (files, mut warnings) = capture::captures(paths)?;
    let mut seen = Sightings::default();
    for (number, file) in files.iter().enumerate() {
        warnings.extend(capture::read(file, |packet| seen.add(number, packet))?);
    }
    let is_whole = warnings.is_empty();
    warnings.extend(shortcomings(&seen));
    let Some((origin, number)) = seen.first_rm.zip(seen.protocol) else {
        warnings.insert(0, format!("no RM packet among {} IPv4 packets", seen.packets));
        let names: Vec<_> = paths.iter().map(|path| path.as_ref().to_string_lossy()).collect();
        return Err(CaptureError::new(names.join(", ").as_ref(), warnings.join("; ")));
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
    let mut sending_convergence_range_s = None;
    if outcome.convergence.is_some() {
        sending_convergence_range_s = add_sending(&mut outcome, &flows, &last, &mut warnings);
    }
    outcome.shortfall = shortfall(&outcome, &flows, &last);
    warnings.extend(outcome.shortfall.as_ref().map(Shortfall::warning));
    outcome.warnings = warnings;
    let history = |flow: &SeenFlow| RateHistory {
        name: flow.trace.name.clone(),
        rate_bps: flow.rates(end).collect(),
    };
    let (history, rm_packets) = (flows.iter().map(history).collect(), seen.rm_packets);
    Ok(Analysis {
        outcome,
        sending_convergence_range_s,
        history,
        rm_packets,
        is_whole,
        flows,
        changes,
        settlings,
    })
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
            sending_convergence: None,
        })
    };
    Outcome {
        groups: Vec::new(),
        protocol: protocol.map_or_else(|| format!("protocol {number}"), |p| p.name.to_owned()),
        converged: convergence.is_some(),
        sending_convergence: None,
        convergence,
        last_change: last.start,
        duration: last.end,
        tolerance: last.tolerance,
        flows: flows.iter().filter_map(figures).collect(),
        shortfall: None,
        warnings: Vec::new(),
    }
}

/// The flows that have a rate at the end, in the order of [`Outcome::flows`].
fn lasting<'a>(
    flows: &'a [SeenFlow],
    last: &Stretch,
) -> impl Iterator<Item = (&'a SeenFlow, &'a Life)> {
    flows.iter().filter_map(|flow| {
        let life = flow.life_at(last.end)?;
        settling::final_rate(life, last.end, last.tolerance).map(|_| (flow, life))
    })
}

/// Adds when the sources sent at their final rates, and returns the range that this lies in.
fn add_sending(
    outcome: &mut Outcome,
    flows: &[SeenFlow],
    last: &Stretch,
    warnings: &mut Vec<String>,
) -> Option<[f64; 2]> {
    let mut all = Some(Reached::at(last.start));
    let (mut unseen, mut unsteady) = (Vec::new(), Vec::new());
    for (figures, (flow, life)) in outcome.flows.iter_mut().zip(lasting(flows, last)) {
        let sent = flow.sent_in(life, last.end);
        let reached = sent.reached(figures.rate, last.tolerance, [last.start, last.end]);
        figures.sending_convergence = reached.map(|it| it.likely.saturating_sub(last.start));
        all = all.zip(reached).map(|(all, reached)| all.with(reached));
        if reached.is_none() {
            if sent.counts.is_empty() { &mut unseen } else { &mut unsteady }.push(&flow.trace.name);
        }
    }
    let has_data = flows.iter().any(|flow| !flow.trace.delivered.is_empty());
    for (names, why) in [
        (unseen, "the captures have no test traffic as it left the source"),
        (unsteady, "the data packets do not show a steady rate equal to the allowed one"),
    ] {
        if let Some(first) = names.first().filter(|_| has_data) {
            let count = crate::text::count(names.len(), "flow");
            warnings.push(format!(
                "there is no sending convergence, since for {count} (first {first}) {why}"
            ));
        }
    }
    outcome.sending_convergence = all.map(|all| all.likely.saturating_sub(last.start));
    all.map(|all| [all.earliest, all.latest].map(|at| at.saturating_sub(last.start).as_secs_f64()))
}

/// Once the allowed rates have settled, test traffic should arrive at those.
fn shortfall(outcome: &Outcome, flows: &[SeenFlow], last: &Stretch) -> Option<Shortfall> {
    let deliveries =
        outcome.flows.iter().zip(lasting(flows, last)).filter_map(|(figures, (flow, _))| {
            Some(Delivery {
                name: &figures.name,
                allowed: figures.rate.bps() as f64,
                delivered: figures.delivered.filter(|_| flow.is_test && outcome.converged)?.bps()
                    as f64,
                // A source may hold an increase back for two round trips.
                lag: last.round_trip * 3,
            })
        });
    let since = last.start + outcome.convergence.unwrap_or_default();
    Shortfall::among(deliveries, last.end.saturating_sub(since), STANDARD_FRAME)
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
