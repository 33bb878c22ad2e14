//! Making the scenario's starts, stops and events on time.

use std::time::Duration;

use tidemark_rpc::unix_time;
use tokio::sync::watch;

use super::Core;
use super::commit::Plan;
use crate::store::Batch;

/// The first flows start this long after their orders go out, so that they start together.
const OPENING_LEAD: Duration = Duration::from_millis(100);

impl Core {
    /// The time since the scenario began, which goes on while no controller runs.
    pub(super) fn scenario_time(&self) -> Duration {
        self.progress.origin.map_or(Duration::ZERO, |origin| unix_time().saturating_sub(origin))
    }

    /// Lets the scenario begin. The receiver learns when it did.
    pub fn unpause(&mut self) -> watch::Receiver<Option<Duration>> {
        self.paused = false;
        self.wake.notify_one();
        self.origin.subscribe()
    }

    /// Makes the steps that are due, and returns the time until the next.
    pub(super) fn make_due_steps(&mut self) -> Option<Duration> {
        let opening = self.progress.origin.is_none();
        if opening && (self.paused || self.switches.iter().any(|switch| switch.outbox.is_none())) {
            return None;
        }
        let (time, mut plan) = (self.scenario_time(), Plan { opening, ..Plan::default() });
        let done_before = self.progress.steps_done;
        while let Some(step) = self
            .scenario
            .steps
            .get(self.progress.steps_done)
            .filter(|step| step.at <= time)
            .cloned()
        {
            self.progress.steps_done += 1;
            // A request may have got in the scenario's way.
            if let Err(refusal) = self.admit(step.change, &mut plan) {
                tracing::warn!(
                    "skipping the scenario's step at {:?}: {}",
                    step.at,
                    refusal.message()
                );
            }
        }
        if opening || self.progress.steps_done > done_before {
            // Nothing more is due until `begin` has set the origin.
            self.paused = opening;
            self.commit(plan);
        }
        let next = self.scenario.steps.get(self.progress.steps_done)?.at;
        Some((self.progress.origin? + next).saturating_sub(unix_time()))
    }

    /// Fixes the moment at which the scenario begins, now that its first flows are in the switches.
    pub(super) fn begin(&mut self) -> Duration {
        let origin = *self.progress.origin.get_or_insert(unix_time() + OPENING_LEAD);
        let mut batch = Batch::default();
        batch.progress(&self.progress);
        drop(self.store.write(batch));
        self.origin.send_replace(Some(origin));
        origin
    }
}
