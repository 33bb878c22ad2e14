//! The packets that a filter selects between two hosts, and which flow gets a packet that several
//! select.

use serde::{Deserialize, Serialize};

use super::rule::{MAX_RULES, Rule};

/// What [`Filter::between`](crate::Filter::between) gives.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Selection(Vec<Rule>);

impl Selection {
    /// The most rules that one flow may have.
    pub const MAX_RULES: usize = MAX_RULES;

    pub(super) fn new(rules: Vec<Rule>) -> Self {
        Self(rules)
    }

    /// A packet is selected if it meets any of these.
    pub fn rules(&self) -> &[Rule] {
        &self.0
    }

    /// Whether some packet is in both.
    pub fn overlaps(&self, other: &Self) -> bool {
        self.0.iter().any(|a| other.0.iter().any(|b| a.intersection(b).is_some()))
    }

    /// Whether every packet of this one is in `other` too.
    pub fn is_within(&self, other: &Self) -> bool {
        self.0.iter().all(|rule| rule.is_covered_by(&other.0))
    }

    /// A rank for each of `selections`, which come in the order of admission. Of those that select a
    /// packet, the one with the lowest rank gets it. Only those that share no packet share a rank.
    ///
    /// The narrower of two wins, and otherwise the earlier. Among three or more, that can go round
    /// in a circle, so the full rule is that a newcomer goes just ahead of the first that is wider,
    /// or else last.
    pub fn ranks(selections: &[&Self]) -> Vec<usize> {
        let mut order: Vec<usize> = Vec::with_capacity(selections.len());
        let mut rivals = vec![Vec::new(); selections.len()];
        for (new, selection) in selections.iter().enumerate() {
            let mut place = None;
            for (position, &old) in order.iter().enumerate() {
                let other = selections[old];
                if selection.overlaps(other) {
                    if place.is_none() && selection.is_within(other) && !other.is_within(selection)
                    {
                        place = Some(position);
                    }
                    let [winner, loser] = if place.is_some() { [new, old] } else { [old, new] };
                    rivals[loser].push(winner);
                }
            }
            order.insert(place.unwrap_or(order.len()), new);
        }
        let mut ranks = vec![0; selections.len()];
        for index in order {
            ranks[index] = rivals[index].iter().map(|&winner| ranks[winner] + 1).max().unwrap_or(0);
        }
        ranks
    }
}
