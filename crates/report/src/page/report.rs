//! The page of one run or one set of captures.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap};
use std::fmt::{self, Display, Formatter};

use super::{FROM_CAPTURES, FROM_RUN, tables};
use crate::history::{History, Settling};
use crate::outcome::{FlowOutcome, Outcome};
use crate::plot::{Chart, Map, Plotter, TimeAxis};
use crate::text::{self, Escaped};

/// With more flows than this, the page has `SAMPLED_FLOWS` of them.
const MOST_FLOWS: usize = 2000;
const SAMPLED_FLOWS: usize = 1000;
const SLOWEST_FLOWS: usize = 200;
const MOST_LINKS: usize = 300;

/// Where a report's content came from.
#[derive(Clone, Copy)]
pub struct Origin<'a> {
    /// `bmv2`, `embedded` or `sim`, if a run is known.
    pub network: Option<&'a str>,
    pub from_captures: bool,
}

pub struct Report<'a> {
    pub history: &'a History<'a>,
    pub outcome: &'a Outcome,
    pub charts: Vec<Chart>,
    pub map: Option<Map<'a>>,
    origin: Origin<'a>,
    /// The indices of the flows and the links on the page.
    pub(super) flows: Vec<usize>,
    pub(super) links: Vec<usize>,
    pub(super) figures: HashMap<&'a str, &'a FlowOutcome>,
}

impl<'a> Report<'a> {
    pub fn new(history: &'a History<'a>, outcome: &'a Outcome, origin: Origin<'a>) -> Self {
        let figures: HashMap<_, _> = outcome.flows.iter().map(|f| (f.name.as_str(), f)).collect();
        let flows = chosen_flows(history, &figures);
        let mut links: Vec<usize> = (0..history.links.len()).collect();
        if links.len() > MOST_LINKS {
            links.sort_by_key(|&index| Reverse(history.links[index].holds));
            links.truncate(MOST_LINKS);
        }
        let sending = Some(Settling::new(outcome.last_change, outcome.sending_convergence));
        let mut magnified = history.settlings.clone();
        if let (Some(last), Some(took)) = (magnified.last_mut(), outcome.sending_convergence) {
            last.took = last.took.map(|allowed| allowed.max(took.as_secs_f64()));
        }
        let time = TimeAxis::new(history.end, &magnified);
        let tolerance = outcome.tolerance;
        let charts =
            Plotter { history, flows: &flows, links: &links, time, tolerance, sending }.charts();
        let map = history.topology.and_then(|topology| Map::new(topology, &history.links));
        Self { history, outcome, charts, map, origin, flows, links, figures }
    }

    fn title(&self) -> String {
        format!("{} {}", self.outcome.protocol, self.outcome.headline())
    }

    fn facts(&self) -> Vec<String> {
        let network = self.origin.network.map(|network| match network {
            "bmv2" => "BMv2",
            "embedded" => "embedded switch",
            "kernel" => "kernel switch",
            "sim" => "simulator",
            other => other,
        });
        let mut facts: Vec<String> = network.map(str::to_owned).into_iter().collect();
        facts.extend(self.origin.from_captures.then(|| "read from captures".into()));
        facts.push(text::count(self.history.flows.len(), "flow"));
        facts.extend(self.history.topology.map(|t| text::count(t.switches().len(), "switch")));
        facts.push(format!("{} long", text::time(self.history.end)));
        facts
    }

    /// What the page leaves out, and the warnings.
    fn notes(&self) -> Vec<String> {
        let mut notes = self.outcome.warnings.to_vec();
        if self.flows.len() < self.history.flows.len() {
            notes.push(format!(
                "this page has {} of the {}: the slowest to settle and an even sample. The \
                 distance from the fair rates and the loads count all of them",
                self.flows.len(),
                text::count(self.history.flows.len(), "flow"),
            ));
        }
        if self.links.len() < self.history.used_links {
            notes.push(format!(
                "the charts and the table have the {MOST_LINKS} of the {} in use that limit most flows",
                text::count(self.history.used_links, "link"),
            ));
        }
        if self.history.topology.is_some() && self.map.is_none() {
            let most = text::count(Map::MOST_SWITCHES, "switch");
            notes.push(format!("a topology of more than {most} is not drawn"));
        }
        notes
    }
}

pub(super) fn chosen_flows(history: &History, figures: &HashMap<&str, &FlowOutcome>) -> Vec<usize> {
    let mut all: Vec<usize> = (0..history.flows.len()).collect();
    if all.len() <= MOST_FLOWS {
        return all;
    }
    // Those that never settled come first, and those that have left come last.
    all.sort_by_cached_key(|&index| {
        let figures = figures.get(history.flows[index].name);
        Reverse(figures.map(|flow| (flow.convergence.is_none(), flow.convergence)))
    });
    let (slowest, rest) = all.split_at(SLOWEST_FLOWS);
    let sampled = SAMPLED_FLOWS - SLOWEST_FLOWS;
    let sample = (0..sampled).map(|n| &rest[n * rest.len() / sampled]);
    slowest.iter().chain(sample).copied().collect::<BTreeSet<_>>().into_iter().collect()
}

impl Display for Report<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let title = self.title();
        super::begin(f, &title, if self.origin.from_captures { FROM_CAPTURES } else { FROM_RUN })?;
        super::header(
            f,
            &title,
            if self.outcome.converged && self.outcome.shortfall.is_none() { "good" } else { "bad" },
            &self.facts(),
        )?;
        let goal = if self.origin.from_captures { "final" } else { "fair" };
        writeln!(f, r#"<p class="meaning">{}</p>"#, self.outcome.explanation(goal).join(" "))?;
        for note in self.notes() {
            writeln!(f, r#"<p class="note">Note: {}.</p>"#, Escaped(&note))?;
        }
        writeln!(f, r#"<main class="run"><aside>"#)?;
        if let Some(map) = &self.map {
            let caption = "Bottlenecks and load at the end.";
            writeln!(
                f,
                r#"<section id="map"><h2>Topology <small>{caption}</small></h2>{map}</section>"#
            )?;
        }
        tables::groups(f, self.outcome)?;
        tables::flows(f, self)?;
        writeln!(f, "</aside><div>")?;
        self.charts.iter().try_for_each(|chart| super::figure(f, chart))?;
        tables::links(f, self)?;
        tables::events(f, self.history)?;
        writeln!(f, "</div></main>")?;
        super::finish(f, &self.charts)
    }
}
