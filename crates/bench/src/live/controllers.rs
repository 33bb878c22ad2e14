//! Three controllers that share a network through etcd: how they bear faults, and share the work.

mod faults;
mod storm;

use std::time::Instant;

use tidemark_testbed::{Etcd, Place, Testbed, eventually, items};

use super::{on_bmv2, sleep, testbed};
use crate::Row;
use faults::{FAULTS, NAMES, all_own_switches};

/// Three switches, each of which has a link that holds a flow back.
const RING: &str = "
    defaults = {capacity = '4Mbps', delay = '1ms'}
    link = [{between = ['sw1', 'sw2']}, {between = ['sw2', 'sw3']}, {between = ['sw3', 'sw1']}]
    flow = [
        {name = 'a', path = ['sw1', 'sw2']},
        {name = 'b', path = ['sw2', 'sw3']},
        {name = 'c', path = ['sw3', 'sw1']},
        {name = 'long', path = ['sw1', 'sw2', 'sw3']},
        {name = 'back', path = ['sw3', 'sw1']},
    ]";

pub fn measure() -> anyhow::Result<Vec<Row>> {
    on_bmv2("Three controllers", &["etcd"], || {
        Ok([recoveries()?, vec![shared_work()?]].into_iter().flatten().collect())
    })
}

pub fn measure_storm() -> anyhow::Result<Vec<Row>> {
    match Place::Embedded.lack(&["etcd"]) {
        Some(lack) => Ok(vec![Row::skipped("Faults of three controllers", &lack)]),
        None => Ok(vec![storm::measure()?]),
    }
}

/// Right after each fault a new weight is asked for, which moves the rates on two links, and a new
/// capacity for the third. So the rates are fair only once every switch has an owner.
fn recoveries() -> anyhow::Result<Vec<Row>> {
    let (etcd, mut net) = (Etcd::start(3), testbed()?);
    net.write("ring.toml", RING);
    net.up(Place::Bmv2, &format!("ring.toml --controllers 3 {}", etcd.option_by_relay()));
    let (mut rows, mut turns) = (Vec::new(), [(3, 2.0), (1, 4.0)].into_iter().cycle());
    for (fault, what) in FAULTS {
        let (mut slowest, mut harm) = (0.0_f64, 0.0_f64);
        for (victim, (weight, mbps)) in (0..NAMES.len()).zip(&mut turns) {
            net.settles(0.001);
            let short = 4.0 / f64::from(1 + weight);
            let fair = [short, short, mbps / 2.0, 4.0 - short, mbps / 2.0];
            let took = fault.strike(&net, &etcd, victim, || {
                let began = Instant::now();
                for line in [
                    format!("flow set long --weight {weight}"),
                    format!("link set sw3 sw1 --capacity {mbps}Mbps"),
                ] {
                    eventually(|| {
                        net.output(&line).status.success().then_some(()).ok_or(line.clone())
                    });
                }
                net.reaches(&fair);
                let took = began.elapsed();
                sleep(0.5);
                took
            });
            slowest = slowest.max(took.as_secs_f64());
            let returned = Instant::now();
            while returned.elapsed().as_secs() < 2 {
                harm = harm.max(worst_error(&net, victim, &fair));
            }
            all_own_switches(&net);
            harm = harm.max(worst_error(&net, victim, &fair));
        }
        rows.push(Row::judged(
            format!("BMv2: one of three controllers is {what}, worst of 3"),
            format!(
                "fair again in {slowest:.1} s; rates at most {:.2}% off when it returns",
                harm * 100.0
            ),
            "5 s, and no harm",
            slowest <= 5.0 && harm <= 0.001,
        ));
    }
    Ok(rows)
}

/// As a controller other than the `victim` lists the rates that sources were last allowed.
fn worst_error(net: &Testbed, victim: usize, mbps: &[f64]) -> f64 {
    let socket = Testbed::SOCKETS[usize::from(victim == 0)];
    let listing = net.json(&format!("flow ls --controller unix:{socket}"));
    let flows = items(&listing, "flows").iter().zip(mbps);
    flows
        .map(|(flow, mbps)| tidemark_testbed::error(flow, "rate_bps", mbps * 1e6))
        .fold(0.0, f64::max)
}

/// The seconds of CPU that a process has had.
fn cpu_time(pid: u32) -> anyhow::Result<f64> {
    let mut nanoseconds = 0.0;
    for task in std::fs::read_dir(format!("/proc/{pid}/task"))? {
        let times = std::fs::read_to_string(task?.path().join("schedstat")).unwrap_or_default();
        nanoseconds += times.split(' ').next().and_then(|it| it.parse().ok()).unwrap_or(0.0);
    }
    Ok(nanoseconds / 1e9)
}

/// A ring of 12 switches with 100 flows from each, where every link has a new capacity each second.
fn busiest(controllers: usize) -> anyhow::Result<f64> {
    let (etcd, mut net) = (Etcd::start(1), testbed()?);
    let hop = |from: usize, hops: usize| {
        Vec::from_iter((0..=hops).map(|n| format!("s{}", (from + n) % 12)))
    };
    let links =
        (0..12).map(|n| format!("[[link]]\nbetween = {:?}\ncapacity = '4Mbps'\n", hop(n, 1)));
    let flows = (0..1200)
        .map(|n| format!("[[flow]]\nname = 'f{n}'\npath = {:?}\n", hop(n, 1 + n / 12 % 2)));
    net.write("ring.toml", &String::from_iter(links.chain(flows)));
    net.up(Place::Embedded, &format!("ring.toml --controllers {controllers} {}", etcd.option()));
    net.settles(0.001);
    let pids = Vec::from_iter(NAMES[..controllers].iter().map(|name| net.pid(name)));
    let times = || pids.iter().map(|&pid| cpu_time(pid)).collect::<anyhow::Result<Vec<_>>>();
    let before = times()?;
    for turn in 0..120 {
        let mbps = [2, 4][turn / 12 % 2];
        net.ok(&format!("link set {} --capacity {mbps}Mbps", hop(turn, 1).join(" ")));
        sleep(1.0 / 12.0);
    }
    Ok(times()?.iter().zip(before).map(|(after, before)| after - before).fold(0.0, f64::max))
}

fn shared_work() -> anyhow::Result<Row> {
    let [one, three] = [busiest(1)?, busiest(3)?];
    Ok(Row::judged(
        "Embedded: the CPU of the busiest of three controllers, beside one",
        format!("{:.2} of it ({three:.2} s and {one:.2} s)", three / one),
        "0.5",
        three <= one / 2.0,
    ))
}
