//! The state of a network at one moment, and admission control.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use crate::{Contract, Flow, FlowSpec, FlowUpdate, LinkId, Policy, Rate, Terms, Topology, Traffic};

/// The longest name of a flow, in bytes. Every RM packet carries the name.
const MAX_NAME: usize = 128;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Change {
    Add(FlowSpec),
    Set(FlowUpdate),
    Remove(String),
    /// For both directions.
    Capacity {
        link: LinkId,
        capacity: Rate,
    },
    /// For both directions.
    LinkState {
        link: LinkId,
        up: bool,
    },
}

/// Why a change was not made.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Refusal(String);

#[derive(Clone, Copy, Debug)]
struct LinkState {
    capacity: Rate,
    up: bool,
    /// The sum of the contracts' minimums, before any shrinking.
    reserved: Rate,
}

/// A moment that a [`Network`] can go back to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Savepoint(usize);

/// What takes one edit back.
#[derive(Clone, Debug)]
enum Undo {
    Take(String),
    Put(u64, Box<Flow>),
    Terms(String, Terms),
    Link { link: LinkId, capacity: Rate, up: bool },
}

/// The flows and links of a network at one moment. Scenario checks, the solver, the simulator and
/// the controller all change it through [`Network::apply`], so they agree on what is admitted.
#[derive(Clone, Debug)]
pub struct Network {
    topology: Arc<Topology>,
    policy: Policy,
    links: Vec<LinkState>,
    /// In no useful order; the number is the order of admission.
    flows: IndexMap<String, (u64, Flow)>,
    admitted: u64,
    background: BTreeSet<String>,
    /// Links whose capacity is at or below their minimums.
    overbooked: BTreeSet<LinkId>,
    /// Kept while there is a savepoint.
    journal: Option<Vec<Undo>>,
}

impl Network {
    pub fn new(topology: Arc<Topology>, policy: Policy) -> Self {
        let links = topology
            .links()
            .iter()
            .map(|link| LinkState { capacity: link.capacity, up: true, reserved: Rate::ZERO })
            .collect();
        Self {
            topology,
            policy,
            links,
            flows: IndexMap::new(),
            admitted: 0,
            background: BTreeSet::new(),
            overbooked: BTreeSet::new(),
            journal: None,
        }
    }

    pub fn topology(&self) -> &Arc<Topology> {
        &self.topology
    }

    pub fn flow(&self, name: &str) -> Option<&Flow> {
        self.flows.get(name).map(|(_, flow)| flow)
    }

    /// Every flow, background traffic too, in the order of admission.
    pub fn flows(&self) -> impl ExactSizeIterator<Item = &Flow> {
        let mut flows: Vec<&(u64, Flow)> = self.flows.values().collect();
        flows.sort_by_key(|(order, _)| *order);
        flows.into_iter().map(|(_, flow)| flow)
    }

    pub fn flow_count(&self) -> usize {
        self.flows.len()
    }

    pub fn capacity(&self, link: LinkId) -> Rate {
        self.links[link.index()].capacity
    }

    pub fn is_up(&self, link: LinkId) -> bool {
        self.links[link.index()].up
    }

    /// The sum of the minimums that flows on `link` were promised.
    pub fn reserved(&self, link: LinkId) -> Rate {
        self.links[link.index()].reserved
    }

    /// What the mean of the background traffic leaves of each link at `now`, by [`LinkId`].
    pub fn available(&self, now: Duration) -> Vec<Rate> {
        let mut left: Vec<Rate> = self.links.iter().map(|link| link.capacity).collect();
        for flow in self.background.iter().filter_map(|name| self.flow(name)) {
            if let (Traffic::Background(pattern), false) = (&flow.spec.traffic, flow.down) {
                let rate = pattern.mean_at(now.saturating_sub(flow.since));
                for link in &flow.route.links {
                    left[link.index()] = left[link.index()].saturating_sub(rate);
                }
            }
        }
        left
    }

    /// Makes `change`, or refuses it and changes nothing. Returns the names of the flows that came,
    /// went, moved or got new terms.
    ///
    /// A request must leave the minimums on every link below its capacity. A failure cannot be
    /// refused: when it leaves a link too little, the minimums there shrink in proportion.
    pub fn apply(&mut self, now: Duration, change: &Change) -> Result<Vec<String>, Refusal> {
        let was_overbooked = !self.overbooked.is_empty();
        let mut touched = match change {
            Change::Add(spec) => vec![self.add(now, spec)?],
            Change::Set(update) => vec![self.set(update)?],
            Change::Remove(name) => {
                self.take(name).ok_or_else(|| unknown_flow(name))?;
                vec![name.clone()]
            }
            Change::Capacity { link, capacity } => {
                if *capacity == Rate::ZERO {
                    return Err(Refusal(
                        "a capacity must be above zero; take the link down instead".into(),
                    ));
                }
                self.edit_both_ways(*link, |state| state.capacity = *capacity);
                Vec::new()
            }
            Change::LinkState { link, up } => {
                self.edit_both_ways(*link, |state| state.up = *up);
                self.reroute()
            }
        };
        if was_overbooked || !self.overbooked.is_empty() {
            touched.extend(self.shrink_minimums());
            touched.sort();
            touched.dedup();
        }
        Ok(touched)
    }

    /// Marks the present, so that several changes can be made whole or not at all. Going back
    /// costs as much as the changes did, however large the network is.
    pub fn savepoint(&mut self) -> Savepoint {
        Savepoint(self.journal.get_or_insert_default().len())
    }

    /// Takes back every change since `savepoint`. Later savepoints are then void.
    pub fn roll_back(&mut self, savepoint: Savepoint) {
        let Some(mut journal) = self.journal.take() else { return };
        for undo in journal.drain(savepoint.0.min(journal.len())..).rev() {
            match undo {
                Undo::Take(name) => _ = self.take(&name),
                Undo::Put(order, flow) => self.put(order, *flow),
                Undo::Terms(name, terms) => self.flows[&name].1.terms = terms,
                Undo::Link { link, capacity, up } => {
                    self.edit_both_ways(link, |state| (state.capacity, state.up) = (capacity, up));
                }
            }
        }
        self.journal = Some(journal);
    }

    /// Keeps the changes, and frees what was remembered for the savepoints, which are then void.
    pub fn forget_savepoints(&mut self) {
        self.journal = None;
    }

    fn remember(&mut self, undo: impl FnOnce() -> Undo) {
        if let Some(journal) = &mut self.journal {
            journal.push(undo());
        }
    }

    /// Puts back a flow that was admitted earlier, whatever has happened to its links since.
    pub fn restore(&mut self, since: Duration, spec: &FlowSpec) -> Result<(), Refusal> {
        let flow = self.prepare(since, spec)?;
        self.put_new(flow);
        if !self.overbooked.is_empty() {
            self.shrink_minimums();
        }
        Ok(())
    }

    fn add(&mut self, now: Duration, spec: &FlowSpec) -> Result<String, Refusal> {
        let flow = self.prepare(now, spec)?;
        self.check_room(&flow, Rate::ZERO)?;
        self.put_new(flow);
        Ok(spec.name.clone())
    }

    fn prepare(&self, since: Duration, spec: &FlowSpec) -> Result<Flow, Refusal> {
        let name = &spec.name;
        if name.trim().is_empty() || name.len() > MAX_NAME || name.contains(char::is_control) {
            return Err(Refusal(format!(
                "a flow's name has 1 to {MAX_NAME} bytes and no control characters, unlike {name:?}"
            )));
        }
        if self.flows.contains_key(name) {
            return Err(Refusal(format!("there is already a flow called {name}")));
        }
        let route = self
            .topology
            .route(spec, |link| self.is_up(link))
            .map_err(|why| Refusal(format!("flow {name}: {why}")))?;
        let down = route.links.iter().any(|&link| !self.is_up(link));
        let flow = Flow {
            spec: spec.clone(),
            route,
            down,
            terms: Terms::new(spec.contract, self.policy),
            since,
        };
        check_contract(&flow)?;
        Ok(flow)
    }

    fn set(&mut self, update: &FlowUpdate) -> Result<String, Refusal> {
        let (order, old) =
            self.flows.get(&update.name).ok_or_else(|| unknown_flow(&update.name))?;
        if old.is_background() {
            return Err(Refusal(format!(
                "{} is background traffic, which has no contract",
                update.name
            )));
        }
        let (order, mut flow) = (*order, old.clone());
        update.apply_to(&mut flow.spec);
        flow.terms = Terms::new(flow.spec.contract, self.policy);
        check_contract(&flow)?;
        self.check_room(&flow, old.spec.contract.min)?;
        self.take(&update.name);
        self.put(order, flow);
        Ok(update.name.clone())
    }

    /// `held` is the minimum that the flow has reserved already.
    fn check_room(&self, flow: &Flow, held: Rate) -> Result<(), Refusal> {
        let min = flow.spec.contract.min;
        if min <= held || flow.down {
            return Ok(());
        }
        let room = |link: &LinkId| self.capacity(*link).saturating_sub(self.reserved(*link) - held);
        match flow.route.links.iter().min_by_key(|link| room(link)) {
            Some(link) if min >= room(link) => {
                let [from, to] = self.topology.ends(*link);
                Err(Refusal(format!(
                    "flow {}: a minimum of {min} would overbook link {from} -> {to}, which has {} of its {} left; \
                     minimums must sum to less than the capacity",
                    flow.name(),
                    room(link),
                    self.capacity(*link),
                )))
            }
            _ => Ok(()),
        }
    }

    fn put_new(&mut self, flow: Flow) {
        self.admitted += 1;
        self.put(self.admitted, flow);
    }

    fn put(&mut self, order: u64, flow: Flow) {
        for &link in flow.route.links.iter().filter(|_| !flow.down) {
            self.edit(link, |state| state.reserved += flow.spec.contract.min);
        }
        if flow.is_background() {
            self.background.insert(flow.spec.name.clone());
        }
        self.remember(|| Undo::Take(flow.spec.name.clone()));
        self.flows.insert(flow.spec.name.clone(), (order, flow));
    }

    fn take(&mut self, name: &str) -> Option<(u64, Flow)> {
        let (order, flow) = self.flows.swap_remove(name)?;
        for &link in flow.route.links.iter().filter(|_| !flow.down) {
            self.edit(link, |state| state.reserved -= flow.spec.contract.min);
        }
        self.background.remove(name);
        self.remember(|| Undo::Put(order, Box::new(flow.clone())));
        Some((order, flow))
    }

    fn edit(&mut self, link: LinkId, edit: impl Fn(&mut LinkState)) {
        let state = &mut self.links[link.index()];
        edit(state);
        if state.reserved >= state.capacity {
            self.overbooked.insert(link);
        } else {
            self.overbooked.remove(&link);
        }
    }

    fn edit_both_ways(&mut self, link: LinkId, edit: impl Fn(&mut LinkState)) {
        let LinkState { capacity, up, .. } = self.links[link.index()];
        self.remember(|| Undo::Link { link, capacity, up });
        self.edit(link, &edit);
        self.edit(link.reverse(), &edit);
    }

    /// Routes depend only on which links are up, so a restarted controller finds the same ones.
    fn reroute(&mut self) -> Vec<String> {
        let mut moved = Vec::new();
        for flow in self.flows() {
            let route = self
                .topology
                .route(&flow.spec, |link| self.is_up(link))
                .unwrap_or_else(|_| flow.route.clone());
            let down = route.links.iter().any(|&link| !self.is_up(link));
            if route != flow.route || down != flow.down {
                moved.push(Flow { route, down, ..flow.clone() });
            }
        }
        let names = moved.iter().map(|flow| flow.spec.name.clone()).collect();
        for flow in moved {
            if let Some((order, _)) = self.take(flow.name()) {
                self.put(order, flow);
            }
        }
        names
    }

    /// Gives each flow the least share of its minimum that any of its links can keep.
    fn shrink_minimums(&mut self) -> Vec<String> {
        let mut changed = Vec::new();
        for (_, flow) in self.flows.values_mut() {
            let contract = flow.spec.contract;
            let kept = |link: &LinkId| {
                let LinkState { capacity, reserved, .. } = self.links[link.index()];
                let bps = u128::from(contract.min.bps()) * u128::from(capacity.bps())
                    / u128::from(reserved.max(capacity).bps().max(1));
                Rate::from_bps(bps as u64)
            };
            let min = flow.route.links.iter().map(kept).min().unwrap_or(contract.min);
            if min != flow.terms.min {
                if let Some(journal) = &mut self.journal {
                    journal.push(Undo::Terms(flow.spec.name.clone(), flow.terms));
                }
                flow.terms = Terms::new(Contract { min, ..contract }, self.policy);
                changed.push(flow.spec.name.clone());
            }
        }
        changed
    }
}

fn check_contract(flow: &Flow) -> Result<(), Refusal> {
    let Contract { min, peak, .. } = flow.spec.contract;
    let fault = match peak {
        Some(Rate::ZERO) => "its peak is zero".to_owned(),
        Some(peak) if min > peak => format!("its min of {min} is above its peak of {peak}"),
        _ if min.max(peak.unwrap_or(min)) > Rate::MAX => {
            format!("no rate may be above {}", Rate::MAX)
        }
        None if flow.route.links.is_empty() && !flow.is_background() => {
            "it crosses no link, so only a peak can limit it, and it has none".to_owned()
        }
        _ => return Ok(()),
    };
    Err(Refusal(format!("flow {}: {fault}", flow.name())))
}

fn unknown_flow(name: &str) -> Refusal {
    Refusal(format!("there is no flow called {name}"))
}
