//! A tree on its way up.
//!
//! Between two turns, at which some node leaves its minimum or stops, every rate is linear in the
//! top level. Each group keeps two sums that give its own level, and its members' next turns in a
//! tournament, so a turn costs O(depth × log members) however many rates it bends.

use tidemark_model::{Rate, Terms};

use crate::{Lowest, Node, Tree};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// At its minimum, which is more than its share.
    Waiting,
    /// It follows its parent's level.
    Growing,
    /// For good: at a peak, or held, or with every member stopped.
    Stopped,
}

#[derive(Clone, Copy)]
struct Member {
    base: f64,
    peak: f64,
    /// In millionths.
    weight: f64,
    /// While it is not growing.
    rate: f64,
    /// Indices into the divisions: its parent's, and for a group its own.
    above: u32,
    own: Option<u32>,
    /// Its place among its parent's members.
    seat: u32,
    stage: Stage,
}

/// A group's members have `settled + weight × level` between them.
#[derive(Clone)]
struct Division {
    node: Node,
    members: Vec<Node>,
    /// By seat, the level of each member's next turn.
    turns: Lowest,
    settled: f64,
    /// Of the growing members. The sum is exact.
    weight: u64,
    unstopped: usize,
    /// As of the last change to the sums.
    level: f64,
}

impl Division {
    fn total_at(&self, level: f64) -> f64 {
        self.settled + self.weight as f64 * level
    }

    fn total_at_next_turn(&self) -> f64 {
        self.total_at(self.turns.peek().0)
    }
}

#[derive(Clone)]
pub struct Rising {
    members: Vec<Member>,
    /// The top's comes first.
    divisions: Vec<Division>,
    turned: Vec<Node>,
}

impl Rising {
    /// The tree at level zero, where each group has divided its minimum.
    pub fn new(tree: &Tree) -> Self {
        let top = Member {
            base: 0.0,
            peak: f64::INFINITY,
            weight: 0.0,
            rate: 0.0,
            above: 0,
            own: Some(0),
            seat: 0,
            stage: Stage::Growing,
        };
        let mut members = Vec::with_capacity(tree.size());
        members.push(top);
        let mut groups = vec![(Node::TOP, Vec::new())];
        for (node, entry) in tree.nodes().zip(&tree.entries) {
            let Terms { base, min, peak, weight } = entry.terms;
            let above = members[entry.parent.index()].own.expect("a parent is a group");
            let siblings = &mut groups[above as usize].1;
            let seat = siblings.len() as u32;
            siblings.push(node);
            let own = entry.is_group.then(|| {
                groups.push((node, Vec::new()));
                groups.len() as u32 - 1
            });
            members.push(Member {
                base: real(base),
                peak: if entry.is_group && peak == Rate::MAX { f64::INFINITY } else { real(peak) },
                weight: weight.millionths() as f64,
                rate: real(min),
                above,
                own,
                seat,
                stage: if entry.is_group || min > base { Stage::Waiting } else { Stage::Growing },
            });
        }
        let divisions = groups.into_iter().map(|(node, members)| Division {
            node,
            members,
            turns: Lowest::new(std::iter::empty()),
            settled: 0.0,
            weight: 0,
            unstopped: 0,
            level: 0.0,
        });
        let mut rising = Self { members, divisions: divisions.collect(), turned: Vec::new() };
        for division in (0..rising.divisions.len()).rev() {
            rising.open(division);
        }
        rising.turned.clear();
        rising
    }

    /// Sums up a division whose own groups are open, and hands out its group's minimum.
    fn open(&mut self, index: usize) {
        let turns = self.divisions[index].members.iter().map(|&node| self.next_turn_of(node));
        self.divisions[index].turns = Lowest::new(turns);
        let division = &mut self.divisions[index];
        for member in division.members.iter().map(|node| &self.members[node.index()]) {
            division.settled += member.rate;
            division.unstopped += usize::from(member.stage != Stage::Stopped);
            if member.stage == Stage::Growing {
                division.weight += member.weight as u64;
            }
        }
        if index == 0 {
            return;
        }
        let node = division.node;
        let min = self.members[node.index()].rate;
        while let division = &self.divisions[index]
            && division.unstopped > 0
            && division.total_at_next_turn() <= min
        {
            self.turn_within(index);
        }
        let (division, group) = (&mut self.divisions[index], &mut self.members[node.index()]);
        if division.weight > 0 {
            division.level = division.level.max((min - division.settled) / division.weight as f64);
        }
        group.rate = division.total_at(division.level);
        if division.unstopped == 0 {
            group.stage = Stage::Stopped;
        }
    }

    /// The top level of the next turn. `None` once everything has stopped.
    pub fn next_turn(&self) -> Option<f64> {
        let top = &self.divisions[0];
        (top.unstopped > 0).then(|| top.turns.peek().0.max(top.level))
    }

    /// Raises the top level, which must not pass the next turn.
    pub fn rise_to(&mut self, level: f64) {
        self.divisions[0].level = self.divisions[0].level.max(level);
    }

    /// Rises to the next turn, which there must be, and takes it.
    pub fn turn(&mut self) {
        self.turn_within(0);
    }

    /// Stops a flow at its present rate, unless it has stopped already.
    pub fn hold(&mut self, flow: Node) {
        if self.stage(flow) != Stage::Stopped {
            let above = self.members[flow.index()].above as usize;
            self.catch_up(above);
            self.stop(flow, self.rate_at(flow, self.divisions[above].level));
            self.pass_up(above, 0);
        }
    }

    /// Moves into `turned` the nodes whose stage has changed since the last call.
    pub fn take_turned(&mut self, turned: &mut Vec<Node>) {
        turned.clear();
        std::mem::swap(&mut self.turned, turned);
    }

    #[inline]
    pub fn stage(&self, node: Node) -> Stage {
        self.members[node.index()].stage
    }

    #[inline]
    pub fn parent(&self, node: Node) -> Node {
        self.divisions[self.members[node.index()].above as usize].node
    }

    #[inline]
    pub fn is_group(&self, node: Node) -> bool {
        self.members[node.index()].own.is_some()
    }

    /// Until it turns, a node has the first of these plus the second times its parent's level.
    pub fn line(&self, node: Node) -> (f64, f64) {
        let member = &self.members[node.index()];
        match member.stage {
            Stage::Growing => (member.base, member.weight),
            Stage::Waiting | Stage::Stopped => (member.rate, 0.0),
        }
    }

    pub fn rate(&self, node: Node) -> f64 {
        self.rate_at(node, self.level(self.parent(node)))
    }

    /// A node's rate, given its parent's present level.
    fn rate_at(&self, node: Node, level: f64) -> f64 {
        let member = &self.members[node.index()];
        match member.stage {
            Stage::Growing => (member.base + member.weight * level).min(member.peak),
            Stage::Waiting | Stage::Stopped => member.rate,
        }
    }

    /// The level at which a group divides its rate. It stays where it was when the group stopped.
    pub fn level(&self, group: Node) -> f64 {
        let division = self.division(group);
        if group == Node::TOP || division.weight == 0 || self.stage(group) != Stage::Growing {
            return division.level;
        }
        division.level.max((self.rate(group) - division.settled) / division.weight as f64)
    }

    /// How many times faster a group's level rises than its parent's.
    pub fn gearing(&self, group: Node) -> f64 {
        match (self.stage(group), self.division(group).weight) {
            (Stage::Growing, growing @ 1..) => self.members[group.index()].weight / growing as f64,
            _ => 0.0,
        }
    }

    /// Whether a node has its peak, to the nearest bit/s.
    pub fn is_at_peak(&self, node: Node) -> bool {
        self.rate(node) + 0.5 >= self.members[node.index()].peak
    }

    /// Whether a node has its share at its parent's level, to the nearest bit/s.
    pub fn has_its_share(&self, node: Node) -> bool {
        let Member { base, weight, .. } = self.members[node.index()];
        self.rate(node) + 0.5 >= base + weight * self.level(self.parent(node))
    }

    fn division(&self, group: Node) -> &Division {
        &self.divisions[self.members[group.index()].own.expect("a group") as usize]
    }

    /// The level of its parent at which a node, or something in it, next turns.
    fn next_turn_of(&self, node: Node) -> f64 {
        let member = &self.members[node.index()];
        let rate = match (member.stage, member.own) {
            (Stage::Stopped, _) => return f64::INFINITY,
            (Stage::Waiting, _) => member.rate,
            (Stage::Growing, None) => member.peak,
            (Stage::Growing, Some(_)) => self.division(node).total_at_next_turn().min(member.peak),
        };
        (rate - member.base) / member.weight
    }

    fn turn_within(&mut self, outermost: usize) {
        let mut index = outermost;
        loop {
            let division = &mut self.divisions[index];
            let (level, seat) = division.turns.peek();
            division.level = division.level.max(level);
            let node = division.members[seat];
            let member = self.members[node.index()];
            match (member.stage, member.own) {
                (Stage::Waiting, _) => self.start(node),
                (_, None) => self.stop(node, member.peak),
                (_, Some(own)) if self.division(node).total_at_next_turn() <= member.peak => {
                    index = own as usize;
                    continue;
                }
                (_, Some(_)) => self.stop_whole(node),
            }
            return self.pass_up(index, outermost);
        }
    }

    /// Brings the stored level of a division, and of those above it, up to date.
    fn catch_up(&mut self, mut index: usize) {
        while index != 0 {
            let node = self.divisions[index].node;
            self.divisions[index].level = self.level(node);
            index = self.members[node.index()].above as usize;
        }
    }

    /// After a change in a division, mends the next turns of the groups around it.
    fn pass_up(&mut self, mut index: usize, outermost: usize) {
        while index != outermost {
            let Division { node, unstopped, settled, .. } = self.divisions[index];
            if unstopped == 0 {
                self.stop(node, settled);
            } else {
                self.reseat(node);
            }
            index = self.members[node.index()].above as usize;
        }
    }

    fn reseat(&mut self, node: Node) {
        let (Member { above, seat, .. }, turn) =
            (self.members[node.index()], self.next_turn_of(node));
        self.divisions[above as usize].turns.set(seat as usize, turn);
    }

    fn start(&mut self, node: Node) {
        let member = &mut self.members[node.index()];
        let division = &mut self.divisions[member.above as usize];
        division.settled -= member.rate - member.base;
        division.weight += member.weight as u64;
        member.stage = Stage::Growing;
        self.reseat(node);
        self.turned.push(node);
    }

    fn stop(&mut self, node: Node, rate: f64) {
        let member = &mut self.members[node.index()];
        let division = &mut self.divisions[member.above as usize];
        if member.stage == Stage::Growing {
            division.settled += rate - member.base;
            division.weight -= member.weight as u64;
        }
        division.unstopped -= 1;
        (member.stage, member.rate) = (Stage::Stopped, rate);
        self.reseat(node);
        self.turned.push(node);
    }

    /// Stops a node and all that is in it, at their present rates.
    fn stop_whole(&mut self, node: Node) {
        let member = self.members[node.index()];
        let rate = self.rate_at(node, self.divisions[member.above as usize].level);
        if let Some(own) = member.own.map(|own| own as usize) {
            let division = &mut self.divisions[own];
            if member.stage == Stage::Growing && division.weight > 0 {
                let level = (rate - division.settled) / division.weight as f64;
                division.level = division.level.max(level);
            }
            for seat in 0..division.members.len() {
                let inner = self.divisions[own].members[seat];
                if self.stage(inner) != Stage::Stopped {
                    self.stop_whole(inner);
                }
            }
        }
        self.stop(node, rate);
    }
}

fn real(rate: Rate) -> f64 {
    rate.bps() as f64
}
