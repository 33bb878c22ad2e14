//! Water-filling with groups.
//!
//! When a flow stops, its siblings grow faster, on every link that they cross. To tell those links
//! each time would take quadratic time. So each group has a pace, which its level never outruns,
//! and each link a level before which it cannot fill at those paces. Only there is the link
//! measured, and links hear of a group only when it needs a higher pace.
//!
//! Levels are in bit/s per millionth of weight.

use tidemark_model::{LinkId, Rate};
use tidemark_tree::{Lowest, Node, Rising, Stage, Tree};

use crate::fill::{Crossings, FULL, limited, link_share, real, whole};
use crate::{Limit, Problem, Share, Solution};

/// A group's pace allows for this many times its present gearing.
const MARGIN: f64 = 1.15;

/// A [`Problem`] with groups. Its flows follow the groups in the tree, in the same order. Those of
/// one group should be together, since they are often read together.
pub struct Nesting {
    pub problem: Problem,
    pub tree: Tree,
    pub groups: usize,
}

impl Nesting {
    pub fn node(&self, flow: usize) -> Node {
        Node::numbered(1 + self.groups + flow)
    }
}

/// All that a measurement needs of a flow, in few bytes. It has `settled + weight × level`, at the
/// level of its group.
#[derive(Clone, Copy)]
struct Flow {
    settled: f64,
    weight: f64,
    group: Node,
    has_stopped: bool,
}

impl Flow {
    fn of(node: Node, rising: &Rising) -> Self {
        let ((settled, weight), stage) = (rising.line(node), rising.stage(node));
        Self { settled, weight, group: rising.parent(node), has_stopped: stage == Stage::Stopped }
    }
}

/// What is known of a link's load without measuring it.
#[derive(Clone, Copy, Default)]
struct Link {
    /// At the level `since`, at least this much was spare.
    spare: f64,
    since: f64,
    /// The load grows no faster than this.
    speed: f64,
    /// The load of the flows that have left the link's list.
    stopped: f64,
    filled_at: Option<f64>,
}

#[derive(Clone, Default)]
struct Group {
    /// At least the group's gearing.
    gearing: f64,
    /// The product of those gearings from the top down.
    pace: f64,
    /// Its growing members, and some that have stopped since.
    growing: Vec<Node>,
    /// The measurement in which its level, and the true speed of that, were last worked out.
    measured: (u64, f64, f64),
}

struct Filling<'a> {
    nesting: &'a Nesting,
    rising: Rising,
    flows: Vec<Flow>,
    /// By node, from the top on.
    groups: Vec<Group>,
    links: Vec<Link>,
    /// By link, its flows, less those that a measurement found stopped.
    lists: Vec<Vec<u32>>,
    /// By link, a level before which it does not fill.
    next_full: Lowest,
    measurements: u64,
    /// By flow, the link that held it, and the level at which it stopped.
    stops: Vec<(Option<LinkId>, f64)>,
    turned: Vec<Node>,
}

/// The fair rates, and the tree as it ends.
pub fn fill(nesting: &Nesting) -> (Solution, Rising) {
    let crossings = Crossings::new(&nesting.problem);
    let mut filling = Filling::start(nesting, &crossings);
    while let Some(turn) = filling.rising.next_turn() {
        match filling.next_full.peek() {
            (level, link) if level < turn => filling.examine(link, level, turn),
            _ => filling.rising.turn(),
        }
        filling.follow_turns();
    }
    (filling.solution(&crossings), filling.rising)
}

impl<'a> Filling<'a> {
    fn start(nesting: &'a Nesting, crossings: &Crossings) -> Self {
        let (rising, Problem { capacities, terms, .. }) =
            (Rising::new(&nesting.tree), &nesting.problem);
        let links = capacities.len();
        let mut groups = vec![Group { gearing: 1.0, pace: 1.0, ..Group::default() }];
        for node in nesting.tree.nodes() {
            let parent = &mut groups[rising.parent(node).index()];
            parent.growing.extend((rising.stage(node) == Stage::Growing).then_some(node));
            if rising.is_group(node) {
                let gearing = rising.gearing(node) * MARGIN;
                let group = Group { gearing, pace: parent.pace * gearing, ..Group::default() };
                groups.push(group);
            }
        }
        let list = |link| crossings.on(link).map(|flow| flow as u32).collect();
        Self {
            nesting,
            flows: (0..terms.len()).map(|flow| Flow::of(nesting.node(flow), &rising)).collect(),
            rising,
            groups,
            links: vec![Link::default(); links],
            lists: (0..links).map(list).collect(),
            next_full: Lowest::new(std::iter::repeat_n(0.0, links)),
            measurements: 0,
            stops: vec![(None, 0.0); terms.len()],
            turned: Vec::new(),
        }
    }

    /// The index of the flow that a node is, unless it is a group.
    fn flow(&self, node: Node) -> Option<usize> {
        node.index().checked_sub(self.groups.len())
    }

    /// Rises to `level` and measures a link. Fills it if nothing else happens first, and otherwise
    /// says when to look again. `turn` is the level of the tree's next turn.
    fn examine(&mut self, link: usize, level: f64, turn: f64) {
        self.rising.rise_to(level);
        let true_speed = self.measure(link);
        self.next_full.set(link, f64::INFINITY);
        if self.lists[link].is_empty() {
            return;
        }
        let Link { spare, since: now, speed, .. } = self.links[link];
        let full_at = if spare < FULL / 10.0 { now } else { now + spare / true_speed };
        if full_at > turn.min(self.next_full.peek().0).max(now) {
            return self.next_full.set(link, (now + spare / speed).max(now.next_up()));
        }
        self.rising.rise_to(full_at);
        self.links[link].filled_at = Some(full_at);
        for flow in std::mem::take(&mut self.lists[link]) {
            self.rising.hold(self.nesting.node(flow as usize));
            self.stops[flow as usize].0 = Some(LinkId(link as u32));
        }
    }

    /// Replaces what is known of a link with the truth. Returns how fast its load grows now.
    fn measure(&mut self, link: usize) -> f64 {
        self.measurements += 1;
        let mut list = std::mem::take(&mut self.lists[link]);
        let mut stopped = self.links[link].stopped;
        let (mut load, mut speed, mut true_speed) = (0.0, 0.0, 0.0);
        list.retain(|&flow| {
            let Flow { settled, weight, group, has_stopped } = self.flows[flow as usize];
            if has_stopped {
                stopped += settled;
            } else {
                let (level, true_pace) = self.motion(group);
                load += settled + weight * level;
                speed += weight * self.groups[group.index()].pace;
                true_speed += weight * true_pace;
            }
            !has_stopped
        });
        self.lists[link] = list;
        let spare = real(self.nesting.problem.capacities[link]) - stopped - load;
        let since = self.rising.level(Node::TOP);
        self.links[link] = Link { spare, since, speed, stopped, filled_at: None };
        true_speed
    }

    /// A group's level, and how many times faster it rises than the top level.
    fn motion(&mut self, group: Node) -> (f64, f64) {
        let place = group.index();
        if self.groups[place].measured.0 != self.measurements {
            let pace = match group {
                Node::TOP => 1.0,
                _ => self.rising.gearing(group) * self.motion(self.rising.parent(group)).1,
            };
            self.groups[place].measured = (self.measurements, self.rising.level(group), pace);
        }
        let (_, level, pace) = self.groups[place].measured;
        (level, pace)
    }

    /// Keeps the paces, and the links' speeds, above the truth.
    fn follow_turns(&mut self) {
        let mut turned = std::mem::take(&mut self.turned);
        self.rising.take_turned(&mut turned);
        for &node in &turned {
            let parent = self.rising.parent(node);
            let (is_growing, above) = (self.rising.stage(node) == Stage::Growing, parent.index());
            self.groups[above].growing.extend(is_growing.then_some(node));
            if let Some(flow) = self.flow(node) {
                self.flows[flow] = Flow::of(node, &self.rising);
                self.stops[flow].1 = self.rising.level(Node::TOP);
                self.hasten(flow, self.groups[above].pace);
            } else if is_growing {
                self.groups[node.index()].gearing = self.rising.gearing(node) * MARGIN;
                self.set_pace(node);
            }
            let (needed, allowed) = (self.rising.gearing(parent), self.groups[above].gearing);
            if needed > allowed || (needed > 0.0 && needed * MARGIN.powi(2) < allowed) {
                self.groups[above].gearing = needed * MARGIN;
                self.set_pace(parent);
            }
        }
        self.turned = turned;
    }

    /// Works out the pace of a group and of those in it. A link keeps a speed that has become too
    /// high until it is measured.
    fn set_pace(&mut self, group: Node) {
        let place = group.index();
        let above = self.groups[self.rising.parent(group).index()].pace;
        let pace = above * self.groups[place].gearing;
        let gain = pace - std::mem::replace(&mut self.groups[place].pace, pace);
        let mut growing = std::mem::take(&mut self.groups[place].growing);
        growing.retain(|&node| self.rising.stage(node) == Stage::Growing);
        for &node in &growing {
            match self.flow(node) {
                Some(flow) => self.hasten(flow, gain),
                None => self.set_pace(node),
            }
        }
        self.groups[place].growing = growing;
    }

    /// Tells a flow's links that its pace has risen by `gain`.
    fn hasten(&mut self, flow: usize, gain: f64) {
        let gain = gain * self.flows[flow].weight;
        if gain <= 0.0 {
            return;
        }
        let now = self.rising.level(Node::TOP);
        for id in self.nesting.problem.route(flow) {
            let link = &mut self.links[id.index()];
            link.spare -= link.speed * (now - link.since);
            (link.since, link.speed) = (now, link.speed + gain);
            // A looser bound than need be saves most updates.
            let ahead = link.spare.max(0.0) / link.speed;
            if now + ahead < self.next_full.get(id.index()) {
                self.next_full.set(id.index(), now + ahead * 0.9);
            }
        }
    }

    fn solution(&self, crossings: &Crossings) -> Solution {
        let rate = |flow: usize| self.flows[flow].settled;
        let share = |flow: usize| match self.stops[flow].0 {
            Some(link) => limited(&self.nesting.problem.terms[flow], whole(rate(flow)), link),
            None => Share { rate: whole(rate(flow)), limit: Limit::Peak },
        };
        let link = |(link, &available): (usize, &Rate)| {
            let spare = real(available) - crossings.on(link).map(rate).sum::<f64>();
            // Flows that all stopped elsewhere can still fill a link exactly.
            let tied = || crossings.on(link).map(|flow| self.stops[flow].1).reduce(f64::max);
            let level = self.links[link].filled_at.or_else(|| tied().filter(|_| spare < FULL));
            link_share(available, spare, level)
        };
        Solution {
            flows: (0..self.flows.len()).map(share).collect(),
            links: self.nesting.problem.capacities.iter().enumerate().map(link).collect(),
        }
    }
}
