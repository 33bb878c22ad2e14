//! The controller: it hands each event to the part that it concerns, and takes each batch of jobs
//! through the switches and the disk.

use std::collections::BTreeSet;
use std::time::Duration;

use rustc_hash::FxHashSet;
use tidemark_model::{Change, Edit, Group, LinkId, Network, Refusal, SwitchId};
use tidemark_protocols::message::{ByteCounts, Grant, Probe, Swept};
use tidemark_protocols::wire::FlowId;
use tidemark_protocols::{LinkControl, Slot};

use crate::action::{Action, News, Outbox};
use crate::error::Error;
use crate::event::{AgentEvent, Event, Now, Packet, SwitchEvent};
use crate::fabric::Fabric;
use crate::flows::Installed;
use crate::ledger::{Job, Ledger, Mark};
use crate::liveness::Finding;
use crate::probes::Probes;
use crate::setup::{HostId, Setup};
use crate::stored::{Record, Saved, StoredFlow, StoredGroup, StoredLink};

/// How long rates get to move undisturbed by sweeps and probes after a change.
const LULL: Duration = Duration::from_millis(150);

/// Jobs that were admitted together.
struct Batch {
    stage: Stage,
    jobs: Vec<Job>,
    changes: Vec<Edit>,
    /// The flows that they touched.
    names: Vec<String>,
    before: Mark,
    /// The Unix time of its admission, and the scenario's time then.
    at: Duration,
    time: Duration,
}

/// The switches come before the disk, so a change that one of them refuses is never stored, and
/// nothing but the switches has to be undone.
enum Stage {
    Writing,
    Undoing(Error),
    Storing,
}

/// After each [`handle`](Self::handle), call [`poll`](Self::poll) until it gives `None`, and again at
/// the [`deadline`](Self::deadline). Reports that arrive together are best handled together, so that
/// a link answers them all at once.
pub struct Core {
    setup: Setup,
    ledger: Ledger,
    fabric: Fabric,
    probes: Probes,
    batch: Option<Batch>,
    paused: bool,
    has_stored_groups: bool,
    next_lull: Duration,
    /// When a part other than the link loop next has something to do.
    next_chore: Option<Duration>,
    out: Outbox,
}

impl Core {
    /// Carries on from what earlier controllers `saved`.
    pub fn new(now: Now, setup: Setup, saved: &Saved) -> Result<Self, Refusal> {
        let (mut ledger, mut out) = (Ledger::restore(&setup, saved)?, Outbox::default());
        ledger.origin.into_iter().for_each(|origin| out.tell(News::Began(origin)));
        saved.links.values().for_each(|&link| out.tell(wire_news(link)));
        let mut fabric = Fabric::restore(now, &setup, &ledger.network, saved, &mut out);
        queue_repair(&mut ledger, fabric.take_homeless());
        Ok(Self {
            ledger,
            fabric,
            probes: Probes::new(setup.topology.links().len(), !setup.trusting),
            batch: None,
            paused: setup.paused,
            has_stored_groups: false,
            next_lull: Duration::ZERO,
            next_chore: Some(Duration::ZERO),
            out,
            setup,
        })
    }

    /// The contracts, with any changes that are on their way to the switches.
    pub fn network(&self) -> &Network {
        &self.ledger.network
    }

    pub fn flow(&self, id: FlowId) -> Option<&Installed> {
        self.fabric.flows.get(id)
    }

    /// A link's task, once its switch has been ready.
    pub fn link_task(&self, link: LinkId) -> Option<&dyn LinkControl> {
        self.fabric.links.task(link)
    }

    /// The flows on a link, each with its marking bit if that is known.
    pub fn marks(&self, link: LinkId) -> impl Iterator<Item = (FlowId, Option<bool>)> {
        let mark = move |slot| self.link_task(link)?.mark(Slot(slot));
        self.fabric.links.flows(link).iter().map(move |(slot, &flow)| (flow, mark(slot)))
    }

    pub fn handle(&mut self, now: Now, event: Event) {
        match event {
            Event::Request(ticket, changes) => match self.ledger.check_queue() {
                Ok(()) => self.ledger.push(Job::Request(ticket, changes)),
                Err(busy) => self.out.push(Action::Reply(ticket, Err(busy))),
            },
            Event::Start => self.paused = false,
            Event::Stored(outcome) => self.handle_stored(now, outcome),
            Event::Switch(switch, SwitchEvent::Report(report)) => {
                if !self.handle_report(now, switch, report) {
                    return;
                }
            }
            Event::Switch(switch, SwitchEvent::Connected { resumed }) => {
                self.fabric.tables.connect(switch, resumed, &mut self.out);
            }
            Event::Switch(switch, SwitchEvent::Written(refused)) => {
                let tables = &mut self.fabric.tables;
                if let Some(resumed) =
                    tables.handle_written(now.steady, switch, refused, &mut self.out)
                {
                    self.start_switch(now, switch, resumed);
                }
            }
            Event::Switch(switch, SwitchEvent::Lost) => {
                self.fabric.tables.lose(switch, &mut self.out)
            }
            Event::Agent(host, event) => self.handle_agent(host, event),
        }
        self.next_chore = Some(Duration::ZERO);
    }

    pub fn poll(&mut self, now: Now) -> Option<Action> {
        loop {
            if let Some(action) = self.out.pop() {
                return Some(action);
            }
            let Fabric { links, groups, .. } = &mut self.fabric;
            if groups.exchange(now.steady, links) || links.poll(now.steady, &mut self.out) {
                continue;
            }
            self.next_chore.filter(|&at| at <= now.steady)?;
            self.do_chores(now);
        }
    }

    /// By the steady clock.
    pub fn deadline(&self) -> Option<Duration> {
        let Fabric { links, groups, .. } = &self.fabric;
        [links.deadline(), groups.deadline(), self.next_chore].into_iter().flatten().min()
    }

    /// Does all that is due outside the link loop. Writes go one at a time, since they can be large.
    fn do_chores(&mut self, now: Now) {
        let is_due = |deadline: Option<Duration>| deadline.is_some_and(|at| at <= now.steady);
        let Self { ledger, fabric, out, .. } = self;
        ledger.queue_steps(now, !self.paused && fabric.tables.all_ready());
        if fabric.retire_lingering(now, out) {
            queue_repair(ledger, fabric.take_homeless());
        }
        fabric.tables.retry(now.steady);
        fabric.police.poll(now.steady, &fabric.flows, out);
        if is_due(fabric.liveness.deadline()) {
            fabric.liveness.sweep(now.steady, fabric.pacing.longest_interval(), &fabric.flows, out);
        }
        if is_due(self.probes.deadline()) {
            self.send_probes(now);
        }
        while self.advance_batch(now) {}
        self.fabric.rank_matches();
        self.fabric.send_orders(self.ledger.origin.unwrap_or(now.unix), &mut self.out);
        if !self.fabric.send_write(&mut self.out) {
            let step = self.ledger.next_step().map(|at| now.steady_at(at));
            let timers = [self.fabric.deadline(), self.probes.deadline(), step];
            self.next_chore = timers.into_iter().flatten().min();
        }
    }

    /// Returns whether it concerned more than the link loop.
    fn handle_report(&mut self, now: Now, switch: SwitchId, report: Packet) -> bool {
        let (Fabric { flows, links, police, liveness, tables, .. }, out) =
            (&mut self.fabric, &mut self.out);
        let sharing = || report.flow.and_then(|id| flows.get(id)).filter(|flow| flow.is_sharing());
        if let Some(swept) = report.body.parse() {
            self.handle_swept(now, switch, swept);
        } else if let Some(grant) = report.body.parse::<Grant>() {
            let Some(flow) = sharing() else { return false };
            police.handle_grant(now.steady, flow, (grant, links.share(flow)), (tables, out));
        } else if let (Some(Probe {}), Some(link)) = (report.body.parse(), report.link) {
            self.probes.reset(link);
            self.note_probed(link, true);
        } else if let (Some(ByteCounts { data, .. }), Some(id)) = (report.body.parse(), report.flow)
        {
            if sharing().is_some_and(Installed::is_application) {
                police.note_delivered(now.steady, id, data);
            }
            // A silent source is still policed at its minimum. If it uses that, others must not.
            if let (true, Some(flow)) = (liveness.handle_delivered(id, data, out), sharing()) {
                links.set_aside(now.steady, flow, true);
            }
        } else {
            if let Some(link) = report.link {
                links.handle_report(now.steady, link, report);
            }
            return false;
        }
        true
    }

    fn handle_swept(&mut self, now: Now, switch: SwitchId, swept: Swept) {
        let Fabric { flows, links, police, liveness, tables, pacing, .. } = &mut self.fabric;
        let (now, out) = (now.steady, &mut self.out);
        let patience =
            |flow: &Installed| pacing.of(flow).silence(flow.round_trip) + police.debt(now, flow.id);
        for (id, finding) in liveness.handle_swept(now, (switch, swept), flows, patience, out) {
            let Some(flow) = flows.get(id) else { continue };
            match finding {
                Finding::Quiet(index) => {
                    links.reclaim(now, flow.links[index], id);
                    if index == 0 {
                        out.tell(News::Silent(id, true));
                    }
                }
                Finding::Back => {
                    links.set_aside(now, flow, false);
                    out.tell(News::Silent(id, false));
                }
                Finding::Muted(muted) => police.mute(now, flow, muted, (tables, out)),
            }
        }
    }

    fn handle_agent(&mut self, host: HostId, event: AgentEvent) {
        let Fabric { agents, flows: installed, .. } = &mut self.fabric;
        match event {
            AgentEvent::Attached { flows, can_shape } => {
                let lost = agents.attach(host, &flows, can_shape, installed);
                self.restart(lost);
            }
            AgentEvent::Ready => agents.note_ready(host),
            AgentEvent::Detached => agents.detach(host),
        }
    }

    fn restart(&mut self, flows: Vec<FlowId>) {
        if !flows.is_empty() {
            self.ledger.push(Job::Restart(flows));
        }
    }

    /// The switch holds its entries, and can take commands.
    fn start_switch(&mut self, now: Now, switch: SwitchId, resumed: bool) {
        let Fabric { flows, links, groups, police, .. } = &mut self.fabric;
        let mut forgotten =
            links.start(now.steady, switch, resumed, flows, |it| groups.start_link(it));
        for flow in flows.at(switch).filter(|flow| flow.is_sharing() && flow.first() == switch) {
            police.recheck(now.steady, flow.id);
        }
        // Sources that repeat themselves teach a new task all that the old one knew.
        let is_lost = |flow: &Installed| flow.is_sharing() && (flow.inherited || !resumed);
        forgotten
            .retain(|&id| !self.setup.protocol.soft_state && flows.get(id).is_some_and(is_lost));
        self.restart(forgotten);
    }

    fn send_probes(&mut self, now: Now) {
        let Fabric { tables, liveness, .. } = &self.fabric;
        let cut = |link| is_cut(self.ledger.link(link));
        let answers = |switch| tables.is_ready(switch) && liveness.answers(now.steady, switch);
        for link in self.probes.send(now.steady, &self.setup.topology, cut, answers, &mut self.out)
        {
            self.note_probed(link, false);
        }
    }

    fn note_probed(&mut self, link: LinkId, up: bool) {
        if self.ledger.is_news(link, up) {
            self.ledger.push(Job::Probed(link, up));
        }
    }

    /// Takes the batch one stage further, or starts one. Returns whether it did.
    fn advance_batch(&mut self, now: Now) -> bool {
        let Some(mut batch) = self.batch.take_if(|batch| !matches!(batch.stage, Stage::Storing))
        else {
            return self.batch.is_none() && self.start_batch(now);
        };
        let Some(outcome) = self.fabric.tables.outcome() else {
            self.batch = Some(batch);
            return false;
        };
        let is_optional = batch.jobs.iter().any(|job| self.ledger.is_optional(job));
        batch.stage = match (batch.stage, outcome) {
            (Stage::Undoing(error), _) => {
                match <[Job; 1]>::try_from(batch.jobs) {
                    Ok([culprit]) => self.refuse(culprit, error),
                    Err(jobs) => self.ledger.split(jobs),
                }
                return true;
            }
            (_, Err((switch, reason))) if is_optional => {
                self.take_back(now, &batch.before, 0);
                let switch = self.setup.topology.switch(switch).name.clone();
                Stage::Undoing(Error::SwitchRefused { switch, reason })
            }
            _ => {
                let records = self.records(&batch.names, &batch.changes);
                self.out.push(Action::Store(records));
                Stage::Storing
            }
        };
        self.batch = Some(batch);
        true
    }

    fn start_batch(&mut self, now: Now) -> bool {
        let waiting = self.ledger.take_batch();
        if waiting.is_empty() {
            return false;
        }
        let (before, time) = (self.ledger.mark(), self.ledger.time(now));
        let (mut jobs, mut changes, mut names) = (Vec::new(), Vec::new(), Vec::new());
        for job in waiting {
            let (mark, proposed) = (self.ledger.mark(), self.fabric.mark());
            let its_changes = self.ledger.changes_of(&job);
            match self.admit(now, &job, &its_changes) {
                Ok(touched) => {
                    self.ledger.note_done(&job);
                    names.extend(touched);
                    changes.extend(its_changes);
                    jobs.push(job);
                }
                Err(error) => {
                    self.take_back(now, &mark, proposed);
                    self.refuse(job, error);
                }
            }
        }
        let batch =
            Batch { stage: Stage::Writing, jobs, changes, names, before, at: now.unix, time };
        self.batch = Some(batch).filter(|batch| !batch.jobs.is_empty());
        true
    }

    /// Makes a job's changes to the contracts, and proposes what follows. Returns the flows that
    /// they touched.
    fn admit(&mut self, now: Now, job: &Job, changes: &[Edit]) -> Result<Vec<String>, Error> {
        let (Self { setup, ledger, fabric, out, .. }, mut fresh) = (self, BTreeSet::new());
        let mut names = match job {
            Job::Repair(names) => names.clone(),
            Job::Restart(ids) => {
                let flows = ids.iter().filter_map(|&id| fabric.flows.get(id));
                fresh.extend(flows.filter(|flow| flow.current).map(|flow| flow.name.clone()));
                fresh.iter().cloned().collect()
            }
            _ => Vec::new(),
        };
        for change in changes {
            setup.check(change)?;
            names.extend(ledger.apply(ledger.time(now), job, change)?);
            let network = &ledger.network;
            match change {
                Edit::Plain(Change::Add(spec)) | Edit::AddSharing(spec, _) => {
                    network
                        .flow(&spec.name)
                        .map_or(Ok(()), |it| fabric.check_hosts(it, network))?;
                    fresh.insert(spec.name.clone());
                }
                Edit::Plain(Change::LinkState { .. }) => {
                    fabric.routes.follow(network, &mut fabric.tables)
                }
                _ => {}
            }
        }
        remove_repeats(&mut names);
        fabric.propose(now, (&names, &fresh), &ledger.network, ledger.is_optional(job), out)?;
        Ok(names)
    }

    fn take_back(&mut self, now: Now, ledger: &Mark, fabric: usize) {
        self.ledger.roll_back(ledger);
        let evicted = self.fabric.take_back(now, fabric, &mut self.out);
        self.fabric.routes.follow(&self.ledger.network, &mut self.fabric.tables);
        queue_repair(&mut self.ledger, evicted);
    }

    fn refuse(&mut self, job: Job, error: Error) {
        self.ledger.note_done(&job);
        match job {
            Job::Request(ticket, _) => self.out.push(Action::Reply(ticket, Err(error))),
            Job::Step(index) => {
                self.out.tell(News::Skipped(self.ledger.steps[index].at, error));
                self.ledger.push(Job::Save);
            }
            _ => self.out.tell(News::Warning(error.to_string())),
        }
    }

    fn records(&mut self, names: &[String], changes: &[Edit]) -> Vec<Record> {
        let flow = |name: &String| {
            let installed = self.fabric.flows.named(name);
            let stored = self.ledger.network.flow(name).map(|flow| StoredFlow {
                spec: flow.spec.clone(),
                since: flow.since,
                id: installed.map(|flow| flow.id.0),
                slots: installed.iter().flat_map(|it| &it.stops).map(|&(_, slot)| slot).collect(),
                sharing: self.ledger.network.sharing(name).clone(),
                cells: installed.iter().flat_map(|it| &it.cells).map(|cell| cell.0).collect(),
            });
            Record::Flow(name.clone(), stored.map(Box::new))
        };
        let links =
            changes.iter().filter_map(link_of).map(|link| Record::Link(self.ledger.link(link)));
        let progress = Record::Progress(self.ledger.progress(self.fabric.flows.issued));
        // Serials start again with each controller, so once one is stored all of them are.
        let network = &self.ledger.network;
        let stored = |group: &Group| StoredGroup { spec: group.spec.clone(), order: group.serial };
        let record = |name: &str| Record::Group(name.to_owned(), network.group(name).map(stored));
        let mut groups: Vec<Record> =
            changes.iter().filter_map(Edit::group_name).map(record).collect();
        if !groups.is_empty() && !std::mem::replace(&mut self.has_stored_groups, true) {
            groups.extend(network.groups().map(|group| record(group.name())));
        }
        names.iter().map(flow).chain(groups).chain(links).chain([progress]).collect()
    }

    fn handle_stored(&mut self, now: Now, outcome: Result<(), String>) {
        let outcome = outcome.map_err(Error::Store);
        let Some(mut batch) = self.batch.take_if(|batch| matches!(batch.stage, Stage::Storing))
        else {
            return;
        };
        let jobs = std::mem::take(&mut batch.jobs);
        match outcome {
            Ok(()) => self.activate(now, batch, &jobs),
            // The batch stays, so that nothing more is admitted.
            Err(_) => self.batch = Some(batch),
        }
        for job in jobs {
            if let Job::Request(ticket, _) = job {
                self.out.push(Action::Reply(ticket, outcome.clone()));
            }
        }
        outcome.err().into_iter().for_each(|error| self.out.push(Action::Halt(error)));
    }

    fn activate(&mut self, now: Now, Batch { changes, mut at, time, .. }: Batch, jobs: &[Job]) {
        self.ledger.settle();
        if jobs.iter().any(|job| matches!(job, Job::Begin)) {
            at = now.unix + self.setup.opening_lead;
            self.ledger.origin = Some(at);
            self.ledger.push(Job::Save);
            self.out.tell(News::Began(at));
        }
        // Sweeps and probes are put off once at most, so that a stream of changes cannot stop them.
        let from = now.steady_at(at);
        if from >= self.next_lull && !changes.is_empty() {
            self.fabric.liveness.put_off_until(from + LULL);
            self.probes.put_off_until(from + LULL);
            self.next_lull = from + LULL * 6;
        }
        let moves_groups = |it: &Edit| it.group_name().is_some() || link_of(it).is_some();
        if self.fabric.groups.any_shrunk || changes.iter().any(moves_groups) {
            self.fabric.groups.follow(&self.ledger.network);
        }
        for change in changes {
            if let Some(state) = link_of(&change).map(|link| self.ledger.link(link)) {
                self.fabric.set_capacity(now, state.link, state.capacity, &mut self.out);
                self.out.tell(wire_news(state));
            }
            if let Edit::Plain(Change::LinkState { link, .. }) = change {
                self.probes.reset(link);
            }
            self.out.tell(News::Changed { at, time, change: Box::new(change) });
        }
        self.fabric.activate(now, at, &mut self.out);
    }
}

fn queue_repair(ledger: &mut Ledger, names: Vec<String>) {
    if !names.is_empty() {
        ledger.push(Job::Repair(names));
    }
}

fn remove_repeats(names: &mut Vec<String>) {
    if names.len() > 1 {
        let mut seen = FxHashSet::default();
        names.retain(|name| seen.insert(name.clone()));
    }
}

fn link_of(change: &Edit) -> Option<LinkId> {
    match *change {
        Edit::Plain(Change::Capacity { link, .. } | Change::LinkState { link, .. }) => Some(link),
        _ => None,
    }
}

fn is_cut(link: StoredLink) -> bool {
    !link.up && !link.failed
}

fn wire_news(link: StoredLink) -> News {
    News::Wire { link: link.link, capacity: link.capacity, cut: is_cut(link) }
}
