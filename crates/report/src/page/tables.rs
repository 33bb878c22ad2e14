//! The tables of flows, links and events.

use std::fmt::{self, Display, Formatter};

use tidemark_model::{Rate, Topology};
use tidemark_solver::Limit;

use super::Report;
use crate::history::{FlowHistory, History};
use crate::outcome::Outcome;
use crate::plot::{colour, link_colour};
use crate::text::{self, Escaped};

const MOST_EVENTS: usize = 500;
/// A longer table gets a box to search it.
const UNSEARCHED_ROWS: usize = 12;

/// A cell that shows a number, and keeps it whole for sorting.
struct Number<F>(Option<f64>, F);

impl<F: Fn(f64) -> String> Display for Number<F> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self.0 {
            Some(value) => write!(f, r#"<td data-value="{value}">{}"#, self.1(value)),
            None => write!(f, "<td>–"),
        }
    }
}

/// Opens a section with a table. `columns` are its headings.
pub fn begin(
    f: &mut Formatter,
    id: &str,
    title: &str,
    rows: usize,
    columns: &[&str],
) -> fmt::Result {
    write!(f, r#"<section id="{id}"><h2>{title}"#)?;
    if rows > UNSEARCHED_ROWS {
        write!(f, r#"<input type="search" placeholder="Find" aria-label="Find in {id}">"#)?;
    }
    write!(f, r#"</h2><div class="rows"><table><thead><tr>"#)?;
    columns.iter().try_for_each(|column| write!(f, "<th>{}", Escaped(column)))?;
    writeln!(f, "<tbody>")
}

pub const END: &str = "</table></div></section>\n";

/// A row's first cell.
pub fn name(f: &mut Formatter, colour: &str, name: &str) -> fmt::Result {
    write!(f, r#"<td class="name"><i style="background:{colour}"></i>{}"#, Escaped(name))
}

pub fn flows(f: &mut Formatter, report: &Report) -> fmt::Result {
    let mut rates: Vec<Rate> = report.outcome.flows.iter().map(|flow| flow.rate).collect();
    rates.sort_unstable();
    let (scale, unit) = text::rate_unit(rates.get(rates.len() / 2).map_or(1e6, |r| r.bps() as f64));
    let rate = |rate| in_units(rate, scale);
    let topology = report.history.topology;
    let has_data = report.outcome.flows.iter().any(|flow| flow.delivered.is_some());
    let mut columns = vec!["flow", "allowed"];
    columns.extend(topology.map(|_| "fair"));
    columns.extend(has_data.then_some("delivered"));
    columns.push("settled in");
    columns.extend(topology.map(|_| "held by"));
    let title = format!("Flows <small>At the end, in {unit}.</small>");
    begin(f, "flows", &title, report.flows.len(), &columns)?;

    for (rank, &index) in report.flows.iter().enumerate() {
        let flow = &report.history.flows[index];
        let figures = report.figures.get(flow.name);
        let links: Vec<_> = flow.links().iter().map(|link| format!("l{}", link.0)).collect();
        let about = topology.map(|topology| about(flow, topology)).unwrap_or_default();
        let (links, about) = (links.join(" "), Escaped(&about));
        write!(
            f,
            r#"<tr data-key="f{rank}" data-links="{links}" data-about="{about}" tabindex="0">"#
        )?;
        name(f, colour(rank, report.flows.len()), flow.name)?;
        rate(figures.map(|flow| flow.rate)).fmt(f)?;
        if topology.is_some() {
            rate(figures.and_then(|flow| flow.fair).or(flow.fair.last().map(to_rate))).fmt(f)?;
        }
        if has_data {
            rate(figures.and_then(|flow| flow.delivered)).fmt(f)?;
        }
        let took = figures.and_then(|flow| match report.outcome.sending_convergence {
            Some(_) => flow.sending_convergence,
            None => flow.convergence,
        });
        let took = took.map(|took| took.as_secs_f64());
        match (figures, took) {
            (None, _) => write!(f, "<td>stopped")?,
            (Some(_), None) => write!(f, r#"<td class="bad" data-value="1e99">not yet"#)?,
            (Some(_), took) => Number(took, text::time).fmt(f)?,
        }
        if let Some(topology) = topology {
            write!(f, r#"<td class="name">{}"#, Escaped(&holder(flow, topology)))?;
        }
        writeln!(f)?;
    }
    writeln!(f, r#"</table></div><p id="about" hidden></p></section>"#)
}

fn in_units(rate: Option<Rate>, scale: f64) -> impl Display {
    Number(rate.map(|rate| rate.bps() as f64), move |bps| format!("{:.3}", bps / scale))
}

fn to_rate(bps: f64) -> Rate {
    Rate::from_bps(bps as u64)
}

fn holder(flow: &FlowHistory, topology: &Topology) -> String {
    if let Some(group) = &flow.capped_by {
        return format!("the peak of {group}");
    }
    match flow.limit {
        Some(Limit::Link(link)) => topology.ends(link).join(" → "),
        Some(Limit::Min(_)) => "its minimum".into(),
        Some(Limit::Peak) => "its peak".into(),
        Some(Limit::Demand) => "its demand".into(),
        Some(Limit::Down) => "a failed link".into(),
        None => "–".into(),
    }
}

/// A flow's contract and path.
fn about(flow: &FlowHistory, topology: &Topology) -> String {
    let (Some(contract), Some(route)) = (flow.contract, &flow.route) else { return String::new() };
    let mut path = vec![topology.switch(route.first).name.as_str()];
    path.extend(route.links.iter().map(|&link| topology.ends(link)[1]));
    let rate = |rate: Rate| text::rate(rate.bps() as f64);
    let (min, peak) = (rate(contract.min), contract.peak.map_or("none".into(), rate));
    let lent = if flow.sharing.lend { " (lent while idle)" } else { "" };
    let group = flow.sharing.group.as_ref().map(|group| format!(" in group {group}"));
    let (weight, group) = (contract.weight, group.unwrap_or_default());
    format!("min {min}{lent}, peak {peak}, weight {weight}{group}; {}", path.join(" → "))
}

/// The tree of groups, with each one's total beside its contract.
pub fn groups(f: &mut Formatter, outcome: &Outcome) -> fmt::Result {
    let groups = &outcome.groups;
    let Some(highest) = groups.iter().map(|group| group.fair).max() else { return Ok(()) };
    let (scale, unit) = text::rate_unit(highest.bps() as f64);
    let has_data = groups.iter().any(|group| group.delivered.is_some());
    let mut columns = vec!["group", "allowed", "fair"];
    columns.extend(has_data.then_some("delivered"));
    columns.extend(["min", "peak", "weight"]);
    let title = format!("Groups <small>Totals at the end, in {unit}.</small>");
    begin(f, "groups", &title, groups.len(), &columns)?;
    for (rank, group) in groups.iter().enumerate() {
        write!(f, r#"<tr data-key="g{rank}" tabindex="0">"#)?;
        let indent = "\u{2003}".repeat(group.depth - 1);
        name(f, colour(rank, groups.len()), &(indent + &group.name))?;
        let mut rates = vec![Some(group.rate), Some(group.fair)];
        rates.extend(has_data.then_some(group.delivered));
        rates.extend([Some(group.min).filter(|&min| min > Rate::ZERO), group.peak]);
        rates.into_iter().try_for_each(|rate| in_units(rate, scale).fmt(f))?;
        writeln!(f, "{}", Number(Some(group.weight.into()), |weight: f64| weight.to_string()))?;
    }
    f.write_str(END)
}

pub fn links(f: &mut Formatter, report: &Report) -> fmt::Result {
    if report.links.is_empty() {
        return Ok(());
    }
    let columns =
        ["link", "capacity", "load", "peak load", "φ", "flows held", "peak queue", "dropped"];
    begin(f, "links", "Links <small>At the end.</small>", report.links.len(), &columns)?;
    for (rank, &index) in report.links.iter().enumerate() {
        let link = &report.history.links[index];
        let load = link.utilization();
        write!(f, r#"<tr data-key="l{}" tabindex="0">"#, link.id.0)?;
        name(f, link_colour(link, rank, report.links.len()), &link.name())?;
        writeln!(
            f,
            "{}{}{}{}{}{}{}",
            Number(link.capacity.last(), text::rate),
            Number(load.last(), text::percent),
            Number(load.values().reduce(f64::max), text::percent),
            Number(link.level.last(), text::rate),
            Number(Some(link.holds as f64), |count: f64| count.to_string()),
            Number(Some(link.peak_queue_bytes as f64), |bytes| format!("{:.1} kB", bytes / 1e3)),
            Number(Some(link.dropped as f64), |count: f64| count.to_string()),
        )?;
    }
    f.write_str(END)
}

pub fn events(f: &mut Formatter, history: &History) -> fmt::Result {
    let events = &history.events;
    let first = events.len().saturating_sub(MOST_EVENTS);
    let title = match first {
        0 => "Events".to_owned(),
        _ => format!("Events <small>The last {MOST_EVENTS} of {}.</small>", events.len()),
    };
    begin(f, "events", &title, events.len(), &["event", "time", "settled in"])?;
    for (index, event) in events.iter().enumerate().skip(first) {
        let next = events.get(index + 1).map_or(f64::MAX, |next| next.at);
        let settling = history.settlings.iter().rfind(|s| (event.at..next).contains(&s.start));
        let time = Number(Some(event.at), |at| text::precise_time(at, 5));
        let took = Number(settling.and_then(|settling| settling.took), text::time);
        writeln!(f, "<tr><td>{}{time}{took}", Escaped(&event.text))?;
    }
    f.write_str(END)
}
