//! Water-filling: Algorithm 2 of Hou, Panwar and Tzeng, with weights, driven by events.
//!
//! One level rises from zero. A flow waits at its minimum until its share reaches it, then grows,
//! and is fixed at its peak or when one of its links fills. Between such events a link's load is
//! linear in the level, so two sums say when it fills, and an event touches only one flow's links.
//!
//! Levels are in bit/s per millionth of weight. Sums of weights and of whole rates are exact; the
//! only rounding is that of `f64` in the rates of fixed flows, far below 1 bit/s.

use tidemark_model::{LinkId, Rate, Terms, Weight};

use crate::lowest::Lowest;
use crate::{Limit, LinkShare, Problem, Share, Solution};

/// A link with less than this many bit/s to spare is full.
const FULL: f64 = 0.01;

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Waiting,
    Growing,
    Fixed,
}

#[derive(Clone, Copy)]
struct Link {
    /// The capacity, less what does not depend on the level.
    room: f64,
    /// The weight of the growing flows, in millionths.
    weight: i64,
}

impl Link {
    fn fills_at(self) -> f64 {
        if self.weight > 0 { self.room / self.weight as f64 } else { f64::INFINITY }
    }
}

/// The level at which a flow leaves its minimum or reaches its peak.
struct Corner {
    level: f64,
    flow: u32,
    is_peak: bool,
}

/// The flows on each link.
struct Crossings {
    starts: Vec<u32>,
    flows: Vec<u32>,
}

impl Crossings {
    fn new(problem: &Problem) -> Self {
        let mut starts = vec![0_u32; problem.capacities.len() + 1];
        for link in &problem.hops {
            starts[link.index()] += 1;
        }
        let mut total = 0;
        for start in &mut starts {
            total += *start;
            *start = total;
        }
        let mut flows = vec![0; problem.hops.len()];
        for flow in (0..problem.terms.len()).rev() {
            for link in problem.route(flow) {
                starts[link.index()] -= 1;
                flows[starts[link.index()] as usize] = flow as u32;
            }
        }
        Self { starts, flows }
    }

    fn on(&self, link: usize) -> impl Iterator<Item = usize> {
        let flows = &self.flows[self.starts[link] as usize..self.starts[link + 1] as usize];
        flows.iter().map(|&flow| flow as usize)
    }
}

struct Filling<'a> {
    problem: &'a Problem,
    links: Vec<Link>,
    stages: Vec<Stage>,
    shares: Vec<Share>,
}

pub fn fill(problem: &Problem) -> Solution {
    let (mut filling, corners) = Filling::start(problem);
    let crossings = Crossings::new(problem);
    // Holds a lower bound for each link. Fixing a flow only delays its links, so their entries
    // are corrected when they come up.
    let mut next_full = Lowest::new(filling.links.iter().map(|link| link.fills_at()));
    let mut levels = vec![None; filling.links.len()];
    let mut corners = corners.iter().peekable();
    let mut level = 0.0_f64;
    loop {
        let (bound, link) = next_full.peek();
        if let Some(corner) = corners.next_if(|corner| corner.level <= bound) {
            level = corner.level;
            filling.turn(corner, &mut next_full);
        } else if bound == f64::INFINITY {
            break;
        } else if filling.links[link].fills_at() > bound {
            next_full.set(link, filling.links[link].fills_at());
        } else {
            level = level.max(bound);
            levels[link] = Some(level);
            for flow in crossings.on(link) {
                filling.fix(flow, level, Some(LinkId(link as u32)));
            }
            next_full.set(link, f64::INFINITY);
        }
    }
    let links = levels.into_iter().enumerate();
    let links = links.map(|(link, level)| filling.outcome(link, level, &crossings)).collect();
    Solution { flows: filling.shares, links }
}

impl<'a> Filling<'a> {
    /// Everything at level zero, and the corners ahead in order.
    fn start(problem: &'a Problem) -> (Self, Vec<Corner>) {
        let empty = |&capacity| Link { room: real(capacity), weight: 0 };
        let mut links: Vec<Link> = problem.capacities.iter().map(empty).collect();
        let mut stages = Vec::with_capacity(problem.terms.len());
        let mut corners = Vec::new();
        for (flow, terms) in problem.terms.iter().enumerate() {
            let waits = terms.min > terms.base;
            let mut corner = |rate, is_peak| {
                corners.push(Corner { level: level_for(terms, rate), flow: flow as u32, is_peak });
            };
            if waits {
                corner(terms.min, false);
            }
            if terms.peak < Rate::MAX {
                corner(terms.peak, true);
            }
            stages.push(if waits { Stage::Waiting } else { Stage::Growing });
            let growing = if waits { 0 } else { weight(terms) };
            for link in problem.route(flow) {
                links[link.index()].room -= real(terms.min);
                links[link.index()].weight += growing;
            }
        }
        // No level is negative, so the bits sort as the numbers do.
        corners.sort_unstable_by_key(|corner| corner.level.to_bits());
        let shares = vec![Share { rate: Rate::MAX, limit: Limit::Peak }; stages.len()];
        (Self { problem, links, stages, shares }, corners)
    }

    fn turn(&mut self, corner: &Corner, next_full: &mut Lowest) {
        let flow = corner.flow as usize;
        if corner.is_peak {
            self.fix(flow, f64::INFINITY, None);
        } else if self.stages[flow] == Stage::Waiting {
            self.stages[flow] = Stage::Growing;
            let terms = &self.problem.terms[flow];
            for id in self.problem.route(flow) {
                let link = &mut self.links[id.index()];
                link.room += real(terms.min - terms.base);
                link.weight += weight(terms);
                if link.fills_at() < next_full.get(id.index()) {
                    next_full.set(id.index(), link.fills_at());
                }
            }
        }
    }

    /// Gives `flow` its rate at `level` for good, unless it has a rate already.
    fn fix(&mut self, flow: usize, level: f64, bottleneck: Option<LinkId>) {
        let stage = std::mem::replace(&mut self.stages[flow], Stage::Fixed);
        if stage == Stage::Fixed {
            return;
        }
        let terms = &self.problem.terms[flow];
        let mut rate = terms.min;
        if stage == Stage::Growing {
            let share = real(terms.base) + level * weight(terms) as f64;
            let exact = share.min(real(terms.peak)).max(real(terms.min));
            for link in self.problem.route(flow) {
                self.links[link.index()].room -= exact - real(terms.base);
                self.links[link.index()].weight -= weight(terms);
            }
            rate = whole(exact);
        }
        let limit = match bottleneck {
            Some(_) if rate == terms.peak && rate < Rate::MAX => Limit::Peak,
            Some(link) if rate == terms.min && rate > Rate::ZERO => Limit::Min(link),
            Some(link) => Limit::Link(link),
            None => Limit::Peak,
        };
        self.shares[flow] = Share { rate, limit };
    }

    fn outcome(&self, link: usize, level: Option<f64>, crossings: &Crossings) -> LinkShare {
        let (available, spare) = (self.problem.capacities[link], self.links[link].room);
        // Flows that were all fixed elsewhere can still fill a link exactly.
        let tied_level = || {
            let level_of = |flow: usize| {
                let (terms, rate) = (&self.problem.terms[flow], self.shares[flow].rate);
                if rate > terms.min { level_for(terms, rate) } else { 0.0 }
            };
            crossings.on(link).map(level_of).reduce(f64::max)
        };
        let level = level.or_else(|| if spare < FULL { tied_level() } else { None });
        LinkShare {
            available,
            load: whole(real(available) - spare),
            level: level.map(|level| whole(level * Weight::ONE.millionths() as f64)),
        }
    }
}

fn level_for(terms: &Terms, rate: Rate) -> f64 {
    real(rate.saturating_sub(terms.base)) / weight(terms) as f64
}

fn weight(terms: &Terms) -> i64 {
    terms.weight.millionths() as i64
}

fn real(rate: Rate) -> f64 {
    rate.bps() as f64
}

fn whole(bps: f64) -> Rate {
    Rate::from_bps((bps + 0.5) as u64)
}
