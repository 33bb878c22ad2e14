//! The contracts, and the jobs that wait to change them.
//!
//! Jobs are taken in order, a batch at a time. A batch shares one write to each switch and one to the
//! disk, and until it is stored all of it can be taken back.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use tidemark_model::{Change, Edit, Event, LinkId, Network, Refusal, Savepoint};
use tidemark_protocols::wire::FlowId;

use crate::error::Error;
use crate::event::{Now, Ticket};
use crate::setup::Setup;
use crate::stored::{Decision, Progress, Record, Saved, StoredLink};

/// Requests are refused while this many of their changes wait.
const MOST_WAITING: usize = 1 << 17;

#[derive(Debug)]
pub(crate) enum Job {
    Request(Ticket, Vec<Edit>),
    /// The scenario's step with this index.
    Step(usize),
    /// The scenario's clock starts. It follows the steps at time 0.
    Begin,
    /// Only stores the progress.
    Save,
    /// Probes have found a link to be up, or down.
    Probed(LinkId, bool),
    /// These flows start afresh under new ids, since a link or an agent has forgotten them.
    Restart(Vec<FlowId>),
    /// These flows should be in the switches, and are not.
    Repair(Vec<String>),
}

/// What to go back to.
pub(crate) struct Mark {
    network: Savepoint,
    steps_done: usize,
    failed: BTreeSet<LinkId>,
}

pub(crate) struct Ledger {
    /// The scenario's.
    pub steps: Vec<Event>,
    /// With the batch that is under way.
    pub network: Network,
    /// The Unix time at which the scenario began.
    pub origin: Option<Duration>,
    /// How many are in force.
    pub decisions: u64,
    steps_done: usize,
    steps_queued: usize,
    /// Whether the steps at time 0 are queued, or over.
    opened: bool,
    /// Links that are down because probes are lost, each under the lower of its two ids.
    failed: BTreeSet<LinkId>,
    queue: VecDeque<Job>,
    waiting: usize,
    /// The most jobs in a batch. A refusal halves it, until the job that caused that stands alone.
    batch_size: usize,
}

fn either_way(link: LinkId) -> LinkId {
    link.min(link.reverse())
}

impl Ledger {
    pub fn restore(setup: &Setup, saved: &Saved) -> Result<Self, Refusal> {
        let mut network = Network::new(setup.topology.clone(), setup.scenario.policy);
        for &StoredLink { link, capacity, up, .. } in saved.links.values() {
            network.apply(Duration::ZERO, &Change::Capacity { link, capacity })?;
            network.apply(Duration::ZERO, &Change::LinkState { link, up })?;
        }
        for group in saved.groups_in_order() {
            network.edit(Duration::ZERO, &Edit::AddGroup(group.spec.clone()))?;
        }
        for flow in saved.flows_in_order() {
            network.restore_sharing(flow.since, &flow.spec, &flow.sharing)?;
        }
        let Progress { origin, steps_done, decisions, .. } = saved.progress;
        Ok(Self {
            steps: setup.scenario.timeline().collect(),
            network,
            origin,
            decisions,
            steps_done,
            steps_queued: steps_done,
            opened: origin.is_some(),
            failed: saved.links.values().filter(|link| link.failed).map(|link| link.link).collect(),
            queue: VecDeque::new(),
            waiting: 0,
            batch_size: usize::MAX,
        })
    }

    /// The time since the scenario began, which goes on while no controller runs.
    pub fn time(&self, now: Now) -> Duration {
        self.origin.map_or(Duration::ZERO, |origin| now.unix.saturating_sub(origin))
    }

    /// As it will be once the batch is stored.
    pub fn next_progress(&self, issued: u64) -> Progress {
        let Self { origin, steps_done, decisions, .. } = *self;
        Progress { origin, steps_done, issued, decisions: decisions + 1 }
    }

    pub fn link(&self, link: LinkId) -> StoredLink {
        let link = either_way(link);
        let (capacity, up) = (self.network.capacity(link), self.network.is_up(link));
        StoredLink { link, capacity, up, failed: self.failed.contains(&link) }
    }

    pub fn push(&mut self, job: Job) {
        self.waiting += Self::weight(&job);
        self.queue.push_back(job);
    }

    pub fn queue_repair(&mut self, names: Vec<String>) {
        if !names.is_empty() {
            self.push(Job::Repair(names));
        }
    }

    pub fn check_queue(&self) -> Result<(), Error> {
        let waiting = self.waiting;
        if waiting < MOST_WAITING { Ok(()) } else { Err(Error::Busy { waiting }) }
    }

    fn weight(job: &Job) -> usize {
        if let Job::Request(_, changes) = job { changes.len().max(1) } else { 0 }
    }

    /// Queues the scenario's steps that are due. It opens as soon as it `may_open`.
    pub fn queue_steps(&mut self, now: Now, may_open: impl FnOnce() -> bool) {
        if !self.opened && !may_open() {
            return;
        }
        let time = self.time(now);
        while self.steps.get(self.steps_queued).is_some_and(|step| step.at <= time) {
            self.push(Job::Step(self.steps_queued));
            self.steps_queued += 1;
        }
        if !std::mem::replace(&mut self.opened, true) {
            self.push(Job::Begin);
        }
    }

    /// The Unix time of the next step.
    pub fn next_step(&self) -> Option<Duration> {
        Some(self.origin? + self.steps.get(self.steps_queued)?.at)
    }

    pub fn take_batch(&mut self) -> Vec<Job> {
        let jobs: Vec<Job> = self.queue.drain(..self.batch_size.min(self.queue.len())).collect();
        self.waiting -= jobs.iter().map(Self::weight).sum::<usize>();
        jobs
    }

    pub fn take_all(&mut self) -> VecDeque<Job> {
        self.waiting = 0;
        std::mem::take(&mut self.queue)
    }

    /// A switch has refused something of these jobs. They go first again, in smaller batches.
    pub fn split(&mut self, jobs: Vec<Job>) {
        self.batch_size = jobs.len() / 2;
        self.put_back(jobs);
    }

    pub fn put_back(&mut self, jobs: Vec<Job>) {
        for job in jobs.into_iter().rev() {
            self.waiting += Self::weight(&job);
            self.queue.push_front(job);
        }
    }

    /// What the job changes. Word from probes may have been overtaken while it waited.
    pub fn changes_of(&self, job: &Job) -> Vec<Edit> {
        match *job {
            Job::Request(_, ref changes) => changes.clone(),
            Job::Step(index) => vec![self.steps[index].edit.clone()],
            Job::Probed(link, up) if self.is_news(link, up) => {
                vec![Change::LinkState { link, up }.into()]
            }
            _ => Vec::new(),
        }
    }

    /// Whether probes that find the link `up` or down contradict what is known. One that somebody
    /// took down stays down.
    pub fn is_news(&self, link: LinkId, up: bool) -> bool {
        if up { self.link(link).failed } else { self.link(link).up }
    }

    /// Whether the job may be refused. What happens to a link has happened, whoever objects.
    pub fn is_optional(&self, job: &Job) -> bool {
        match *job {
            Job::Request(..) => true,
            Job::Step(index) => !matches!(
                self.steps[index].edit,
                Edit::Plain(Change::Capacity { .. } | Change::LinkState { .. })
            ),
            _ => false,
        }
    }

    /// Makes one of the job's changes. Returns the flows that it touched.
    pub fn apply(
        &mut self,
        time: Duration,
        job: &Job,
        change: &Edit,
    ) -> Result<Vec<String>, Refusal> {
        let touched = self.network.edit(time, change)?;
        if let Edit::Plain(Change::LinkState { link, .. }) = *change {
            match job {
                Job::Probed(_, false) => self.failed.insert(either_way(link)),
                _ => self.failed.remove(&either_way(link)),
            };
        }
        Ok(touched)
    }

    /// Makes the changes that another controller has stored, and drops the jobs that it has done.
    pub fn follow(&mut self, decision: &Decision) -> Result<(), Refusal> {
        for change in &decision.changes {
            self.network.edit(decision.time, change)?;
        }
        for record in &decision.records {
            match *record {
                Record::Link(StoredLink { link, failed: true, .. }) => _ = self.failed.insert(link),
                Record::Link(StoredLink { link, .. }) => _ = self.failed.remove(&link),
                _ => {}
            }
        }
        let Progress { origin, steps_done, .. } = decision.progress;
        self.steps_done = self.steps_done.max(steps_done);
        self.steps_queued = self.steps_queued.max(steps_done);
        (self.origin, self.opened) = (origin, self.opened || origin.is_some());
        self.queue.retain(|job| match *job {
            Job::Step(index) => index >= steps_done,
            Job::Begin => origin.is_none(),
            _ => true,
        });
        self.settle();
        Ok(())
    }

    /// A step is over whether it was made or skipped.
    pub fn note_done(&mut self, job: &Job) {
        if let Job::Step(index) = *job {
            self.steps_done = self.steps_done.max(index + 1);
        }
    }

    pub fn mark(&mut self) -> Mark {
        let (steps_done, failed) = (self.steps_done, self.failed.clone());
        Mark { network: self.network.savepoint(), steps_done, failed }
    }

    pub fn roll_back(&mut self, mark: &Mark) {
        self.network.roll_back(mark.network);
        (self.steps_done, self.failed) = (mark.steps_done, mark.failed.clone());
    }

    /// The batch is stored, and can no longer be taken back.
    pub fn settle(&mut self) {
        self.network.forget_savepoints();
        self.decisions += 1;
        self.batch_size = self.batch_size.saturating_mul(2);
    }
}
