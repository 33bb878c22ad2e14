//! What a controller knows of the others, and what waits for them.
//!
//! They hear of a decision from the store, and only then write their switches. A source that started
//! before that would lose its first RM packet, and a client could ask one that does not know yet. So
//! orders and replies wait for them. The next decision does too, which gives each an equal chance of
//! making it.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use tidemark_model::{LinkId, SwitchId};
use tidemark_protocols::wire::FlowId;

use crate::action::{Action, Outbox};
use crate::letter::{Letter, NamedNote, Peer};
use crate::setup::Setup;

/// How often a controller says that its switches answer, and how long that is believed.
const HEALTH_INTERVAL: Duration = Duration::from_millis(200);
const HEALTH_LIFE: Duration = Duration::from_millis(600);
/// How often it repeats all that its links have told groups.
const NOTES_INTERVAL: Duration = Duration::from_millis(500);
/// One that takes longer over a decision is not waited for again until it has caught up.
const PATIENCE: Duration = Duration::from_secs(1);

/// How far a controller has got.
#[derive(Clone, Copy, Default)]
struct Standing {
    applied: u64,
    /// The decision that it was late for.
    missed: u64,
}

impl Standing {
    fn holds_up(&self, decision: u64) -> bool {
        (self.missed..decision).contains(&self.applied)
    }
}

#[derive(Default)]
pub(crate) struct Peers {
    others: BTreeMap<Peer, Standing>,
    own: Standing,
    /// Each with the decision that it waits for, and until when.
    held: VecDeque<(u64, Duration, Action)>,
    /// By switch: until when another controller vouches for it.
    answers_until: Vec<Duration>,
    probed: BTreeSet<LinkId>,
    delivered: BTreeMap<FlowId, u64>,
    next_health: Duration,
    next_notes: Duration,
}

impl Peers {
    pub fn new(setup: &Setup) -> Self {
        let answers_until = vec![Duration::ZERO; setup.topology.switches().len()];
        Self { answers_until, ..Self::default() }
    }

    pub fn is_alone(&self) -> bool {
        self.others.is_empty()
    }

    pub fn knows(&self, peer: &Peer) -> bool {
        self.others.contains_key(peer)
    }

    pub fn set(&mut self, peers: Vec<Peer>) {
        let known =
            |peer: Peer| (peer.clone(), self.others.get(&peer).copied().unwrap_or_default());
        self.others = peers.into_iter().map(known).collect();
        (self.next_health, self.next_notes) = (Duration::ZERO, Duration::ZERO);
    }

    pub fn note_applied(&mut self, peer: &Peer, decision: u64) {
        self.others.get_mut(peer).into_iter().for_each(|standing| standing.applied = decision);
    }

    /// Our own switches hold all that follows from `decision`.
    pub fn apply(&mut self, decision: u64, out: &mut Outbox) {
        if std::mem::replace(&mut self.own.applied, decision) != decision && !self.is_alone() {
            out.push(Action::Letter(Letter::Applied(decision)));
        }
    }

    /// Gives the action back, unless it must wait until all have applied `decision`.
    pub fn pass(&mut self, now: Duration, decision: u64, action: Action) -> Option<Action> {
        let waits = matches!(action, Action::Orders(..) | Action::Reply(..) | Action::Store(_));
        if !waits || (self.is_alone() && self.held.is_empty()) {
            return Some(action);
        }
        self.held.push_back((decision, now + PATIENCE, action));
        None
    }

    /// The next action that need wait no longer. They keep their order.
    pub fn release(&mut self, now: Duration) -> Option<Action> {
        let &(decision, until, _) = self.held.front()?;
        for standing in self.others.values_mut().chain([&mut self.own]) {
            if standing.holds_up(decision) {
                standing.missed = (now >= until).then_some(decision)?;
            }
        }
        self.held.pop_front().map(|(.., action)| action)
    }

    /// Whether the switch answers another controller.
    pub fn answers(&self, now: Duration, switch: SwitchId) -> bool {
        self.answers_until[switch.index()] > now
    }

    pub fn note_answering(&mut self, now: Duration, switch: SwitchId) {
        if let Some(until) = self.answers_until.get_mut(switch.index()) {
            *until = now + HEALTH_LIFE;
        }
    }

    pub fn note_probed(&mut self, link: LinkId) {
        self.probed.insert(link);
    }

    pub fn note_delivered(&mut self, flow: FlowId, bytes: u64) {
        if !self.is_alone() {
            self.delivered.insert(flow, bytes);
        }
    }

    /// Sends the letters that are due.
    pub fn write(
        &mut self,
        now: Duration,
        answering: impl FnOnce() -> Vec<SwitchId>,
        notes: impl FnOnce() -> Vec<NamedNote>,
        out: &mut Outbox,
    ) {
        if self.is_alone() || now < self.next_health {
            return;
        }
        self.next_health = now + HEALTH_INTERVAL;
        let probed = std::mem::take(&mut self.probed).into_iter().collect();
        let delivered = std::mem::take(&mut self.delivered).into_iter().collect();
        out.push(Action::Letter(Letter::Health { answering: answering(), probed, delivered }));
        out.push(Action::Letter(Letter::Applied(self.own.applied)));
        if now >= self.next_notes {
            self.next_notes = now + NOTES_INTERVAL;
            out.push(Action::Letter(Letter::Notes(notes())));
        }
    }

    pub fn deadline(&self) -> Option<Duration> {
        let held = self.held.front().map(|&(_, until, _)| until);
        held.into_iter().chain((!self.is_alone()).then_some(self.next_health)).min()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::event::Ticket;

    #[test]
    fn a_reply_waits_for_every_peer_but_only_once_for_one_that_hangs() {
        let (mut peers, [quick, hung]) = (Peers::default(), ["a", "b"].map(Peer::from));
        peers.set(vec![quick.clone(), hung.clone()]);
        let mut decide = |number, now| {
            peers.apply(number, &mut Outbox::default());
            assert!(peers.pass(now, number, Action::Reply(Ticket(number), Ok(()))).is_none());
            assert!(peers.release(now).is_none());
            peers.note_applied(&quick, number);
            [now, now + PATIENCE].map(|at| peers.release(at).is_some())
        };
        assert_eq!(decide(1, Duration::ZERO), [false, true]);
        assert_eq!(decide(2, PATIENCE), [true, false]);
    }
}
