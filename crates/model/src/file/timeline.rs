//! `[[event]]`, and the check that a network admits every step.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use super::flows::Entry;
use super::groups::{self, sharing_update};
use super::table::{Fault, Table, choice, name};
use super::topology::switch_named;
use crate::units::format_time;
use crate::{
    Change, Edit, Event, FlowUpdate, GroupUpdate, LinkId, MAX_GROUP_DEPTH, Network, Refusal,
    Scenario, SharingUpdate, Topology, did_you_mean,
};

const EVENT_KEYS: &[&str] = &[
    "at", "link", "capacity", "state", "flow", "min", "peak", "weight", "demand", "group", "lend",
    "parent",
];

/// What an event may be about, and what it may change of that. The first that it names counts.
const SUBJECTS: [(&str, &[&str]); 3] = [
    ("link", &["capacity", "state"]),
    ("flow", &["min", "peak", "weight", "demand", "group", "lend"]),
    ("group", &["min", "peak", "weight", "parent", "lend"]),
];

/// An event, and the table that asked for it.
type Placed<'a> = (Event, Table<'a>);

/// Fills in the scenario's steps and the order of its flows, and returns the warnings.
pub fn read<'a>(
    root: &Table<'a>,
    mut flows: Vec<Entry<'a>>,
    scenario: &mut Scenario,
) -> Result<Vec<Fault>, Fault> {
    let mut steps = Vec::new();
    for table in root.tables("event", EVENT_KEYS)? {
        let at = table.time("at")?.ok_or_else(|| table.missing("at"))?;
        let edits = event(&table, &scenario.topology)?;
        steps.extend(edits.into_iter().map(|edit| (Event { at, edit }, table)));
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
    let mut timeline = groups::read(root)?;
    timeline.reserve(steps.len() + flows.len());
    for placed in steps {
        if meets_its_flow(&placed, &lives, &mut flows, &mut warnings)? {
            timeline.push(placed);
        }
    }
    for Entry { table, spec, sharing, start, stop } in flows {
        if let Some(at) = stop {
            timeline.push((Event::new(at, Change::Remove(spec.name.clone())), table));
        }
        timeline.push((Event::new(start, Edit::add_flow(spec, sharing)), table));
    }
    timeline.sort_by_cached_key(|(step, _)| moment(step));
    scenario.set_timeline(admit(timeline, scenario.empty_network(), &mut warnings)?);
    Ok(warnings)
}

/// The rank of changes to contracts and to groups.
const CONTRACTS: u8 = 2;

/// At one time, what frees room comes before what needs it.
fn moment(event: &Event) -> (Duration, u8) {
    let rank = match event.edit {
        Edit::Plain(Change::Remove(_)) => 0,
        Edit::Plain(Change::Capacity { .. } | Change::LinkState { .. }) => 1,
        Edit::Plain(Change::Add(_)) | Edit::AddSharing(..) => 3,
        _ => CONTRACTS,
    };
    (event.at, rank)
}

/// The key that names what an event is about.
fn subject(table: &Table) -> Result<&'static str, Fault> {
    let named = SUBJECTS.iter().find(|(subject, _)| table.has(subject));
    let Some(&(subject, own)) = named.filter(|_| !(table.has("link") && table.has("flow"))) else {
        return Err(table.fault("flow", "an event names either a link or a flow, or else a group"));
    };
    let mut foreign = EVENT_KEYS[1..].iter().filter(|&key| *key != subject && !own.contains(key));
    let stray = foreign.find(|key| table.has(key));
    if stray.is_some() || !own.iter().any(|key| table.has(key)) {
        let why = format!("an event on a {subject} changes its {}", own.join(" or "));
        return Err(match stray {
            Some(key) => table.fault(key, format!("{why}, not {key}")),
            None => table.fault(subject, format!("{why}, and this one changes nothing")),
        });
    }
    Ok(subject)
}

fn event(table: &Table, topology: &Topology) -> Result<Vec<Edit>, Fault> {
    let subject = subject(table)?;
    let Some([a, b]) = table.pair("link", |name| switch_named(topology, name))? else {
        let name = table.value(subject, name)?.unwrap_or_default();
        let (min, peak) = (table.parsed("min")?, table.limit("peak")?);
        let (weight, demand) = (table.parsed("weight")?, table.limit("demand")?);
        return Ok(vec![if subject == "flow" {
            let sharing = sharing_update(table, "group")?;
            Edit::set_flow(FlowUpdate { name, min, peak, weight, demand }, sharing)
        } else {
            let sharing = sharing_update(table, "parent")?;
            Edit::SetGroup(GroupUpdate { name, min, peak, weight, sharing })
        }]);
    };
    let link = topology.link_between(a, b).ok_or_else(|| {
        let [a, b] = [a, b].map(|end| &topology.switch(end).name);
        table.fault("link", format!("no link joins {a} and {b}"))
    })?;
    let capacity = table.parsed("capacity")?.map(|capacity| Change::Capacity { link, capacity });
    let up = table.value("state", |text| choice(text, &[("down", false), ("up", true)]))?;
    let state = up.map(|up| Change::LinkState { link, up });
    Ok(capacity.into_iter().chain(state).map(Edit::Plain).collect())
}

/// Whether an event stays a step. One that comes before its flow has started becomes part of the
/// flow's contract, and one that comes after the stop is dropped.
fn meets_its_flow(
    (step, table): &Placed,
    lives: &HashMap<String, Vec<usize>>,
    flows: &mut [Entry],
    warnings: &mut Vec<Fault>,
) -> Result<bool, Fault> {
    let Some((update, sharing)) = step.edit.flow_update() else { return Ok(true) };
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
    flow.sharing = sharing.applied_to(&flow.sharing);
    Ok(false)
}

fn admit(
    mut timeline: Vec<Placed>,
    mut network: Network,
    warnings: &mut Vec<Fault>,
) -> Result<Vec<Event>, Fault> {
    let mut made = Vec::with_capacity(timeline.len());
    // Failures and repairs are never refused, so those that nothing follows need no trial.
    let is_failure =
        |(event, _): &Placed| matches!(event.edit, Edit::Plain(Change::LinkState { .. }));
    let last =
        timeline.split_off(timeline.iter().rposition(|p| !is_failure(p)).map_or(0, |n| n + 1));
    let mut timeline = timeline.into_iter().peekable();
    while let Some((event, table)) = timeline.next() {
        let now = moment(&event);
        if now.1 == CONTRACTS {
            let mut together = vec![(event, table)];
            together.extend(std::iter::from_fn(|| timeline.next_if(|next| moment(&next.0) == now)));
            admit_together(together, &mut network, &mut made)?;
            continue;
        }
        apply(&mut network, &event, &table)?;
        if let Edit::Plain(Change::Capacity { link, .. }) = event.edit {
            warnings.extend(shortfall(&network, link).map(|why| table.fault("capacity", why)));
        }
        made.push(event);
    }
    made.extend(last.into_iter().map(|(event, _)| event));
    Ok(made)
}

/// Contracts that change at one time change together: a minimum may rise into the room that a later
/// line frees, and a group may be written before its parent. So a refused change waits for the
/// others, with the later ones of the same flow or group.
fn admit_together(
    mut waiting: Vec<Placed>,
    network: &mut Network,
    made: &mut Vec<Event>,
) -> Result<(), Fault> {
    // Enough for groups to come from the top down and go from the bottom up.
    for _ in 0..2 * MAX_GROUP_DEPTH {
        let mut refused = HashSet::new();
        for (event, table) in std::mem::take(&mut waiting) {
            let subject = [event.edit.flow_name(), event.edit.group_name()];
            let subject = subject.map(|name| name.map(str::to_owned));
            if refused.contains(&subject) || network.edit(event.at, &event.edit).is_err() {
                refused.insert(subject);
                waiting.push((event, table));
            } else {
                made.push(event);
            }
        }
    }
    // A group whose parent is refused is not the one at fault.
    let absent: HashSet<String> = waiting.iter().filter_map(added_group).collect();
    waiting.sort_by_key(|(event, _)| match &event.edit {
        Edit::AddGroup(spec) => spec.sharing.group.as_ref().is_some_and(|up| absent.contains(up)),
        _ => !absent.is_empty(),
    });
    for (event, table) in waiting {
        apply(network, &event, &table)?;
        made.push(event);
    }
    Ok(())
}

fn added_group((event, _): &Placed) -> Option<String> {
    if let Edit::AddGroup(spec) = &event.edit { Some(spec.name.clone()) } else { None }
}

fn apply(network: &mut Network, step: &Event, table: &Table) -> Result<(), Fault> {
    let refusal: Refusal = match network.edit(step.at, &step.edit) {
        Ok(_) => return Ok(()),
        Err(refusal) => refusal,
    };
    let names_no_group = |key| {
        let name = table.value(key, name).ok().flatten();
        name.is_some_and(|name| name != SharingUpdate::NO_GROUP && network.group(&name).is_none())
    };
    let suspects: &[&str] = match (&step.edit, step.edit.added_flow()) {
        (_, Some((spec, _))) if network.flow(&spec.name).is_some() => &["name"],
        (Edit::AddGroup(spec), _) if network.group(&spec.name).is_some() => &["name"],
        (Edit::RemoveGroup(_), _) => &["stop"],
        _ if names_no_group("group") => &["group"],
        _ if names_no_group("parent") => &["parent"],
        (_, Some((spec, _))) if network.topology().route(spec, |_| true).is_err() => {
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
        _ => &["min", "peak", "capacity", "parent", "group"],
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
