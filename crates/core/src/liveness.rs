//! Finding flows whose RM packets have stopped. Switches note each flow that they hear in a bit, and
//! a sweep reads and clears those bits.
//!
//! Silence is counted from an answer that shows it, so a controller that stalls reclaims nothing.

use std::time::Duration;

use tidemark_model::SwitchId;
use tidemark_protocols::message::{Sweep, Swept};
use tidemark_protocols::wire::FlowId;

use crate::action::{News, Outbox};
use crate::event::Packet;
use crate::flows::{Flows, Installed};
use crate::setup::Setup;
use crate::tables::Tables;

/// Between sweeps, at the quickest pace. They come up to a third as often where RM packets are rare.
const INTERVAL: Duration = Duration::from_millis(200);
/// The slots that one answer stands for.
const WORD: u32 = 64;
/// What sweeps have shown of a flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Finding {
    /// The switch at this place on its path has not heard from its source for a long time.
    Quiet(usize),
    /// Its first switch hears its source again.
    Back,
    /// Whether its RM packets have stopped going round, which either end can cause.
    Muted(bool),
}

/// One kind of packet at one switch.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Hearing {
    #[default]
    Heard,
    QuietSince(Duration),
    Gone,
}

impl Hearing {
    fn after(self, heard: bool, now: Duration, patience: impl FnOnce() -> Duration) -> Self {
        match self {
            _ if heard => Self::Heard,
            Self::Heard => Self::QuietSince(now),
            Self::QuietSince(since) if now - since >= patience() => Self::Gone,
            _ => self,
        }
    }
}

#[derive(Clone, Copy, Default)]
struct Watch {
    flow: FlowId,
    source: Hearing,
    destination: Hearing,
}

impl Watch {
    fn is_muted(self) -> bool {
        self.source == Hearing::Gone || self.destination == Hearing::Gone
    }
}

#[derive(Default)]
struct Switch {
    /// By slot.
    watches: Vec<Watch>,
    /// When the last sweep was sent, until it is answered.
    swept: Option<Duration>,
    /// When it last answered one.
    answered: Option<Duration>,
    /// The last that it was asked about.
    last_word: u64,
}

pub(crate) struct Liveness {
    soft_state: bool,
    trusting: bool,
    words_at_once: usize,
    switches: Vec<Switch>,
    next_sweep: Duration,
}

impl Liveness {
    pub fn new(setup: &Setup) -> Self {
        Self {
            soft_state: setup.protocol.soft_state,
            trusting: setup.trusting,
            words_at_once: setup.switch_speed.burst() as usize,
            switches: setup.topology.switch_ids().map(|_| Switch::default()).collect(),
            next_sweep: Duration::ZERO,
        }
    }

    /// Whether the switch has answered lately. One that is restarting or overloaded has not.
    pub fn answers(&self, now: Duration, switch: SwitchId) -> bool {
        self.switches[switch.index()].answered.is_some_and(|at| at + INTERVAL * 4 > now)
    }

    /// Forgets what the switch has shown.
    pub fn leave(&mut self, switch: SwitchId) {
        self.switches[switch.index()] = Switch::default();
    }

    pub fn put_off_until(&mut self, time: Duration) {
        self.next_sweep = self.next_sweep.max(time);
    }

    pub fn deadline(&self) -> Option<Duration> {
        (self.soft_state || !self.trusting).then_some(self.next_sweep)
    }

    /// `rm_interval` is the longest that any flow has.
    pub fn sweep(
        &mut self,
        now: Duration,
        rm_interval: Duration,
        (flows, tables): (&Flows, &Tables),
        out: &mut Outbox,
    ) {
        self.next_sweep = now + (rm_interval / 4).clamp(INTERVAL, INTERVAL * 3);
        let switches = (0..).map(SwitchId).zip(&mut self.switches);
        for (id, switch) in switches.filter(|&(id, _)| tables.is_ready(id)) {
            let leaves = |flow| flows.get(flow).is_some_and(|flow| flow.last() != id);
            let mut words = Vec::new();
            for (slot, &flow) in flows.owners(id).iter().filter(|_| self.soft_state) {
                let word = u64::from(slot / WORD);
                words.extend((words.last() != Some(&word) && leaves(flow)).then_some(word));
            }
            // Any answer shows that the switch is there, and how quick it is.
            words.extend((words.is_empty() && !self.trusting).then_some(0));
            // The answers must not overflow the switch's queue, so a crowd's words take turns.
            if words.len() > self.words_at_once {
                let turn = words.partition_point(|&word| word <= switch.last_word);
                words.rotate_left(turn);
                words.truncate(self.words_at_once);
            }
            (switch.swept, switch.last_word) = (Some(now), words.last().copied().unwrap_or(0));
            words
                .into_iter()
                .for_each(|word| out.command(id, Packet::new(None, None, Sweep { word })));
        }
    }

    /// `patience` is how long a flow may go unheard.
    pub fn handle_swept(
        &mut self,
        now: Duration,
        (id, swept): (SwitchId, Swept),
        flows: &Flows,
        patience: impl Fn(&Installed) -> Duration,
        out: &mut Outbox,
    ) -> Vec<(FlowId, Finding)> {
        let (switch, mut found) = (&mut self.switches[id.index()], Vec::new());
        switch.answered = Some(now);
        if let Some(sent) = switch.swept.take() {
            out.tell(News::Latency(now - sent));
        }
        for bit in (0..WORD).filter(|_| self.soft_state) {
            let slot = (swept.word as u32).wrapping_mul(WORD) + bit;
            let flow = flows.owners(id).get(slot).and_then(|&flow| flows.get(flow));
            let Some(flow) = flow.filter(|flow| flow.is_sharing()) else { continue };
            let Some(index) = flow.index_of(id).filter(|&at| at < flow.links.len()) else {
                continue;
            };
            switch.watches.resize(switch.watches.len().max(slot as usize + 1), Watch::default());
            let watch = &mut switch.watches[slot as usize];
            let old = if watch.flow == flow.id { *watch } else { Watch::default() };
            let answered = index != 0 || swept.unanswered >> bit & 1 == 0;
            *watch = Watch {
                flow: flow.id,
                source: old.source.after(swept.heard >> bit & 1 == 1, now, || patience(flow)),
                destination: old.destination.after(answered, now, || patience(flow)),
            };
            if watch.source == Hearing::Gone && old.source != Hearing::Gone {
                found.push((flow.id, Finding::Quiet(index)));
            } else if index == 0 && old.source == Hearing::Gone && watch.source != Hearing::Gone {
                found.push((flow.id, Finding::Back));
            }
            if index == 0 && watch.is_muted() != old.is_muted() {
                found.push((flow.id, Finding::Muted(watch.is_muted())));
            }
        }
        found
    }
}
