//! From a group's members, and the levels at which they are held, to a curve for each link.

use std::collections::BTreeMap;

use tidemark_model::{Level, LinkId, Rate, Terms};
use tidemark_tree::{Node, Rising, Stage, Tree};

use super::{Curve, GroupId, Point, real};

/// A group, as it was admitted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Branch {
    pub group: GroupId,
    pub parent: Option<GroupId>,
    pub terms: Terms,
}

/// A flow, as it was admitted to a group.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    pub group: GroupId,
    pub terms: Terms,
    pub lends: bool,
    /// Whom to write to about it. The task knows nothing else of links.
    pub links: Vec<LinkId>,
}

/// A member that asks for something.
struct Active<'a> {
    node: Node,
    member: &'a Member,
    /// The lowest level at which one of its links holds it, and that link.
    lowest: (Level, Option<LinkId>),
    /// The same, but for that link.
    otherwise: Level,
}

/// All that the curves follow from.
pub(super) struct Plan<'a> {
    start: Rising,
    /// In the order of their nodes.
    active: Vec<Active<'a>>,
}

impl<'a> Plan<'a> {
    /// Each of `members` comes with what it asks for.
    pub fn new(
        groups: &[Branch],
        members: impl Iterator<Item = (&'a Member, Rate)>,
        holds: &BTreeMap<LinkId, Level>,
    ) -> Self {
        let (mut tree, mut nodes) = (Tree::default(), BTreeMap::new());
        for &Branch { group, parent, terms } in groups {
            let node = tree.add_group(parent.map_or(Node::TOP, |parent| nodes[&parent]), terms);
            nodes.insert(group, node);
        }
        let mut active = Vec::new();
        for (member, ask) in members {
            // A flow's last packets may outlive its group.
            let Some(&group) = nodes.get(&member.group) else { continue };
            let asking = if member.lends { Terms::lending } else { Terms::wanting };
            let node = tree.add_flow(group, asking(member.terms, Some(ask)));
            let (mut lowest, mut otherwise) = ((Level::MAX, None), Level::MAX);
            for &link in &member.links {
                let level = holds.get(&link).copied().unwrap_or(Level::MAX);
                otherwise = otherwise.min(level.max(lowest.0));
                lowest = lowest.min((level, Some(link)));
            }
            active.push(Active { node, member, lowest, otherwise });
        }
        Self { start: Rising::new(&tree), active }
    }

    /// A link must see what would happen if it held nothing. So each link that alone holds some
    /// member needs a sweep of its own, and one more serves all the others. Also returns
    /// how many sweeps that makes.
    pub fn curves(&self) -> (BTreeMap<LinkId, Curve>, usize) {
        let mut pens: BTreeMap<LinkId, Pen> = BTreeMap::new();
        for flow in &self.active {
            for &link in &flow.member.links {
                pens.entry(link).or_default().add(flow, &self.start);
            }
        }
        let mut curves = BTreeMap::new();
        for flow in self.active.iter().filter(|flow| flow.lowest.0 < flow.otherwise) {
            if let Some(pen) = flow.lowest.1.and_then(|link| pens.remove_entry(&link)) {
                curves.extend(self.sweep(Some(pen.0), BTreeMap::from([pen])));
            }
        }
        let sweeps = curves.len() + 1;
        curves.extend(self.sweep(None, pens));
        (curves, sweeps)
    }

    /// Raises the level, holds each member where its links but `exempt` do, and draws with `pens`.
    fn sweep(
        &self,
        exempt: Option<LinkId>,
        mut pens: BTreeMap<LinkId, Pen>,
    ) -> impl Iterator<Item = (LinkId, Curve)> + use<> {
        let hold = |flow: &Active| {
            let level = if flow.lowest.1 == exempt { flow.otherwise } else { flow.lowest.0 };
            (level < Level::MAX).then_some((level, flow.node))
        };
        let mut holds: Vec<(Level, Node)> = self.active.iter().filter_map(hold).collect();
        holds.sort_unstable_by(|a, b| b.cmp(a));
        let (mut tree, mut level, mut turned) = (self.start.clone(), 0.0, Vec::new());
        // What each member's links have it down for.
        let mut lines: Vec<Line> = self.active.iter().map(|f| Line::of(f.node, &tree)).collect();
        loop {
            tree.rise_to(level);
            pens.values_mut().for_each(|pen| pen.draw(level, &tree));
            while let Some((_, flow)) = holds.pop_if(|(at, _)| real(*at) <= level) {
                tree.hold(flow);
            }
            while tree.next_turn().is_some_and(|turn| turn <= level) {
                tree.turn();
            }
            tree.take_turned(&mut turned);
            for &node in turned.iter().filter(|&&node| !tree.is_group(node)) {
                let index = node.index() - self.active[0].node.index();
                let new = Line::of(node, &tree);
                let old = std::mem::replace(&mut lines[index], new);
                let Member { group, links, .. } = self.active[index].member;
                for link in links {
                    pens.entry(*link).and_modify(|pen| pen.shift(*group, old, new));
                }
            }
            pens.values_mut().for_each(|pen| pen.draw(level, &tree));
            let Some(turn) = tree.next_turn().filter(|_| pens.values().any(|pen| !pen.is_lifted))
            else {
                return pens.into_iter().map(|(link, pen)| (link, pen.curve()));
            };
            level = holds.last().map_or(turn, |&(at, _)| turn.min(real(at)));
        }
    }
}

/// Some members of one group take `settled + weight × level`, at that group's level.
#[derive(Clone, Copy, Default)]
struct Line {
    settled: f64,
    weight: f64,
    unstopped: usize,
}

impl Line {
    fn of(flow: Node, tree: &Rising) -> Self {
        let (settled, weight) = tree.line(flow);
        Self { settled, weight, unstopped: usize::from(tree.stage(flow) != Stage::Stopped) }
    }
}

/// One link's curve in the making.
#[derive(Default)]
struct Pen {
    groups: BTreeMap<GroupId, (Node, Line)>,
    points: Vec<Point>,
    /// Every member on the link has stopped, so the rest of the curve is flat.
    is_lifted: bool,
}

impl Pen {
    fn add(&mut self, flow: &Active, tree: &Rising) {
        self.groups.entry(flow.member.group).or_insert((tree.parent(flow.node), Line::default()));
        self.shift(flow.member.group, Line::default(), Line::of(flow.node, tree));
    }

    fn shift(&mut self, group: GroupId, old: Line, new: Line) {
        if let Some((_, sum)) = self.groups.get_mut(&group) {
            sum.settled += new.settled - old.settled;
            sum.weight += new.weight - old.weight;
            sum.unstopped = sum.unstopped + new.unstopped - old.unstopped;
        }
    }

    fn draw(&mut self, level: f64, tree: &Rising) {
        if self.is_lifted {
            return;
        }
        let inner: Vec<f64> = self.groups.values().map(|&(node, _)| tree.level(node)).collect();
        let lines = self.groups.values().map(|(_, line)| line);
        let load =
            lines.clone().zip(&inner).map(|(line, at)| line.settled + line.weight * at).sum();
        self.is_lifted = lines.clone().all(|line| line.unstopped == 0);
        let point = Point { level, load, inner };
        if self.points.last() != Some(&point) {
            self.points.push(point);
        }
    }

    fn curve(self) -> Curve {
        Curve { groups: self.groups.into_keys().collect(), points: self.points }
    }
}
