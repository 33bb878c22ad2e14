//! The unmarked flows of a link, ordered so that Algorithm 5 takes O(log n).

use std::cmp::Ordering;

use tidemark_model::{Level, Rate, Terms};

use crate::Slot;

/// Flows that are held at their minimums below one level, and share by weight above it.
#[derive(Clone, Copy, Debug, Default)]
struct Sums {
    /// In millionths.
    weight: u64,
    /// Minimums, less the flows' bases.
    floor: u64,
}

impl Sums {
    fn plus(self, other: Self) -> Self {
        Self { weight: self.weight + other.weight, floor: self.floor + other.floor }
    }
}

type Tree = Option<Box<Node>>;

/// A node of a treap, with the sums of its subtree.
#[derive(Debug)]
struct Node {
    key: (Level, Slot),
    own: Sums,
    total: Sums,
    left: Tree,
    right: Tree,
}

impl Node {
    /// A hash of the slot keeps the tree balanced, and the same from run to run.
    fn priority(&self) -> u64 {
        let x = (u64::from(self.key.1.0) + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        (x ^ (x >> 32)).wrapping_mul(0xd6e8_feb8_6659_fd93)
    }

    fn summed(mut self: Box<Self>) -> Tree {
        self.total = total(&self.left).plus(self.own).plus(total(&self.right));
        Some(self)
    }
}

fn total(tree: &Tree) -> Sums {
    tree.as_ref().map_or_else(Sums::default, |node| node.total)
}

/// The nodes below `key`, and those above it. The node with that key is dropped.
fn split(tree: Tree, key: (Level, Slot)) -> (Tree, Tree) {
    let Some(mut node) = tree else { return (None, None) };
    match node.key.cmp(&key) {
        Ordering::Equal => (node.left, node.right),
        Ordering::Less => {
            let above;
            (node.right, above) = split(node.right.take(), key);
            (node.summed(), above)
        }
        Ordering::Greater => {
            let below;
            (below, node.left) = split(node.left.take(), key);
            (below, node.summed())
        }
    }
}

fn join(below: Tree, above: Tree) -> Tree {
    match (below, above) {
        (None, tree) | (tree, None) => tree,
        (Some(mut below), Some(above)) if below.priority() > above.priority() => {
            below.right = join(below.right.take(), Some(above));
            below.summed()
        }
        (below, Some(mut above)) => {
            above.left = join(below, above.left.take());
            above.summed()
        }
    }
}

fn visit_below(tree: &Tree, level: Level, visit: &mut impl FnMut(Slot)) {
    let Some(node) = tree else { return };
    visit_below(&node.left, level, visit);
    if node.key.0 < level {
        visit(node.key.1);
        visit_below(&node.right, level, visit);
    }
}

/// A set of flows, ordered by the level at which each leaves its minimum.
#[derive(Debug, Default)]
pub(crate) struct Minimums {
    root: Tree,
    bases: Rate,
}

impl Minimums {
    pub fn is_empty(&self) -> bool {
        self.root.is_none()
    }

    pub fn insert(&mut self, slot: Slot, terms: &Terms) {
        let key = (terms.level_for(terms.min), slot);
        let own = Sums { weight: terms.weight.millionths(), floor: (terms.min - terms.base).bps() };
        let (below, above) = split(self.root.take(), key);
        let node = Box::new(Node { key, own, total: own, left: None, right: None });
        self.root = join(join(below, Some(node)), above);
        self.bases += terms.base;
    }

    /// `terms` must be those that the flow was inserted with.
    pub fn remove(&mut self, slot: Slot, terms: &Terms) {
        let (below, above) = split(self.root.take(), (terms.level_for(terms.min), slot));
        self.root = join(below, above);
        self.bases -= terms.base;
    }

    /// Visits the flows that have left their minimums at `level`, and spends no time on the others.
    pub fn for_each_sharing(&self, level: Level, mut visit: impl FnMut(Slot)) {
        visit_below(&self.root, level, &mut visit);
    }

    /// The level at which the flows take `room` between them, whatever their peaks. It is zero
    /// when their minimums take it all.
    pub fn level_filling(&self, room: Rate) -> Level {
        let Some(spare) = room
            .bps()
            .checked_sub(self.bases.bps() + total(&self.root).floor)
            .filter(|&spare| spare > 0)
        else {
            return Level::ZERO;
        };
        let level =
            |sharing: Sums| Level::dividing(Rate::from_bps(spare + sharing.floor), sharing.weight);
        let mut sharing = Sums::default();
        let mut at = &self.root;
        while let Some(node) = at {
            let with_node = sharing.plus(total(&node.left)).plus(node.own);
            if level(with_node) >= node.key.0 {
                (sharing, at) = (with_node, &node.right);
            } else {
                at = &node.left;
            }
        }
        level(sharing)
    }
}
