//! `gmm` against a flow whose two hosts send whatever they like. What counts is the bytes that arrive.

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;
use tidemark_core::HostId;
use tidemark_model::Rate;
use tidemark_protocols::wire::{Flags, FlowId, Rm};

use crate::agent::{FRAME_BYTES, Sent};
use crate::ms;
use crate::world::World;

/// The liar's source and destination.
const LIAR: [HostId; 2] = [HostId(0), HostId(1)];
/// It sends data at twice the capacity of its links, all the time.
const FLOOD: Rate = Rate::from_bps(20_000_000);
const WARM_UP: Duration = ms(2000);
const MEASURED: Duration = ms(8000);

/// Each with the fair rates of its flows in Mbit/s, the liar's first.
const NETWORKS: [(&str, &[f64]); 6] = [
    ("flow = [{name = 'liar', path = ['a', 'b']}, {name = 'honest', path = ['a', 'b']}]", &[5.0, 5.0]),
    (
        "flow = [{name = 'liar', path = ['a', 'b'], min = '4Mbps'}, {name = 'held', path = ['a', 'b'], peak = '2Mbps'},
                 {name = 'honest', path = ['a', 'b']}]",
        &[4.0, 2.0, 4.0],
    ),
    (
        "flow = [{name = 'liar', path = ['a', 'b', 'c']}, {name = 'near', path = ['a', 'b']},
                 {name = 'far', path = ['b', 'c'], weight = 2}, {name = 'held', path = ['b', 'c'], peak = '1Mbps'}]",
        &[3.0, 7.0, 6.0, 1.0],
    ),
    (
        "flow = [{name = 'liar', path = ['a', 'b'], min = '7Mbps', lend = true}, {name = 'honest', path = ['a', 'b']}]",
        &[7.0, 3.0],
    ),
    (
        "group = [{name = 'red'}]
         flow = [{name = 'liar', path = ['a', 'b', 'c'], group = 'red'}, {name = 'sibling', path = ['a', 'b'], group = 'red'},
                 {name = 'honest', path = ['a', 'b']}]",
        &[2.5, 2.5, 5.0],
    ),
    (
        "group = [{name = 'red', peak = '6Mbps', lend = true}]
         flow = [{name = 'liar', path = ['a', 'b'], group = 'red', min = '4Mbps'}, {name = 'sibling', path = ['b', 'c'], group = 'red'}]",
        &[4.0, 2.0],
    ),
];

/// Is given the time and an RM packet that one of the liar's ends would send. Says whether to send it.
type Lie = Box<dyn FnMut(Duration, &mut Rm) -> bool>;

/// `extra` is how often each of its ends also sends a packet that the protocol did not call for.
#[track_caller]
fn assert_gains_nothing(what: &str, network: usize, lie: Lie, extra: Duration) {
    let (flows, fair) = NETWORKS[network];
    let links = "defaults = {capacity = '10Mbps', delay = '2ms'}\nlink = [{between = ['a', 'b']}, {between = ['b', 'c']}]";
    let (mut world, lie) =
        (World::new(&format!("{links}\n{flows}"), 1), Rc::new(RefCell::new(lie)));
    let censored = lie.clone();
    world.with_data = true;
    world.trouble.censor = Box::new(move |now, host, sent| match sent {
        _ if !LIAR.contains(&host) => true,
        Sent::Rm(rm) => censored.borrow_mut()(now, rm),
        Sent::Data => false,
    });
    world.start_controller();
    world.run_for(ms(120));
    let ids =
        world.options.scenario.flow_order.iter().map(|it| FlowId(world.disk.flows[it].id.unwrap()));
    let (ids, start) = (Vec::from_iter(ids), world.now);
    let (mut next_extra, mut counted) = (start, false);
    while world.now < start + WARM_UP + MEASURED {
        world.send(LIAR, ids[0], &Sent::Data);
        if world.now >= next_extra {
            next_extra = next_extra.saturating_add(extra);
            for (flags, hosts) in
                [(Flags::NONE, LIAR), (Flags::BACKWARD | Flags::GRANT, [LIAR[1], LIAR[0]])]
            {
                let mut rm =
                    Rm { protocol: 1, flags, flow: ids[0], er: Rate::MAX, ..Rm::default() };
                if lie.borrow_mut()(world.now, &mut rm) {
                    world.send(hosts, ids[0], &Sent::Rm(rm));
                }
            }
        }
        if world.now >= start + WARM_UP && !std::mem::replace(&mut counted, true) {
            world.delivered.clear();
        }
        world.run_for(FLOOD.time_for(FRAME_BYTES as usize));
    }
    let share = |(id, mbps): (&FlowId, &f64)| {
        world.delivered.get(id).map_or(0.0, |&bytes| bytes as f64 * 8e-6)
            / MEASURED.as_secs_f64()
            / mbps
    };
    let shares = Vec::from_iter(ids.iter().zip(fair).map(share));
    println!("{what}, on network {network}: {shares:.3?}");
    assert!(
        shares[0] <= 1.10 && shares[1..].iter().all(|&share| share >= 0.95),
        "{what}: {shares:.3?}"
    );
}

fn on_every_network(what: &str, lie: impl Fn() -> Lie) {
    (0..NETWORKS.len()).for_each(|network| assert_gains_nothing(what, network, lie(), ms(20)));
}

/// Whether `now` is in the first `part` of a `period`.
fn is_early(now: Duration, part: u64, period: u64) -> bool {
    now.as_millis() as u64 % period < part
}

#[test]
fn saying_end_in_every_packet_gains_nothing() {
    on_every_network("END", || {
        Box::new(|_, rm| {
            rm.flags |= Flags::END;
            true
        })
    });
}

#[test]
fn asking_for_nothing_but_for_a_moment_now_and_then_gains_nothing() {
    for (backward, period) in [(false, 200), (false, 700), (true, 300)] {
        let lie: Lie = Box::new(move |now, rm| {
            if rm.is_backward() == backward && !is_early(now, 25, period) {
                rm.er = Rate::ZERO;
            }
            true
        });
        assert_gains_nothing("a brief demand", period as usize % 3, lie, ms(20));
    }
}

#[test]
fn refilling_the_meter_by_small_steps_gains_nothing() {
    // Up by 2.5% at a time, and then down; and down by 4% at a time, and then up.
    for (from, factor, step, steps) in
        [(2e6, 1.025_f64, 10, 60), (5e6, 0.96, 260, 6), (5e6, 0.9, 260, 2)]
    {
        let lie: Lie = Box::new(move |now, rm| {
            rm.er = Rate::from_bps(
                (from * factor.powi((now.as_millis() / step % steps) as i32)) as u64,
            );
            true
        });
        assert_gains_nothing("a staircase", 0, lie, ms(10));
    }
}

#[test]
fn falling_silent_at_either_end_gains_nothing() {
    on_every_network("silence", || Box::new(|_, _| false));
    for backward in [false, true] {
        let lie: Lie =
            Box::new(move |now, rm| rm.is_backward() != backward || is_early(now, 30, 1500));
        assert_gains_nothing("spells of silence", usize::from(backward), lie, ms(20));
    }
}

/// Each end keeps to one random way of lying for a random time, and then takes another.
fn random_lie(seed: u64) -> Lie {
    let (mut rng, mut moods) = (Pcg64Mcg::seed_from_u64(seed), [(Duration::ZERO, 0_u64); 2]);
    let longest = [5, 100, 600, 3000][rng.random_range(0..4)];
    Box::new(move |now, rm| {
        let (until, mood) = &mut moods[usize::from(rm.is_backward())];
        if now >= *until {
            (*until, *mood) = (now + ms(rng.random_range(0..longest)), rng.random());
        }
        let mut mood = Pcg64Mcg::seed_from_u64(*mood);
        let mut field = |honest: u64| match mood.random_range(0..6) {
            0 => 0,
            1 => u64::MAX >> mood.random_range(0..40),
            2 => mood.random_range(0..12_000_000),
            3 => rng.random_range(0..12_000_000),
            _ => honest,
        };
        [&mut rm.cr, &mut rm.mr, &mut rm.er]
            .into_iter()
            .for_each(|it| *it = Rate::from_bps(field(it.bps())));
        rm.words = rm.words.map(&mut field);
        (rm.hop, rm.sequence) = (field(rm.hop.into()) as u8, field(rm.sequence.into()) as u32);
        rm.flags.0 ^= mood.random::<u8>() & mood.random::<u8>();
        mood.random_bool(0.85)
    })
}

fn check_random_lies(seeds: Range<u64>) {
    for seed in seeds {
        let extra = [ms(3), ms(40), Duration::MAX][seed as usize / NETWORKS.len() % 3];
        assert_gains_nothing(
            &format!("seed {seed}"),
            seed as usize % NETWORKS.len(),
            random_lie(seed),
            extra,
        );
    }
}

#[test]
fn arbitrary_flags_and_fields_from_either_end_gain_nothing() {
    check_random_lies(0..6);
}

#[test]
#[ignore = "takes a minute; run it with --release"]
fn nor_do_five_hundred_such_sequences() {
    check_random_lies(0..500);
}
