//! Where each switch keeps the φ that a group has on one of its links.
//!
//! A cell is in use only while some flow is, so a switch never needs more cells than it has slots.

use std::sync::Arc;

use rustc_hash::FxHashMap;
use tidemark_model::{LinkId, SwitchId, Topology};
use tidemark_protocols::Cell;
use tidemark_protocols::groups::GroupId;

use crate::pool::Pool;

pub(crate) struct Cells {
    topology: Arc<Topology>,
    taken: FxHashMap<SwitchId, Pool<()>>,
    /// Each with how many flows use it.
    cells: FxHashMap<(GroupId, LinkId), (Cell, usize)>,
}

impl Cells {
    pub fn new(topology: Arc<Topology>) -> Self {
        Self { topology, taken: FxHashMap::default(), cells: FxHashMap::default() }
    }

    /// The cells for a new member of `group` on `links`. Where the group has none yet, it gets the
    /// `wanted` one if that is free.
    pub fn take(&mut self, group: GroupId, links: &[LinkId], wanted: &[u32]) -> Box<[Cell]> {
        let take = |(index, &link): (usize, &LinkId)| {
            let (cell, users) = self.cells.entry((group, link)).or_insert_with(|| {
                let taken = self.taken.entry(self.topology.link(link).from).or_default();
                let wanted = wanted.get(index).copied().filter(|&cell| taken.get(cell).is_none());
                let cell = wanted.unwrap_or_else(|| taken.lowest_free());
                taken.put(cell, ());
                (Cell(cell), 0)
            });
            *users += 1;
            *cell
        };
        links.iter().enumerate().map(take).collect()
    }

    /// Undoes [`take`](Self::take).
    pub fn release(&mut self, group: GroupId, links: &[LinkId]) {
        for &link in links {
            let Some((Cell(cell), users)) = self.cells.get_mut(&(group, link)) else { continue };
            *users -= 1;
            if *users == 0 {
                self.taken.entry(self.topology.link(link).from).or_default().remove(*cell);
                self.cells.remove(&(group, link));
            }
        }
    }
}
