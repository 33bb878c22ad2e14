use crate::*;

fn refusal(scenario: &Scenario) -> String {
    observe(scenario, &Options::default()).unwrap_err().to_string()
}

#[test]
fn what_a_protocol_cannot_do_is_refused_by_name() {
    let expected = "charny cannot honour weights, and flow gold has a weight of 3";
    assert_eq!(refusal(&bundled("weights", "charny")), expected);
    let more = "[[event]]\nat = '1s'\nflow = 'a1'\nmin = '1Mbps'";
    let expected = "s-perc cannot honour minimums, and flow a1 has a min of 1Mbps";
    assert_eq!(refusal(&bundled_with("new-session", "s-perc", more)), expected);
    let silent = bundled_with("chain", "aggregate", "[tuning]\ndata_packets = false");
    assert!(refusal(&silent).starts_with("aggregate measures data packets"));
    assert!(refusal(&bundled("chain", "tcp")).starts_with("there is no protocol called tcp"));
}

#[test]
fn s_perc_is_exact_on_random_networks() {
    let sweep = Sweep { settle: ms(300), stay: ms(300), ..Sweep::exact(protocol("s-perc")) };
    assert_passes(sweep, 100);
}

#[test]
fn s_perc_recovers_from_an_outage() {
    let faults = &[(ms(2500), tidemark_sim::Fault::Silence { flow: "a1".into(), lasting: ms(500) })];
    let options = Options { faults, ..Options::default() };
    assert_converges_within(ms(1300), &run_with(&bundled("new-session", "s-perc"), &options).1);
}

#[test]
fn rcp_and_hayden_converge_when_nothing_is_noisy() {
    for name in ["rcp", "hayden"] {
        let sweep = Sweep { settle: ms(2000), stay: ms(500), ..Sweep::approximate(protocol(name)) };
        assert_passes(sweep, 15);
    }
}

#[test]
fn charny_is_exact_without_minimums() {
    let mut scenario = bundled("new-session", "charny");
    scenario.tuning.tolerance = Some(1e-4);
    assert_converges_within(ms(300), &run(&scenario).1);
}

/// The cycle needs the RM packets in a certain order, which the flows' starts decide.
#[test]
fn table_update_as_printed_cycles_where_the_repaired_one_settles() {
    let settles = |protocol, phase: u64| {
        let mut scenario = bundled("unmarking-cycle", protocol);
        for (step, n) in scenario.steps.iter_mut().zip(1..) {
            step.at = Duration::from_micros(phase * n * n * 769 % 5000);
        }
        scenario.steps.sort_by_key(|step| step.at);
        (scenario.tuning.rm_interval, scenario.tuning.eager) = (Some(ms(1)), Some(false));
        (scenario.duration, scenario.tuning.data_packets) = (ms(400), Some(false));
        run(&scenario).1.convergence.is_some_and(|time| time < ms(300))
    };
    assert!((0..30).all(|phase| settles("gmm", phase)));
    assert!(!(0..30).all(|phase| settles("gmm-printed", phase)));
}

#[test]
fn gmm_settles_sooner_than_as_printed() {
    let time = |protocol| {
        let mut scenario = bundled("chain", protocol);
        (scenario.tuning.rm_interval, scenario.tuning.eager) = (Some(ms(1)), Some(false));
        run(&scenario).1.convergence.unwrap()
    };
    assert!(time("gmm") < time("gmm-printed").mul_f64(0.8));
}
