//! Finding sources that have fallen silent and links that have failed.

use std::collections::BTreeSet;
use std::time::Duration;

use prometheus_client::metrics::histogram::Histogram;
use tidemark_model::{Change, LinkId, SwitchId};
use tidemark_protocols::wire::FlowId;
use tidemark_protocols::{Op, Slot};

use super::Core;
use super::commit::Plan;
use super::links::{PROBE, SWEEP, command};

const SWEEP_INTERVAL: Duration = Duration::from_millis(200);
const PROBE_INTERVAL: Duration = Duration::from_millis(200);
/// A link has failed when this many rounds of probes in a row are lost both ways.
const PROBES_LOST: u32 = 5;
/// The slots that one word of the switch's `heard` register stands for.
const WORD: u32 = 64;
const LATENCIES_KEPT: usize = 101;

/// How long rates get to move undisturbed after a change.
const LULL: Duration = Duration::from_millis(150);

impl Core {
    /// Puts off the next sweep and probes, which would compete with RM packets for the switches.
    /// They are put off once at most, so that a stream of changes cannot stop them.
    pub(super) fn make_way(&mut self, from: Duration) {
        if from >= self.next_lull {
            self.next_sweep = self.next_sweep.max(from + LULL);
            self.next_probe = self.next_probe.max(from + LULL);
            self.next_lull = from + LULL * 6;
        }
    }

    /// Asks each switch which flows it has heard from, and what applications' flows have delivered.
    pub(super) fn sweep(&mut self, now: Duration) {
        if now < self.next_sweep {
            return;
        }
        self.next_sweep = now + SWEEP_INTERVAL.max(self.pace.interval / 4).min(SWEEP_INTERVAL * 3);
        // Every switch is asked for word 0, which shows that it answers, and how quickly.
        let mut words: BTreeSet<(SwitchId, u32)> =
            self.topology().switch_ids().map(|switch| (switch, 0)).collect();
        let mut counts = Vec::new();
        for installed in self.slots.iter().filter(|installed| installed.is_sharing()) {
            let route = &installed.flow.route;
            if self.protocol.soft_state {
                words.extend(
                    route
                        .links
                        .iter()
                        .map(|&link| (self.topology().link(link).from, installed.slot().0 / WORD)),
                );
            }
            counts.extend(installed.is_application().then_some((route.last, installed.id)));
        }
        for (switch, word) in words {
            self.switches[switch.index()].swept = Some(now);
            self.send(switch, command(SWEEP, 0, FlowId(0), [word.into(), 0, 0]));
        }
        for (switch, id) in counts {
            self.send(switch, command(Op::SAMPLE, 0, id, [0; 3]));
        }
    }

    pub(super) fn handle_sweep(&mut self, switch: SwitchId, [word, heard, _]: [u64; 3]) {
        let now = self.now();
        self.switches[switch.index()].answered = now;
        if let Some(sent) = self.switches[switch.index()].swept.take() {
            self.latency_histogram.observe((now - sent).as_secs_f64());
            self.recent_latencies.push_front(now - sent);
            self.recent_latencies.truncate(LATENCIES_KEPT);
        }
        for bit in (0..WORD).filter(|_| self.protocol.soft_state) {
            let slot = Slot((word as u32).wrapping_mul(WORD) + bit);
            if let Some(id) = self
                .slots
                .in_slot(slot)
                .filter(|installed| installed.is_sharing())
                .map(|installed| installed.id)
            {
                self.note_heard(switch, id, heard >> bit & 1 == 1, now);
            }
        }
    }

    /// Silence is counted from an answer that shows it, so a controller that stalls reclaims nothing.
    fn note_heard(&mut self, switch: SwitchId, id: FlowId, heard: bool, now: Duration) {
        let Some(installed) = self.slots.get_mut(id) else { return };
        let links = &installed.flow.route.links;
        let Some(index) =
            links.iter().position(|&link| self.network.topology().link(link).from == switch)
        else {
            return;
        };
        let quiet_since = &mut installed.quiet_since[index];
        if heard {
            *quiet_since = None;
            installed.silent &= index != 0;
        } else if now.saturating_sub(*quiet_since.get_or_insert(now))
            >= self.pace.silence(installed.round_trip)
        {
            *quiet_since = Some(Duration::MAX);
            if let Some(task) = self.links[links[index].index()].rouse() {
                task.reclaim(now, installed.slot());
            }
            if index == 0 {
                tracing::warn!(
                    "flow {} has fallen silent; its share goes to the others",
                    installed.flow.name()
                );
                installed.silent = true;
                let min = installed.flow.terms.min;
                self.set_meter(id, min);
            }
        }
    }

    /// Sends a probe over each link, unless somebody took it down.
    pub(super) fn probe(&mut self, now: Duration) {
        if now < self.next_probe {
            return;
        }
        self.next_probe = now + PROBE_INTERVAL;
        let topology = self.network.topology().clone();
        for link in topology.link_ids() {
            let (ends, up) = (topology.link(link), self.network.is_up(link));
            if !up && !self.links[link.index()].failed {
                continue;
            }
            self.send(ends.from, command(PROBE, self.layout.port(link), FlowId(0), [0; 3]));
            // A switch that is restarting or overloaded says nothing about its links.
            let answers = |switch: SwitchId| {
                let state = &self.switches[switch.index()];
                state.outbox.is_some() && state.answered + SWEEP_INTERVAL * 4 > now
            };
            let lost = if answers(ends.from) && answers(ends.to) {
                self.links[link.index()].probes_lost.saturating_add(1)
            } else {
                0
            };
            self.links[link.index()].probes_lost = lost;
            if up && lost > PROBES_LOST + ends.delay.div_duration_f64(PROBE_INTERVAL) as u32 {
                self.set_detected_state(link, false);
            }
        }
    }

    pub(super) fn handle_probe(&mut self, link: LinkId) {
        self.links[link.index()].probes_lost = 0;
        self.links[link.reverse().index()].probes_lost = 0;
        if self.links[link.index()].failed {
            self.set_detected_state(link, true);
        }
    }

    fn set_detected_state(&mut self, link: LinkId, up: bool) {
        let [a, b] = self.topology().ends(link);
        tracing::warn!(
            "the link between {a} and {b} {}",
            if up { "works again" } else { "has failed" }
        );
        let mut plan = Plan { detected: true, ..Plan::default() };
        if self.admit(Change::LinkState { link, up }, &mut plan).is_ok() {
            self.commit(plan);
        }
    }

    pub fn loop_latency_histogram(&self) -> Histogram {
        self.latency_histogram.clone()
    }

    pub(super) fn median_loop_latency(&self) -> Option<Duration> {
        let mut latencies = Vec::from(self.recent_latencies.clone());
        latencies.sort_unstable();
        latencies.get(latencies.len() / 2).copied()
    }
}
