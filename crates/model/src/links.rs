//! The links of a network: what each can carry, and how much of that is reserved.

use std::collections::BTreeSet;
use std::ops::Index;

use crate::ledger::Shift;
use crate::{Contract, LinkId, Rate, Topology};

#[derive(Clone, Copy, Debug)]
pub(crate) struct LinkState {
    pub capacity: Rate,
    pub up: bool,
    /// By the contracts' minimums, before any shrinking.
    pub reserved: Rate,
}

#[derive(Clone, Debug)]
pub(crate) struct Links {
    states: Vec<LinkState>,
    /// Links whose capacity is at or below their minimums.
    overbooked: BTreeSet<LinkId>,
}

impl Index<LinkId> for Links {
    type Output = LinkState;

    fn index(&self, link: LinkId) -> &LinkState {
        &self.states[link.index()]
    }
}

impl Links {
    pub fn new(topology: &Topology) -> Self {
        let fresh = |capacity| LinkState { capacity, up: true, reserved: Rate::ZERO };
        let states = topology.links().iter().map(|link| fresh(link.capacity)).collect();
        Self { states, overbooked: BTreeSet::new() }
    }

    pub fn any_overbooked(&self) -> bool {
        !self.overbooked.is_empty()
    }

    pub fn set_both_ways(&mut self, link: LinkId, capacity: Rate, up: bool) {
        for link in [link, link.reverse()] {
            self.edit(link, |state| (state.capacity, state.up) = (capacity, up));
        }
    }

    pub fn reserve(&mut self, link: LinkId, shift: Shift) {
        self.edit(link, |state| state.reserved = shift.applied_to(state.reserved));
    }

    fn edit(&mut self, link: LinkId, edit: impl Fn(&mut LinkState)) {
        let state = &mut self.states[link.index()];
        edit(state);
        if state.reserved >= state.capacity {
            self.overbooked.insert(link);
        } else {
            self.overbooked.remove(&link);
        }
    }

    /// What is reserved on each of `links`.
    pub fn reservations(&self, links: impl IntoIterator<Item = LinkId>) -> Vec<(LinkId, Rate)> {
        links.into_iter().map(|link| (link, self[link].reserved)).collect()
    }

    /// The most overbooked of the links that have more reserved than they had `before`.
    pub fn overbooked_since(&self, before: &[(LinkId, Rate)]) -> Option<LinkId> {
        let worse = before.iter().rev().filter(|&&(link, reserved)| {
            self[link].reserved > reserved && self.overbooked.contains(&link)
        });
        worse.map(|&(link, _)| link).max_by_key(|&link| self[link].reserved - self[link].capacity)
    }

    /// `contract` with the least share of its minimum that any of `links` can keep.
    pub fn shrunk(&self, contract: Contract, links: impl Iterator<Item = LinkId>) -> Contract {
        let kept = |link| {
            let LinkState { capacity, reserved, .. } = self[link];
            let bps = u128::from(contract.min.bps()) * u128::from(capacity.bps())
                / u128::from(reserved.max(capacity).bps().max(1));
            Rate::from_bps(bps as u64)
        };
        Contract { min: links.map(kept).min().unwrap_or(contract.min), ..contract }
    }
}
