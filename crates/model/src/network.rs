//! The state of a network at one moment, and admission control.

use std::sync::Arc;
use std::time::Duration;

use crate::admission::{self, Refusal, unknown_flow};
use crate::books::Books;
use crate::ledger::Account;
use crate::links::LinkState;
use crate::{
    Change, Edit, Flow, FlowSpec, FlowUpdate, Group, GroupSpec, GroupUpdate, LinkId, Policy, Rate,
    Route, Sharing, SharingUpdate, Terms, Topology, Traffic, detours,
};

/// A moment that a [`Network`] can go back to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Savepoint(usize);

/// The flows, groups and links of a network at one moment. Scenario checks, the solver, the
/// simulator and the controller all change it through [`Network::edit`], so they agree on what is
/// admitted.
#[derive(Clone, Debug)]
pub struct Network {
    topology: Arc<Topology>,
    policy: Policy,
    books: Books,
    admitted: u64,
}

impl Network {
    /// A network without flows, in which every link is up and has its topology's capacity.
    pub fn new(topology: Arc<Topology>, policy: Policy) -> Self {
        Self { books: Books::new(&topology), topology, policy, admitted: 0 }
    }

    /// The switches, links and hosts, as they were before any change.
    pub fn topology(&self) -> &Arc<Topology> {
        &self.topology
    }

    /// The admitted flow of this name, even while it is down.
    pub fn flow(&self, name: &str) -> Option<&Flow> {
        self.books.flows.get(name).map(|(_, flow)| flow)
    }

    /// A number that is lower for a flow that was admitted earlier.
    pub fn seniority(&self, flow: &str) -> Option<u64> {
        self.books.flows.get(flow).map(|&(order, _)| order)
    }

    /// Every flow, background traffic too, in the order of admission.
    pub fn flows(&self) -> impl ExactSizeIterator<Item = &Flow> {
        let mut flows: Vec<&(u64, Flow)> = self.books.flows.values().collect();
        flows.sort_by_key(|(order, _)| *order);
        flows.into_iter().map(|(_, flow)| flow)
    }

    /// How many flows there are, background traffic included.
    pub fn flow_count(&self) -> usize {
        self.books.flows.len()
    }

    /// The admitted group of this name.
    pub fn group(&self, name: &str) -> Option<&Group> {
        self.books.ledger.account(name).map(|account| &account.group)
    }

    /// Every group, each followed by those in it. Siblings are in the order of admission.
    pub fn groups(&self) -> impl ExactSizeIterator<Item = &Group> {
        self.books.ledger.in_order().into_iter().map(|account| &account.group)
    }

    /// The group that something with this `sharing` is in, the group that that is in, and so on.
    pub fn groups_above(&self, sharing: &Sharing) -> impl Iterator<Item = &Group> + use<'_> {
        self.books.ledger.lineage(sharing.group.as_deref()).map(|account| &account.group)
    }

    /// A flow's group, and whether it was itself asked to lend. Plain for an unknown name.
    pub fn sharing(&self, flow: &str) -> &Sharing {
        self.books.ledger.sharing(flow)
    }

    /// Whether a flow lends its minimum, by its own choice or by that of a group above it.
    pub fn lends(&self, flow: &str) -> bool {
        let sharing = self.sharing(flow);
        sharing.lend || self.groups_above(sharing).any(|group| group.spec.sharing.lend)
    }

    /// What a flow's source asks for: its terms, less what it has no demand for.
    pub fn wanted(&self, flow: &Flow) -> Terms {
        match flow.spec.demand {
            Some(_) if self.lends(flow.name()) => flow.terms.lending(flow.spec.demand),
            _ => flow.wanted(),
        }
    }

    /// The link's capacity after the changes so far, before background traffic takes its part.
    pub fn capacity(&self, link: LinkId) -> Rate {
        self.books.links[link].capacity
    }

    /// Whether the link works.
    pub fn is_up(&self, link: LinkId) -> bool {
        self.books.links[link].up
    }

    /// The sum of the minimums that were promised on `link`, lent or not. A group counts with the
    /// larger of its own minimum and those of its members there.
    pub fn reserved(&self, link: LinkId) -> Rate {
        self.books.links[link].reserved
    }

    /// What the mean of the background traffic leaves of each link at `now`, by [`LinkId`].
    pub fn available(&self, now: Duration) -> Vec<Rate> {
        let mut left: Vec<Rate> = self.topology.link_ids().map(|id| self.capacity(id)).collect();
        for flow in self.books.background.iter().filter_map(|name| self.flow(name)) {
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
        self.settling(|network| network.change(now, change))
    }

    /// Like [`Network::apply`]. When a group moves, or starts or stops lending, the names include
    /// those of all the flows under it.
    pub fn edit(&mut self, now: Duration, edit: &Edit) -> Result<Vec<String>, Refusal> {
        self.settling(|network| match edit {
            Edit::Plain(change) => network.change(now, change),
            Edit::AddSharing(spec, sharing) => network.add(now, spec, sharing),
            Edit::SetSharing(update, sharing) => network.set(update, sharing),
            Edit::AddGroup(spec) => network.add_group(spec).map(|()| Vec::new()),
            Edit::SetGroup(update) => network.set_group(update),
            Edit::RemoveGroup(name) => {
                admission::check_removal(name, &network.books.ledger)?;
                network.books.replace_group(name, None);
                Ok(Vec::new())
            }
        })
    }

    /// Makes a change, and then gives each flow and group as much of its minimum as it can have.
    fn settling(
        &mut self,
        change: impl FnOnce(&mut Self) -> Result<Vec<String>, Refusal>,
    ) -> Result<Vec<String>, Refusal> {
        let was_overbooked = self.books.links.any_overbooked();
        let mut touched = change(self)?;
        if was_overbooked || self.books.links.any_overbooked() {
            touched.extend(self.books.shrink_minimums(self.policy));
            touched.sort();
            touched.dedup();
        }
        Ok(touched)
    }

    fn change(&mut self, now: Duration, change: &Change) -> Result<Vec<String>, Refusal> {
        match *change {
            Change::Add(ref spec) => self.add(now, spec, &Sharing::PLAIN),
            Change::Set(ref update) => self.set(update, &SharingUpdate::default()),
            Change::Remove(ref name) => {
                self.books.take(name).ok_or_else(|| unknown_flow(name))?;
                Ok(vec![name.clone()])
            }
            Change::Capacity { capacity: Rate::ZERO, .. } => {
                Err(Refusal("a capacity must be above zero; take the link down instead".into()))
            }
            Change::Capacity { link, capacity } => {
                self.books.set_link(link, capacity, self.is_up(link));
                Ok(Vec::new())
            }
            Change::LinkState { link, up } => {
                self.books.set_link(link, self.capacity(link), up);
                Ok(self.reroute(link))
            }
        }
    }

    /// Marks the present, so that several changes can be made whole or not at all. Going back
    /// costs as much as the changes did, however large the network is.
    pub fn savepoint(&mut self) -> Savepoint {
        Savepoint(self.books.keep_journal())
    }

    /// Takes back every change since `savepoint`. Later savepoints are then void.
    pub fn roll_back(&mut self, savepoint: Savepoint) {
        self.books.roll_back(savepoint.0);
    }

    /// Keeps the changes, and frees what was remembered for the savepoints, which are then void.
    pub fn forget_savepoints(&mut self) {
        self.books.drop_journal();
    }

    /// Puts back a flow that was admitted earlier, whatever has happened to its links since.
    pub fn restore(&mut self, since: Duration, spec: &FlowSpec) -> Result<(), Refusal> {
        self.restore_sharing(since, spec, &Sharing::PLAIN)
    }

    /// The same for a flow that lends or is in a group. Groups come first, by [`Network::edit`].
    pub fn restore_sharing(
        &mut self,
        since: Duration,
        spec: &FlowSpec,
        sharing: &Sharing,
    ) -> Result<(), Refusal> {
        let flow = self.prepare(since, spec, sharing)?;
        self.admitted += 1;
        self.books.put(self.admitted, flow, sharing.clone());
        if self.books.links.any_overbooked() {
            self.books.shrink_minimums(self.policy);
        }
        Ok(())
    }

    fn add(
        &mut self,
        now: Duration,
        spec: &FlowSpec,
        sharing: &Sharing,
    ) -> Result<Vec<String>, Refusal> {
        let flow = self.prepare(now, spec, sharing)?;
        self.admitted += 1;
        self.admit(self.admitted, flow, sharing)
    }

    fn prepare(
        &self,
        since: Duration,
        spec: &FlowSpec,
        sharing: &Sharing,
    ) -> Result<Flow, Refusal> {
        let name = &spec.name;
        admission::check_new_name("flow", name, self.books.flows.contains_key(name))?;
        let route = self
            .topology
            .route(spec, |link| self.is_up(link))
            .map_err(|why| Refusal(format!("flow {name}: {why}")))?;
        let down = route.links.iter().any(|&link| !self.is_up(link));
        let terms = Terms::new(spec.contract, self.policy);
        let flow = Flow { spec: spec.clone(), route, down, terms, since };
        admission::check_flow(&flow, sharing, &self.books.ledger)?;
        Ok(flow)
    }

    fn set(
        &mut self,
        update: &FlowUpdate,
        sharing: &SharingUpdate,
    ) -> Result<Vec<String>, Refusal> {
        let name = &update.name;
        let (order, mut flow) =
            self.books.flows.get(name).ok_or_else(|| unknown_flow(name))?.clone();
        if flow.is_background() {
            return Err(Refusal(format!("{name} is background traffic, which has no contract")));
        }
        update.apply_to(&mut flow.spec);
        flow.terms = Terms::new(flow.spec.contract, self.policy);
        let sharing = sharing.applied_to(self.sharing(name));
        admission::check_flow(&flow, &sharing, &self.books.ledger)?;
        self.admit(order, flow, &sharing)
    }

    /// Puts a flow in the place of any that has its name, if there is room for that.
    fn admit(&mut self, order: u64, flow: Flow, sharing: &Sharing) -> Result<Vec<String>, Refusal> {
        let (name, min) = (flow.spec.name.clone(), flow.spec.contract.min);
        let claims = min > Rate::ZERO || sharing.group.is_some();
        let before =
            self.books.links.reservations(flow.route.links.iter().copied().filter(|_| claims));
        let old = self.books.take(&name);
        self.books.put(order, flow, sharing.clone());
        let Some(fault) = self.fault(&before, sharing.group.as_deref(), min) else {
            return Ok(vec![name]);
        };
        self.books.take(&name);
        if let Some((order, flow, sharing)) = old {
            self.books.put(order, flow, sharing);
        }
        Err(Refusal(format!("flow {name}: {fault}")))
    }

    /// What is wrong now that something in `group`, with a minimum of `min`, has come or changed.
    fn fault(&self, before: &[(LinkId, Rate)], group: Option<&str>, min: Rate) -> Option<String> {
        admission::peak_fault(group, &self.books.ledger).or_else(|| {
            let link = self.books.links.overbooked_since(before)?;
            let ([from, to], LinkState { capacity, reserved, .. }) =
                (self.topology.ends(link), self.books.links[link]);
            let how = match group {
                None => format!(
                    "a minimum of {min} would overbook link {from} -> {to}, which has {} of its \
                     {capacity} left",
                    capacity.saturating_sub(reserved - min)
                ),
                Some(group) => format!(
                    "the minimums of group {group} would overbook link {from} -> {to}, with \
                     {reserved} reserved of its {capacity}"
                ),
            };
            Some(how + "; minimums must sum to less than the capacity")
        })
    }

    fn add_group(&mut self, spec: &GroupSpec) -> Result<(), Refusal> {
        admission::check_new_name("group", &spec.name, self.group(&spec.name).is_some())?;
        self.admitted += 1;
        self.admit_group(self.admitted, spec.clone())
    }

    fn set_group(&mut self, update: &GroupUpdate) -> Result<Vec<String>, Refusal> {
        let unknown = || Refusal(admission::unknown_group(&update.name, &self.books.ledger));
        let old = self.books.ledger.account(&update.name).ok_or_else(unknown)?;
        let mut spec = old.group.spec.clone();
        update.apply_to(&mut spec);
        let moves = spec.sharing != old.group.spec.sharing;
        let touched =
            if moves { self.books.ledger.flows_under(&spec.name, usize::MAX) } else { Vec::new() };
        self.admit_group(old.group.serial, spec).map(|()| touched)
    }

    /// Puts a group in the place of any that has its name, if there is room for that.
    fn admit_group(&mut self, serial: u64, spec: GroupSpec) -> Result<(), Refusal> {
        admission::check_group(&spec, &self.books.ledger)?;
        let (name, terms) = (spec.name.clone(), Terms::new(spec.contract, self.policy));
        let links = self.books.ledger.account(&name).into_iter().flat_map(Account::links);
        let before = self.books.links.reservations(links);
        let old = self.books.replace_group(&name, Some(Group { spec, terms, serial }));
        let Some(fault) = self.fault(&before, Some(&name), terms.min) else { return Ok(()) };
        self.books.replace_group(&name, old);
        Err(Refusal(format!("group {name}: {fault}")))
    }

    fn reroute(&mut self, link: LinkId) -> Vec<String> {
        let flows = self.books.flows.values().map(|(order, flow)| ((*order, flow.name()), flow));
        let mut moved = detours::after(link, &self.topology, |link| self.is_up(link), flows);
        moved.sort_unstable_by_key(|((order, _), _)| *order);
        let (names, routes): (Vec<String>, Vec<Route>) =
            moved.into_iter().map(|((_, name), route)| (name.to_owned(), route)).unzip();
        for (name, route) in names.iter().zip(routes) {
            if let Some((order, flow, sharing)) = self.books.take(name) {
                let down = route.links.iter().any(|&link| !self.is_up(link));
                self.books.put(order, Flow { route, down, ..flow }, sharing);
            }
        }
        names
    }
}
