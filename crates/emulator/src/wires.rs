//! The links between switches, and the thread that delivers what they carry.
//!
//! Mininet networks use them too. They need no netem, and behave the same on every kernel.

use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg32;
use tidemark_model::{LinkId, Rate, Scenario};

use crate::wire::{Class, Counters, Line};

struct State {
    wires: Vec<Line>,
    loss: Pcg32,
    /// When the thread will next look by itself. Zero while it is awake.
    alarm: Duration,
    stopped: bool,
}

struct Shared {
    state: Mutex<State>,
    changed: Condvar,
    started: Instant,
    control_loss: f64,
}

#[derive(Clone)]
pub(crate) struct Wires(Arc<Shared>);

impl Wires {
    pub fn new(scenario: &Scenario, seed: u64) -> Self {
        let wires = scenario.topology.links().iter().map(|it| Line::new(scenario, it)).collect();
        let state = Mutex::new(State {
            wires,
            loss: Pcg32::seed_from_u64(!seed),
            alarm: Duration::ZERO,
            stopped: false,
        });
        Self(Arc::new(Shared {
            state,
            changed: Condvar::new(),
            started: Instant::now(),
            control_loss: scenario.tuning.control_loss,
        }))
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.0.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Starts the thread. `deliver` gets each frame at the far end of its link, and may `send`.
    pub fn start(
        &self,
        mut deliver: impl FnMut(LinkId, &[u8]) + Send + 'static,
    ) -> std::io::Result<()> {
        let wires = self.clone();
        let run = move || {
            let mut arrived = Vec::new();
            while wires.collect(&mut arrived) {
                arrived.drain(..).for_each(|(link, frame)| deliver(link, &frame));
            }
        };
        std::thread::Builder::new().name("wires".into()).spawn(run).map(drop)
    }

    /// Waits for frames to arrive. Returns false once the wires are stopped.
    fn collect(&self, arrived: &mut Vec<(LinkId, Vec<u8>)>) -> bool {
        let mut state = self.lock();
        loop {
            let now = self.0.started.elapsed();
            for (link, wire) in (0..).map(LinkId).zip(&mut state.wires) {
                arrived.extend(std::iter::from_fn(|| wire.pop(now)).map(|frame| (link, frame)));
            }
            if state.stopped || !arrived.is_empty() {
                state.alarm = Duration::ZERO;
                return !state.stopped;
            }
            state.alarm = state
                .wires
                .iter()
                .filter_map(Line::deadline)
                .min()
                .unwrap_or(now + Duration::from_secs(3600));
            let wait = state.alarm - now;
            state =
                self.0.changed.wait_timeout(state, wait).unwrap_or_else(PoisonError::into_inner).0;
        }
    }

    pub fn send(&self, link: LinkId, frame: &[u8]) {
        let (class, mut state) = (Class::of(frame), self.lock());
        if class == Class::Control
            && self.0.control_loss > 0.0
            && state.loss.random::<f64>() < self.0.control_loss
        {
            return;
        }
        let wire = &mut state.wires[link.index()];
        wire.push(self.0.started.elapsed(), class, frame);
        if wire.deadline().is_some_and(|deadline| deadline < state.alarm) {
            self.0.changed.notify_one();
        }
    }

    pub fn set(&self, link: LinkId, capacity: Rate, cut: bool) {
        if let Some(wire) = self.lock().wires.get_mut(link.index()) {
            wire.set(self.0.started.elapsed(), capacity, cut);
        }
    }

    pub fn counters(&self) -> Vec<Counters> {
        self.lock().wires.iter().map(Line::counters).collect()
    }

    pub fn stop(&self) {
        self.lock().stopped = true;
        self.0.changed.notify_one();
    }
}
