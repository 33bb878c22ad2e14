//! How soon rates are fair again after a part dies, and whether anything is lost.

use std::collections::BTreeSet;
use std::time::Instant;

use nix::sys::signal::Signal;
use rand::{RngExt, SeedableRng};
use tidemark_proto::control::v1::change::Kind;
use tidemark_testbed::{Place, eventually, signal};

use super::{on_bmv2, plain_flow, request_each, sleep, testbed};
use crate::Row;

const FAIR: [f64; 4] = [4.25, 1.5, 4.25, 5.75];
const FAIR_WITH_LOWER_PEAK: [f64; 4] = [3.0, 1.5, 5.0, 7.0];

pub fn measure() -> anyhow::Result<Vec<Row>> {
    let mut rows = on_bmv2("Faults on BMv2", &[], || measure_on(Place::Bmv2, "BMv2"))?;
    rows.extend(measure_on(Place::Embedded, "embedded")?);
    Ok(rows)
}

fn measure_on(place: Place, name: &str) -> anyhow::Result<Vec<Row>> {
    let mut rows = Vec::new();
    let faults = [
        ("a controller's restart", "controller", ""),
        ("a takeover", "controller", "--standby"),
        ("a switch's restart", "sw2", ""),
    ];
    for (what, victim, options) in
        faults.into_iter().take(if place == Place::Embedded { 2 } else { 3 })
    {
        let seconds = recovery(place, victim, options)?;
        rows.push(Row::judged(
            format!("{name}: from {what} to the fair rates of a new contract, worst of 5"),
            format!("{seconds:.2} s"),
            "2 s",
            seconds < 2.0,
        ));
    }
    let (acknowledged, lost) = kills(place)?;
    rows.push(Row::judged(
        format!("{name}: 100 kills of the controller"),
        format!("{lost} of {acknowledged} acknowledged changes lost"),
        "none",
        lost == 0,
    ));
    Ok(rows)
}

/// A new contract shows that the whole loop works again, which unchanged rates would not.
fn recovery(place: Place, victim: &str, options: &str) -> anyhow::Result<f64> {
    let mut net = testbed()?;
    net.up(place, &format!("three-node {options}")).reaches(&FAIR);
    let mut worst = 0.0_f64;
    for (peak, rates) in
        [("3Mbps", FAIR_WITH_LOWER_PEAK), ("5Mbps", FAIR)].into_iter().cycle().take(5)
    {
        sleep(0.5);
        let started = Instant::now();
        net.kill(victim);
        eventually(|| {
            net.output(&format!("flow set s1 --peak {peak}"))
                .status
                .success()
                .then_some(())
                .ok_or("nobody answers".into())
        });
        net.reaches(&rates);
        worst = worst.max(started.elapsed().as_secs_f64());
    }
    Ok(worst)
}

/// Returns how many changes were acknowledged, and how many of those were not there after a kill.
fn kills(place: Place) -> anyhow::Result<(usize, usize)> {
    let mut net = testbed()?;
    net.up(place, "peer-to-peer");
    let mut random = rand_pcg::Pcg32::seed_from_u64(1);
    let (mut acknowledged, mut lost, mut listed) = (0, 0, BTreeSet::<String>::new());
    for round in 0..100 {
        let adds = (0..10).map(|n| Kind::AddFlow(plain_flow(format!("f{round}-{n}"))));
        let changes: Vec<Kind> = listed.iter().cloned().map(Kind::RemoveFlow).chain(adds).collect();
        let (controller, delay) = (net.pid("controller"), random.random_range(0.0..0.03));
        let killer = std::thread::spawn(move || {
            sleep(delay);
            signal(controller, Signal::SIGKILL);
        });
        let answers = request_each(&net, 2, &changes)?;
        _ = killer.join();
        listed = net
            .flows()
            .iter()
            .filter_map(|flow| flow["name"].as_str().map(str::to_owned))
            .collect();
        for (change, _) in changes.iter().zip(answers).filter(|(_, answered)| *answered) {
            acknowledged += 1;
            lost += usize::from(match change {
                Kind::AddFlow(flow) => !listed.contains(&flow.name),
                Kind::RemoveFlow(name) => listed.contains(name),
                _ => false,
            });
        }
    }
    net.settles(0.001);
    Ok((acknowledged, lost))
}
