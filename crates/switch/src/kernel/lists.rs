//! Changes the list of an inexact table while packets read it. A node is whole before anything
//! links to it, and one that is taken out still leads on to the rest.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use crate::ebpf::layout::{List, NONE};
use crate::table::Rank;

pub struct Linker {
    list: List,
    nodes: BTreeMap<Rank, usize>,
    /// The one that has been free for longest comes first.
    free: VecDeque<usize>,
}

impl Linker {
    pub fn new(list: List, words: &[AtomicU64]) -> Self {
        words[list.word(List::HEAD)].store(NONE, SeqCst);
        Self { list, nodes: BTreeMap::new(), free: (0..list.nodes).collect() }
    }

    /// The node that an entry has, or would get.
    pub fn node_for(&self, rank: Rank) -> usize {
        self.nodes.get(&rank).copied().unwrap_or(self.free[0])
    }

    /// The word that leads to an entry's place.
    fn link_to<'a>(&self, rank: Rank, words: &'a [AtomicU64]) -> &'a AtomicU64 {
        let better = self.nodes.range((Bound::Excluded(rank), Bound::Unbounded)).next();
        &words[better.map_or(self.list.word(List::HEAD), |(_, &node)| self.list.node(node))]
    }

    pub fn link(&mut self, rank: Rank, patterns: &[u64], words: &[AtomicU64]) {
        if self.nodes.contains_key(&rank) {
            return;
        }
        let node = self.free.pop_front().expect("there are more nodes than rows");
        let link = self.link_to(rank, words);
        let contents = [link.load(SeqCst)].into_iter().chain(patterns.iter().copied());
        contents.zip(&words[self.list.node(node)..]).for_each(|(it, word)| word.store(it, SeqCst));
        link.store(node as u64, SeqCst);
        self.nodes.insert(rank, node);
        self.announce(words);
    }

    pub fn unlink(&mut self, rank: Rank, words: &[AtomicU64]) {
        let Some(node) = self.nodes.remove(&rank) else { return };
        self.link_to(rank, words).store(words[self.list.node(node)].load(SeqCst), SeqCst);
        self.free.push_back(node);
        self.announce(words);
    }

    /// No answer from before is found in the cache after this.
    fn announce(&self, words: &[AtomicU64]) {
        words[self.list.word(List::LENGTH)].store(self.nodes.len() as u64, SeqCst);
        words[self.list.word(List::GENERATION)].fetch_add(1, SeqCst);
    }
}
