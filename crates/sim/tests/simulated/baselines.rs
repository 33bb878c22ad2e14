use tidemark_model::{Level, Tuning};
use tidemark_protocols::gmm::LinkTable;
use tidemark_protocols::wire::{FlowId, Rm};
use tidemark_protocols::{Hop, LinkSetup, Slot};

use crate::*;

fn refusal(scenario: &Scenario) -> String {
    observe(scenario, &Options::default()).unwrap_err().to_string()
}

#[test]
fn what_a_protocol_cannot_do_is_refused_by_name() {
    let expected = "charny cannot honour weights, and flow gold has a weight of 3; gmm can";
    assert_eq!(refusal(&bundled("weights", "charny")), expected);
    let more = "[[event]]\nat = '1s'\nflow = 'a1'\nmin = '1Mbps'";
    let expected = "s-perc cannot honour minimums, and flow a1 has a min of 1Mbps; gmm can";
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
    let faults =
        &[(ms(2500), tidemark_sim::Fault::Silence { flow: "a1".into(), lasting: ms(500) })];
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

/// Whether the flows of `unmarking-cycle` reach their fair rates and stay there, when they send RM
/// packets strictly in turn and each comes back `lag` turns later. `link` is given each forward
/// packet, and returns φ. Real sources vary their timers, and so may leave a cycle by luck.
fn settles(stride: usize, lag: usize, mut link: impl FnMut(&Hop, Rate) -> Level) -> bool {
    let network = bundled("unmarking-cycle", "gmm").network_at(Duration::ZERO).unwrap();
    let terms: Vec<_> = network.flows().map(|flow| flow.terms).collect();
    let fair = tidemark_solver::solve(&network, Duration::ZERO);
    let mut rates: Vec<_> = terms.iter().map(|terms| terms.min).collect();
    let flow_at = |turn: usize| turn * stride % terms.len();
    (0..10_000).all(|turn| {
        let (flow, round_trip) = (flow_at(turn), Duration::ZERO);
        let (slot, id) = (Slot(flow as u32), FlowId(flow as u32 + 1));
        let hop = Hop { round_trip, ..Hop::plain(id, slot, [0, 1], terms[flow]) };
        let level = link(&hop, rates[flow]);
        if let Some(back) = turn.checked_sub(lag).map(flow_at) {
            rates[back] = terms[back].rate_at(level);
        }
        turn < 9000 || rates.iter().eq(fair.flows().iter().map(|flow| &flow.rate))
    })
}

#[test]
fn table_update_as_printed_cycles_where_the_repaired_one_settles() {
    let (capacity, tuning) = (Rate::from_bps(20_000_000), &Tuning::default());
    let (now, delay) = (Duration::ZERO, Duration::ZERO);
    let setup = LinkSetup {
        now,
        protocol: 0,
        capacity,
        delay,
        background: false,
        resumed: false,
        switch_speed: Default::default(),
        tuning,
    };
    let mut cycles = 0;
    for (stride, lag) in (1..5).flat_map(|stride| (0..5).map(move |lag| (stride, lag))) {
        let mut table = LinkTable::new(capacity);
        assert!(settles(stride, lag, |hop, rate| {
            table.record(hop.slot, hop.terms, rate);
            table.table_update(|_| ());
            table.advertised_rate()
        }));
        let mut printed = (protocol("gmm-printed").data_plane)(&setup);
        cycles += u32::from(!settles(stride, lag, |hop, cr| {
            printed.forward(hop, &mut Rm { cr, ..Rm::default() });
            printed.level().unwrap()
        }));
    }
    assert!(cycles > 0);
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
