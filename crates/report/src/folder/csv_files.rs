//! A report's data as CSV, for plots of the user's own.
//!
//! A file over time has a row wherever a value changes, and an empty cell where there is none.

use std::borrow::Cow;
use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;

use tidemark_model::Rate;

use super::write_file;
use crate::Contender;
use crate::history::{History, Series};
use crate::outcome::Outcome;

const SENDING_CONVERGENCE: &str = "sending_convergence_s";

type Rows<'a> = csv::Writer<&'a mut dyn Write>;

pub fn write_all(dir: &Path, history: &History, outcome: &Outcome) -> io::Result<()> {
    table(&dir.join("flows.csv"), |rows| {
        let headings = ["flow", "rate_bps", "fair_bps", "delivered_bps", "convergence_s"];
        rows.write_record(headings.into_iter().chain([SENDING_CONVERGENCE]))?;
        outcome.flows.iter().try_for_each(|flow| {
            let rates = [Some(flow.rate), flow.fair, flow.delivered].map(|r| r.map(Rate::bps));
            let took = [flow.convergence, flow.sending_convergence].map(in_seconds);
            rows.serialize((inert(&flow.name), rates, took))
        })
    })?;
    write_rates(&dir.join("rates.csv"), history)?;
    table(&dir.join("delivered.csv"), |rows| {
        rows.write_record(["time_s", "flow", "received_bytes"])?;
        for flow in &history.flows {
            for &(at, bytes) in flow.received {
                rows.serialize((seconds(at.as_secs_f64()), inert(flow.name), bytes))?;
            }
        }
        Ok(())
    })?;
    table(&dir.join("links.csv"), |rows| {
        rows.write_record(["time_s", "from", "to", "capacity_bps", "load_bps", "phi_bps"])?;
        for link in &history.links {
            let [from, to] = link.ends.each_ref().map(|name| inert(name));
            for (time, values) in joined([&link.capacity, &link.load, &link.level]) {
                rows.serialize((seconds(time), &from, &to, values))?;
            }
        }
        Ok(())
    })?;
    table(&dir.join("events.csv"), |rows| {
        rows.write_record(["time_s", "event"])?;
        history.events.iter().try_for_each(|e| rows.serialize((seconds(e.at), inert(&e.text))))
    })
}

pub fn write_rates(path: &Path, history: &History) -> io::Result<()> {
    table(path, |rows| {
        rows.write_record(["time_s", "flow", "rate_bps", "fair_bps", "sending_bps"])?;
        for flow in &history.flows {
            for (time, values) in joined([&flow.allowed, &flow.fair, &flow.sending]) {
                rows.serialize((seconds(time), inert(flow.name), values))?;
            }
        }
        Ok(())
    })
}

pub fn write_figures(path: &Path, runs: &[Contender]) -> io::Result<()> {
    table(path, |rows| {
        let headings = runs[0].figures.iter().map(|&(heading, _)| heading);
        let first = ["protocol", "converged", "convergence_s"];
        rows.write_record(first.into_iter().chain(headings).chain([SENDING_CONVERGENCE]))?;
        runs.iter().try_for_each(|run| {
            let [took, sending] =
                [run.verdict.convergence, run.verdict.sending_convergence].map(in_seconds);
            let cells: Vec<_> = run.figures.iter().map(|(_, cell)| inert(cell)).collect();
            rows.serialize((inert(run.protocol), run.verdict.converged, took, cells, sending))
        })
    })
}

fn table(path: &Path, fill: impl FnOnce(&mut Rows) -> csv::Result<()>) -> io::Result<()> {
    write_file(path, |file| {
        let mut rows = csv::WriterBuilder::new().has_headers(false).from_writer(file);
        fill(&mut rows)?;
        rows.flush()
    })
}

/// Every series' value at each time when one of them changes.
fn joined<const N: usize>(series: [&Series; N]) -> impl Iterator<Item = (f64, [Option<u64>; N])> {
    let mut times: Vec<f64> = series.iter().flat_map(|s| s.points()).map(|p| p.0).collect();
    times.sort_by(f64::total_cmp);
    times.dedup();
    let mut readers = series.map(Series::reader);
    times.into_iter().map(move |time| {
        let values = readers.each_mut().map(|value_at| value_at(time));
        (time, values.map(|value| (!value.is_nan()).then_some(value as u64)))
    })
}

fn in_seconds(time: Option<Duration>) -> Option<f64> {
    time.map(|time| time.as_secs_f64())
}

fn seconds(time: f64) -> String {
    format!("{time:.9}")
}

/// A spreadsheet runs a cell that looks like a formula, unless an apostrophe comes first.
fn inert(text: &str) -> Cow<'_, str> {
    if text.trim_start().starts_with(['=', '+', '-', '@']) {
        format!("'{text}").into()
    } else {
        text.into()
    }
}
