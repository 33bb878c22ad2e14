//! The unmarked flows of a link, ordered so that Algorithm 5 takes O(log n).

use rustc_hash::FxHashSet;
use tidemark_model::{Level, Rate, Terms};

use crate::Slot;
use crate::groups::real;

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

    fn minus(self, other: Self) -> Self {
        Self { weight: self.weight - other.weight, floor: self.floor - other.floor }
    }
}

type Tree = Option<Box<Node>>;

/// A node of a treap, with the sums of its subtree.
#[derive(Debug)]
struct Node {
    key: (Level, Slot),
    own: Sums,
    /// Of the node and its left subtree, so that a search reads no node off its path.
    up_to: Sums,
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
        self.up_to = total(&self.left).plus(self.own);
        self.total = self.up_to.plus(total(&self.right));
        Some(self)
    }

    /// The subtree that `key` belongs in, once `change` has been made to the sums that count it.
    fn towards(&mut self, key: (Level, Slot), change: impl Fn(Sums) -> Sums) -> &mut Tree {
        self.total = change(self.total);
        if key < self.key {
            self.up_to = change(self.up_to);
            &mut self.left
        } else {
            &mut self.right
        }
    }
}

fn total(tree: &Tree) -> Sums {
    tree.as_ref().map_or_else(Sums::default, |node| node.total)
}

fn insert(tree: &mut Tree, mut new: Box<Node>) {
    match tree {
        Some(node) if node.priority() > new.priority() => {
            insert(node.towards(new.key, |sums| sums.plus(new.own)), new)
        }
        _ => {
            (new.left, new.right) = split(tree.take(), new.key);
            *tree = new.summed();
        }
    }
}

fn remove(tree: &mut Tree, key: (Level, Slot), own: Sums) {
    match tree {
        Some(node) if node.key != key => {
            remove(node.towards(key, |sums| sums.minus(own)), key, own)
        }
        _ => *tree = tree.take().and_then(|node| join(node.left, node.right)),
    }
}

/// A flow's place in the order, and what it adds to the sums.
fn entry(slot: Slot, terms: &Terms) -> ((Level, Slot), Sums) {
    let own = Sums { weight: terms.weight.millionths(), floor: (terms.min - terms.base).bps() };
    ((terms.level_for(terms.min), slot), own)
}

/// The nodes below `key`, and the others.
fn split(tree: Tree, key: (Level, Slot)) -> (Tree, Tree) {
    let Some(mut node) = tree else { return (None, None) };
    if node.key < key {
        let above;
        (node.right, above) = split(node.right.take(), key);
        (node.summed(), above)
    } else {
        let below;
        (below, node.left) = split(node.left.take(), key);
        (below, node.summed())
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
    /// Flows that share at any level need no order. Here they are, and the sum of their weights.
    unheld: FxHashSet<Slot>,
    unheld_weight: u64,
    bases: Rate,
}

impl Minimums {
    pub fn is_empty(&self) -> bool {
        self.root.is_none() && self.unheld.is_empty()
    }

    pub fn insert(&mut self, slot: Slot, terms: &Terms) {
        let (key, own) = entry(slot, terms);
        if own.floor == 0 {
            self.unheld.insert(slot);
            self.unheld_weight += own.weight;
        } else {
            insert(
                &mut self.root,
                Box::new(Node { key, own, up_to: own, total: own, left: None, right: None }),
            );
        }
        self.bases += terms.base;
    }

    /// `terms` must be those that the flow was inserted with.
    pub fn remove(&mut self, slot: Slot, terms: &Terms) {
        let (key, own) = entry(slot, terms);
        if own.floor == 0 {
            self.unheld.remove(&slot);
            self.unheld_weight -= own.weight;
        } else {
            remove(&mut self.root, key, own);
        }
        self.bases -= terms.base;
    }

    /// Visits the flows that have left their minimums at `level`, and spends no time on the others.
    pub fn for_each_sharing(&self, level: Level, mut visit: impl FnMut(Slot)) {
        if level > Level::ZERO {
            self.unheld.iter().copied().for_each(&mut visit);
        }
        visit_below(&self.root, level, &mut visit);
    }

    /// What the flows take at `level`, whatever their peaks, and the weight of those that share.
    pub fn load_at(&self, level: Level) -> (f64, f64) {
        let (mut sharing, mut at) = (Sums { weight: self.unheld_weight, floor: 0 }, &self.root);
        while let Some(node) = at {
            if node.key.0 <= level {
                (sharing, at) = (sharing.plus(node.up_to), &node.right);
            } else {
                at = &node.left;
            }
        }
        let held = self.bases.bps() + total(&self.root).floor - sharing.floor;
        (held as f64 + sharing.weight as f64 * real(level), sharing.weight as f64)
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
        let mut sharing = Sums { weight: self.unheld_weight, floor: 0 };
        let mut at = &self.root;
        while let Some(node) = at {
            let with_node = sharing.plus(node.up_to);
            // Whether the level with this flow sharing reaches its corner, without a division.
            let just_below = Level::from_bits(node.key.0.bits().saturating_sub(1));
            if just_below.times(with_node.weight).bps() < spare + with_node.floor {
                (sharing, at) = (with_node, &node.right);
            } else {
                at = &node.left;
            }
        }
        Level::dividing(Rate::from_bps(spare + sharing.floor), sharing.weight)
    }
}
