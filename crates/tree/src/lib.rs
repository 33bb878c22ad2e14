//! How groups of flows divide their rates as one level rises. Nothing here knows of links.
//!
//! A node is a flow or a group. At its parent's level it gets `base + weight × level`, within its
//! minimum and its peak, and a group divides that among its members at a level of its own. The
//! caller raises the top level, and holds flows where it sees fit: the solver when a link fills,
//! and a group's task at the levels that the links have told it.
//!
//! Rates are in bit/s, and levels in bit/s for each millionth of weight.

mod lowest;
mod rising;

use tidemark_model::Terms;

pub use lowest::Lowest;
pub use rising::{Rising, Stage};

/// A flow or a group, numbered from 1 in the order in which they were added.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Node(u32);

impl Node {
    /// What divides the network: the parent of all that is in no group.
    pub const TOP: Self = Self(0);

    pub const fn numbered(index: usize) -> Self {
        Self(index as u32)
    }

    pub const fn index(self) -> usize {
        self.0 as usize
    }
}

#[derive(Clone, Copy, Debug)]
struct Entry {
    parent: Node,
    terms: Terms,
    is_group: bool,
}

/// Flows and groups with their terms. A group is added before its members.
#[derive(Clone, Debug, Default)]
pub struct Tree {
    entries: Vec<Entry>,
}

impl Tree {
    pub fn add_group(&mut self, parent: Node, terms: Terms) -> Node {
        self.add(Entry { parent, terms, is_group: true })
    }

    pub fn add_flow(&mut self, parent: Node, terms: Terms) -> Node {
        self.add(Entry { parent, terms, is_group: false })
    }

    fn add(&mut self, entry: Entry) -> Node {
        self.entries.push(entry);
        Node(u32::try_from(self.entries.len()).expect("fewer than 2^32 nodes"))
    }

    /// How long a list must be for every [`Node::index`] to fit.
    fn size(&self) -> usize {
        self.entries.len() + 1
    }

    /// Every node but [`Node::TOP`], parents first.
    pub fn nodes(&self) -> impl DoubleEndedIterator<Item = Node> + use<> {
        (1..=self.entries.len() as u32).map(Node)
    }
}
