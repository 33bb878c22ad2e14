//! Links with hundreds of flows, whose timers are too slow to be of use.

use std::fmt::Write;

use tidemark_model::{Change, LinkId, Step};
use tidemark_sim::generate::{Recipe, Shape};

use crate::*;

/// A chain of switches a, b and c with these capacities, and so many flows on each path.
fn chain([first, second]: [&str; 2], flows: &[(usize, &str)], more: &str) -> Scenario {
    let mut text = format!(
        "duration = '4s'
         link = [{{between = ['a', 'b'], capacity = '{first}'}}, {{between = ['b', 'c'], capacity = '{second}'}}]
         {more}
         [tuning]
         data_packets = false\n"
    );
    for &(count, path) in flows {
        let switches: Vec<String> = path.chars().map(String::from).collect();
        for n in 0..count {
            writeln!(text, "[[flow]]\nname = '{path}{n}'\npath = {switches:?}").unwrap();
        }
    }
    Scenario::parse(&text).unwrap()
}

#[test]
fn a_crowd_follows_its_last_link_without_answering() {
    let event = "event = [{at = '2s', link = ['b', 'c'], capacity = '2Mbps'}]";
    let mut scenario = chain(["10Mbps", "4Mbps"], &[(300, "ab"), (300, "bc"), (300, "abc")], event);
    scenario.tuning.rm_interval = Some(ms(60_000));
    let (outcome, verdict) = run(&scenario);
    assert_converges_within(ms(500), &verdict);
    let before = outcome.control_history[Outcome::TICKS as usize / 2 - 2].packets;
    // A notice and its repeat cross the first link for each long flow, and so may the change's mark.
    assert!((600..=602).contains(&(outcome.trace.control_packets - before)));
}

#[test]
fn a_crowd_is_told_twice_so_that_few_miss_a_new_rate() {
    let event = "event = [{at = '20s', link = ['a', 'b'], capacity = '5Mbps'}]";
    let mut scenario = chain(["10Mbps", "4Mbps"], &[(1000, "ab")], event);
    (scenario.duration, scenario.tuning.rm_interval) = (ms(22_000), Some(ms(60_000)));
    scenario.tuning.control_loss = 0.02;
    let sending = run(&scenario).0.sending;
    let missed = sending.iter().filter(|rates| rates.last().unwrap().1.bps() > 5100).count();
    // Told once, twenty would.
    assert!(missed <= 3, "{missed}");
}

#[test]
fn crowds_on_long_paths_follow_capacities_up_and_down() {
    for seed in 0..4 {
        let recipe = Recipe::new(Shape::ParkingLot { links: 4 }, 1200);
        let mut scenario = Recipe { seed, contracts: true, ..recipe }.scenario().unwrap();
        (scenario.tuning.rm_interval, scenario.tuning.data_packets) =
            (Some(ms(60_000)), Some(false));
        for (turn, (link, factor)) in (1..).zip([(3, 1.0), (0, 3.0), (3, 4.0), (1, 2.0), (3, 1.2)])
        {
            let link = LinkId(link * 2);
            let capacity = scenario.topology.link(link).capacity.scaled(factor);
            let change = Change::Capacity { link, capacity };
            scenario.steps.push(Step { at: ms(3000 * turn), change });
        }
        scenario.duration = ms(18_000);
        let trace = run(&scenario).0.trace;
        for phase in tidemark_solver::phases(&scenario, &trace, 0.01, 6) {
            assert!(phase.convergence.is_some(), "seed {seed}, until {:?}", phase.end);
        }
    }
}

#[test]
fn a_lost_packet_is_sent_again_long_before_the_next_regular_one() {
    let mut scenario = chain(["1Mbps", "1Mbps"], &[(1, "abc")], "");
    (scenario.duration, scenario.tuning.rm_interval) = (ms(20_000), Some(ms(60_000)));
    scenario.tuning.control_loss = 0.1;
    for seed in 0..30 {
        let outcome = observe(&scenario, &Options { seed, ..Options::default() }).unwrap();
        let sending = outcome.sending[0].last().unwrap().1;
        assert!(sending > Rate::ZERO, "seed {seed}: no packet came back");
    }
}

/// The long flows get 1,000.9 bit/s each, and leave 10 kbit/s of the second link.
#[test]
fn b_neck_does_not_hand_out_what_rounding_leaves_over() {
    let mut scenario = chain(["500450bps", "510450bps"], &[(500, "abc"), (1, "bc")], "");
    (scenario.protocol, scenario.duration) = ("b-neck".into(), ms(60_000));
    assert_near(mbps_at(&run(&scenario).0, "bc0", scenario.duration), 0.01, 1.5e-4);
}
