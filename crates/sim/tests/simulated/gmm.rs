use tidemark_model::{Change, LinkId, Step};
use tidemark_sim::Fault;
use tidemark_sim::generate::{Recipe, Shape};
use tidemark_solver::solve;

use crate::*;

#[test]
fn gmm_is_exact_on_random_networks() {
    assert_passes(Sweep::exact(protocol("gmm")), 400);
}

#[test]
fn gmm_is_exact_with_a_tenth_of_all_control_messages_lost() {
    assert_passes(Sweep::exact(protocol("gmm")).losing(0.1), 100);
}

#[test]
fn gmm_is_exact_without_notices_and_with_a_slow_jittery_controller() {
    for seed in 0..100 {
        let mut scenario = Sweep::exact(protocol("gmm")).scenario(seed);
        scenario.tuning.eager = Some(seed % 2 == 0);
        let options = Options { seed, controller_jitter: ms(20), ..Options::default() };
        assert_converges_within(ms(2000), &run_with(&scenario, &options).1);
    }
}

/// The paper's Corollary 2. It does not say which link has a flow when several tie for it.
#[test]
fn a_flow_ends_marked_wherever_the_link_would_give_it_more() {
    let random = (0..100).map(|seed| Sweep::exact(protocol("gmm")).scenario(seed));
    for scenario in PAPER_NETWORKS.map(|name| bundled(name, "gmm")).into_iter().chain(random) {
        let (outcome, _) = run(&scenario);
        let network = scenario.network_at(scenario.duration).unwrap();
        let fair = solve(&network, scenario.duration);
        let hops: usize = network.flows().map(|flow| flow.route.links.len()).sum();
        assert_eq!(outcome.marks.len(), hops);
        for &(link, flow, is_marked) in &outcome.marks {
            let flow = network.flow(&outcome.trace.flows[flow].name).unwrap();
            let share = fair.flow(flow.name()).unwrap();
            let has_room = fair.link(link).load + Rate::from_bps(100) < network.capacity(link);
            let offer = fair
                .link(link)
                .level
                .map(|level| flow.terms.base + level.scaled(flow.terms.weight.into()));
            if share.limit.bottleneck() == Some(link) && is_marked {
                let ties = flow.route.links.iter().filter(|&&other| {
                    let levels = fair.link(other).level.zip(fair.link(link).level);
                    levels.is_some_and(|(a, b)| a.bps().abs_diff(b.bps()) < 100)
                });
                assert!(ties.count() > 1, "{share:?} is marked at its bottleneck");
            } else if has_room || offer.is_some_and(|offer| offer > share.rate.scaled(1.001)) {
                assert!(is_marked, "{share:?} is not marked at {link:?}");
            }
        }
    }
}

#[test]
fn once_stable_no_switch_reports_and_rm_packets_take_under_3_percent() {
    for name in PAPER_NETWORKS {
        let (outcome, _) = run(&bundled(name, "gmm"));
        assert!(outcome.last_unasked_report.unwrap() < ms(120), "{name}");
        let longer = run(&lasting(bundled(name, "gmm"), 3)).0;
        assert_eq!((longer.reports, longer.commands), (outcome.reports, outcome.commands));
        let bits = (longer.trace.control_packets - outcome.trace.control_packets) * 110 * 8;
        assert!(bits as f64 / 2.0 < 0.03 * 10e6 * outcome.trace.links.len() as f64);
    }
}

#[test]
fn a_new_controller_takes_over_without_moving_a_rate() {
    for name in PAPER_NETWORKS {
        let more = "[[event]]\nat = '800ms'\nflow = 's1'\npeak = '4.1Mbps'\nmin = '4.1Mbps'";
        let scenario = bundled_with(name, "gmm", if name == "three-node" { more } else { "" });
        let faults = &[(ms(500), Fault::RestartController)];
        let (outcome, verdict) = run_with(&scenario, &Options { faults, ..Options::default() });
        for (at, _) in outcome.trace.flows.iter().flat_map(|flow| &flow.allowed) {
            assert!(!(ms(500)..ms(800)).contains(at), "{name}");
        }
        assert_converges_within(ms(60), &verdict);
    }
}

#[test]
fn a_controller_may_restart_at_any_moment_and_lose_messages() {
    for seed in 0..100 {
        let scenario =
            Sweep::exact(protocol("gmm")).losing(0.05 * (seed % 2) as f64).scenario(seed);
        let last_change = scenario.last_change();
        let faults = &[last_change / 2, last_change + ms(seed % 10)]
            .map(|at| (at, Fault::RestartController));
        let options = Options { seed, faults, ..Options::default() };
        assert_converges_within(ms(2000), &run_with(&scenario, &options).1);
    }
}

#[test]
fn a_silent_sources_share_is_reclaimed_until_it_is_back() {
    for (protocol, tolerance) in [("gmm", 1e-4), ("stochastic", 0.05), ("aggregate", 0.01)] {
        let faults = &[(ms(1000), Fault::Silence { flow: "a3".into(), lasting: ms(9000) })];
        let scenario = lasting(bundled("new-session", protocol), 16);
        let (outcome, verdict) = run_with(&scenario, &Options { faults, ..Options::default() });
        assert_near(mbps_at(&outcome, "a4", ms(9900)), 4.0, tolerance);
        assert_stays(&outcome, &verdict);
    }
}

#[test]
fn minimums_shrink_when_a_link_falls_below_them_and_grow_back() {
    for protocol in ["gmm", "stochastic", "aggregate"] {
        let mut scenario = lasting(bundled("peer-to-peer", protocol), 8);
        scenario.steps.extend([(1000, 2_750_000), (3000, 10_000_000)].map(|(at, bps)| Step {
            at: ms(at),
            change: Change::Capacity { link: LinkId(0), capacity: Rate::from_bps(bps) },
        }));
        let (outcome, verdict) = run(&scenario);
        assert_near(mbps_at(&outcome, "s1", ms(2900)), 2.0, 1e-4);
        assert_stays(&outcome, &verdict);
    }
}

#[test]
fn held_increases_lose_no_packet_with_one_round_trip_of_buffer() {
    for (name, round_trip) in PAPER_NETWORKS.into_iter().zip([10, 20, 30, 40]) {
        let mut scenario = bundled(name, "gmm");
        (scenario.tuning.buffer, scenario.tuning.hold_increases) = (Some(ms(round_trip)), true);
        let (outcome, verdict) = run(&scenario);
        assert_eq!(dropped(&outcome), 0, "{name}");
        for flow in &verdict.flows {
            assert_near(flow.delivered.unwrap().bps() as f64, flow.fair.bps() as f64, 0.1);
        }
    }
}

#[test]
fn a_crowd_on_a_budget_converges_without_waiting_for_timers() {
    let recipe = Recipe { contracts: true, ..Recipe::new(Shape::FatTree { k: 4 }, 120) };
    let mut scenario = recipe.scenario().unwrap();
    scenario.duration = ms(500);
    (scenario.tuning.rm_interval, scenario.tuning.data_packets) = (Some(ms(5000)), Some(false));
    let options = Options { control_share: Some(0.025), ..Options::default() };
    assert_converges_within(ms(100), &run_with(&scenario, &options).1);
}
