//! Groups and lending under `gmm`, in the simulator.

use std::time::Duration;

use tidemark_conformance::{assert_converges, bundled, crowded, parse, protocol};
use tidemark_model::{Scenario, Trace};
use tidemark_protocols::PROTOCOLS;
use tidemark_sim::sweep::{Sweep, Tenancy};
use tidemark_sim::{Fault, Options};

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

fn with_groups() -> impl Iterator<Item = Scenario> {
    let all = tidemark_topologies::BUNDLED.iter().map(|(name, _)| bundled(name, "gmm"));
    all.filter(Scenario::has_groups).map(|mut scenario| {
        scenario.tuning.data_packets = Some(false);
        scenario
    })
}

/// The allowed rates just before `time`, in Mbit/s, to the nearest kbit/s.
fn rates_before(trace: &Trace, time: Duration) -> Vec<f64> {
    let last =
        |allowed: &[(Duration, _)]| allowed.iter().rfind(|(at, _)| *at < time).map(|it| it.1);
    let rates = trace.flows.iter().map(|flow| last(&flow.allowed).unwrap_or_default());
    rates.map(|rate: tidemark_model::Rate| (rate.bps() as f64 / 1e3).round() / 1e3).collect()
}

#[test]
fn the_bundled_scenarios_converge_and_then_switches_report_nothing() {
    assert_eq!(with_groups().count(), 7);
    for scenario in with_groups() {
        let outcome = assert_converges(&scenario, &Options::default());
        assert!(outcome.last_unasked_report < Some(ms(200)), "{}", scenario.to_toml());
    }
}

#[test]
fn random_networks_converge_with_and_without_loss() {
    let sweep = Sweep { tenancy: Tenancy::Groups, ..Sweep::exact(protocol("gmm")) };
    assert_eq!(sweep.run(0..150).failures, []);
    // In these, tied links hold a member whose sibling waits, or members pass each other on a link.
    for seed in [2881, 3448, 3465, 8540, 8829, 9305] {
        sweep.run_one(seed).unwrap();
    }
    assert_eq!(sweep.losing(0.05).run(0..30).failures, []);
    assert_eq!(crowded::sweep_with_groups(0..10, 0.0).failures, []);
}

#[test]
fn a_new_controller_moves_no_rate() {
    let faults = [(ms(1000), Fault::RestartController)];
    for scenario in with_groups() {
        let options = Options { faults: &faults, controller_jitter: ms(3), ..Options::default() };
        let trace = assert_converges(&scenario, &options).trace;
        for time in (1000..2000).map(ms) {
            assert_eq!(rates_before(&trace, time), rates_before(&trace, ms(1000)), "at {time:?}");
        }
    }
}

#[test]
fn what_an_idle_or_silent_member_leaves_of_a_peak_goes_to_its_siblings_on_other_links() {
    let scenario = parse(
        "duration = '6s'
        defaults = { capacity = '10Mbps', delay = '2ms' }
        link = [{ between = ['a', 'b'] }, { between = ['c', 'd'] }, { between = ['e', 'f'] }]
        group = [{ name = 'tenant', peak = '6Mbps' }]
        flow = [
            { name = 'one', path = ['a', 'b'], group = 'tenant' },
            { name = 'two', path = ['c', 'd'], group = 'tenant' },
            { name = 'three', path = ['e', 'f'], group = 'tenant' },
        ]
        event = [{ at = '500ms', flow = 'one', demand = '0bps' }]",
        "gmm",
    );
    let faults = [(ms(1000), Fault::Silence { flow: "two".into(), lasting: ms(3000) })];
    let trace =
        assert_converges(&scenario, &Options { faults: &faults, ..Options::default() }).trace;
    assert_eq!(rates_before(&trace, ms(500)), [2.0, 2.0, 2.0]);
    assert_eq!(rates_before(&trace, ms(520)), [0.0, 3.0, 3.0]);
    assert_eq!(rates_before(&trace, ms(4000))[2], 6.0);
}

#[test]
fn an_idle_minimum_is_lent_and_its_owner_has_it_back_within_two_round_trips() {
    for (policy, member, after) in [
        ("gmm", "none", [5.0, 15.0]),
        ("gmm", "red", [5.0, 15.0]),
        ("min-plus-share", "red", [2.5, 17.5]),
    ] {
        let text = format!(
            "policy = '{policy}'
            defaults = {{ capacity = '20Mbps', delay = '10ms' }}
            link = [{{ between = ['a', 'b'] }}, {{ between = ['b', 'c'] }}]
            group = [{{ name = 'red' }}]
            event = [{{ at = '1s', flow = 'owner', demand = 'none' }}]
            flow = [
                {{ name = 'busy', path = ['a', 'b', 'c'], group = '{member}' }},
                {{ name = 'owner', path = ['a', 'b', 'c'], group = '{member}', min = '15Mbps', demand = '0bps', lend = true }},
            ]"
        );
        let trace = assert_converges(&parse(&text, "gmm"), &Options::default()).trace;
        assert_eq!(rates_before(&trace, ms(1000)), [20.0, 0.0]);
        assert_eq!(rates_before(&trace, ms(1000 + 2 * 40)), after, "{policy}, in {member}");
    }
}

#[test]
fn the_other_protocols_refuse_groups_by_name() {
    for other in PROTOCOLS.iter().filter(|protocol| protocol.name != "gmm") {
        let refusal = other.check(&bundled("more-flows", other.name)).unwrap_err().to_string();
        assert!(refusal.starts_with(&format!("{} cannot honour groups", other.name)), "{refusal}");
    }
}
