//! The files of a run folder. `docs/reports.md` describes them.

mod analyzed;
mod csv_files;
mod stored;

use std::fmt::Display;
use std::fs::{self, File};
use std::io::{self, BufWriter, Read, Write};
use std::path::Path;

use tidemark_model::{Recording, Scenario};
use tidemark_solver::Verdict;

use crate::history::History;
use crate::outcome::Outcome;
use crate::page::{Comparison, Origin, Report};
use crate::{DISSECTOR_FILE, at_path, dissector};
pub use analyzed::write_analysis;
pub use stored::StoredRun;

const REPORT: &str = "report.html";
/// The first line of a scenario that a run wrote, and that the next may replace.
const SCENARIO_MARK: &str = "# The scenario as it ran. The next run in this folder replaces it.";
/// The drawings that not every run has.
const DRAWINGS: [&str; 8] =
    ["sending", "rates", "totals", "delivered", "distance", "load", "phi", "topology"];

/// Writes the report of a run into `dir`. `network` is `bmv2`, `embedded` or `sim`.
pub fn write_run(
    dir: &Path,
    scenario: &Scenario,
    recording: &Recording,
    outcome: &Outcome,
    network: &str,
) -> io::Result<()> {
    create_folder(dir)?;
    stored::write(dir, write_scenario(dir, scenario)?, recording, outcome, network)?;
    write_text(&dir.join(DISSECTOR_FILE), &dissector())?;
    let history = History::of_run(scenario, recording, outcome.tolerance);
    let origin = Origin { network: Some(network), from_captures: false };
    let report = Report::new(&history, outcome, origin);
    write_text(&dir.join(REPORT), &report)?;
    write_for_papers(dir, &report)
}

/// One protocol's run in a comparison.
pub struct Contender<'a> {
    pub protocol: &'a str,
    pub recording: &'a Recording,
    pub verdict: &'a Verdict,
    /// The protocol's row of the table after its sending convergence, as headings and cells. All
    /// contenders have the same headings.
    pub figures: Vec<(&'static str, String)>,
}

/// Writes a report into `dir` that draws the protocols side by side.
pub fn write_comparison(dir: &Path, scenario: &Scenario, runs: &[Contender]) -> io::Result<()> {
    if runs.is_empty() {
        return Err(io::Error::other("no protocol ran, so there is nothing to compare"));
    }
    create_folder(dir)?;
    write_scenario(dir, scenario)?;
    let histories: Vec<_> = runs
        .iter()
        .map(|run| History::of_run(scenario, run.recording, run.verdict.tolerance))
        .collect();
    let page = Comparison::new(scenario, runs, &histories);
    write_text(&dir.join(REPORT), &page)?;
    for chart in &page.charts {
        write_text(&dir.join(format!("{}.svg", chart.id)), chart)?;
    }
    for (panel, history) in page.charts[1..].iter().zip(&histories) {
        csv_files::write_rates(&dir.join(format!("{}.csv", panel.id)), history)?;
    }
    csv_files::write_figures(&dir.join("comparison.csv"), runs)
}

/// Returns the scenario's text. A `scenario.toml` of the user's own is left as it is.
fn write_scenario(dir: &Path, scenario: &Scenario) -> io::Result<String> {
    let mut path = dir.join("scenario.toml");
    if path.exists() && !begins_with_mark(&path, SCENARIO_MARK) {
        path.set_extension("run.toml");
    }
    let text = scenario.to_toml();
    write_text(&path, &format_args!("{SCENARIO_MARK}\n{text}"))?;
    Ok(text)
}

fn write_for_papers(dir: &Path, report: &Report) -> io::Result<()> {
    for id in DRAWINGS {
        let path = dir.join(format!("{id}.svg"));
        match (report.charts.iter().find(|chart| chart.id == id), &report.map) {
            (Some(chart), _) => write_text(&path, chart)?,
            (None, Some(map)) if id == "topology" => write_text(&path, map)?,
            // An earlier run's drawing would pass for this one's.
            _ if begins_with_mark(&path, crate::plot::MARK) => fs::remove_file(&path)?,
            _ => {}
        }
    }
    csv_files::write_all(dir, report.history, report.outcome)
}

/// Whether `mark` is near the start of the file, which shows that we wrote it.
fn begins_with_mark(path: &Path, mark: &str) -> bool {
    let mut start = Vec::new();
    let read = File::open(path).and_then(|file| file.take(256).read_to_end(&mut start));
    read.is_ok() && String::from_utf8_lossy(&start).contains(mark)
}

fn create_folder(dir: &Path) -> io::Result<()> {
    fs::create_dir_all(dir).map_err(|error| at_path(dir, error))
}

fn write_text(path: &Path, text: &dyn Display) -> io::Result<()> {
    write_file(path, |file| write!(file, "{text}"))
}

/// The file appears whole or not at all.
fn write_file(path: &Path, fill: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> io::Result<()> {
    let draft = path.with_added_extension("part");
    let write = || {
        let mut file = BufWriter::new(File::create(&draft)?);
        fill(&mut file)?;
        file.flush()?;
        fs::rename(&draft, path)
    };
    write().map_err(|error| {
        let _ = fs::remove_file(&draft);
        at_path(path, error)
    })
}
