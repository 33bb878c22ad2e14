//! The controller's state. Each file of this module adds the methods for one of its jobs.
//!
//! Every method is quick and none waits, so one lock guards it all. What takes time, a write to
//! the disk or to a switch, happens in a task that comes back for the lock when it is done.

mod admission;
mod agents;
mod commit;
mod installed;
mod links;
mod listing;
mod liveness;
mod police;
mod recording;
mod timeline;

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::time::{Duration, Instant};

use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use rand::SeedableRng;
use rand_pcg::Pcg32;
use tidemark_model::{Network, Scenario, Topology};
use tidemark_protocols::{Pace, Protocol};
use tidemark_rpc::Address;
use tokio::sync::{Notify, watch};

use crate::p4runtime::{Device, Schema};
use crate::store::{Progress, Store};
use crate::{Judge, Layout, Options};
use agents::Agent;
use installed::Slots;
use links::{LinkState, SwitchState};
use recording::Recorders;

/// How often the slow jobs are looked at: meters, sweeps, probes and flows that have ended.
const TICK: Duration = Duration::from_millis(25);

pub(crate) struct Core {
    this: Weak<Mutex<Self>>,
    /// Tells [`Shared::drive`] that there is something to do.
    wake: Arc<Notify>,
    started: Instant,
    ending: Option<anyhow::Result<()>>,

    scenario: Scenario,
    layout: Layout,
    protocol: &'static Protocol,
    schema: Arc<Schema>,
    addresses: Vec<(Address, u64)>,
    largest_frame: u32,
    judge: Judge,
    store: Store,

    network: Network,
    progress: Progress,
    paused: bool,
    /// The Unix time at which the scenario began, once its first steps are made.
    origin: watch::Sender<Option<Duration>>,
    slots: Slots,
    pace: Pace,

    switches: Vec<SwitchState>,
    links: Vec<LinkState>,
    agents: Vec<Option<Agent>>,
    recorders: Recorders,

    next_tick: Duration,
    next_sweep: Duration,
    next_probe: Duration,
    next_lull: Duration,
    loss: Pcg32,
    change_reports: u64,
    recent_latencies: VecDeque<Duration>,
    latency_histogram: Histogram,
}

#[derive(Clone)]
pub(crate) struct Shared(Arc<Mutex<Core>>);

impl Shared {
    pub fn new(options: &Options, schema: Arc<Schema>, store: Store, devices: Vec<Device>) -> Self {
        let scenario = options.scenario.clone();
        let topology = Arc::new(options.layout.topology(&scenario));
        Self(Arc::new_cyclic(|this| {
            Mutex::new(Core {
                this: this.clone(),
                wake: Arc::new(Notify::new()),
                started: Instant::now(),
                ending: None,
                layout: options.layout.clone(),
                protocol: options.protocol,
                schema,
                addresses: options.switches.clone(),
                largest_frame: options.largest_frame,
                judge: options.judge,
                store,
                progress: Progress::default(),
                paused: options.paused,
                origin: watch::Sender::new(None),
                slots: Slots::new(),
                pace: Pace::on_switch(&scenario.tuning, 0),
                switches: devices.into_iter().map(SwitchState::new).collect(),
                links: topology.link_ids().map(|_| LinkState::default()).collect(),
                agents: options.layout.hosts().iter().map(|_| None).collect(),
                recorders: Recorders::default(),
                next_tick: Duration::ZERO,
                next_sweep: Duration::ZERO,
                next_probe: Duration::ZERO,
                next_lull: Duration::ZERO,
                loss: Pcg32::seed_from_u64(options.seed),
                change_reports: 0,
                recent_latencies: VecDeque::new(),
                latency_histogram: Histogram::new(exponential_buckets(0.000_125, 2.0, 14)),
                network: Network::new(topology, scenario.policy),
                scenario,
            })
        }))
    }

    pub fn lock(&self) -> MutexGuard<'_, Core> {
        // A panic under the lock leaves nothing to trust. The store has all that was promised.
        self.0.lock().unwrap_or_else(|_| std::process::abort())
    }

    /// Runs the timers, until the controller ends.
    pub async fn drive(self) -> anyhow::Result<()> {
        let wake = self.lock().wake.clone();
        loop {
            let ending = self.lock().ending.take();
            if let Some(outcome) = ending {
                // The answer to a shutdown request is still on its way out.
                tokio::time::sleep(TICK).await;
                return outcome;
            }
            let next = self.lock().poll();
            _ = tokio::time::timeout_at(next.into(), wake.notified()).await;
        }
    }
}

impl Core {
    pub fn topology(&self) -> &Topology {
        self.network.topology()
    }

    pub fn end(&mut self, outcome: anyhow::Result<()>) {
        self.ending.get_or_insert(outcome);
        self.wake.notify_one();
    }

    /// This process's clock, which link tasks and timers go by.
    fn now(&self) -> Duration {
        self.started.elapsed()
    }

    /// Does what is due, and says when more will be.
    fn poll(&mut self) -> Instant {
        let step_due = self.make_due_steps();
        let now = self.now();
        if now >= self.next_tick {
            self.next_tick = now + TICK;
            self.retire_lingering(now);
            self.tend_meters(now);
            self.sweep(now);
            self.probe(now);
            self.recorders.flush();
        }
        let link_due = self.poll_links(now);
        self.started
            + [step_due.map(|wait| now + wait), link_due]
                .into_iter()
                .flatten()
                .fold(self.next_tick, Duration::min)
    }
}
