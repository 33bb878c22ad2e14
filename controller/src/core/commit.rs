//! Carrying out admitted changes: first to the disk and the switches, then to the links and agents.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use tidemark_model::{Change, Flow, LinkId, SwitchId, Traffic};
use tidemark_protocols::Pace;
use tidemark_protocols::wire::FlowId;
use tidemark_rpc::unix_time;
use tokio::task::JoinHandle;
use tonic::Status;

use super::installed::{Installed, Phase};
use super::{Core, Shared};
use crate::p4runtime::{Edit, Entry};
use crate::store::{Batch, Saved, StoredFlow, StoredLink};

/// Besides a few round trips, how long a stopped flow's entries wait for its last packets.
const LINGER: Duration = Duration::from_millis(150);

/// When flows cross more links than this in all, the timers' RM packets would take as much of the
/// switches' time as the data does, so they come half as often.
const BUSY_CROSSINGS: usize = 24;
const BUSY_INTERVAL: Duration = Duration::from_millis(100);

/// Ends when the changes are durable and in force. They go ahead even if it is dropped.
pub(crate) type Committed = JoinHandle<Result<(), Status>>;

/// Changes that the network has taken, and that nothing else knows of yet.
#[derive(Default)]
pub(super) struct Plan {
    pub changes: Vec<Change>,
    /// The flows that the changes touched.
    pub touched: Vec<String>,
    /// Flows that start afresh, with a new id, even if nothing about them changed.
    pub restart: Vec<String>,
    /// Probes, not a request, found the links that go down in this plan to be broken.
    pub detected: bool,
    /// These are the scenario's first steps.
    pub opening: bool,
}

#[derive(Default)]
pub(super) struct Edits(BTreeMap<SwitchId, Edit>);

impl Edits {
    pub fn at(&mut self, switch: SwitchId) -> &mut Edit {
        self.0.entry(switch).or_default()
    }
}

/// What is left to do once a plan is durable.
struct Activation {
    plan: Plan,
    /// The Unix time at which it was admitted.
    admitted: Duration,
    /// New flows, and those with new terms.
    changed: Vec<FlowId>,
    stopped: Vec<FlowId>,
}

impl Core {
    /// Takes over what an earlier controller stored.
    pub fn restore(&mut self, saved: Saved) -> anyhow::Result<()> {
        self.progress = saved.progress;
        if self.progress.issued == 0 {
            // Switches that outlive their controllers must not meet an id twice.
            self.progress.issued = unix_time().as_millis() as u64;
        }
        self.origin.send_replace(self.progress.origin);
        for StoredLink { link, capacity, up, failed } in saved.links {
            self.network.apply(Duration::ZERO, &Change::Capacity { link, capacity })?;
            self.network.apply(Duration::ZERO, &Change::LinkState { link, up })?;
            self.set_failed(link, failed);
        }
        for stored in &saved.flows {
            self.network.restore(stored.since, &stored.spec)?;
        }
        let mut edits = Edits::default();
        for StoredFlow { spec, id, .. } in &saved.flows {
            if let Some((id, flow)) = id.zip(self.network.flow(&spec.name).cloned()) {
                self.install(FlowId(id), flow, &mut edits);
                if let Some(installed) = self.slots.get_mut(FlowId(id)) {
                    (installed.phase, installed.inherited, installed.ordered) =
                        (Phase::Active, true, [true; 2]);
                }
            }
        }
        self.pace = self.fitting_pace();
        self.route_others(&mut edits);
        drop(self.send_edits(edits));
        Ok(())
    }

    pub(super) fn commit(&mut self, mut plan: Plan) -> Committed {
        let (mut edits, mut batch) = (Edits::default(), Batch::default());
        let mut names = [std::mem::take(&mut plan.touched), plan.restart.clone()].concat();
        let mut seen = HashSet::new();
        names.retain(|name| seen.insert(name.clone()));
        plan.restart.sort_unstable();

        let stopped: Vec<FlowId> = names
            .iter()
            .filter_map(|name| {
                self.withdraw(name, plan.restart.binary_search(name).is_ok(), &mut edits)
            })
            .collect();
        let mut changed = Vec::new();
        for name in &names {
            let flow = self.network.flow(name).cloned();
            let id = flow
                .clone()
                .filter(|flow| !flow.down)
                .and_then(|flow| self.install_or_update(flow, &mut edits));
            batch.flow(
                name,
                flow.map(|flow| StoredFlow {
                    spec: flow.spec,
                    since: flow.since,
                    id: id.map(|id| id.0),
                })
                .as_ref(),
            );
            changed.extend(id);
        }
        for change in &plan.changes {
            if let Change::LinkState { link, up } = *change {
                self.set_failed(link, plan.detected && !up);
                self.route_others(&mut edits);
            }
            if let Change::Capacity { link, .. } | Change::LinkState { link, .. } = *change {
                let link = link.min(link.reverse());
                let (capacity, up, failed) = (
                    self.network.capacity(link),
                    self.network.is_up(link),
                    self.links[link.index()].failed,
                );
                batch.link(&StoredLink { link, capacity, up, failed });
            }
        }
        batch.progress(&self.progress);

        let (stored, written) = (self.store.write(batch), self.send_edits(edits));
        let activation = Activation { plan, admitted: unix_time(), changed, stopped };
        let core =
            Shared(self.this.upgrade().expect("the lock on the core is held through its Arc"));
        tokio::spawn(async move {
            if let Err(why) = stored.await {
                // Memory is now ahead of the disk. A restart brings them together again.
                core.lock().end(Err(anyhow::anyhow!("cannot write the controller's state: {why}")));
                return Err(Status::internal(format!("the change could not be stored: {why}")));
            }
            let written = written.await;
            core.lock().activate(activation, written)
        })
    }

    pub(super) fn send_edits(
        &self,
        edits: Edits,
    ) -> impl Future<Output = Result<(), String>> + use<> {
        let writes: Vec<_> = edits
            .0
            .into_iter()
            .map(|(switch, edit)| self.switches[switch.index()].device.edit(edit))
            .collect();
        async {
            let mut outcome = Ok(());
            for write in writes {
                outcome = outcome.and(write.await);
            }
            outcome
        }
    }

    /// Ends the flow's installation unless it still fits. Returns the id that is to stop.
    fn withdraw(&mut self, name: &str, restart: bool, edits: &mut Edits) -> Option<FlowId> {
        let installed = self.slots.named(name)?;
        let fits = |flow: &Flow| {
            !flow.down && flow.route == installed.flow.route && flow.since == installed.flow.since
        };
        if !restart && self.network.flow(name).is_some_and(fits) {
            return None;
        }
        self.edit_matches(installed, edits, Edit::delete);
        self.slots.current.remove(name)
    }

    fn install_or_update(&mut self, flow: Flow, edits: &mut Edits) -> Option<FlowId> {
        if let Some(&id) = self.slots.current.get(flow.name()) {
            self.slots.get_mut(id)?.flow = flow;
            self.edit_entries(self.slots.get(id)?, edits, Edit::put);
            return Some(id);
        }
        self.progress.issued += 1;
        let id = self.slots.free_id(self.progress.issued).or_else(|| {
            // Admission leaves a slot for every flow, so some belong to flows on their way out.
            self.retire(self.slots.ids_where(|installed| !self.slots.is_current(installed)), edits);
            self.slots.free_id(self.progress.issued)
        })?;
        self.install(id, flow, edits);
        Some(id)
    }

    fn install(&mut self, id: FlowId, flow: Flow, edits: &mut Edits) {
        let Ok(hosts) = self.layout.ends(&flow) else { return };
        let mut installed = Installed::new(id, flow, hosts, self.topology());
        self.edit_entries(&installed, edits, Edit::put);
        self.edit_matches(&installed, edits, Edit::put);
        self.open_meters(&mut installed, edits);
        for link in &installed.flow.route.links {
            self.links[link.index()].flows += 1;
        }
        self.slots.insert(installed);
    }

    fn edit_entries(&self, installed: &Installed, edits: &mut Edits, edit: fn(&mut Edit, Entry)) {
        let (flow, links) = (&installed.flow, &installed.flow.route.links);
        let [first_port, last_port] = installed.hosts.map(|host| self.layout.hosts()[host].port);
        for (index, switch) in installed.switches(self.topology()).into_iter().enumerate() {
            let in_port = index
                .checked_sub(1)
                .map_or(first_port, |before| self.layout.port(links[before].reverse()));
            let out_port = links.get(index).map_or(last_port, |&link| self.layout.port(link));
            edit(
                edits.at(switch),
                self.schema.flow(
                    installed.id,
                    [in_port, out_port],
                    [index, links.len()],
                    flow.is_background(),
                    &flow.terms,
                ),
            );
        }
    }

    fn edit_matches(&self, installed: &Installed, edits: &mut Edits, edit: fn(&mut Edit, Entry)) {
        if let Traffic::Match(port) = installed.flow.spec.traffic {
            let entry = self.schema.port_match(
                installed.hosts.map(|host| self.layout.hosts()[host].ip),
                port,
                installed.id,
            );
            installed
                .switches(self.topology())
                .into_iter()
                .for_each(|switch| edit(edits.at(switch), entry.clone()));
        }
    }

    /// Gives every switch a shortest way to every host, for traffic that belongs to no flow.
    fn route_others(&self, edits: &mut Edits) {
        let topology = self.topology();
        for link in topology.link_ids() {
            edits.at(topology.link(link).from).put(self.schema.trunk(self.layout.port(link)));
        }
        for host in self.layout.hosts() {
            let tree = topology.shortest_path_tree(host.switch, |link| self.network.is_up(link));
            for (switch, reached_by) in topology.switch_ids().zip(tree) {
                match reached_by {
                    Some(link) => edits
                        .at(switch)
                        .put(self.schema.host(host.ip, self.layout.port(link.reverse()))),
                    None if switch == host.switch => {
                        edits.at(switch).put(self.schema.host(host.ip, host.port))
                    }
                    None => edits.at(switch).delete(self.schema.host(host.ip, 0)),
                }
            }
        }
    }

    fn set_failed(&mut self, link: LinkId, failed: bool) {
        for link in [link, link.reverse()] {
            (self.links[link.index()].failed, self.links[link.index()].probes_lost) = (failed, 0);
        }
    }

    fn fitting_pace(&self) -> Pace {
        let tuning = &self.scenario.tuning;
        let on_links = self.topology().link_ids().map(|link| {
            Pace::on_link(tuning, self.links[link.index()].flows, self.network.capacity(link))
        });
        let pace = on_links.fold(Pace::on_switch(tuning, self.slots.current.len()), Pace::slower);
        let crossings: usize = self.links.iter().map(|link| link.flows).sum();
        if crossings > BUSY_CROSSINGS && tuning.rm_interval.is_none() {
            return Pace { interval: pace.interval.max(BUSY_INTERVAL), ..pace };
        }
        pace
    }

    fn activate(
        &mut self,
        activation: Activation,
        written: Result<(), String>,
    ) -> Result<(), Status> {
        let Activation { plan, admitted, changed, stopped } = activation;
        let now = self.now();
        let at = if plan.opening { self.begin() } else { admitted };
        self.make_way(now + at.saturating_sub(unix_time()));
        for change in &plan.changes {
            self.recorders.change(at, change);
            if let Change::Capacity { link, capacity } = *change {
                self.set_link_capacity(link, capacity);
            }
            if let Change::Capacity { .. } | Change::LinkState { .. } = change {
                self.record_wires();
            }
        }
        for &id in &stopped {
            if let Some(installed) = self.slots.get_mut(id) {
                installed.phase = Phase::Lingering(now + installed.round_trip * 4 + LINGER);
            }
        }
        for &id in &changed {
            if let Some(installed) = self
                .slots
                .get_mut(id)
                .filter(|installed| !matches!(installed.phase, Phase::Lingering(_)))
            {
                installed.phase = Phase::Active;
                self.admit_to_links(id, |_| true);
            }
        }
        let pace = self.fitting_pace();
        self.order_agents(at, pace, &changed, &stopped);
        self.wake.notify_one();
        written.map_err(|refusal| self.undo_additions(&plan, refusal))
    }

    /// A flow that a switch has no entry for cannot work.
    fn undo_additions(&mut self, plan: &Plan, refusal: String) -> Status {
        tracing::error!("{refusal}");
        let mut undo = Plan::default();
        for change in &plan.changes {
            if let Change::Add(spec) = change {
                _ = self.admit(Change::Remove(spec.name.clone()), &mut undo);
            }
        }
        if !undo.changes.is_empty() {
            self.commit(undo);
        }
        Status::internal(refusal)
    }

    /// Starts the flows afresh, for when a link or an agent has forgotten them.
    pub(super) fn restart(&mut self, ids: &[FlowId]) {
        let current = ids
            .iter()
            .filter_map(|&id| self.slots.get(id))
            .filter(|installed| self.slots.is_current(installed));
        let restart: Vec<String> =
            current.map(|installed| installed.flow.spec.name.clone()).collect();
        if !restart.is_empty() {
            self.commit(Plan { restart, ..Plan::default() });
        }
    }

    pub(super) fn retire_lingering(&mut self, now: Duration) {
        let due = self.slots.ids_where(
            |installed| matches!(installed.phase, Phase::Lingering(until) if until <= now),
        );
        if !due.is_empty() {
            let mut edits = Edits::default();
            self.retire(due, &mut edits);
            drop(self.send_edits(edits));
            self.order_agents(unix_time(), self.fitting_pace(), &[], &[]);
        }
    }

    /// Takes the flows out of the switches, the links and the agents, and frees their slots.
    fn retire(&mut self, ids: Vec<FlowId>, edits: &mut Edits) {
        let retired: Vec<_> = ids.into_iter().filter_map(|id| self.slots.remove(id)).collect();
        for installed in &retired {
            self.edit_entries(installed, edits, Edit::delete);
            self.remove_from_links(installed);
        }
        self.order_forgetting(retired.iter().map(|installed| (installed.id, installed.hosts)));
    }
}
