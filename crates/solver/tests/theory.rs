//! The solver against the theory of Hou, Panwar and Tzeng, on random networks.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tidemark_model::{Contract, LinkId, Policy, Rate, Terms};
use tidemark_solver::{Limit, Problem, Solution};

#[derive(Clone, Debug)]
struct Case {
    capacities: Vec<Rate>,
    flows: Vec<(Terms, Vec<LinkId>)>,
}

impl Case {
    fn solve(&self) -> Solution {
        let mut problem = Problem::new(self.capacities.clone());
        for (terms, links) in &self.flows {
            problem.add_flow(*terms, links);
        }
        problem.solve()
    }

    fn on(&self, link: usize) -> impl Iterator<Item = usize> {
        (0..self.flows.len()).filter(move |&flow| self.flows[flow].1.contains(&LinkId(link as u32)))
    }
}

fn real(rate: Rate) -> f64 {
    rate.bps() as f64
}

/// The level that `rate` stands for. Without weights and under `gmm` it is the rate itself, as in
/// the paper.
fn level(terms: &Terms, rate: f64) -> f64 {
    (rate - real(terms.base)) / f64::from(terms.weight)
}

/// Small multiples of one unit, so that ties are common.
fn cases() -> impl Strategy<Value = Case> {
    let weight = prop::sample::select(vec![1.0, 1.0, 1.0, 2.0, 0.3, 7.5, 0.001, 1000.0]);
    let flow = (1..64_u32, 0..8_u64, prop::option::of(0..12_u64), weight);
    let unit = prop::sample::select(vec![1_000, 1_000_003, 5_000_000_000]);
    let spare = prop::collection::vec(0..30_u64, 6);
    (prop::collection::vec(flow, 1..14), spare, unit, any::<bool>()).prop_map(
        |(flows, spare, unit, gmm)| {
            let rate = |units: u64| Rate::from_bps(units * unit);
            let mut capacities: Vec<Rate> = spare.into_iter().map(rate).collect();
            let flow = |(mask, min, above, weight): (u32, u64, Option<u64>, f64)| {
                let min = min.saturating_sub(3);
                let peak = above.map(|above| rate((min + above).max(1)));
                let contract =
                    Contract { min: rate(min), peak, weight: weight.try_into().unwrap() };
                let links: Vec<_> = (0..6).filter(|bit| mask >> bit & 1 == 1).map(LinkId).collect();
                links.iter().for_each(|link| capacities[link.index()] += contract.min);
                (Terms::new(contract, if gmm { Policy::Gmm } else { Policy::MinPlusShare }), links)
            };
            let flows = flows.into_iter().map(flow).collect();
            Case { capacities, flows }
        },
    )
}

/// Algorithm 2, step by step: raise the lowest flows until they meet the next lowest, one reaches
/// its peak, or a link fills.
fn algorithm_2(case: &Case) -> Vec<f64> {
    let terms = |flow: usize| &case.flows[flow].0;
    let weight = |flow: usize| f64::from(terms(flow).weight);
    let mut rates: Vec<f64> = case.flows.iter().map(|(terms, _)| real(terms.min)).collect();
    let mut levels: Vec<f64> = (0..rates.len()).map(|f| level(terms(f), rates[f])).collect();
    let mut open: Vec<usize> = (0..rates.len()).collect();
    while let Some(floor) = open.iter().map(|&flow| levels[flow]).reduce(f64::min) {
        let (lowest, others): (Vec<usize>, Vec<_>) =
            open.iter().partition(|&&f| levels[f] == floor);
        let fills_at = |link: usize| {
            let spare = real(case.capacities[link]) - case.on(link).map(|f| rates[f]).sum::<f64>();
            let rising: f64 = case.on(link).filter(|f| lowest.contains(f)).map(weight).sum();
            if rising > 0.0 { floor + spare.max(0.0) / rising } else { f64::INFINITY }
        };
        let fills: Vec<f64> = (0..case.capacities.len()).map(fills_at).collect();
        let peaks_at = |flow: usize| level(terms(flow), real(terms(flow).peak));
        let stops = others.iter().map(|&f| levels[f]).chain(lowest.iter().map(|&f| peaks_at(f)));
        let next = stops.chain(fills.iter().copied()).fold(f64::INFINITY, f64::min);
        for &flow in &lowest {
            (levels[flow], rates[flow]) = (next, real(terms(flow).base) + weight(flow) * next);
        }
        open.retain(|&flow| {
            let is_blocked = case.flows[flow].1.iter().any(|link| fills[link.index()] == next);
            !is_blocked && levels[flow] < peaks_at(flow)
        });
    }
    rates
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 3000,
        rng_seed: RngSeed::Fixed(1),
        ..ProptestConfig::default()
    })]

    #[test]
    fn rates_are_those_of_a_plain_algorithm_2(case in cases()) {
        for (share, plain) in case.solve().flows.iter().zip(algorithm_2(&case)) {
            prop_assert!((real(share.rate) - plain).abs() < 0.51, "{share:?} against {plain}");
        }
    }

    /// Theorem 1, to within the rounding of each rate.
    #[test]
    fn every_flow_is_at_its_peak_or_has_a_bottleneck_link(case in cases()) {
        let solution = case.solve();
        let rate = |flow: usize| real(solution.flows[flow].rate);
        let rounding = case.flows.len() as f64;
        for (link, share) in solution.links.iter().enumerate() {
            prop_assert!(share.load <= case.capacities[link]);
            prop_assert!((case.on(link).map(rate).sum::<f64>() - real(share.load)).abs() <= rounding);
        }
        for (flow, (terms, links)) in case.flows.iter().enumerate() {
            let share = solution.flows[flow];
            prop_assert!(terms.min <= share.rate && share.rate <= terms.peak);
            let Some(link) = share.limit.bottleneck() else {
                prop_assert_eq!((share.limit, share.rate), (Limit::Peak, terms.peak));
                continue;
            };
            prop_assert!(links.contains(&link));
            prop_assert!(share.limit != Limit::Min(link) || share.rate == terms.min);
            let full = solution.links[link.index()];
            prop_assert!(full.load == full.available && full.level.is_some());
            for other in case.on(link.index()) {
                let theirs = &case.flows[other].0;
                let is_below = level(theirs, rate(other) - 1.0) <= level(terms, rate(flow) + 1.0);
                prop_assert!(is_below || solution.flows[other].rate == theirs.min);
            }
        }
    }
}
