//! The task of an outermost group.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use tidemark_model::{Level, LinkId, Rate};

use super::plan::{Branch, Member, Plan};
use super::{Curve, Note};
use crate::wire::FlowId;

/// Work is paid for in time, so that a large group whose members keep changing takes only a part of
/// its controller. Each member costs this in each sweep, and a task may run this far into debt.
const MEMBER_COST: Duration = Duration::from_micros(1);
const CREDIT: Duration = Duration::from_millis(10);

/// Divides what an outermost group gets among all that is in it. After any call, call
/// [`poll_curve`](Self::poll_curve) until it gives `None`, and again at the
/// [`deadline`](Self::deadline).
#[derive(Debug, Default)]
pub struct GroupTask {
    /// Parents come first.
    groups: Vec<Branch>,
    members: BTreeMap<FlowId, Member>,
    asks: BTreeMap<FlowId, Rate>,
    holds: BTreeMap<LinkId, Level>,
    /// What each link was last sent, unless that was empty.
    sent: BTreeMap<LinkId, Curve>,
    outbox: VecDeque<(LinkId, Curve)>,
    is_stale: bool,
    /// When the work so far will have been paid for.
    paid_at: Duration,
}

impl GroupTask {
    /// Replaces the outermost group and those in it. Parents come first.
    pub fn set_groups(&mut self, groups: Vec<Branch>) {
        self.is_stale |= groups != self.groups;
        self.groups = groups;
    }

    /// A flow has joined, or has new terms. It counts once its first link says what it asks for.
    pub fn admit(&mut self, flow: FlowId, member: Member) {
        self.members.insert(flow, member);
        self.is_stale |= self.asks.contains_key(&flow);
    }

    /// The link has a new task, which knows no curve.
    pub fn start_link(&mut self, link: LinkId) {
        self.holds.remove(&link);
        self.is_stale |= self.sent.remove(&link).is_some();
    }

    pub fn remove(&mut self, flow: FlowId) {
        self.members.remove(&flow);
        self.is_stale |= self.asks.remove(&flow).is_some();
    }

    pub fn handle_note(&mut self, from: LinkId, note: Note) {
        self.is_stale |= match note {
            Note::Asks(flow, _) if !self.members.contains_key(&flow) => false,
            Note::Holds(level) => self.holds.insert(from, level).unwrap_or(Level::MAX) != level,
            Note::Asks(flow, Some(rate)) => self.asks.insert(flow, rate) != Some(rate),
            Note::Asks(flow, None) => self.asks.remove(&flow).is_some(),
        };
    }

    /// The notes that would teach a twin of this task all that this one has heard.
    pub fn notes(&self) -> impl Iterator<Item = (LinkId, Note)> {
        let asks = self.members.iter().filter_map(|(&flow, member)| {
            Some((*member.links.first()?, Note::Asks(flow, self.asks.get(&flow).copied())))
        });
        let holds = |link| Note::Holds(self.holds.get(link).copied().unwrap_or(Level::MAX));
        asks.chain(self.sent.keys().map(move |link| (*link, holds(link))))
    }

    /// The next link whose curve has changed.
    pub fn poll_curve(&mut self, now: Duration) -> Option<(LinkId, Curve)> {
        if self.outbox.is_empty() && self.deadline().is_some_and(|at| at <= now) {
            let asking = self.asks.iter().map(|(flow, &ask)| (&self.members[flow], ask));
            let (curves, sweeps) = Plan::new(&self.groups, asking, &self.holds).curves();
            let cost = MEMBER_COST * (sweeps * (self.asks.len() + curves.len())) as u32;
            (self.is_stale, self.paid_at) = (false, self.paid_at.max(now) + cost);
            let left = self.sent.keys().filter(|link| !curves.contains_key(link));
            self.outbox.extend(left.map(|&link| (link, Curve::default())));
            let changed = curves.iter().filter(|&(link, curve)| self.sent.get(link) != Some(curve));
            self.outbox.extend(changed.map(|(&link, curve)| (link, curve.clone())));
            self.holds.retain(|link, _| curves.contains_key(link));
            self.sent = curves;
        }
        self.outbox.pop_front()
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.is_stale.then(|| self.paid_at.saturating_sub(CREDIT))
    }

    /// Whether it has no group and no member, and has taken back all its curves.
    pub fn is_finished(&self) -> bool {
        self.groups.is_empty() && self.members.is_empty() && self.sent.is_empty()
    }
}
