//! Paths with the fewest hops.
//!
//! Among equally short paths, the one whose first differing link was added first wins.

use std::cell::RefCell;
use std::collections::VecDeque;

use crate::{LinkId, SwitchId, Topology};

/// A breadth-first search from one end of a path.
#[derive(Default)]
struct Wave {
    /// By switch: the depth, and the link that leads back towards the root.
    marks: Vec<Option<(u32, LinkId)>>,
    /// In the order of their paths.
    seen: Vec<SwitchId>,
    /// Where the deepest switches begin in `seen`.
    front: usize,
    depth: u32,
    /// How many links leave the front.
    cost: usize,
}

thread_local! {
    /// Kept between searches, so that one costs what it visits and not the size of the network.
    static WAVES: RefCell<[Wave; 2]> = RefCell::default();
}

impl Wave {
    fn restart(&mut self, topology: &Topology, root: SwitchId) {
        for switch in self.seen.drain(..) {
            self.marks[switch.index()] = None;
        }
        self.marks.resize(topology.switches().len(), None);
        self.marks[root.index()] = Some((0, LinkId(0)));
        self.seen.push(root);
        (self.front, self.depth, self.cost) = (0, 0, topology.outgoing(root).len());
    }

    /// Goes one hop further. A switch keeps the first link that reached it, or with `lowest` the
    /// link with the lowest number.
    fn advance(&mut self, topology: &Topology, lowest: bool, usable: impl Fn(LinkId) -> bool) {
        let old_front = self.front..self.seen.len();
        (self.front, self.depth, self.cost) = (old_front.end, self.depth + 1, 0);
        for index in old_front {
            for &link in topology.outgoing(self.seen[index]) {
                let (next, back) = (topology.link(link).to, link.reverse());
                match &mut self.marks[next.index()] {
                    mark @ None if usable(link) => {
                        *mark = Some((self.depth, back));
                        self.seen.push(next);
                        self.cost += topology.outgoing(next).len();
                    }
                    Some((depth, kept))
                        if lowest && *depth == self.depth && back < *kept && usable(link) =>
                    {
                        *kept = back;
                    }
                    _ => {}
                }
            }
        }
    }

    fn links_to_root(&self, topology: &Topology, mut at: SwitchId) -> impl Iterator<Item = LinkId> {
        std::iter::from_fn(move || {
            let (_, link) = self.marks[at.index()].filter(|(depth, _)| *depth > 0)?;
            at = topology.link(link).to;
            Some(link)
        })
    }
}

impl Topology {
    /// The links of a path with the fewest hops, over those that are `usable`. Ties go to the
    /// links that were added first.
    pub fn shortest_path(
        &self,
        from: SwitchId,
        to: SwitchId,
        usable: impl Fn(LinkId) -> bool,
    ) -> Option<Vec<LinkId>> {
        let mut waves = WAVES.take();
        let path = self.meet(&mut waves, from, to, usable);
        WAVES.set(waves);
        path
    }

    /// Searches from both ends, and always advances the one that is cheaper.
    fn meet(
        &self,
        [out, back]: &mut [Wave; 2],
        from: SwitchId,
        to: SwitchId,
        usable: impl Fn(LinkId) -> bool,
    ) -> Option<Vec<LinkId>> {
        out.restart(self, from);
        back.restart(self, to);
        let middle = loop {
            let met = out.seen[out.front..].iter().find(|at| back.marks[at.index()].is_some());
            match met {
                Some(&middle) => break middle,
                None if out.cost == 0 || back.cost == 0 => return None,
                None if out.cost <= back.cost => out.advance(self, false, &usable),
                None => back.advance(self, true, |link| usable(link.reverse())),
            }
        };
        let mut links = Vec::with_capacity((out.depth + back.depth) as usize);
        links.extend(out.links_to_root(self, middle).map(LinkId::reverse));
        links.reverse();
        links.extend(back.links_to_root(self, middle));
        Some(links)
    }

    /// For each switch, the last link of [`Topology::shortest_path`] to it from `root`.
    pub fn shortest_path_tree(
        &self,
        root: SwitchId,
        usable: impl Fn(LinkId) -> bool,
    ) -> Vec<Option<LinkId>> {
        let mut reached_by = vec![None; self.switches().len()];
        self.spread(root, usable, |link| reached_by[self.link(link).to.index()] = Some(link));
        reached_by
    }

    /// For each switch, how many hops it is from `root`, or `usize::MAX`.
    pub(crate) fn hops_from(&self, root: SwitchId, usable: impl Fn(LinkId) -> bool) -> Vec<usize> {
        let mut hops = vec![usize::MAX; self.switches().len()];
        hops[root.index()] = 0;
        self.spread(root, usable, |link| {
            hops[self.link(link).to.index()] = hops[self.link(link).from.index()] + 1;
        });
        hops
    }

    /// Searches the whole network from `root`, and tells of the link that first reaches each switch.
    fn spread(
        &self,
        root: SwitchId,
        usable: impl Fn(LinkId) -> bool,
        mut reach: impl FnMut(LinkId),
    ) {
        let mut seen = vec![false; self.switches().len()];
        seen[root.index()] = true;
        let mut frontier = VecDeque::from([root]);
        while let Some(at) = frontier.pop_front() {
            for &link in self.outgoing(at) {
                let next = self.link(link).to;
                if !seen[next.index()] && usable(link) {
                    seen[next.index()] = true;
                    reach(link);
                    frontier.push_back(next);
                }
            }
        }
    }
}
