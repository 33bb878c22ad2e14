//! Verdicts on made-up runs over one link of 10 Mbit/s.

use std::time::Duration;

use tidemark_model::{FlowTrace, LinkId, Rate, Recording, Scenario, Trace};
use tidemark_solver::{judge, judge_recording, peak_overload, phases};

/// Fair rates: `early` has 10 Mbit/s until 1 s, and then each has 5.
const ARRIVAL: &str = "flow = [
    {name = 'late', path = ['a', 'b'], start = '1s'},
    {name = 'early', path = ['a', 'b']},
]";

const ALONE: &str = "flow = [{name = 'f', path = ['a', 'b']}]\n";

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// A run of 2 s. Allowed rates are in ms and kbit/s.
fn run(text: &str, flows: &[(&str, &[(u64, u64)])]) -> (Scenario, Trace) {
    let link = "link = [{between = ['a', 'b'], capacity = '10M'}]";
    let scenario = Scenario::parse(&format!("{link}\n{text}")).unwrap();
    let flow = |&(name, allowed): &(&str, &[(u64, u64)])| FlowTrace {
        name: name.into(),
        allowed: allowed.iter().map(|&(at, kbps)| (ms(at), Rate::from_bps(kbps * 1000))).collect(),
        ..FlowTrace::default()
    };
    let (steps, flows) = (scenario.steps.clone(), flows.iter().map(flow).collect());
    (scenario, Trace { end: ms(2000), steps, flows, ..Trace::default() })
}

fn arrival() -> (Scenario, Trace) {
    let early = [(0, 0), (10, 10_000), (1020, 5000), (1030, 4900), (1040, 4960), (1500, 5000)];
    run(ARRIVAL, &[("early", &early), ("late", &[(1000, 0), (1010, 5000)])])
}

#[test]
fn convergence_runs_from_the_last_change_until_every_rate_stays_near() {
    let (scenario, trace) = arrival();
    let verdict = judge(&scenario, &trace, 0.01);
    assert_eq!((verdict.converged, verdict.convergence), (true, Some(ms(40))));
    let flows: Vec<_> = verdict.flows.iter().map(|flow| (&*flow.name, flow.delivered)).collect();
    assert_eq!(flows, [("late", None), ("early", None)]);
    assert_eq!(judge(&scenario, &trace, 0.05).convergence, Some(ms(20)));
    assert_eq!(judge(&scenario, &trace, 0.001).convergence, Some(ms(500)));
}

#[test]
fn a_source_that_holds_back_an_increase_converges_later_than_its_allowed_rate() {
    let (scenario, trace) = arrival();
    let mut recording = Recording::from(trace);
    assert_eq!(judge_recording(&scenario, &recording, 0.01).sending_convergence, None);

    let late = vec![(ms(1000), Rate::ZERO), (ms(1070), Rate::from_bps(5_000_000))];
    recording.sending = vec![recording.trace.flows[0].allowed.clone(), late];
    let verdict = judge_recording(&scenario, &recording, 0.01);
    assert_eq!((verdict.convergence, verdict.sending_convergence), (Some(ms(40)), Some(ms(70))));
}

#[test]
fn a_flow_that_ends_off_its_rate_or_was_never_heard_fails_the_run() {
    for flows in [&[("f", &[(0, 10_000), (1999, 9000)][..])][..], &[]] {
        let (scenario, trace) = run(ALONE, flows);
        let verdict = judge(&scenario, &trace, 0.01);
        assert_eq!((verdict.converged, verdict.convergence), (false, None));
    }
}

#[test]
fn the_changes_that_happened_count_and_not_the_planned_ones() {
    let (scenario, mut trace) = arrival();
    trace.steps[1].at = ms(1005);
    assert_eq!(judge(&scenario, &trace, 0.01).convergence, Some(ms(35)));
    trace.steps.pop();
    let verdict = judge(&scenario, &trace, 0.01);
    assert_eq!((verdict.flows.len(), verdict.converged), (1, false));
}

#[test]
fn stopped_flows_are_left_out_and_down_ones_do_not_count() {
    let text =
        "flow = [{name = 'gone', path = ['a', 'b'], stop = '1s'}, {name = 'f', path = ['a', 'b']}]
        event = [{at = '1.5s', link = ['a', 'b'], state = 'down'}]";
    let (scenario, trace) = run(text, &[("gone", &[(0, 1)]), ("f", &[(0, 1)])]);
    let verdict = judge(&scenario, &trace, 0.01);
    assert!(verdict.converged);
    assert_eq!((verdict.flows.len(), verdict.flows[0].fair), (1, Rate::ZERO));
}

fn delivered(arrivals: impl IntoIterator<Item = u64>) -> Option<u64> {
    let (scenario, mut trace) = run(ALONE, &[("f", &[(0, 0), (1000, 10_000)])]);
    trace.flows[0].delivered =
        arrivals.into_iter().zip(1..).map(|(at, n)| (ms(at), n * 1500)).collect();
    judge(&scenario, &trace, 0.01).flows[0].delivered.map(Rate::bps)
}

#[test]
fn a_slow_flow_is_measured_between_its_arrivals_since_convergence() {
    assert_eq!(delivered([1, 2, 3, 1250, 1550, 1850]), Some(40_000));
    assert_eq!(delivered([500, 1500]), Some(12_000));
    assert_eq!(delivered([1500]), None);
}

#[test]
fn a_flow_that_falls_silent_does_not_keep_its_delivered_rate() {
    assert_eq!(delivered(1000..=2000), Some(12_000_000));
    assert_eq!(delivered(1000..=1500), Some(6_000_000));
    assert_eq!(delivered(0..500), Some(0));
}

#[test]
fn each_phase_has_its_own_rates_and_convergence() {
    let (scenario, trace) = arrival();
    let found: Vec<_> = phases(&scenario, &trace, 0.01, 10)
        .iter()
        .map(|phase| (phase.start, phase.fair.rate("early").unwrap().bps(), phase.convergence))
        .collect();
    assert_eq!(found, [(ms(0), 10_000_000, Some(ms(10))), (ms(1000), 5_000_000, Some(ms(40)))]);
}

#[test]
fn on_off_edges_begin_phases_and_a_bound_keeps_the_longest_and_the_last() {
    let bursts = "background = [{path = ['a', 'b'], rate = '4M', on = '300ms', off = '600ms'}]";
    let (scenario, mut trace) = run(&format!("{ALONE}{bursts}"), &[("f", &[(1830, 6000)])]);
    let starts = |most| -> Vec<u128> {
        phases(&scenario, &trace, 0.01, most).iter().map(|phase| phase.start.as_millis()).collect()
    };
    assert_eq!(starts(100), [0, 300, 900, 1200, 1800]);
    assert_eq!(starts(3), [300, 1200, 1800]);
    assert_eq!(judge(&scenario, &trace, 0.01).convergence, Some(ms(30)));
    // The run overshoots the edge at 2.1 s by a sliver.
    trace.end = ms(2103);
    assert_eq!(judge(&scenario, &trace, 0.01).convergence, Some(ms(30)));
}

#[test]
fn overload_is_the_worst_excess_of_the_allowed_rates() {
    let (scenario, trace) = arrival();
    let peak = peak_overload(&scenario, &trace).unwrap();
    assert_eq!((peak.link, peak.at, peak.excess), (LinkId(0), ms(1010), 0.5));

    let cut = format!("{ALONE}event = [{{at = '1s', link = ['b', 'a'], capacity = '5M'}}]");
    let (scenario, trace) = run(&cut, &[("f", &[(0, 10_000), (1010, 5000)])]);
    assert_eq!(peak_overload(&scenario, &trace).unwrap().excess, 1.0);
    let (scenario, trace) = run(&cut, &[("f", &[(0, 10_000), (1000, 5000)])]);
    assert_eq!(peak_overload(&scenario, &trace), None);
}
