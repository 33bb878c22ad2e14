//! A scenario at other rates or times.

use std::sync::Arc;
use std::time::Duration;

use crate::timeline::Supplement;
use crate::units::{MAX_TIME, format_time};
use crate::{Change, Edit, Event, Pattern, Rate, Scenario, ScenarioError, Traffic};

impl Scenario {
    /// This scenario with every rate multiplied by `factor`. The result may be out of range: see
    /// [`Scenario::check`].
    #[must_use]
    pub fn scaled(&self, factor: f64) -> Self {
        let mut scenario = self.clone();
        // The cap keeps sums from overflowing, and is high enough for `check` to refuse.
        let cap = Rate::MAX + Rate::from_bps(1);
        scenario.each_rate(|rate| *rate = rate.scaled(factor).min(cap));
        scenario
    }

    /// This scenario with every time multiplied by `factor`, link delays too. The result may be
    /// out of range: see [`Scenario::check`].
    #[must_use]
    pub fn stretched(&self, factor: f64) -> Self {
        let mut scenario = self.clone();
        scenario.each_time(|time| {
            // A time that was not zero stays so, since periods are divided by.
            let least = u64::from(!time.is_zero());
            let nanos = (time.as_nanos() as f64 * factor).round() as u64;
            *time = Duration::from_nanos(nanos.max(least));
        });
        scenario
    }

    /// Checks that rates and times are in range and that every step is admitted.
    /// [`Scenario::parse`] has done so; a scenario that was built or changed in code has not.
    pub fn check(&self) -> Result<(), ScenarioError> {
        let (mut highest, mut longest) = (Rate::ZERO, Duration::ZERO);
        let mut copy = self.clone();
        copy.each_rate(|rate| highest = highest.max(*rate));
        copy.each_time(|time| longest = longest.max(*time));
        drop(copy);
        let message = if highest > Rate::MAX {
            format!("no rate may be above {}", Rate::MAX)
        } else if longest > MAX_TIME {
            format!("no time may be above {}", format_time(MAX_TIME))
        } else if self.topology.links().iter().any(|link| link.capacity == Rate::ZERO) {
            "a capacity must be at least 1bps".to_owned()
        } else if let Err(refusal) = self.network_at(Duration::MAX) {
            refusal.to_string()
        } else {
            return Ok(());
        };
        Err(ScenarioError { line: None, message })
    }

    fn each_rate(&mut self, mut visit: impl FnMut(&mut Rate)) {
        let topology = Arc::make_mut(&mut self.topology);
        for link in topology.link_ids() {
            visit(&mut topology.link_mut(link).capacity);
        }
        self.each_event(|event| match &mut event.edit {
            Edit::Plain(Change::Add(spec)) | Edit::AddSharing(spec, _) => {
                visit(&mut spec.contract.min);
                spec.contract.peak.iter_mut().chain(&mut spec.demand).for_each(&mut visit);
                if let Traffic::Background(pattern) = &mut spec.traffic {
                    match pattern {
                        Pattern::Constant(rate) | Pattern::OnOff { rate, .. } => visit(rate),
                        Pattern::Noise { mean, spread, .. } => {
                            [mean, spread].into_iter().for_each(&mut visit);
                        }
                        Pattern::Trace { rates, .. } => rates.iter_mut().for_each(&mut visit),
                    }
                }
            }
            Edit::Plain(Change::Set(update)) | Edit::SetSharing(update, _) => {
                let limits = update.peak.iter_mut().chain(&mut update.demand).filter(is_limit);
                update.min.iter_mut().chain(limits).for_each(&mut visit);
            }
            Edit::AddGroup(spec) => {
                visit(&mut spec.contract.min);
                spec.contract.peak.iter_mut().for_each(&mut visit);
            }
            Edit::SetGroup(update) => {
                let peak = update.peak.iter_mut().filter(is_limit);
                update.min.iter_mut().chain(peak).for_each(&mut visit);
            }
            Edit::Plain(Change::Capacity { capacity, .. }) => visit(capacity),
            Edit::Plain(Change::Remove(_) | Change::LinkState { .. }) | Edit::RemoveGroup(_) => {}
        });
    }

    fn each_event(&mut self, visit: impl FnMut(&mut Event)) {
        let mut timeline: Vec<Event> = self.timeline().collect();
        timeline.iter_mut().for_each(visit);
        (self.steps, self.supplement) = Supplement::split(timeline);
    }

    fn each_time(&mut self, mut visit: impl FnMut(&mut Duration)) {
        visit(&mut self.duration);
        let tuning = &mut self.tuning;
        let tuned = [
            &mut tuning.rm_interval,
            &mut tuning.update_interval,
            &mut tuning.measure_interval,
            &mut tuning.buffer,
            &mut tuning.controller_latency,
        ];
        tuned.into_iter().flatten().for_each(&mut visit);
        let topology = Arc::make_mut(&mut self.topology);
        for link in topology.link_ids() {
            visit(&mut topology.link_mut(link).delay);
        }
        self.each_event(|event| {
            visit(&mut event.at);
            if let Edit::Plain(Change::Add(spec)) = &mut event.edit
                && let Traffic::Background(pattern) = &mut spec.traffic
            {
                match pattern {
                    Pattern::Constant(_) => {}
                    Pattern::OnOff { on, off, .. } => [on, off].into_iter().for_each(&mut visit),
                    Pattern::Noise { step, .. } | Pattern::Trace { step, .. } => visit(step),
                }
            }
        });
    }
}

fn is_limit(limit: &&mut Rate) -> bool {
    **limit != Rate::MAX
}
