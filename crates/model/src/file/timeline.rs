//! `[[event]]`, and the check that a network admits every step.

use std::collections::HashMap;
use std::time::Duration;

use super::flows::Entry;
use super::table::{Fault, Table, choice, name};
use super::topology::switch_named;
use crate::units::format_time;
use crate::{Change, FlowUpdate, LinkId, Network, Refusal, Scenario, Step, Topology, did_you_mean};

const EVENT_KEYS: &[&str] =
    &["at", "link", "capacity", "state", "flow", "min", "peak", "weight", "demand"];
const LINK_CHANGES: &[&str] = &["capacity", "state"];
const FLOW_CHANGES: &[&str] = &["min", "peak", "weight", "demand"];

/// A step, and the table that asked for it.
type Placed<'a> = (Step, Table<'a>);

/// Fills in the scenario's steps and the order of its flows, and returns the warnings.
pub fn read<'a>(
    root: &Table<'a>,
    mut flows: Vec<Entry<'a>>,
    scenario: &mut Scenario,
) -> Result<Vec<Fault>, Fault> {
    let mut steps = Vec::new();
    for table in root.tables("event", EVENT_KEYS)? {
        let at = table.time("at")?.ok_or_else(|| table.missing("at"))?;
        let changes = event(&table, &scenario.topology)?;
        steps.extend(changes.into_iter().map(|change| (Step { at, change }, table)));
    }
    steps.sort_by_key(|(step, _)| step.at);

    let mut lives: HashMap<String, Vec<usize>> = HashMap::with_capacity(flows.len());
    for (index, flow) in flows.iter().enumerate() {
        let lives = lives.entry(flow.spec.name.clone()).or_default();
        if lives.is_empty() {
            scenario.flow_order.push(flow.spec.name.clone());
        }
        lives.push(index);
    }
    lives.values_mut().for_each(|lives| lives.sort_by_key(|&index| flows[index].start));

    let mut warnings = Vec::new();
    let mut timeline = Vec::with_capacity(steps.len() + flows.len());
    for placed in steps {
        if meets_its_flow(&placed, &lives, &mut flows, &mut warnings)? {
            timeline.push(placed);
        }
    }
    for Entry { table, spec, start, stop } in flows {
        if let Some(at) = stop {
            timeline.push((Step { at, change: Change::Remove(spec.name.clone()) }, table));
        }
        timeline.push((Step { at: start, change: Change::Add(spec) }, table));
    }
    timeline.sort_by_cached_key(|(step, _)| moment(step));
    scenario.steps = admit(timeline, scenario.empty_network(), &mut warnings)?;
    Ok(warnings)
}

/// At one time, what frees room comes before what needs it.
fn moment(step: &Step) -> (Duration, u8) {
    let rank = match step.change {
        Change::Remove(_) => 0,
        Change::Capacity { .. } | Change::LinkState { .. } => 1,
        Change::Set(_) => 2,
        Change::Add(_) => 3,
    };
    (step.at, rank)
}

fn event(table: &Table, topology: &Topology) -> Result<Vec<Change>, Fault> {
    let (subject, own, foreign) = match (table.has("link"), table.has("flow")) {
        (true, false) => ("link", LINK_CHANGES, FLOW_CHANGES),
        (false, true) => ("flow", FLOW_CHANGES, LINK_CHANGES),
        _ => return Err(table.fault("flow", "an event names either a link or a flow")),
    };
    let stray = foreign.iter().find(|key| table.has(key));
    if stray.is_some() || !own.iter().any(|key| table.has(key)) {
        let why = format!("an event on a {subject} changes its {}", own.join(" or "));
        return Err(match stray {
            Some(key) => table.fault(key, format!("{why}, not {key}")),
            None => table.fault(subject, format!("{why}, and this one changes nothing")),
        });
    }
    let Some([a, b]) = table.pair("link", |name| switch_named(topology, name))? else {
        return Ok(vec![Change::Set(FlowUpdate {
            name: table.value("flow", name)?.unwrap_or_default(),
            min: table.parsed("min")?,
            peak: table.limit("peak")?,
            weight: table.parsed("weight")?,
            demand: table.limit("demand")?,
        })]);
    };
    let link = topology.link_between(a, b).ok_or_else(|| {
        let [a, b] = [a, b].map(|end| &topology.switch(end).name);
        table.fault("link", format!("no link joins {a} and {b}"))
    })?;
    let capacity = table.parsed("capacity")?.map(|capacity| Change::Capacity { link, capacity });
    let up = table.value("state", |text| choice(text, &[("down", false), ("up", true)]))?;
    Ok(capacity.into_iter().chain(up.map(|up| Change::LinkState { link, up })).collect())
}

/// Whether an event stays a step. One that comes before its flow has started becomes part of the
/// flow's contract, and one that comes after the stop is dropped.
fn meets_its_flow(
    (step, table): &Placed,
    lives: &HashMap<String, Vec<usize>>,
    flows: &mut [Entry],
    warnings: &mut Vec<Fault>,
) -> Result<bool, Fault> {
    let Change::Set(update) = &step.change else { return Ok(true) };
    let name = &update.name;
    let own = lives.get(name).ok_or_else(|| {
        let hint = did_you_mean(name, lives.keys().map(String::as_str));
        table.fault("flow", format!("there is no flow called {name}{hint}"))
    })?;
    let over = own.partition_point(|&index| flows[index].stop.is_some_and(|stop| stop <= step.at));
    let Some(flow) = own.get(over).map(|&index| &mut flows[index]) else {
        warnings
            .push(table.fault("at", format!("{name} has stopped by then, so this does nothing")));
        return Ok(false);
    };
    if flow.table.kind == "background" {
        let why = format!("{name} is background traffic, which has no contract");
        return Err(table.fault("flow", why));
    }
    if step.at > flow.start {
        return Ok(true);
    }
    if step.at < flow.start {
        let start = format_time(flow.start);
        warnings
            .push(table.fault("at", format!("this takes effect when {name} starts, at {start}")));
    }
    update.apply_to(&mut flow.spec);
    Ok(false)
}

fn admit(
    timeline: Vec<Placed>,
    mut network: Network,
    warnings: &mut Vec<Fault>,
) -> Result<Vec<Step>, Fault> {
    let mut steps = Vec::with_capacity(timeline.len());
    // Contracts that change at one time change together: a minimum may rise into the room that a
    // later line frees. So a refused change waits for the others, with those of the same flow.
    let mut waiting: indexmap::IndexMap<String, Vec<Placed>> = indexmap::IndexMap::new();
    let mut timeline = timeline.into_iter().peekable();
    while let Some((step, table)) = timeline.next() {
        let now = moment(&step);
        if let Change::Set(update) = &step.change {
            if waiting.contains_key(&update.name) || network.apply(step.at, &step.change).is_err() {
                waiting.entry(update.name.clone()).or_default().push((step, table));
            } else {
                steps.push(step);
            }
        } else {
            apply(&mut network, &step, &table)?;
            if let Change::Capacity { link, .. } = step.change {
                warnings.extend(shortfall(&network, link).map(|why| table.fault("capacity", why)));
            }
            steps.push(step);
        }
        if timeline.peek().is_none_or(|(next, _)| moment(next) != now) && !waiting.is_empty() {
            for (step, table) in std::mem::take(&mut waiting).into_values().flatten() {
                apply(&mut network, &step, &table)?;
                steps.push(step);
            }
        }
    }
    Ok(steps)
}

fn apply(network: &mut Network, step: &Step, table: &Table) -> Result<(), Fault> {
    let refusal: Refusal = match network.apply(step.at, &step.change) {
        Ok(_) => return Ok(()),
        Err(refusal) => refusal,
    };
    let suspects: &[&str] = match &step.change {
        Change::Add(spec) if network.flow(&spec.name).is_some() => &["name"],
        Change::Add(spec) if network.topology().route(spec, |_| true).is_err() => {
            let known = |name: &Option<String>| {
                let topology = network.topology();
                name.as_deref().is_none_or(|name| {
                    topology.switch_named(name).is_some() || topology.host_named(name).is_some()
                })
            };
            match (known(&spec.from), known(&spec.to)) {
                (false, _) => &["from"],
                (_, false) => &["to"],
                _ => &["path", "to", "from"],
            }
        }
        _ => &["min", "peak", "capacity"],
    };
    let key = suspects.iter().find(|key| table.has(key)).unwrap_or(&"");
    Err(match step.at {
        Duration::ZERO => table.fault(key, refusal.to_string()),
        at => table.fault(key, format!("at {}, {refusal}", format_time(at))),
    })
}

fn shortfall(network: &Network, link: LinkId) -> Option<String> {
    let link = [link, link.reverse()].into_iter().max_by_key(|&link| network.reserved(link))?;
    let (capacity, reserved) = (network.capacity(link), network.reserved(link));
    let [from, to] = network.topology().ends(link);
    (reserved >= capacity).then(|| {
        format!(
            "{capacity} is not above the {reserved} of minimums on link {from} -> {to}, \
             so they shrink in proportion"
        )
    })
}
