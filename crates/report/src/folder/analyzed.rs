//! The report of an analysis, which must not take the place of a better one.

use std::collections::HashMap;
use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::Duration;

use tidemark_model::{FlowTrace, Trace};

use super::stored::{self, StoredRun};
use super::{REPORT, begins_with_mark, create_folder, write_for_papers, write_text};
use crate::analysis::Analysis;
use crate::history::{FlowHistory, History, Settling};
use crate::page::{FROM_CAPTURES, Origin, Report};
use crate::text;

/// The page's name where `report.html` says more, or is someone else's.
const SECOND_REPORT: &str = "analysis.html";

/// Writes the page for the analysis of `captures` beside the first of them, or with CSV and SVG files into
/// `out`. Returns its path.
///
/// In a run folder, the stored run supplies the fair rates, the links and the topology. If it
/// cannot, the analysis gets a warning.
pub fn write_analysis(
    analysis: &mut Analysis,
    captures: &[impl AsRef<Path>],
    out: Option<&Path>,
) -> io::Result<PathBuf> {
    let is_alone = captures.len() == 1;
    let captures = captures.first().map_or(Path::new(""), AsRef::as_ref);
    let is_folder = is_alone && captures.is_dir();
    let beside =
        if captures.is_dir() { captures } else { captures.parent().unwrap_or(Path::new("")) };
    let dir = out.unwrap_or(beside);
    let stored = is_folder.then(|| with_captured_rates(analysis, captures)).transpose();
    let stored = stored.unwrap_or_else(|error| {
        if error.kind() != ErrorKind::NotFound {
            let warning = format!("the report has no fair rates or topology: {error}");
            analysis.outcome.warnings.push(warning);
        }
        None
    });

    let outcome = &analysis.outcome;
    let of_run = stored.as_ref().map(|(run, lead)| {
        let mut history = History::of_run(&run.scenario, &run.recording, outcome.tolerance);
        history.settlings.retain(|s| s.start + 0.005 < (outcome.last_change + *lead).as_secs_f64());
        history.settlings.push(Settling::new(outcome.last_change + *lead, outcome.convergence));
        history
    });
    // Rates can settle where they should not, and packets alone would never tell.
    let is_unfair = |flow: &&FlowHistory| {
        let rates = flow.allowed.last().zip(flow.fair.last().filter(|&fair| fair > 0.0));
        rates.is_some_and(|(rate, fair)| (rate - fair).abs() > (fair * outcome.tolerance).max(1.0))
    };
    if let unfair @ 1.. = of_run.iter().flat_map(|run| &run.flows).filter(is_unfair).count() {
        let flows = text::count(unfair, "flow");
        let warning = format!("{flows} did not end at the fair rate that run.json gives");
        analysis.outcome.warnings.push(warning);
    }
    let history = of_run.unwrap_or_else(|| History::of_captures(analysis));
    let network = stored.as_ref().map(|(run, _)| run.network.as_str());
    let origin = Origin { network, from_captures: true };
    let report = Report::new(&history, &analysis.outcome, origin);

    create_folder(dir)?;
    let holds_run = dir.join(stored::FILE).exists();
    let page = dir.join(REPORT);
    let may_replace = if holds_run {
        stored.is_some() && analysis.is_whole && is_same_folder(dir, captures)
    } else {
        !page.exists() || begins_with_mark(&page, FROM_CAPTURES)
    };
    let page = if may_replace { page } else { dir.join(SECOND_REPORT) };
    write_text(&page, &report)?;
    if out.is_some() && !holds_run {
        write_for_papers(dir, &report)?;
    }
    Ok(page)
}

fn is_same_folder(a: &Path, b: &Path) -> bool {
    fs::canonicalize(a).is_ok_and(|a| fs::canonicalize(b).is_ok_and(|b| a == b))
}

/// The stored run with the captures' rates in place of its own, and the time on its clock at
/// which the captures' begins.
fn with_captured_rates(analysis: &Analysis, dir: &Path) -> io::Result<(StoredRun, Duration)> {
    let mut run = StoredRun::open(dir)?;
    // They are what the sources said, and this report is of what the packets show.
    run.recording.sending.clear();
    let Trace { flows, end, .. } = &mut run.recording.trace;
    let starts: HashMap<&str, Duration> =
        flows.iter().filter_map(|flow| Some((&*flow.name, flow.allowed.first()?.0))).collect();
    let lead =
        |seen: &FlowTrace| Some(starts.get(&*seen.name)?.saturating_sub(seen.allowed.first()?.0));
    let leads: Option<Vec<_>> = analysis.flows.iter().map(|flow| lead(&flow.trace)).collect();
    let is_same_run = analysis.outcome.protocol == run.scenario.protocol;
    let Some(mut leads) = leads.filter(|leads| is_same_run && leads.len() == starts.len()) else {
        return Err(io::Error::other(
            "the captures do not have the flows and protocol of run.json",
        ));
    };
    leads.sort();
    let lead = leads.get(leads.len() / 2).copied().unwrap_or_default();
    let shifted = |seen: &FlowTrace| FlowTrace {
        name: seen.name.clone(),
        allowed: delayed(&seen.allowed, lead, *end),
        delivered: delayed(&seen.delivered, lead, *end),
    };
    *flows = analysis.flows.iter().map(|flow| shifted(&flow.trace)).collect();
    Ok((run, lead))
}

fn delayed<T: Copy>(samples: &[(Duration, T)], by: Duration, end: Duration) -> Vec<(Duration, T)> {
    samples.iter().map(|&(at, value)| (at + by, value)).take_while(|&(at, _)| at <= end).collect()
}
