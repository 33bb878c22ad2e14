//! The page that sets protocols side by side.

use std::collections::HashMap;
use std::fmt::{self, Display, Formatter};

use tidemark_model::Scenario;

use super::{FROM_RUN, report, tables};
use crate::Contender;
use crate::history::{History, Settling};
use crate::plot::{self, Chart, Plotter, TimeAxis};
use crate::text::{self, Escaped};

pub struct Comparison<'a> {
    runs: &'a [Contender<'a>],
    facts: Vec<String>,
    pub charts: Vec<Chart>,
}

impl<'a> Comparison<'a> {
    /// There is one history for each run, and at least one run.
    pub fn new(scenario: &Scenario, runs: &'a [Contender<'a>], histories: &[History]) -> Self {
        let end = histories.iter().map(|history| history.end).fold(0.0, f64::max);
        let time = TimeAxis::new(end, &typical_settlings(histories));
        let tolerance = runs.iter().map(|run| run.verdict.tolerance).fold(1.0, f64::min);
        let chosen: Vec<_> = histories
            .iter()
            .map(|history| report::chosen_flows(history, &HashMap::new()))
            .collect();
        let plotters: Vec<_> = (runs.iter().zip(histories).zip(&chosen))
            .map(|((run, history), flows)| {
                (
                    run.protocol,
                    Plotter {
                        history,
                        flows,
                        links: &[],
                        time: time.clone(),
                        tolerance,
                        sending: None,
                    },
                )
            })
            .collect();
        let mut facts = vec![
            text::count(histories[0].flows.len(), "flow"),
            text::count(scenario.topology.switches().len(), "switch"),
            format!("{} long", text::time(end)),
            format!(
                "timed from the last change, at {}",
                text::time(runs[0].verdict.last_change.as_secs_f64())
            ),
        ];
        if chosen[0].len() < histories[0].flows.len() {
            facts.push(format!("rates are drawn for {}", text::count(chosen[0].len(), "flow")));
        }
        Self { runs, facts, charts: plot::comparison(&plotters) }
    }
}

/// For each change, the slowest protocol's time, of those that leave the median one room.
fn typical_settlings(histories: &[History]) -> Vec<Settling> {
    let typical = |settling: &Settling| {
        let all = histories.iter().flat_map(|history| &history.settlings);
        let mut times: Vec<f64> =
            all.filter(|other| other.start == settling.start).filter_map(|s| s.took).collect();
        times.sort_by(f64::total_cmp);
        let median = times.get(times.len() / 2).copied().unwrap_or_default();
        Settling {
            start: settling.start,
            took: times.into_iter().rfind(|&time| time <= median * 3.0),
        }
    };
    histories[0].settlings.iter().map(typical).collect()
}

impl Display for Comparison<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let title = format!("{} on one scenario", text::count(self.runs.len(), "protocol"));
        super::begin(f, &title, FROM_RUN)?;
        super::header(f, &title, "", &self.facts)?;
        writeln!(f, r#"<main class="comparison">"#)?;
        let mut columns = vec!["protocol", "sending convergence"];
        columns.extend(self.runs[0].figures.iter().map(|&(heading, _)| heading));
        tables::begin(f, "protocols", "Figures", self.runs.len(), &columns)?;
        for (rank, run) in self.runs.iter().enumerate() {
            write!(f, r#"<tr data-key="p{rank}" tabindex="0">"#)?;
            tables::name(f, plot::colour(rank, self.runs.len()), run.protocol)?;
            let took = run.verdict.sending_convergence.map(|took| text::time(took.as_secs_f64()));
            write!(f, "<td>{}", took.as_deref().unwrap_or("–"))?;
            run.figures.iter().try_for_each(|(_, cell)| write!(f, "<td>{}", Escaped(cell)))?;
        }
        f.write_str(tables::END)?;
        self.charts.iter().try_for_each(|chart| super::figure(f, chart))?;
        writeln!(f, "</main>")?;
        super::finish(f, &self.charts)
    }
}
