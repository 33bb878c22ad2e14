//! Taking each batch of jobs through the switches and the store, and following the decisions of other
//! controllers.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use rustc_hash::FxHashSet;
use tidemark_model::{Change, Edit, Refusal};

use crate::action::{Action, News, Outbox};
use crate::error::{Error, StoreError};
use crate::event::Now;
use crate::fabric::{Fabric, Placing};
use crate::ledger::{Job, Ledger, Mark};
use crate::scribe::{Scribe, link_of};
use crate::setup::Setup;
use crate::stored::Decision;

/// How soon a store that has failed is tried again.
const STORE_RETRY: Duration = Duration::from_secs(1);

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

impl Batch {
    fn begins(&self) -> bool {
        self.jobs.iter().any(|job| matches!(job, Job::Begin))
    }
}

/// The switches come before the store, so a change that one of them refuses is never stored, and
/// nothing but the switches has to be undone.
enum Stage {
    Writing,
    Undoing(Error),
    Storing,
}

/// What the decider acts on.
pub(crate) struct Hands<'a> {
    pub now: Now,
    pub fabric: &'a mut Fabric,
    pub out: &'a mut Outbox,
}

pub(crate) struct Decider {
    setup: Setup,
    pub ledger: Ledger,
    scribe: Scribe,
    batch: Option<Batch>,
    /// The shared log's decisions that wait for our own to be stored or not.
    heard: VecDeque<Decision>,
    /// The number of the last decision that the store is known to have.
    latest: u64,
    /// Why the store cannot be reached.
    away: Option<String>,
    resting_until: Option<Duration>,
}

impl Decider {
    pub fn new(setup: &Setup, ledger: Ledger) -> Self {
        Self {
            setup: setup.clone(),
            ledger,
            scribe: Scribe::default(),
            batch: None,
            heard: VecDeque::new(),
            latest: 0,
            away: None,
            resting_until: None,
        }
    }

    /// Queues the job, unless it is a request that would have to wait too long.
    pub fn submit(&mut self, job: Job, out: &mut Outbox) {
        let away = self.away.clone().map(Error::StoreAway);
        match (job, away.or(self.ledger.check_queue().err())) {
            (Job::Request(ticket, _), Some(error)) => out.push(Action::Reply(ticket, Err(error))),
            // Probes repeat themselves.
            (Job::Probed(..), Some(Error::StoreAway(_))) => {}
            (job, _) => self.ledger.push(job),
        }
    }

    pub fn set_away(&mut self, why: Option<String>, out: &mut Outbox) {
        self.away = why;
        self.ledger.take_all().into_iter().for_each(|job| self.submit(job, out));
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.resting_until
    }

    /// Takes the batch one stage further, or starts one. Returns whether it did.
    pub fn advance(&mut self, hands: &mut Hands) -> bool {
        self.resting_until.take_if(|until| *until <= hands.now.steady);
        let Some(mut batch) = self.batch.take_if(|batch| !matches!(batch.stage, Stage::Storing))
        else {
            return self.batch.is_none() && (self.follow_next(hands) || self.start_batch(hands));
        };
        if !self.heard.is_empty() {
            self.give_way(batch, hands);
            return true;
        }
        // Other controllers write their switches only once it is stored, so no switch has a say.
        let is_alone = hands.fabric.peers.is_alone();
        let Some(outcome) = (if is_alone { hands.fabric.tables.outcome() } else { Some(Ok(())) })
        else {
            self.batch = Some(batch);
            return false;
        };
        let is_optional = batch.jobs.iter().any(|job| self.ledger.is_optional(job));
        batch.stage = match (&batch.stage, outcome) {
            (Stage::Undoing(error), _) => {
                match <[Job; 1]>::try_from(batch.jobs) {
                    Ok([culprit]) => self.refuse(culprit, error.clone(), hands.out),
                    Err(jobs) => self.ledger.split(jobs),
                }
                return true;
            }
            (_, Err((switch, reason))) if is_optional => {
                self.undo(&batch, hands);
                let switch = self.setup.topology.switch(switch).name.clone();
                Stage::Undoing(Error::SwitchRefused { switch, reason })
            }
            _ => {
                self.store(&mut batch, hands);
                Stage::Storing
            }
        };
        self.batch = Some(batch);
        true
    }

    fn start_batch(&mut self, hands: &mut Hands) -> bool {
        let is_behind = self.ledger.decisions < self.latest;
        if is_behind || self.away.is_some() || self.resting_until.is_some() {
            return false;
        }
        // A refusal of an earlier decision's entries is no fault of this batch.
        _ = hands.fabric.tables.outcome();
        let waiting = self.ledger.take_batch();
        if waiting.is_empty() {
            return false;
        }
        let (before, at, time) = (self.ledger.mark(), hands.now.unix, self.ledger.time(hands.now));
        let (mut jobs, mut changes, mut names) = (Vec::new(), Vec::new(), Vec::new());
        let mut put_off = Vec::new();
        for job in waiting {
            let (mark, proposed) = (self.ledger.mark(), hands.fabric.mark());
            let its_changes = self.ledger.changes_of(&job);
            match self.admit(&job, &its_changes, hands) {
                Ok(touched) => {
                    self.ledger.note_done(&job);
                    names.extend(touched);
                    changes.extend(its_changes);
                    jobs.push(job);
                }
                Err(error) => {
                    self.take_back(&mark, proposed, hands);
                    // The jobs before it may yet give way, and then the refusal would be untrue.
                    if self.setup.shared && !jobs.is_empty() && matches!(job, Job::Request(..)) {
                        put_off.push(job);
                    } else {
                        self.refuse(job, error, hands.out);
                    }
                }
            }
        }
        self.ledger.put_back(put_off);
        let batch = Batch { stage: Stage::Writing, jobs, changes, names, before, at, time };
        self.batch = Some(batch).filter(|batch| !batch.jobs.is_empty());
        true
    }

    /// Makes a job's changes to the contracts, and proposes what follows. Returns the flows that
    /// they touched.
    fn admit(
        &mut self,
        job: &Job,
        changes: &[Edit],
        Hands { now, fabric, out }: &mut Hands,
    ) -> Result<Vec<String>, Error> {
        let (Self { setup, ledger, .. }, mut fresh) = (self, BTreeSet::new());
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
            names.extend(ledger.apply(ledger.time(*now), job, change)?);
            let network = &ledger.network;
            match change {
                Edit::Plain(Change::Add(spec)) | Edit::AddSharing(spec, _) => {
                    let flow = network.flow(&spec.name);
                    flow.map_or(Ok(()), |it| fabric.check_hosts(it, network))?;
                    fresh.insert(spec.name.clone());
                }
                Edit::Plain(Change::LinkState { .. }) => {
                    fabric.routes.follow(network, &mut fabric.tables)
                }
                _ => {}
            }
        }
        remove_repeats(&mut names);
        let placing = if ledger.is_optional(job) { Placing::IfRoom } else { Placing::Anyhow };
        fabric.propose(*now, (&names, &fresh), &ledger.network, &placing, out)?;
        Ok(names)
    }

    fn take_back(
        &mut self,
        ledger: &Mark,
        proposal: usize,
        Hands { now, fabric, out }: &mut Hands,
    ) {
        self.ledger.roll_back(ledger);
        let evicted = fabric.take_back(*now, proposal, out);
        fabric.routes.follow(&self.ledger.network, &mut fabric.tables);
        self.ledger.queue_repair(evicted);
    }

    /// Takes back a batch that switches may have acted on. They may have granted rates under its
    /// terms, which sources that do not repeat themselves would keep for ever.
    fn undo(&mut self, batch: &Batch, hands: &mut Hands) {
        let misled = hands.fabric.updated();
        self.take_back(&batch.before, 0, hands);
        if !self.setup.protocol.soft_state && !misled.is_empty() {
            self.ledger.push(Job::Restart(misled));
        }
    }

    /// The batch cannot be the next decision. Its jobs are judged again after that one.
    fn give_way(&mut self, batch: Batch, hands: &mut Hands) {
        self.undo(&batch, hands);
        self.ledger.put_back(batch.jobs);
        if self.away.is_some() {
            self.set_away(self.away.clone(), hands.out);
        }
    }

    fn refuse(&mut self, job: Job, error: Error, out: &mut Outbox) {
        self.ledger.note_done(&job);
        match job {
            Job::Request(ticket, _) => out.push(Action::Reply(ticket, Err(error))),
            Job::Step(index) => {
                out.tell(News::Skipped(self.ledger.steps[index].at, error));
                self.ledger.push(Job::Save);
            }
            _ => out.tell(News::Warning(error.to_string())),
        }
    }

    fn store(&mut self, batch: &mut Batch, Hands { now, fabric, out }: &mut Hands) {
        let mut progress = self.ledger.next_progress(fabric.flows.issued);
        if batch.begins() {
            batch.at = now.unix + self.setup.opening_lead;
            progress.origin = Some(batch.at);
        }
        let records =
            self.scribe.records(&self.ledger, &fabric.flows, &batch.names, &batch.changes);
        // Only other controllers read the changes.
        let changes = if self.setup.shared { batch.changes.clone() } else { Vec::new() };
        let (at, time) = (batch.at, batch.time);
        out.push(Action::Store(Decision { progress, records, changes, at, time }));
    }

    pub fn handle_stored(&mut self, outcome: Result<(), StoreError>, hands: &mut Hands) {
        let Some(mut batch) = self.batch.take_if(|batch| matches!(batch.stage, Stage::Storing))
        else {
            return;
        };
        let requests = |batch: &mut Batch| {
            Vec::from_iter(batch.jobs.extract_if(.., |job| matches!(job, Job::Request(..))))
        };
        let (answered, answer) = match outcome {
            Err(StoreError::Overtaken) => {
                self.latest = self.ledger.decisions + 1;
                return self.give_way(batch, hands);
            }
            Ok(()) => (requests(&mut batch), Ok(())),
            Err(StoreError::Refused(why)) => (requests(&mut batch), Err(Error::StoreAway(why))),
            Err(StoreError::Unsure(why)) => (requests(&mut batch), Err(Error::Store(why))),
        };
        match &answer {
            Ok(()) => self.activate_own(batch, hands),
            // If it was stored after all, the log will tell us, as it tells the others.
            Err(_) if self.setup.shared => {
                self.resting_until = Some(hands.now.steady + STORE_RETRY);
                self.give_way(batch, hands);
            }
            // The batch stays, so that nothing more is admitted.
            Err(_) => self.batch = Some(batch),
        }
        for job in answered {
            if let Job::Request(ticket, _) = job {
                hands.out.push(Action::Reply(ticket, answer.clone()));
            }
        }
        if let (Err(error), false) = (answer, self.setup.shared) {
            hands.out.push(Action::Halt(error));
        }
    }

    fn activate_own(&mut self, mut batch: Batch, hands: &mut Hands) {
        self.ledger.settle();
        if batch.begins() {
            // A controller that is alone need not count the time that its disk took.
            if !self.setup.shared {
                batch.at = hands.now.unix + self.setup.opening_lead;
                self.ledger.push(Job::Save);
            }
            self.ledger.origin = Some(batch.at);
            hands.out.tell(News::Began(batch.at));
        }
        self.activate(batch.changes, [batch.at, batch.time], hands);
    }

    /// The decision may be our own.
    pub fn hear(&mut self, decision: Decision) {
        self.heard.extend((decision.number() > self.ledger.decisions).then_some(decision));
    }

    /// Returns whether there was a decision to follow.
    fn follow_next(&mut self, hands: &mut Hands) -> bool {
        let Some(decision) = self.heard.pop_front() else { return false };
        let number = decision.number();
        if number > self.ledger.decisions
            && let Err(refusal) = self.follow(decision, hands)
        {
            self.latest = u64::MAX;
            self.heard.clear();
            hands.out.push(Action::Halt(Error::Diverged { number, refusal }));
        }
        true
    }

    fn follow(&mut self, decision: Decision, hands: &mut Hands) -> Result<(), Refusal> {
        let (Hands { now, fabric, out }, had_begun) = (&mut *hands, self.ledger.origin.is_some());
        self.ledger.follow(&decision)?;
        if let (Some(origin), false) = (self.ledger.origin, had_begun) {
            out.tell(News::Began(origin));
        }
        fabric.follow(*now, &decision, &self.ledger.network, out);
        self.activate(decision.changes, [decision.at, decision.time], hands);
        Ok(())
    }

    fn activate(&mut self, changes: Vec<Edit>, [at, time]: [Duration; 2], hands: &mut Hands) {
        let Hands { now, fabric, out } = hands;
        out.tell(News::Decided(self.ledger.decisions));
        if !changes.is_empty() {
            fabric.lull(now.steady_at(at));
        }
        let moves_groups = |it: &Edit| it.group_name().is_some() || link_of(it).is_some();
        if fabric.groups.any_shrunk || changes.iter().any(moves_groups) {
            fabric.groups.follow(&self.ledger.network);
        }
        for change in changes {
            if let Some(state) = link_of(&change).map(|link| self.ledger.link(link)) {
                fabric.set_capacity(*now, state.link, state.capacity, out);
                out.tell(News::wire(state));
            }
            if let Edit::Plain(Change::LinkState { link, .. }) = change {
                fabric.probes.reset(link);
            }
            out.tell(News::Changed { at, time, change: Box::new(change) });
        }
        fabric.activate(*now, at, out);
    }
}

fn remove_repeats(names: &mut Vec<String>) {
    if names.len() > 1 {
        let mut seen = FxHashSet::default();
        names.retain(|name| seen.insert(name.clone()));
    }
}
