//! `stochastic` and `aggregate`.

use tidemark_sim::Fault;

use crate::*;

const BOTH: [&str; 2] = ["stochastic", "aggregate"];

#[test]
fn stochastic_converges_on_random_networks_even_with_loss() {
    let sweep = Sweep { settle: ms(5000), ..Sweep::approximate(protocol("stochastic")) };
    assert_passes(sweep, 60);
    assert_passes(sweep.losing(0.05), 20);
}

#[test]
fn aggregate_converges_on_random_networks_even_with_loss() {
    let sweep = Sweep { settle: ms(10_000), ..Sweep::approximate(protocol("aggregate")) };
    assert_passes(sweep, 12);
    assert_passes(sweep.losing(0.05), 3);
}

#[test]
fn both_converge_on_slow_links_with_a_controller_that_jitters() {
    for protocol in BOTH {
        for (name, seed) in ["three-node", "weights", "new-session"].into_iter().zip(0..) {
            let options = Options { seed, controller_jitter: ms(5), ..Options::default() };
            let (_, verdict) = run_with(&lasting(bundled(name, protocol), 12), &options);
            assert_converges_within(ms(6000), &verdict);
        }
    }
}

#[test]
fn both_carry_on_from_the_switch_after_a_restart() {
    for protocol in BOTH {
        let faults = &[(ms(6000), Fault::RestartController)];
        let more = "[[event]]\nat = '7s'\nflow = 's3'\npeak = '4Mbps'";
        let scenario = lasting(bundled_with("three-node", protocol, more), 14);
        let (outcome, verdict) = run_with(&scenario, &Options { faults, ..Options::default() });
        for time in (6000..7000).step_by(10) {
            assert_near(mbps_at(&outcome, "s1", ms(time)), 4.25, verdict.tolerance);
        }
        assert_stays(&outcome, &verdict);
    }
}

/// Only the first link is told of the change, and the second's gain has shrunk for a minute.
#[test]
fn stochastic_follows_a_late_change_on_another_link() {
    let more = "[[event]]\nat = '60s'\nlink = ['sw1', 'sw2']\ncapacity = '6Mbps'\n\
                [tuning]\ndata_packets = false\n\
                [[background]]\nname = 'noise'\npath = ['sw2', 'sw3']\n\
                rate = '200kbps'\nnoise = '200kbps'\nstep = '10ms'";
    let (_, verdict) = run(&lasting(bundled_with("three-node", "stochastic", more), 70));
    assert_converges_within(ms(2500), &verdict);
}

#[test]
fn stochastic_resets_its_gain_when_the_mean_capacity_changes() {
    let more = "[tuning]\ndata_packets = false\n\
                [[background]]\nname = 'noise'\npath = ['sw1', 'sw2']\n\
                rate = '100kbps'\nnoise = '100kbps'\nstep = '10ms'\n\
                [[background]]\nname = 'video'\npath = ['sw1', 'sw2']\nrate = '1.5Mbps'\nstart = '60s'";
    let (_, verdict) = run(&lasting(bundled_with("peer-to-peer", "stochastic", more), 70));
    assert_converges_within(ms(600), &verdict);
}

/// Ten round trips on these links carry too few frames to tell a rate to within 1%.
#[test]
fn aggregate_as_printed_cannot_settle_on_a_slow_link() {
    let mut scenario = lasting(bundled("three-node", "aggregate"), 6);
    scenario.tuning.update_interval = Some(ms(100));
    let (_, verdict) = run(&scenario);
    assert!(verdict.convergence.is_none_or(|time| time > ms(5000)), "{verdict:#?}");
}

#[test]
fn damping_shortens_aggregates_steps() {
    let first_step = |damping| {
        let mut scenario = bundled("new-session", "aggregate");
        scenario.tuning.damping = Some(damping);
        let level = &run(&scenario).0.trace.links[0].level;
        (level[1].1.bits() - level[0].1.bits()) as f64
    };
    assert_near(first_step(0.8), 0.2 * first_step(0.0), 1e-6);
}

#[test]
fn aggregate_holds_still_when_hosts_stall() {
    let stall = |n: u64| {
        let silence = move |flow| Fault::Silence { flow: format!("s{flow}"), lasting: ms(60) };
        (1..=4).map(move |flow| (ms(5000 + 1310 * n), silence(flow)))
    };
    let faults: &Vec<_> = &(0..10).flat_map(stall).collect();
    let scenario = lasting(bundled("three-node", "aggregate"), 20);
    let (_, verdict) = run_with(&scenario, &Options { faults, ..Options::default() });
    assert_converges_within(ms(5000), &verdict);
}
