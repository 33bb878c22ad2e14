//! Water-filling: Algorithm 2 of Hou, Panwar and Tzeng, with weights, driven by events.
//!
//! One level rises from zero. A flow waits at its minimum until its share reaches it, then grows,
//! and is fixed at its peak or when one of its links fills. Between such events a link's load is
//! linear in the level, so two sums say when it fills, and an event touches only one flow's links.
//!
//! Levels are in bit/s per millionth of weight. Sums of weights and of whole rates are exact; the
//! only rounding is that of `f64` in the rates of fixed flows, far below 1 bit/s.

use std::hint::black_box;

use tidemark_model::{LinkId, Rate, Terms, Weight};
use tidemark_tree::Lowest;

use crate::{Limit, LinkShare, Problem, Share, Solution};

/// A link with less than this many bit/s to spare is full.
pub const FULL: f64 = 0.01;

/// How many flows are brought into the cache at a time.
const BATCH: usize = 64;

const NO_LINK: LinkId = LinkId(u32::MAX);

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
pub struct Crossings {
    starts: Vec<u32>,
    flows: Vec<u32>,
}

impl Crossings {
    pub fn new(problem: &Problem) -> Self {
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

    pub fn on(&self, link: usize) -> impl Iterator<Item = usize> {
        let flows = &self.flows[self.starts[link] as usize..self.starts[link + 1] as usize];
        flows.iter().map(|&flow| flow as usize)
    }
}

struct Filling<'a> {
    problem: &'a Problem,
    links: Vec<Link>,
    stages: Vec<Stage>,
    /// By flow, the link that fixed it, or [`NO_LINK`].
    bottlenecks: Vec<LinkId>,
    /// By link, the level at which it filled.
    levels: Vec<Option<f64>>,
    /// Holds a lower bound on that level for the other links. Fixing a flow only delays its
    /// links, so their entries are corrected when they come up.
    next_full: Lowest,
}

pub fn fill(problem: &Problem) -> Solution {
    let (mut filling, corners) = Filling::start(problem);
    let crossings = Crossings::new(problem);
    let mut batch = Vec::new();
    for corners in corners.chunks(BATCH) {
        filling.keep_unfixed(corners.iter().map(|corner| corner.flow as usize), &mut batch);
        filling.preload(&batch);
        for corner in corners {
            filling.rise_to(corner.level, &crossings, &mut batch);
            filling.turn(corner);
        }
    }
    filling.rise_to(f64::INFINITY, &crossings, &mut batch);
    drop(corners);

    let flows: Vec<Share> = (0..problem.terms.len()).map(|flow| filling.share(flow)).collect();
    let links = (0..filling.links.len()).map(|link| filling.outcome(link, &flows, &crossings));
    Solution { links: links.collect(), flows }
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
        let filling = Self {
            problem,
            bottlenecks: vec![NO_LINK; stages.len()],
            levels: vec![None; links.len()],
            next_full: Lowest::new(links.iter().map(|link| link.fills_at())),
            links,
            stages,
        };
        (filling, corners)
    }

    /// Replaces `batch` with those of `flows` that are not fixed, without a branch to mispredict.
    fn keep_unfixed(&self, flows: impl Iterator<Item = usize>, batch: &mut Vec<usize>) {
        batch.clear();
        batch.extend(flows);
        let mut kept = 0;
        for index in 0..batch.len() {
            batch[kept] = batch[index];
            kept += usize::from(self.stages[batch[index]] != Stage::Fixed);
        }
        batch.truncate(kept);
    }

    /// Reads the flows' data once in loops that do nothing else. The cache misses then overlap,
    /// where the real work would wait for each in turn.
    fn preload(&self, flows: &[usize]) {
        for &flow in flows {
            black_box((self.problem.terms[flow], self.problem.route(flow).len()));
        }
        for &flow in flows {
            let route = self.problem.route(flow);
            black_box((route.first().copied(), route.last().copied()));
        }
    }

    /// Fixes the flows of each link that fills below `ceiling`. `batch` is scratch space.
    fn rise_to(&mut self, ceiling: f64, crossings: &Crossings, batch: &mut Vec<usize>) {
        while let (bound, link) = self.next_full.peek()
            && bound < ceiling
        {
            let level = self.links[link].fills_at();
            if level > bound {
                self.next_full.set(link, level);
                continue;
            }
            // Rounding can take a room of nothing below zero.
            let level = level.max(0.0);
            self.levels[link] = Some(level);
            self.next_full.set(link, f64::INFINITY);
            self.keep_unfixed(crossings.on(link), batch);
            for flows in batch.chunks(BATCH) {
                self.preload(flows);
                for &flow in flows {
                    self.fix(flow, level);
                    self.bottlenecks[flow] = LinkId(link as u32);
                }
            }
        }
    }

    fn turn(&mut self, corner: &Corner) {
        let flow = corner.flow as usize;
        if corner.is_peak {
            self.fix(flow, f64::INFINITY);
        } else if self.stages[flow] == Stage::Waiting {
            self.stages[flow] = Stage::Growing;
            let terms = &self.problem.terms[flow];
            for id in self.problem.route(flow) {
                let link = &mut self.links[id.index()];
                link.room += real(terms.min - terms.base);
                link.weight += weight(terms);
                // A looser bound than need be saves most updates; it is corrected when it comes up.
                let fills_at = link.fills_at();
                if fills_at < self.next_full.get(id.index()) {
                    self.next_full.set(id.index(), fills_at.min(fills_at.midpoint(corner.level)));
                }
            }
        }
    }

    /// Stops `flow` at its rate at `level`, unless it has stopped already.
    fn fix(&mut self, flow: usize, level: f64) {
        if std::mem::replace(&mut self.stages[flow], Stage::Fixed) == Stage::Growing {
            let terms = &self.problem.terms[flow];
            let gained = rate_at(terms, level) - real(terms.base);
            for link in self.problem.route(flow) {
                self.links[link.index()].room -= gained;
                self.links[link.index()].weight -= weight(terms);
            }
        }
    }

    fn share(&self, flow: usize) -> Share {
        let (terms, link) = (&self.problem.terms[flow], self.bottlenecks[flow]);
        let Some(&Some(level)) = self.levels.get(link.index()) else {
            return Share { rate: terms.peak, limit: Limit::Peak };
        };
        limited(terms, whole(rate_at(terms, level)), link)
    }

    fn outcome(&self, link: usize, shares: &[Share], crossings: &Crossings) -> LinkShare {
        let (available, spare) = (self.problem.capacities[link], self.links[link].room);
        // Flows that were all fixed elsewhere can still fill a link exactly.
        let tied_level = || {
            let level_of = |flow: usize| {
                let (terms, rate) = (&self.problem.terms[flow], shares[flow].rate);
                if rate > terms.min { level_for(terms, rate) } else { 0.0 }
            };
            crossings.on(link).map(level_of).reduce(f64::max)
        };
        let level = self.levels[link].or_else(|| if spare < FULL { tied_level() } else { None });
        link_share(available, spare, level)
    }
}

/// The share of a flow that had `rate` when `link` filled.
pub fn limited(terms: &Terms, rate: Rate, link: LinkId) -> Share {
    let limit = if rate == terms.peak && rate < Rate::MAX {
        Limit::Peak
    } else if rate == terms.min && rate > Rate::ZERO {
        Limit::Min(link)
    } else {
        Limit::Link(link)
    };
    Share { rate, limit }
}

pub fn link_share(available: Rate, spare: f64, level: Option<f64>) -> LinkShare {
    LinkShare {
        available,
        load: whole(real(available) - spare),
        level: level.map(|level| whole(level * Weight::ONE.millionths() as f64)),
    }
}

fn rate_at(terms: &Terms, level: f64) -> f64 {
    (real(terms.base) + level * weight(terms) as f64).min(real(terms.peak)).max(real(terms.min))
}

fn level_for(terms: &Terms, rate: Rate) -> f64 {
    real(rate.saturating_sub(terms.base)) / weight(terms) as f64
}

fn weight(terms: &Terms) -> i64 {
    terms.weight.millionths() as i64
}

pub fn real(rate: Rate) -> f64 {
    // The signed conversion is one instruction.
    rate.bps() as i64 as f64
}

pub fn whole(bps: f64) -> Rate {
    Rate::from_bps((bps + 0.5) as u64)
}
