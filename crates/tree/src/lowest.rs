//! The lowest of many levels that keep changing.

/// A tournament tree: node `n` holds the winner of nodes `2n` and `2n + 1`, and the leaves come
/// last. Of equal levels the lowest index wins.
#[derive(Clone)]
pub struct Lowest {
    nodes: Vec<(f64, usize)>,
    leaves: usize,
}

impl Lowest {
    pub fn new(levels: impl ExactSizeIterator<Item = f64>) -> Self {
        let leaves = levels.len().next_power_of_two();
        let mut tree = Self { nodes: vec![(f64::INFINITY, 0); 2 * leaves], leaves };
        for (index, level) in levels.enumerate() {
            tree.nodes[leaves + index] = (level, index);
        }
        for node in (1..leaves).rev() {
            tree.nodes[node] = tree.winner(node);
        }
        tree
    }

    /// The lowest level, and its index.
    #[inline]
    pub fn peek(&self) -> (f64, usize) {
        self.nodes[1]
    }

    #[inline]
    pub fn get(&self, index: usize) -> f64 {
        self.nodes[self.leaves + index].0
    }

    #[inline]
    pub fn set(&mut self, index: usize, level: f64) {
        let mut node = self.leaves + index;
        self.nodes[node].0 = level;
        while node > 1 {
            node /= 2;
            let winner = self.winner(node);
            if std::mem::replace(&mut self.nodes[node], winner) == winner {
                break;
            }
        }
    }

    #[inline]
    fn winner(&self, node: usize) -> (f64, usize) {
        let (left, right) = (self.nodes[2 * node], self.nodes[2 * node + 1]);
        if right.0 < left.0 { right } else { left }
    }
}
