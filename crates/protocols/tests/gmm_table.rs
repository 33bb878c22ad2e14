//! gmm's O(log n) table against the plain one, and against what a marking must satisfy.

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;
use tidemark_model::{Contract, Level, Policy, Rate, Terms, Weight};
use tidemark_protocols::Slot;
use tidemark_protocols::gmm::{LinkTable, Marking, PlainTable};

/// Half are round, so that flows tie.
fn rate(rng: &mut Pcg64Mcg, most: u64) -> Rate {
    let bps = rng.random_range(0..=most);
    Rate::from_bps(if rng.random() { bps } else { bps - bps % (most / 8 + 1) })
}

fn terms(rng: &mut Pcg64Mcg, most: u64, policy: Policy) -> Terms {
    let weight = [0.001, 0.5, 1.0, 1.0, 1.0, 3.0, 1e6][rng.random_range(0..7)];
    let min = if rng.random() { rate(rng, most) } else { Rate::ZERO };
    Terms::new(Contract { min, peak: None, weight: Weight::try_from(weight).unwrap() }, policy)
}

#[test]
fn the_fast_table_gives_the_plain_ones_level_and_marks() {
    for seed in 0..120 {
        let rng = &mut Pcg64Mcg::seed_from_u64(seed);
        let flows = rng.random_range(1..=24);
        let scale = [1000, 10_000_000, Rate::MAX.bps()][seed as usize % 3];
        let most = 2 * scale / (flows as u64 + 1);
        let policy = if rng.random() { Policy::Gmm } else { Policy::MinPlusShare };
        let mut all: Vec<_> = (0..flows).map(|_| terms(rng, most, policy)).collect();
        let mut capacity = Rate::from_bps(scale);
        let (mut fast, mut plain) = (LinkTable::new(capacity), PlainTable::new(capacity));
        for _ in 0..300 {
            let index = rng.random_range(0..flows);
            let slot = Slot(index as u32);
            match rng.random_range(0..12) {
                0 => {
                    capacity = rate(rng, scale).max(Rate::from_bps(1));
                    fast.set_capacity(capacity);
                    plain.set_capacity(capacity);
                }
                kind @ (1 | 2) => {
                    all[index] = terms(rng, most, policy);
                    let marking = if kind == 1 { Marking::Absent } else { Marking::Unmarked };
                    fast.set(slot, all[index], marking);
                    plain.set(slot, all[index], marking);
                }
                _ => {
                    let rate = all[index].clamp(rate(rng, most));
                    fast.record(slot, all[index], rate);
                    plain.record(slot, all[index], rate);
                }
            }
            let (mut fast_unmarked, mut plain_unmarked) = (Vec::new(), Vec::new());
            fast.table_update(|slot| fast_unmarked.push(slot));
            plain.table_update(|slot| plain_unmarked.push(slot));
            assert_eq!(fast_unmarked, plain_unmarked, "seed {seed}");
            assert_eq!(fast.advertised_rate(), plain.advertised_rate(), "seed {seed}");
            assert!(
                (0..flows as u32).map(Slot).all(|slot| fast.marking(slot) == plain.marking(slot))
            );
            assert_consistent(&fast, &all, capacity);
        }
    }
}

/// Marked flows are below their shares, and the others fill what those leave.
fn assert_consistent(table: &LinkTable, all: &[Terms], capacity: Rate) {
    let level = table.advertised_rate();
    let (mut load, mut lower_load, mut unmarked) = (Rate::ZERO, Rate::ZERO, 0);
    for (terms, slot) in all.iter().zip(0..) {
        match table.marking(Slot(slot)) {
            Marking::Absent => {}
            Marking::Marked(rate) => {
                assert!(rate < terms.share(level));
                (load, lower_load) = (load + rate, lower_load + rate);
            }
            Marking::Unmarked => {
                load += terms.rate_at(level);
                lower_load += terms.rate_at(Level::from_bits(level.bits().saturating_sub(1)));
                unmarked += 1;
            }
        }
    }
    if unmarked > 0 {
        assert!(load + Rate::from_bps(unmarked) >= capacity, "{load} does not fill {capacity}");
        assert!(level == Level::ZERO || lower_load <= capacity, "{lower_load} is over {capacity}");
    }
}
