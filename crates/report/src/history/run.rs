//! The history of a run: its trace, with the routes and the fair rates that its steps imply.

use std::collections::HashMap;
use std::time::Duration;

use tidemark_model::{Event, FlowTrace, LinkId, Rate, Recording, Scenario};
use tidemark_solver::{Phase, phases_of_recording};

use super::links::{self, Shift};
use super::{FlowHistory, History, Series, Settling, events, groups};

/// The solver's work is bounded by this many flows, summed over the phases.
const SOLVED_FLOWS: usize = 300_000;
const MOST_PHASES: usize = 300;
/// A fair rate is drawn across a gap between phases that is no longer than this.
const BRIDGED: Duration = Duration::from_millis(2);

/// A time during which a flow sends by one route.
struct Stint {
    from: Duration,
    until: Option<Duration>,
    links: Vec<LinkId>,
    groups: Vec<usize>,
}

type Indices<'a> = HashMap<&'a str, usize>;

impl<'a> History<'a> {
    pub fn of_run(scenario: &'a Scenario, recording: &'a Recording, tolerance: f64) -> Self {
        let trace = &recording.trace;
        let rank: Indices = scenario.flow_order.iter().map(String::as_str).zip(0..).collect();
        let mut traces: Vec<&FlowTrace> =
            trace.flows.iter().filter(|flow| !flow.allowed.is_empty()).collect();
        traces.sort_by_cached_key(|flow| rank.get(&*flow.name).copied().unwrap_or(usize::MAX));
        let indices: Indices = traces.iter().map(|flow| flow.name.as_str()).zip(0..).collect();
        let unfilled = |flow: &&'a FlowTrace| FlowHistory {
            name: &flow.name,
            received: &flow.delivered,
            ..FlowHistory::default()
        };
        let mut flows: Vec<FlowHistory> = traces.iter().map(unfilled).collect();

        let most = (SOLVED_FLOWS / flows.len().max(1)).clamp(2, MOST_PHASES);
        let phases = phases_of_recording(scenario, recording, tolerance, most);
        let in_time = |step: &Event| step.at < trace.end || step.at.is_zero();
        let mut steps: Vec<Event> = recording.timeline().filter(in_time).collect();
        steps.sort_by_key(|step| step.at);
        let stints = replay(scenario, &steps, [&indices, &groups::at_the_end(&phases)], &mut flows);
        let mut shifts = Vec::new();
        for ((flow, trace), stints) in flows.iter_mut().zip(&traces).zip(&stints) {
            flow.allowed = while_sending(&trace.allowed, stints, &mut shifts);
        }
        for (trace, sending) in trace.flows.iter().zip(&recording.sending) {
            if let Some(&index) = indices.get(&*trace.name).filter(|_| !sending.is_empty()) {
                flows[index].sending = while_sending(sending, &stints[index], &mut Vec::new());
            }
        }

        shifts.sort_by(|a, b| a.at.total_cmp(&b.at));
        add_fair_rates(&phases, &indices, &mut flows);
        let (links, used_links) = links::histories(scenario, trace, &steps, &flows, &shifts);
        Self {
            end: trace.end.as_secs_f64(),
            flows,
            groups: groups::histories(&phases, &shifts),
            links,
            used_links,
            events: events::of_steps(&steps, &scenario.topology),
            settlings: phases.iter().map(|p| Settling::new(p.start, p.convergence)).collect(),
            topology: Some(&scenario.topology),
        }
    }
}

/// Gives each flow its last route and contract, and returns its stints.
fn replay(
    scenario: &Scenario,
    steps: &[Event],
    [indices, groups]: [&Indices; 2],
    flows: &mut [FlowHistory],
) -> Vec<Vec<Stint>> {
    let mut network = scenario.empty_network();
    let mut stints: Vec<Vec<Stint>> = flows.iter().map(|_| Vec::new()).collect();
    for step in steps {
        for name in network.edit(step.at, &step.edit).unwrap_or_default() {
            let Some(&index) = indices.get(&*name) else { continue };
            if let Some(last) = stints[index].last_mut() {
                last.until.get_or_insert(step.at);
            }
            let Some(flow) = network.flow(&name) else { continue };
            flows[index].route = Some(flow.route.clone());
            flows[index].contract = Some(flow.spec.contract);
            flows[index].sharing = network.sharing(&name).clone();
            if flow.is_sharing() {
                let above = network.groups_above(&flows[index].sharing);
                let groups = above.filter_map(|group| groups.get(group.name()).copied()).collect();
                let links = flow.route.links.clone();
                stints[index].push(Stint { from: step.at, until: None, links, groups });
            }
        }
    }
    stints
}

/// A rate while the flow sends. What it does to links' loads goes into `shifts`.
fn while_sending<'s>(
    samples: &[(Duration, Rate)],
    stints: &'s [Stint],
    shifts: &mut Vec<Shift<'s>>,
) -> Series {
    let mut series = Series::default();
    for stint in stints {
        let first = samples.partition_point(|&(at, _)| at <= stint.from).saturating_sub(1);
        let rates = samples[first..]
            .iter()
            .take_while(|&&(at, _)| stint.until.is_none_or(|until| at < until))
            .map(|&(at, rate)| (at.max(stint.from), Some(rate.bps() as i64)));
        let mut before = 0;
        for (at, bps) in rates.chain(stint.until.map(|until| (until, None))) {
            let (at, now) = (at.as_secs_f64(), bps.unwrap_or(0));
            series.set(at, bps.map_or(f64::NAN, |bps| bps as f64));
            shifts.push(Shift {
                at,
                links: &stint.links,
                groups: &stint.groups,
                bps: now - before,
            });
            before = now;
        }
    }
    series
}

fn add_fair_rates(phases: &[Phase], indices: &Indices, flows: &mut [FlowHistory]) {
    for (number, phase) in phases.iter().enumerate() {
        let next = phases.get(number + 1);
        let end = next.map(|next| match next.start.saturating_sub(phase.end) {
            gap if gap <= BRIDGED => next.start,
            _ => phase.end,
        });
        for share in phase.fair.flows() {
            let Some(&index) = indices.get(&*share.name) else { continue };
            let flow = &mut flows[index];
            flow.fair.set(phase.start.as_secs_f64(), share.rate.bps() as f64);
            match end {
                Some(end) => flow.fair.set(end.as_secs_f64(), f64::NAN),
                None => {
                    flow.limit = Some(share.limit);
                    flow.capped_by = phase.fair.capped_by(share).map(|cap| cap.spec.name.clone());
                }
            }
        }
    }
}
