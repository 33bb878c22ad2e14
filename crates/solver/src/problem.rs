//! Fair sharing in its bare form: numbered links and flows, with no names.

use tidemark_model::{LinkId, Rate, Terms};

/// Links and the flows that cross them.
#[derive(Clone, Debug)]
pub struct Problem {
    pub(crate) capacities: Vec<Rate>,
    pub(crate) terms: Vec<Terms>,
    /// Every route, one after another.
    pub(crate) hops: Vec<LinkId>,
    /// Where each route begins in `hops`, and where the last one ends.
    starts: Vec<u32>,
}

/// What keeps a flow from getting more.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Limit {
    /// It has its share of this full link.
    Link(LinkId),
    /// It has its minimum, which is at least its share of this full link.
    Min(LinkId),
    /// It has its peak, or a group above it has: [`Allocation::capped_by`] tells which.
    ///
    /// [`Allocation::capped_by`]: crate::Allocation::capped_by
    Peak,
    /// It has all that its source wants, which is less than its peak.
    Demand,
    /// A failed link leaves it no way through.
    Down,
}

impl Limit {
    /// The word that JSON has for it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Link(_) => "link",
            Self::Min(_) => "min",
            Self::Peak => "peak",
            Self::Demand => "demand",
            Self::Down => "down",
        }
    }

    /// The full link that holds the flow, if it is a link that does.
    pub fn bottleneck(self) -> Option<LinkId> {
        match self {
            Self::Link(link) | Self::Min(link) => Some(link),
            Self::Peak | Self::Demand | Self::Down => None,
        }
    }
}

/// A flow's fair rate, to the nearest bit/s.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Share {
    /// What the flow gets.
    pub rate: Rate,
    /// What keeps it from getting more.
    pub limit: Limit,
}

/// One direction of a link under the fair rates.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LinkShare {
    /// What flows may share: the capacity less the background traffic.
    pub available: Rate,
    /// The sum of the flows' rates, taken before they were rounded.
    pub load: Rate,
    /// What a unit of weight gets here. `None` for a link that is not full.
    pub level: Option<Rate>,
}

/// Flows in the order in which they were added, and links by [`LinkId`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Solution {
    /// Each flow's rate, and the reason for it.
    pub flows: Vec<Share>,
    /// Each link's load and level.
    pub links: Vec<LinkShare>,
}

impl Problem {
    /// `capacities` is indexed by [`LinkId`].
    pub fn new(capacities: Vec<Rate>) -> Self {
        Self { capacities, terms: Vec::new(), hops: Vec::new(), starts: vec![0] }
    }

    /// Adds a flow that crosses each of `links` once. The minimums on a link must not sum to more
    /// than its capacity.
    pub fn add_flow(&mut self, terms: Terms, links: &[LinkId]) {
        self.terms.push(terms);
        self.hops.extend_from_slice(links);
        self.starts.push(u32::try_from(self.hops.len()).expect("fewer than 2^32 hops in all"));
    }

    /// Takes O(F log F + H log L) time for F flows, H hops in all, and L links.
    ///
    /// # Panics
    /// If a flow crosses a link that has no capacity in the list.
    pub fn solve(&self) -> Solution {
        crate::fill::fill(self)
    }

    pub(crate) fn route(&self, flow: usize) -> &[LinkId] {
        &self.hops[self.starts[flow] as usize..self.starts[flow + 1] as usize]
    }
}
