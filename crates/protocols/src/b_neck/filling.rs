//! The paper's B, for flows with weights and minimums.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};

use tidemark_model::{Level, Rate, Terms};

/// A rate in 2^-32 bit/s, which a level times a weight gives without rounding.
pub(super) type Fine = u128;

pub(super) fn fine(rate: Rate) -> Fine {
    Fine::from(rate.bps()) << 32
}

/// The flow's rate at `level`, before it is rounded down for its source.
pub(super) fn fine_rate_at(terms: &Terms, level: Level) -> Fine {
    let share = fine(terms.base) + Fine::from(level.bits()) * Fine::from(terms.weight.millionths());
    share.min(fine(terms.peak)).max(fine(terms.min))
}

/// The flows that leave their minimums at one level.
#[derive(Clone, Copy, Debug, Default)]
struct Corner {
    /// In millionths.
    weight: u64,
    /// Their minimums, less their bases.
    floor: Rate,
}

/// A set of flows that share some room. Finding their level costs O(log n) for each corner that
/// it has crossed since the last time, and flows without a minimum have no corner.
#[derive(Debug, Default)]
pub(super) struct Filling {
    corners: BTreeMap<Level, Corner>,
    /// Flows with a corner above this are counted at their minimums, and the others by weight.
    boundary: Level,
    fixed: Rate,
    weight: u64,
}

impl Filling {
    pub fn insert(&mut self, terms: &Terms) {
        let (at, own) = corner_of(terms);
        if at > Level::ZERO {
            let corner = self.corners.entry(at).or_default();
            corner.weight += own.weight;
            corner.floor += own.floor;
        }
        self.fixed += terms.min;
        if at <= self.boundary {
            self.release(own);
        }
    }

    /// `terms` must be those that the flow was inserted with.
    pub fn remove(&mut self, terms: &Terms) {
        let (at, own) = corner_of(terms);
        if at <= self.boundary {
            self.hold(own);
        }
        self.fixed -= terms.min;
        if let Some(corner) = self.corners.get_mut(&at) {
            corner.weight -= own.weight;
            corner.floor -= own.floor;
            if corner.weight == 0 {
                self.corners.remove(&at);
            }
        }
    }

    /// The least level at which the flows take all of `room`, whatever their peaks.
    ///
    /// It is exact, and quiescence rests on that: rounding must never let a flow that stops
    /// sharing lower the level, nor one that starts raise it.
    pub fn level(&mut self, room: Fine) -> Level {
        let mut level = self.estimate(room);
        while let Some((&at, &corner)) = self.corners.range(..=self.boundary).next_back()
            && level <= at
        {
            self.hold(corner);
            self.boundary = Level::from_bits(at.bits() - 1);
            level = self.estimate(room);
        }
        while let Some((&at, &corner)) =
            self.corners.range((Excluded(self.boundary), Unbounded)).next()
            && level >= at
        {
            self.release(corner);
            self.boundary = at;
            level = self.estimate(room).max(at);
        }
        level
    }

    fn estimate(&self, room: Fine) -> Level {
        match room.saturating_sub(fine(self.fixed)) {
            0 => Level::ZERO,
            _ if self.weight == 0 => Level::MAX,
            spare => {
                Level::from_bits(spare.div_ceil(self.weight.into()).try_into().unwrap_or(u64::MAX))
            }
        }
    }

    fn hold(&mut self, corner: Corner) {
        self.fixed += corner.floor;
        self.weight -= corner.weight;
    }

    fn release(&mut self, corner: Corner) {
        self.fixed -= corner.floor;
        self.weight += corner.weight;
    }
}

fn corner_of(terms: &Terms) -> (Level, Corner) {
    let floor = terms.min - terms.base;
    let at = if floor == Rate::ZERO { Level::ZERO } else { terms.level_for(terms.min) };
    (at, Corner { weight: terms.weight.millionths(), floor })
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};
    use tidemark_model::{Contract, Policy, Weight};

    use super::*;

    fn taken(flows: &[Terms], level: u64) -> Fine {
        let share = |terms: &Terms| u128::from(terms.weight.millionths()) * u128::from(level);
        flows.iter().map(|terms| fine(terms.min).max(fine(terms.base) + share(terms))).sum()
    }

    #[test]
    fn level_is_the_least_that_fills_the_room() {
        let mut rng = rand_pcg::Pcg64::seed_from_u64(1);
        let (mut filling, mut flows) = (Filling::default(), Vec::new());
        for _ in 0..20_000 {
            if flows.len() > rng.random_range(1..8) {
                filling.remove(&flows.swap_remove(rng.random_range(0..flows.len())));
            } else {
                let weight = [0.3, 1.0, 7.0, 9e4, 1e6][rng.random_range(0..5)];
                let weight = Weight::try_from(weight).unwrap();
                let min = Rate::from_bps(rng.random_range(0..4) * 100);
                let policy = if rng.random_bool(0.8) { Policy::Gmm } else { Policy::MinPlusShare };
                flows.push(Terms::new(Contract { min, peak: None, weight }, policy));
                filling.insert(&flows[flows.len() - 1]);
            }
            let room = rng.random_range(0..30) * 50;
            let level = filling.level(fine(Rate::from_bps(room))).bits();
            assert!(taken(&flows, level) >= u128::from(room) << 32);
            assert!(level == 0 || taken(&flows, level - 1) < u128::from(room) << 32);
        }
    }
}
