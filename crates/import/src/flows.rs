//! Adding a table's flows to a scenario.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use tidemark_model::units::format_time;
use tidemark_model::{Edit, Event, FlowSpec, Scenario, Sharing, Topology};

use crate::Error;

/// The most flows that one file may add.
pub const MOST_FLOWS: usize = 1_000_000;

#[derive(Clone, Debug, PartialEq)]
pub struct FlowRow {
    /// Counted from 1.
    pub line: usize,
    pub spec: FlowSpec,
    pub sharing: Sharing,
    /// For a row that gives its ends as places in the topology's list of switches, from 0.
    pub places: Option<[usize; 2]>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct FlowTable {
    pub rows: Vec<FlowRow>,
    /// What was assumed or left out.
    pub notes: Vec<String>,
}

pub(crate) fn too_many_flows() -> Error {
    Error::new(format!("this file has too many flows; the limit is {MOST_FLOWS}"))
}

/// Starts every flow of `rows` at time zero, or none if the scenario has no room for one of them
/// at some time.
pub fn add_flows(scenario: &mut Scenario, mut rows: Vec<FlowRow>) -> Result<(), Error> {
    let names = Names::new(&scenario.topology);
    let taken: HashSet<&String> = scenario.flow_order.iter().collect();
    let (mut timeline, later): (Vec<_>, Vec<_>) =
        scenario.timeline().partition(|event| event.at.is_zero());
    let mut network = scenario.network_at(Duration::ZERO).map_err(Error::new)?;
    for FlowRow { line, spec, sharing, places } in &mut rows {
        if taken.contains(&spec.name) {
            let why = format!("the scenario already has a flow called {}", spec.name);
            return Err(Error::at(*line, why));
        }
        for (end, &place) in [&mut spec.from, &mut spec.to].into_iter().zip(places.iter().flatten())
        {
            let missing =
                || Error::at(*line, format!("the topology has no node {place}, counting from 0"));
            *end = Some(scenario.topology.switches().get(place).ok_or_else(missing)?.name.clone());
        }
        names.correct(spec);
        let edit = Edit::add_flow(spec.clone(), sharing.clone());
        network.edit(Duration::ZERO, &edit).map_err(|refusal| Error::at(*line, refusal))?;
        timeline.push(Event::new(Duration::ZERO, edit));
    }
    for step in &later {
        network.edit(step.at, &step.edit).map_err(|refusal| {
            Error::new(format!("beside these flows, at {}, {refusal}", format_time(step.at)))
        })?;
    }
    timeline.extend(later);
    scenario.set_timeline(timeline);
    scenario.flow_order.extend(rows.into_iter().map(|row| row.spec.name));
    Ok(())
}

/// A topology's names, found also when a spreadsheet has changed their case.
struct Names<'a> {
    topology: &'a Topology,
    /// `None` where two names differ only in case.
    by_lower_case: HashMap<String, Option<&'a str>>,
}

impl<'a> Names<'a> {
    fn new(topology: &'a Topology) -> Self {
        let mut by_lower_case = HashMap::new();
        let hosts = topology.hosts().iter().map(|host| &*host.name);
        for name in topology.switches().iter().map(|switch| &*switch.name).chain(hosts) {
            let only = by_lower_case.entry(name.to_lowercase()).or_insert(Some(name));
            only.take_if(|other| *other != name);
        }
        Self { topology, by_lower_case }
    }

    fn find(&self, name: &str) -> Option<String> {
        if self.topology.switch_named(name).is_some() || self.topology.host_named(name).is_some() {
            return Some(name.to_owned());
        }
        self.by_lower_case.get(&name.to_lowercase())?.map(str::to_owned)
    }

    fn correct(&self, spec: &mut FlowSpec) {
        // Only the topology tells a path written a-b-c from a name with hyphens.
        if let [only] = &spec.path[..]
            && self.find(only).is_none()
            && let Some(path) = only.split(['-', '/']).map(|name| self.find(name)).collect()
        {
            spec.path = path;
        }
        for name in spec.path.iter_mut().chain(&mut spec.from).chain(&mut spec.to) {
            if let Some(found) = self.find(name) {
                *name = found;
            }
        }
    }
}
