//! What agents and switches have said of each flow.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tidemark_core::{HostId, Started, SwitchSlot};
use tidemark_model::{Change, FlowUpdate, Network, Rate, SwitchId};
use tidemark_protocols::wire::FlowId;

/// A delivered rate is measured over at most this long, from at most this many counts.
const DELIVERY_WINDOW: Duration = Duration::from_secs(2);
const DELIVERY_COUNTS: usize = 256;
/// A flow has stopped delivering when its next count is this late, besides its usual gaps.
const DELIVERY_PATIENCE: Duration = Duration::from_secs(1);

/// One flow on one route.
pub(super) struct Seen {
    pub id: FlowId,
    pub name: String,
    pub hosts: [HostId; 2],
    round_trip: Duration,
    pub policed_at: (SwitchId, SwitchSlot),
    /// Packets that found its shaper's queue full.
    pub dropped_at_host: u64,
    pub silent: bool,
    /// `None` until its source has said.
    allowed: Option<Rate>,
    /// What its application asks for.
    pub demand: Option<Rate>,
    pub problem: Option<String>,
    /// Unix times, and the bytes delivered by then.
    deliveries: VecDeque<(Duration, u64)>,
    /// The Unix time from which deliveries reflect the allowed rate.
    steady_from: Duration,
    /// As another controller has counted it.
    pub delivered_elsewhere: Option<Rate>,
}

/// A flow's allowed rate, its demand, its problem and its drops.
type FromSource = (Option<Rate>, Option<Rate>, Option<String>, u64);

/// The parts of a [`Seen`] that one controller hears at first hand.
#[derive(Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Sighting {
    source: Option<FromSource>,
    /// From its first switch.
    silent: Option<bool>,
    delivered: Option<Rate>,
}

impl Seen {
    /// `None` if we have neither its source's agent, nor its first switch, nor counts of its bytes.
    pub fn sighting(&self, now: Duration, [has_source, has_first]: [bool; 2]) -> Option<Sighting> {
        let sighting = Sighting {
            source: has_source
                .then(|| (self.allowed, self.demand, self.problem.clone(), self.dropped_at_host)),
            silent: has_first.then_some(self.silent),
            delivered: self.counted(now).filter(|&rate| rate > Rate::ZERO),
        };
        (sighting != Sighting::default()).then_some(sighting)
    }

    pub fn absorb(&mut self, sighting: Sighting, [has_source, has_first]: [bool; 2]) {
        if let Some(source) = sighting.source.filter(|_| !has_source) {
            (self.allowed, self.demand, self.problem, self.dropped_at_host) = source;
        }
        self.silent = sighting.silent.filter(|_| !has_first).unwrap_or(self.silent);
        self.delivered_elsewhere = self.delivered_elsewhere.max(sighting.delivered);
    }

    /// A flow starts at its minimum, and a silent one is policed at it, whatever it last heard.
    pub fn allowed(&self, min: Rate) -> Rate {
        self.allowed.filter(|_| !self.silent).unwrap_or(min)
    }

    pub fn note_allowed(&mut self, at: Duration, rate: Rate) {
        let before = self.allowed.replace(rate).unwrap_or_default();
        if rate.bps().abs_diff(before.bps()) > rate.bps() / 20 {
            self.steady_from = at + self.round_trip;
        }
    }

    pub fn note_delivered(&mut self, at: Duration, bytes: u64) {
        self.deliveries.push_back((at, bytes));
        let oldest = self.steady_from.max(at.saturating_sub(DELIVERY_WINDOW));
        // The times are the host's own, so they alone bound nothing.
        while self.deliveries.len() > DELIVERY_COUNTS
            || (self.deliveries.len() > 2 && self.deliveries[0].0 < oldest)
        {
            self.deliveries.pop_front();
        }
    }

    /// At the Unix time `now`.
    pub fn delivered(&self, now: Duration) -> Option<Rate> {
        self.delivered_elsewhere.or(self.counted(now))
    }

    fn counted(&self, now: Duration) -> Option<Rate> {
        let (&(from, before), &(to, after)) = (self.deliveries.front()?, self.deliveries.back()?);
        let time = to.checked_sub(from).filter(|time| !time.is_zero())?;
        let usual_gap = time / (self.deliveries.len() as u32 - 1);
        let has_stopped = now.saturating_sub(to) > DELIVERY_PATIENCE + usual_gap * 3;
        let bits = if has_stopped { 0.0 } else { after.saturating_sub(before) as f64 * 8.0 };
        Some(Rate::from_bps((bits / time.as_secs_f64()) as u64))
    }

    /// The change that lets the solver judge the flow by what its application asks for.
    pub fn measured_demand(&self, network: &Network) -> Change {
        let declared = network.flow(&self.name).and_then(|flow| flow.spec.demand);
        let demand = [self.demand, declared].into_iter().flatten().fold(Rate::MAX, Rate::min);
        Change::Set(FlowUpdate {
            name: self.name.clone(),
            demand: Some(demand),
            ..FlowUpdate::default()
        })
    }
}

#[derive(Default)]
pub(super) struct SeenFlows {
    by_id: HashMap<FlowId, Seen>,
    /// Those that have not been told to stop.
    by_name: BTreeMap<String, FlowId>,
}

impl SeenFlows {
    pub fn start(&mut self, Started { flow: id, name, hosts, round_trip, policed_at }: Started) {
        self.by_name.insert(name.clone(), id);
        let seen = Seen {
            id,
            name,
            hosts,
            round_trip,
            policed_at,
            dropped_at_host: 0,
            silent: false,
            allowed: None,
            demand: None,
            problem: None,
            deliveries: VecDeque::new(),
            steady_from: Duration::ZERO,
            delivered_elsewhere: None,
        };
        self.by_id.insert(id, seen);
    }

    pub fn stop(&mut self, id: FlowId) {
        if let Some(seen) = self.by_id.get(&id).filter(|it| self.by_name.get(&it.name) == Some(&id))
        {
            self.by_name.remove(&seen.name);
        }
    }

    pub fn remove(&mut self, id: FlowId) {
        self.stop(id);
        self.by_id.remove(&id);
    }

    pub fn get(&self, id: FlowId) -> Option<&Seen> {
        self.by_id.get(&id)
    }

    pub fn get_mut(&mut self, id: FlowId) -> Option<&mut Seen> {
        self.by_id.get_mut(&id)
    }

    pub fn all_mut(&mut self) -> impl Iterator<Item = &mut Seen> {
        self.by_id.values_mut()
    }

    pub fn named(&self, name: &str) -> Option<&Seen> {
        self.by_id.get(self.by_name.get(name)?)
    }

    /// Those that have not been told to stop, by name.
    pub fn running(&self) -> impl Iterator<Item = &Seen> {
        self.by_name.values().filter_map(|id| self.by_id.get(id))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_whose_clock_stands_still_cannot_fill_the_memory() {
        let (mut flows, flow) = (SeenFlows::default(), FlowId(1));
        let hosts = [HostId(0), HostId(1)];
        let (round_trip, policed_at) = (Duration::ZERO, (SwitchId(0), SwitchSlot(0)));
        flows.start(Started { flow, name: "f".into(), hosts, round_trip, policed_at });
        let seen = flows.get_mut(flow).unwrap();
        (0..10_000).for_each(|bytes| seen.note_delivered(Duration::from_secs(5), bytes));
        assert_eq!(seen.deliveries.len(), DELIVERY_COUNTS);
    }
}
