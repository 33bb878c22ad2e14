//! Drawing `watch`'s screen.

use std::ops::Range;

use ratatui::buffer::Buffer;
use ratatui::layout::Constraint::{Fill, Length};
use ratatui::layout::{Layout, Rect};
use ratatui::style::{Color, Style, Stylize};
use ratatui::symbols::Marker;
use ratatui::text::{Line, Span, Text};
use ratatui::widgets::{Axis, Block, Borders, Chart, Dataset, GraphType, Row, Table, Widget};
use tidemark_proto::control::v1::{FlowState, FlowStatus, GroupStatus, LinkStatus, Mark};
use tidemark_report::text;

use super::state::{REMEMBERED, State};
use crate::drops::{causes, losses};
use crate::output::{indented, rate};

const COLOURS: [Color; 6] =
    [Color::Blue, Color::Yellow, Color::Green, Color::Red, Color::Magenta, Color::Cyan];
/// A table's title and its headings.
const TABLE_HEAD: u16 = 2;
const LEAST_CHART: u16 = 7;
const RATE_WIDTH: u16 = 14;
const BAR_WIDTH: usize = 20;

pub fn draw(area: Rect, buffer: &mut Buffer, state: &State) {
    let notes = notes(state);
    let [head, body, foot] =
        Layout::vertical([Length(1 + notes.len().min(3) as u16), Fill(1), Length(1)]).areas(area);
    Text::from_iter([summary(state)].into_iter().chain(notes)).render(head, buffer);

    let links = state.links();
    let wanted = |rows: usize, most: u16| (rows + usize::from(TABLE_HEAD)).min(most.into()) as u16;
    let for_links = wanted(links.len(), body.height / 3);
    let groups = &state.now.groups;
    let for_groups = if groups.is_empty() { 0 } else { wanted(groups.len(), body.height / 3) };
    let left = body.height - for_links - for_groups;
    let for_chart = if left >= LEAST_CHART * 2 { LEAST_CHART.max(left / 3) } else { 0 };
    let for_flows = wanted(state.now.flows.len().max(1), left - for_chart);
    let [chart_area, groups_area, flows_area, links_area] =
        Layout::vertical([Fill(1), Length(for_groups), Length(for_flows), Length(for_links)])
            .areas(body);

    // The list turns a page at a time, and the chart shows the flows on that page.
    let page = usize::from(for_flows.saturating_sub(TABLE_HEAD)).max(1);
    let first = state.picked().unwrap_or(0) / page * page;
    let shown = first..state.now.flows.len().min(first + page);
    if chart_area.height >= LEAST_CHART {
        chart(chart_area, buffer, state, shown.clone());
    }
    groups_table(groups).render(groups_area, buffer);
    flows_table(state, shown).render(flows_area, buffer);
    links_table(&links).render(links_area, buffer);
    let keys = "↑↓ pick a flow   space pause   q quit   ● marked   ○ unmarked";
    keys.dim().render(foot, buffer);
}

/// The summary and the whole tables, without colour.
pub fn as_text(state: &State) -> String {
    let (flows, links) = (state.now.flows.len(), state.links());
    let mut lines: Vec<_> =
        [summary(state)].iter().chain(&notes(state)).map(Line::to_string).collect();
    let groups = Some(&state.now.groups).filter(|groups| !groups.is_empty());
    let tables = [(flows_table(state, 0..flows), flows), (links_table(&links), links.len())];
    for (table, rows) in groups.map(|all| (groups_table(all), all.len())).into_iter().chain(tables)
    {
        let height = u16::try_from(rows).unwrap_or(u16::MAX).saturating_add(TABLE_HEAD);
        let mut buffer = Buffer::empty(Rect::new(0, 0, 120, height));
        table.render(buffer.area, &mut buffer);
        lines.extend(text_of(&buffer));
    }
    lines.join("\n") + "\n"
}

fn text_of(buffer: &Buffer) -> impl Iterator<Item = String> {
    let rows = buffer.content.chunks(buffer.area.width.into());
    rows.map(|row| row.iter().map(|cell| cell.symbol()).collect::<String>().trim_end().to_owned())
}

fn summary(state: &State) -> Line<'static> {
    let (status, flows) = (&state.now.status, &state.now.flows);
    let verdict = match flows.iter().filter(|flow| !state.is_fair(flow)).count() {
        _ if flows.is_empty() => "no flows".into(),
        0 => format!("{0} of {0} flows fair", flows.len()).green(),
        off => format!("{} of {} flows fair", flows.len() - off, flows.len()).yellow(),
    };
    let latency = status.loop_latency_s.map_or("-".into(), text::time);
    Line::from(vec![
        format!("{}  ", status.protocol).bold(),
        verdict,
        format!("  {} reports of change  loop {latency}  ", status.change_reports).dim(),
        if state.paused { " paused ".reversed() } else { "".into() },
    ])
}

fn notes(state: &State) -> Vec<Line<'_>> {
    let trouble = state.trouble.iter().map(|trouble| trouble.as_str().red().into());
    let warnings = state.now.status.warnings.iter().map(|note| note.as_str().yellow().into());
    let drops = state.now.status.switches.iter();
    let drops = drops.filter_map(|switch| Some(format!("at {}: {}", switch.name, causes(switch)?)));
    let drops =
        drops.reduce(|all, one| all + "; " + &one).map(|all| format!("dropped {all}").dim().into());
    trouble.chain(warnings).chain(drops).collect()
}

fn chart(area: Rect, buffer: &mut Buffer, state: &State, shown: Range<usize>) {
    let picked = state.picked();
    let mut lines: Vec<_> = shown.map(|i| (i, state.line(&state.now.flows[i].name))).collect();
    lines.sort_by_key(|&(index, _)| Some(index) == picked);
    let highest = lines.iter().flat_map(|(_, line)| line).map(|p| p.1).fold(1e3, f64::max);
    let half_decade = 10f64.powf(highest.log10().floor()) / 2.0;
    let top = ((highest / half_decade).floor() + 1.0) * half_decade;
    let datasets = lines.iter().map(|(index, line)| {
        let style = Style::new().fg(COLOURS[index % COLOURS.len()]);
        let style = if picked.is_some_and(|picked| picked != *index) { style.dim() } else { style };
        Dataset::default()
            .marker(Marker::Braille)
            .graph_type(GraphType::Line)
            .style(style)
            .data(line)
    });
    let axis = |low, high, labels: [String; 3]| {
        Axis::default().bounds([low, high]).labels(labels).style(Style::new().dim())
    };
    let ago = |seconds: f64| format!("-{seconds} s");
    Chart::new(datasets.collect())
        .block(titled("Allowed rates".into()))
        .x_axis(axis(-REMEMBERED, 0.0, [ago(REMEMBERED), ago(REMEMBERED / 2.0), "now".into()]))
        .y_axis(axis(0.0, top, ["0".into(), text::rate(top / 2.0), text::rate(top)]))
        .render(area, buffer);
}

fn titled(title: String) -> Block<'static> {
    let title = Span::from(format!("{title} ")).bold().not_dim();
    Block::new().borders(Borders::TOP).border_style(Style::new().dim()).title(title)
}

fn right<'a>(text: impl Into<Span<'a>>) -> Line<'a> {
    Line::from(text.into()).right_aligned()
}

/// The tree of groups, with each one's total beside its contract.
fn groups_table(groups: &[GroupStatus]) -> Table<'_> {
    let name = |group: &GroupStatus| Span::from(indented(&group.name, group.depth as usize));
    let longest = groups.iter().map(|group| name(group).width()).max();
    let rows = groups.iter().map(|group| {
        let min = (group.min_bps > 0).then(|| format!("min {}", rate(group.min_bps)));
        let peak = group.peak_bps.map(|bps| format!("peak {}", rate(bps)));
        let terms: Vec<_> =
            min.into_iter().chain(peak).chain([format!("weight {}", group.weight)]).collect();
        let [allowed, fair, delivered] =
            [Some(group.rate_bps), Some(group.fair_bps), group.delivered_bps]
                .map(|bps| right(rate(bps)));
        Row::new([
            name(group).into(),
            allowed,
            fair,
            delivered,
            format!(" {}", terms.join(", ")).into(),
        ])
    });
    rates_table(rows, longest.unwrap_or(0).clamp(6, 26) as u16, ["group", " contract"])
        .block(titled("Groups".into()))
}

/// Names, three rates, and a last column. `headings` are those of the first and the last.
fn rates_table<'a>(
    rows: impl Iterator<Item = Row<'a>>,
    name_width: u16,
    [first, last]: [&'a str; 2],
) -> Table<'a> {
    let headings = [first.into(), right("allowed"), right("fair"), right("delivered"), last.into()];
    let rate = Length(RATE_WIDTH);
    Table::new(rows, [Length(name_width), rate, rate, rate, Fill(1)])
        .header(Row::new(headings).dim())
}

fn flows_table(state: &State, shown: Range<usize>) -> Table<'_> {
    let (flows, picked) = (&state.now.flows, state.picked());
    let title = match shown.len() == flows.len() {
        true => "Flows".to_owned(),
        false => format!("Flows {} to {} of {}", shown.start + 1, shown.end, flows.len()),
    };
    let longest = flows[shown.clone()].iter().map(|flow| Span::from(&flow.name).width()).max();
    let name_width = longest.unwrap_or(0).clamp(4, 24) as u16 + 2;
    let rows = shown.map(|index| {
        let flow = &flows[index];
        let name = vec!["■ ".fg(COLOURS[index % COLOURS.len()]), flow.name.as_str().into()];
        let allowed = Span::from(rate(flow.rate_bps));
        let allowed = right(if state.is_fair(flow) { allowed } else { allowed.yellow() });
        let (fair, delivered) = (right(rate(flow.fair_bps)), right(rate(flow.delivered_bps)));
        let row = Row::new([name.into(), allowed, fair, delivered, path(flow)]);
        if picked == Some(index) { row.reversed() } else { row }
    });
    rates_table(rows, name_width, ["flow", " path"]).block(titled(title))
}

/// The switches, with the flow's mark on each link between them, after anything that is wrong.
fn path(flow: &FlowStatus) -> Line<'_> {
    let mut line = Line::from(" ");
    let state = match flow.state() {
        FlowState::Down => Some("down"),
        FlowState::Silent => Some("silent"),
        _ => None,
    };
    line.extend(losses(flow).map(|losses| format!("{losses}: ").yellow()));
    line.extend(state.into_iter().chain(flow.problem.as_deref()).map(|s| format!("{s}: ").red()));
    let mut marks = flow.marks();
    for (index, switch) in flow.path.iter().enumerate() {
        if index > 0 {
            line.push_span(match marks.next() {
                Some(Mark::Marked) => " ● ",
                Some(Mark::Unmarked) => " ○ ",
                _ => " → ",
            });
        }
        line.push_span(switch.as_str());
    }
    line
}

fn links_table<'a>(links: &[(&'a LinkStatus, bool)]) -> Table<'a> {
    let name = |link: &LinkStatus| Span::from(format!("{} → {}", link.from, link.to));
    let longest = links.iter().map(|(link, _)| name(link).width()).max();
    let rows = links.iter().map(|&(link, is_lit)| {
        let name = if is_lit { name(link).reversed() } else { name(link) };
        let (capacity, level) = (right(rate(link.capacity_bps)), right(rate(link.level_bps)));
        Row::new([name.into(), right(link.flows.to_string()), capacity, level, load(link)])
    });
    let headings = ["link".into(), right("flows"), right("capacity"), right("φ"), " load".into()];
    let (name, rate) = (Length(longest.unwrap_or(0).clamp(4, 32) as u16), Length(RATE_WIDTH));
    Table::new(rows, [name, Length(5), rate, rate, Fill(1)])
        .header(Row::new(headings).dim())
        .block(titled("Links".into()))
}

fn load(link: &LinkStatus) -> Line<'static> {
    if !link.up {
        return " down".red().into();
    }
    let share = link.load_bps as f64 / link.capacity_bps.max(1) as f64;
    let colour = match share {
        1.01.. => Color::Red,
        0.99.. => Color::Yellow,
        _ => Color::Green,
    };
    let full = ((share * BAR_WIDTH as f64).round() as usize).min(BAR_WIDTH);
    let (bar, rest) = ("━".repeat(full).fg(colour), "·".repeat(BAR_WIDTH - full).dim());
    let dropped = link.dropped_packets.filter(|&packets| packets > 0);
    let dropped = dropped.map(|packets| format!(" {packets} dropped")).unwrap_or_default().yellow();
    vec![format!(" {:3.0}% ", share * 100.0).into(), bar, rest, dropped].into()
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, Instant};

    use tidemark_proto::control::v1::NetworkStatus;

    use super::super::state::Snapshot;
    use super::*;

    /// `flows` flows of 1 Mbit/s from a to c. The first is allowed `first_bps`.
    fn snapshot(at: Instant, flows: usize, first_bps: u64) -> Snapshot {
        let flow = |index| FlowStatus {
            name: format!("f{index}"),
            path: ["a", "b", "c"].map(String::from).into(),
            state: FlowState::Active.into(),
            rate_bps: if index == 0 { first_bps } else { 1_000_000 },
            fair_bps: 1_000_000,
            marks: vec![Mark::Marked.into(), Mark::Unmarked.into()],
            ..FlowStatus::default()
        };
        let link = LinkStatus {
            from: "a".into(),
            to: "b".into(),
            up: true,
            capacity_bps: 10_000_000,
            load_bps: 5_000_000,
            level_bps: Some(7_000_000),
            flows: flows as u32,
            ..LinkStatus::default()
        };
        let status =
            NetworkStatus { protocol: "gmm".into(), links: vec![link], ..Default::default() };
        Snapshot { at, status, flows: (0..flows).map(flow).collect(), groups: Vec::new() }
    }

    fn screen(state: &State, width: u16, height: u16) -> String {
        let mut buffer = Buffer::empty(Rect::new(0, 0, width, height));
        draw(buffer.area, &mut buffer, state);
        text_of(&buffer).collect::<Vec<_>>().join("\n")
    }

    #[test]
    fn a_small_terminal_shows_rates_marks_phi_and_load() {
        let screen = screen(&State::new(snapshot(Instant::now(), 3, 2_000_000)), 80, 24);
        for part in ["2 of 3 flows fair", " 2 Mbit/s", "a ● b ○ c", " 7 Mbit/s", " 50% ━", "now"]
        {
            assert!(screen.contains(part), "no {part} in\n{screen}");
        }
    }

    #[test]
    fn groups_are_a_tree_with_each_total_beside_its_contract() {
        let group = |name: &str, depth| GroupStatus {
            name: name.into(),
            depth,
            rate_bps: 3_000_000,
            peak_bps: Some(4_000_000),
            weight: 2.0,
            ..GroupStatus::default()
        };
        let groups = vec![group("shop", 1), group("web", 2)];
        let state = State::new(Snapshot { groups, ..snapshot(Instant::now(), 3, 0) });
        for text in [screen(&state, 80, 24), as_text(&state)] {
            let row = text.lines().find(|line| line.starts_with("  web")).unwrap();
            assert!(
                row.contains(" 3 Mbit/s") && row.ends_with("peak 4 Mbit/s, weight 2"),
                "{text}"
            );
        }
    }

    #[test]
    fn the_picked_flow_is_in_view_and_no_size_is_too_small() {
        let mut state = State::new(snapshot(Instant::now(), 500, 0));
        state.move_pick(isize::MAX);
        for (width, height) in [(1, 1), (5, 3), (20, 6), (80, 12), (80, 24), (200, 60)] {
            assert!(screen(&state, width, height).contains("f499") || width < 80);
        }
    }

    #[test]
    fn a_lost_controller_leaves_the_last_view_and_the_line_goes_on_after() {
        let start = Instant::now();
        let mut state = State::new(snapshot(start, 1, 5));
        state.update(Err(anyhow::anyhow!("no network is running")));
        assert!(["no network is running", "f0"].iter().all(|s| screen(&state, 80, 24).contains(s)));
        state.update(Ok(snapshot(start + Duration::from_secs(2), 1, 7)));
        state.update(Ok(snapshot(start + Duration::from_secs(31), 1, 7)));
        assert_eq!(state.line("f0"), [(-30.0, 5.0), (-29.0, 5.0), (-29.0, 7.0), (0.0, 7.0)]);
        assert_eq!(state.trouble, None);
    }
}
