//! Which charts a report has, and what is in them.

use super::value_axis::{Unit, ValueAxis};
use super::{Chart, Frame, Kind, Line, NAMED, PALETTE, TimeAxis, colour, link_colour};
use crate::history::{FlowHistory, History, LinkHistory, Series, Settling};
use crate::text;

const WIDTH: f64 = 880.0;
/// About how many points one chart keeps, in all its lines.
const POINTS: usize = 60_000;
/// How many groups are drawn.
const MOST_GROUPS: usize = 300;

/// Makes the charts of one history.
pub struct Plotter<'a> {
    pub history: &'a History<'a>,
    /// The indices of the flows and the links to draw.
    pub flows: &'a [usize],
    pub links: &'a [usize],
    pub time: TimeAxis,
    pub tolerance: f64,
    /// The last change, and how long sources then took to send at their fair rates.
    pub sending: Option<Settling>,
}

impl Plotter<'_> {
    /// The charts that have something to show.
    pub fn charts(&self) -> Vec<Chart> {
        let mut charts = vec![self.allowed(), self.delivered(), self.load(), self.level()];
        charts.insert(if self.flows.len() > NAMED { 0 } else { 2 }, self.distance());
        charts.insert(1, self.group_totals());
        // It would repeat the allowed rates, unless sources hold increases back.
        let differs = |flow: &FlowHistory| !flow.sending.values().eq(flow.allowed.values());
        let lags = self
            .sending
            .zip(self.history.settlings.last())
            .is_some_and(|(sending, allowed)| sending.took != allowed.took);
        if lags || self.history.flows.iter().any(differs) {
            charts.insert(0, self.sending());
        }
        charts.retain(|chart| chart.lines.iter().any(|line| line.kind == Kind::Seen));
        charts
    }

    fn sending(&self) -> Chart {
        let lines = self.flow_lines(|flow| flow.sending.clone());
        Chart {
            title: "Sending rates".into(),
            caption: "What each source sent at, or was shaped to.".into(),
            settlings: self.sending.into_iter().collect(),
            ..self.chart("sending", "sending rate", rate_axis(&lines, f64::MAX), lines)
        }
    }

    fn allowed(&self) -> Chart {
        let lines = self.flow_lines(|flow| flow.allowed.clone());
        let mut chart = self.chart("rates", "allowed rate", rate_axis(&lines, f64::MAX), lines);
        chart.title = "Allowed rates".into();
        chart.caption = "What the network let each source send.".into();
        chart.frame = Frame::new(WIDTH, 380.0, 160.0);
        chart
    }

    fn group_totals(&self) -> Chart {
        let groups = &self.history.groups[..self.history.groups.len().min(MOST_GROUPS)];
        let mut lines = Vec::new();
        for (rank, group) in groups.iter().enumerate() {
            let line =
                |series| seen(&format!("g{rank}"), &group.name, colour(rank, groups.len()), series);
            lines.push(Line { kind: Kind::Fair, ..line(group.fair.clone()) });
            lines.push(line(group.allowed.clone()));
        }
        Chart {
            title: "Group totals".into(),
            caption: "The sum of the allowed rates in each group, across the network.".into(),
            ..self.chart("totals", "total", rate_axis(&lines, f64::MAX), lines)
        }
    }

    fn delivered(&self) -> Chart {
        let window = if self.flows.len() > NAMED { 0.04 } else { 0.02 };
        let lines = self.flow_lines(|flow| delivered(flow, &self.time, window));
        // Two packets that arrive together make a spike that says nothing.
        let allowed = self.flows.iter().flat_map(|&f| self.history.flows[f].allowed.values());
        let axis = rate_axis(&lines, allowed.fold(0.0, f64::max) * 1.25);
        Chart {
            title: "Delivered rates".into(),
            caption: "What each receiver counted, from one packet's arrival to another's.".into(),
            ..self.chart("delivered", "delivered rate", axis, lines)
        }
    }

    fn distance(&self) -> Chart {
        let [worst, mean] = self.history.distance_from_fair(&self.sample_times());
        let lines = vec![
            seen("worst", "worst flow", PALETTE[3], worst),
            seen("mean", "mean", PALETTE[9], mean),
        ];
        self.distance_chart(lines, "Each allowed rate against its fair rate, over all flows.")
    }

    fn distance_chart(&self, lines: Vec<Line>, caption: &str) -> Chart {
        let highest = lines.iter().flat_map(|line| line.points.values()).fold(1.0, f64::max);
        let lowest = (self.tolerance / 10.0).clamp(1e-6, 1e-3);
        let axis = ValueAxis::logarithmic(Unit::Share, lowest, highest.min(1e3));
        Chart {
            title: "Distance from the fair rates".into(),
            caption: caption.into(),
            reference: Some((self.tolerance, "tolerance")),
            ..self.chart("distance", "distance from fair", axis, lines)
        }
    }

    /// Times across the axis, and those at which rates settled.
    fn sample_times(&self) -> Vec<f64> {
        let mut times = self.time.samples(350);
        // A nanosecond more, since the sum may round to just before the last change of rate.
        let settled = |settling: &Settling| Some(settling.start + settling.took? + 1e-9);
        times.extend(self.history.settlings.iter().filter_map(settled));
        times.sort_by(f64::total_cmp);
        times
    }

    fn load(&self) -> Chart {
        let lines = self.link_lines(LinkHistory::utilization);
        let highest = lines.iter().flat_map(|line| line.points.values()).fold(1.0, f64::max);
        let axis = if highest > 5.0 {
            ValueAxis::logarithmic(Unit::Share, 0.1, highest)
        } else {
            ValueAxis::linear(Unit::Share, highest)
        };
        Chart {
            title: "Link load".into(),
            caption: "The sum of the allowed rates on each link, over its capacity.".into(),
            reference: Some((1.0, "capacity")),
            ..self.chart("load", "load", axis, lines)
        }
    }

    fn level(&self) -> Chart {
        let lines = self.link_lines(|link| link.level.clone());
        // A link with room to spare may advertise any rate at all.
        let telling = |link: &LinkHistory| {
            let level = link.level.last().filter(|_| link.holds > 0);
            link.capacity.values().chain(level).fold(0.0, f64::max)
        };
        let ceiling = self.history.links.iter().map(telling).fold(0.0, f64::max);
        Chart {
            title: "Advertised rate φ".into(),
            caption: "What each link offers a flow of weight 1.".into(),
            ..self.chart("phi", "φ", rate_axis(&lines, ceiling), lines)
        }
    }

    fn flow_lines(&self, series: impl Fn(&FlowHistory) -> Series) -> Vec<Line> {
        let mut lines = Vec::new();
        for (rank, &index) in self.flows.iter().enumerate() {
            let (flow, key) = (&self.history.flows[index], format!("f{rank}"));
            let colour = colour(rank, self.flows.len());
            lines.push(Line {
                kind: Kind::Fair,
                ..seen(&key, flow.name, colour, flow.fair.clone())
            });
            lines.push(seen(&key, flow.name, colour, series(flow)));
        }
        lines
    }

    fn link_lines(&self, series: impl Fn(&LinkHistory) -> Series) -> Vec<Line> {
        let line = |(rank, &index): (usize, &usize)| {
            let link = &self.history.links[index];
            let colour = link_colour(link, rank, self.links.len());
            seen(&format!("l{}", link.id.0), &link.name(), colour, series(link))
        };
        self.links.iter().enumerate().map(line).collect()
    }

    fn chart(
        &self,
        id: &str,
        quantity: &'static str,
        values: ValueAxis,
        mut lines: Vec<Line>,
    ) -> Chart {
        lines.retain(|line| !line.points.is_empty());
        let count = lines.iter().filter(|line| line.kind == Kind::Seen).count();
        let buckets = (POINTS / 3 / count.max(1)).clamp(30, 700);
        for line in lines.iter_mut().filter(|line| line.points.points().len() > buckets * 3) {
            line.points = line.points.thinned(|t| (self.time.place(t) * buckets as f64) as usize);
        }
        Chart {
            id: id.into(),
            title: String::new(),
            caption: String::new(),
            quantity,
            frame: Frame::new(WIDTH, 290.0, 160.0),
            time: self.time.clone(),
            values,
            lines,
            crowded: count > NAMED,
            reference: None,
            settlings: self.history.settlings.clone(),
            events: self.history.events.iter().map(|event| event.at).collect(),
        }
    }
}

/// One chart of every protocol's worst flow, then a small chart of rates for each protocol. All
/// have the same axes. `runs` is not empty.
pub fn comparison(runs: &[(&str, Plotter)]) -> Vec<Chart> {
    let worst = |(rank, (name, plotter)): (usize, &(&str, Plotter))| {
        let [worst, _] = plotter.history.distance_from_fair(&plotter.sample_times());
        seen(&format!("p{rank}"), name, colour(rank, runs.len()), worst)
    };
    let lines = runs.iter().enumerate().map(worst).collect();
    let mut overview = runs[0].1.distance_chart(lines, "The worst flow under each protocol.");
    overview.settlings.clear();
    overview.frame = Frame::new(1300.0, 400.0, 170.0);

    let mut panels: Vec<Chart> = runs.iter().map(|(_, plotter)| plotter.allowed()).collect();
    let values = rate_axis(panels.iter().flat_map(|panel| &panel.lines), f64::MAX);
    for (panel, (name, plotter)) in panels.iter_mut().zip(runs) {
        let stem = name.replace(|c: char| !c.is_ascii_alphanumeric(), "-");
        (panel.id, panel.title) = (format!("rates-{stem}"), (*name).to_owned());
        panel.caption = match plotter.history.settlings.last().and_then(|last| last.took) {
            Some(took) => format!("The allowed rates settled in {}.", text::time(took)),
            None => "Did not converge.".into(),
        };
        panel.frame = Frame::new(660.0, 300.0, 160.0);
        panel.values = values;
    }
    panels.insert(0, overview);
    panels
}

fn seen(key: &str, name: &str, colour: &'static str, points: Series) -> Line {
    Line { key: key.into(), name: name.into(), kind: Kind::Seen, colour, points }
}

/// An axis on which every line's final value can be read. It does not rise past `ceiling`.
fn rate_axis<'a>(lines: impl IntoIterator<Item = &'a Line>, ceiling: f64) -> ValueAxis {
    let (mut lowest, mut highest) = (f64::MAX, 0.0);
    for line in lines {
        highest = line.points.values().fold(highest, f64::max);
        lowest = line.points.values().rfind(|&last| last > 0.0).unwrap_or(lowest).min(lowest);
    }
    ValueAxis::for_rates(lowest, highest.min(ceiling))
}

/// The rate between arrivals that lie at least `window` apart, as a share of the axis.
fn delivered(flow: &FlowHistory, time: &TimeAxis, window: f64) -> Series {
    /// Over fewer bytes, the rate is that of the queue that the packets left.
    const LEAST_BYTES: u64 = 4000;
    let counts = flow.received.iter().map(|&(at, bytes)| (at.as_secs_f64(), bytes));
    let mut counts = counts.take_while(|&(at, _)| at <= time.end());
    let mut series = Series::default();
    let Some(mut from) = counts.next() else { return series };
    let mut last = from.0;
    for (at, bytes) in counts {
        if time.place(at) - time.place(from.0) >= window && bytes >= from.1 + LEAST_BYTES {
            series.set(from.0, ((bytes - from.1) as f64 * 8.0 / (at - from.0)).round());
            from = (at, bytes);
        }
        last = at;
    }
    // The line ends where the counts do, if that is more than a few arrivals before the end.
    let usual_gap = last / flow.received.len() as f64;
    if flow.allowed.last().is_none() || time.end() - last > (usual_gap * 10.0).max(0.25) {
        series.set(last, f64::NAN);
    }
    series
}
