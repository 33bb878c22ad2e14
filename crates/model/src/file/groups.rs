//! `[[group]]`, and the keys that flows and groups have in common.

use std::collections::HashMap;
use std::time::Duration;

use super::table::{Fault, Table, name};
use crate::units::format_time;
use crate::{Contract, Edit, Event, GroupSpec, Sharing, SharingUpdate};

const GROUP_KEYS: &[&str] = &["name", "min", "peak", "weight", "group", "lend", "start", "stop"];

/// The start and the stop of each group, with its table.
pub fn read<'a>(root: &Table<'a>) -> Result<Vec<(Event, Table<'a>)>, Fault> {
    let mut groups = Vec::new();
    for table in root.tables("group", GROUP_KEYS)? {
        let name = table.value("name", name)?.ok_or_else(|| table.missing("name"))?;
        groups.push((
            GroupSpec { name, contract: contract(&table)?, sharing: sharing(&table)? },
            table,
        ));
    }
    let parents: HashMap<&str, &str> = groups
        .iter()
        .filter_map(|(spec, _)| Some((&*spec.name, spec.sharing.group.as_deref()?)))
        .collect();
    let mut events = Vec::new();
    for (spec, table) in &groups {
        let (start, stop) = life(table, &spec.name)?;
        if let Some(cycle) = cycle(&spec.name, &parents).filter(|_| stop.is_none()) {
            let why = format!("groups cannot form a cycle, but {}", cycle.join(" is in "));
            return Err(table.fault("group", why));
        }
        events.push((Event::new(start, Edit::AddGroup(spec.clone())), *table));
        events
            .extend(stop.map(|at| (Event::new(at, Edit::RemoveGroup(spec.name.clone())), *table)));
    }
    Ok(events)
}

/// The way from a group up to itself, if there is a short one.
fn cycle<'a>(name: &'a str, parents: &HashMap<&str, &'a str>) -> Option<Vec<&'a str>> {
    const LONGEST: usize = 16;
    let mut way = vec![name];
    while way.len() <= LONGEST {
        way.push(parents.get(way.last()?)?);
        if way.last() == Some(&name) {
            return Some(way);
        }
    }
    None
}

pub fn contract(table: &Table) -> Result<Contract, Fault> {
    let (min, peak) = (table.parsed("min")?, table.limit("peak")?);
    Ok(Contract::default().updated(min, peak, table.parsed("weight")?))
}

pub fn sharing(table: &Table) -> Result<Sharing, Fault> {
    Ok(sharing_update(table, "group")?.applied_to(&Sharing::PLAIN))
}

/// `key` names the group to join.
pub fn sharing_update(table: &Table, key: &str) -> Result<SharingUpdate, Fault> {
    Ok(SharingUpdate { group: table.value(key, name)?, lend: table.flag("lend")? })
}

/// The start and the stop.
pub fn life(table: &Table, name: &str) -> Result<(Duration, Option<Duration>), Fault> {
    let (start, stop) = (table.time("start")?.unwrap_or_default(), table.time("stop")?);
    if let Some(stop) = stop.filter(|&stop| stop <= start) {
        let [start, stop] = [start, stop].map(format_time);
        let why =
            format!("{} {name}: its stop at {stop} is not after its start at {start}", table.kind);
        return Err(table.fault("stop", why));
    }
    Ok((start, stop))
}
