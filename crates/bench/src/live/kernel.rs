//! The kernel switch at gigabits, beside a Linux bridge.

mod loads;

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use anyhow::{Context, Result};
use tidemark_testbed::{Namespace, Place, Testbed, eventually};

use super::applications::FRAME_PER_PAYLOAD;
use super::{convergence, median, sleep, testbed};
use crate::Row;
use loads::{Pair, small_packets, tcp, udp};

/// Each of the three flows' minimum, peak and weight, and its fair share of the link.
const CONTRACTS: [(f64, f64, u32); 3] = [(0.1, 1.0, 1), (0.1, 1.0, 2), (0.0, 0.25, 2)];
const SHARES: [f64; 3] = [0.25, 0.5, 0.25];

pub fn measure() -> Result<Vec<Row>> {
    if let Some(lack) = Place::Kernel.lack(&["tc"]) {
        return Ok(vec![Row::skipped("The kernel switch", &lack)]);
    }
    let mut rows = one_switch()?;
    for gbps in [1.0, 5.0] {
        let worst = worst_error(&shared(gbps * 1e9)?, gbps * 1e9);
        let what = format!(
            "Kernel switch: three TCP flows over two switches at {gbps} Gbit/s, worst error"
        );
        rows.push(Row::judged(what, format!("{:.1}%", worst * 100.0), "3%", worst < 0.03));
    }
    rows.extend([at_ten_gigabits()?, cheat()?, restarts()?]);
    let ms = median(convergence::loop_times(Place::Kernel)?);
    rows.push(Row::judged(
        "Kernel switch: the control loop",
        format!("{ms:.3} ms"),
        "0.3 ms",
        ms < 0.3,
    ));
    Ok(rows)
}

/// A network with a pair of hosts for each of its flows, f0 and so on.
fn network(place: Place, scenario: &str) -> Result<(Testbed, Vec<Pair>)> {
    let mut net = testbed()?;
    net.write("net.toml", scenario);
    net.up(place, "net.toml").settles(0.01);
    let pair = |flow| {
        let [from, to] = ["src", "dst"].map(|end| format!("f{flow}-{end}"));
        let address = net.ip(&to).parse()?;
        Ok(Pair { from: Namespace::of(net.pid(&from)), to: Namespace::of(net.pid(&to)), address })
    };
    let pairs = (0..net.flows().len()).map(pair).collect::<Result<_>>()?;
    Ok((net, pairs))
}

/// The same on one bridge or two, which are joined by `trunk`. They call no netfilter.
fn bridged(bridges: usize, flows: usize) -> Result<(Namespace, Vec<Pair>)> {
    let new = || Namespace::new().context("cannot make a namespace");
    let core = new()?;
    core.shell(
        "for calls in /proc/sys/net/bridge/bridge-nf-call-*; do echo 0 > $calls || true; done",
    );
    (0..bridges)
        .for_each(|bridge| _ = core.shell(&format!("ip link add br{bridge} up type bridge")));
    if bridges == 2 {
        core.shell("ip link add trunk up master br0 type veth peer name far; ip link set far up master br1");
    }
    let pair = |flow: usize| {
        let host = |number: usize, bridge| {
            let host = new()?;
            core.join(&format!("p{number}"), &host, "eth0");
            core.shell(&format!("ip link set p{number} master br{bridge}"));
            host.shell(&format!("ip address add 10.0.0.{number}/24 dev eth0"));
            anyhow::Ok(host)
        };
        let address = [10, 0, 0, 2 * flow as u8 + 2].into();
        Ok(Pair { from: host(2 * flow + 1, 0)?, to: host(2 * flow + 2, bridges - 1)?, address })
    };
    let pairs = (0..flows).map(pair).collect::<Result<_>>()?;
    Ok((core, pairs))
}

/// The flows are admitted, shaped at their hosts and policed, with a peak that they cannot reach.
fn one_switch() -> Result<Vec<Row>> {
    let flow = |number, kind| {
        format!(
            "[[flow]]\nname = 'f{number}'\npath = ['sw1']\nmin = '100Gbps'\npeak = '100Gbps'\nmatch = '{kind}:5201'\n"
        )
    };
    let scenario = format!("[[switch]]\nname = 'sw1'\n{}{}", flow(0, "tcp"), flow(1, "udp"));
    let ((_net, ours), (_core, bridge)) = (network(Place::Kernel, &scenario)?, bridged(1, 2)?);
    // They take turns, so that both meet the same moods of the machine.
    let beside = |measure: &dyn Fn(&[Pair]) -> Result<f64>| {
        let turns = (0..5).map(|_| Ok((measure(&ours)?, measure(&bridge)?)));
        let (ours, bridge): (Vec<_>, Vec<_>) = turns.collect::<Result<_>>()?;
        anyhow::Ok([median(ours), median(bridge)])
    };
    let stream = |pairs: &[Pair]| Ok(tcp(&pairs[..1], 0.3..1.3)?[0] / 1e9);
    let [gbps, bridge_gbps] = beside(&stream)?;
    let [packets, bridge_packets] = beside(&|pairs| small_packets(&pairs[1], 0.5))?;
    let share = |what: &str, ratio: f64, figures: String, target: f64| {
        let measured = format!("{:.0}% ({figures})", ratio * 100.0);
        let what = format!("Kernel switch beside a Linux bridge, {what}");
        Row::judged(what, measured, &format!("{:.0}%", target * 100.0), ratio >= target)
    };
    let what = "Kernel switch beside BMv2, TCP";
    let beside_bmv2 = match Place::Bmv2.lack(&[]) {
        Some(lack) => Row::skipped(what, &lack),
        None => {
            let (_net, pairs) = network(Place::Bmv2, &scenario)?;
            let bmv2 = tcp(&pairs[..1], 1.0..4.0)?[0] / 1e9;
            let measured = format!("{:.0} times ({gbps:.1} and {bmv2:.3} Gbit/s)", gbps / bmv2);
            Row::judged(what, measured, "50 times", gbps / bmv2 >= 50.0)
        }
    };
    Ok(vec![
        share("TCP", gbps / bridge_gbps, format!("{gbps:.1} and {bridge_gbps:.1} Gbit/s"), 0.8),
        beside_bmv2,
        share(
            "64-byte packets",
            packets / bridge_packets,
            format!("{packets:.0} and {bridge_packets:.0} a second"),
            0.6,
        ),
    ])
}

/// Three flows over one link of `bps`. The last carries `kind`.
fn three_flows(bps: f64, kind: &str) -> Result<(Testbed, Vec<Pair>)> {
    let mut scenario =
        format!("[[link]]\nbetween = ['sw1', 'sw2']\ncapacity = '{bps}bps'\ndelay = '0s'\n");
    for (number, (min, peak, weight)) in CONTRACTS.into_iter().enumerate() {
        let (min, peak, kind) = (min * bps, peak * bps, if number == 2 { kind } else { "tcp" });
        scenario += &format!(
            "[[flow]]\nname = 'f{number}'\npath = ['sw1', 'sw2']\nmin = '{min}bps'\n\
             peak = '{peak}bps'\nweight = {weight}\nmatch = '{kind}:5201'\n"
        );
    }
    network(Place::Kernel, &scenario)
}

/// In bit/s of frames.
fn frame_rates(pairs: &[Pair]) -> Result<Vec<f64>> {
    Ok(tcp(pairs, 1.5..4.5)?.into_iter().map(|payload| payload * FRAME_PER_PAYLOAD).collect())
}

fn shared(bps: f64) -> Result<Vec<f64>> {
    let (_net, pairs) = three_flows(bps, "tcp")?;
    frame_rates(&pairs)
}

fn worst_error(rates: &[f64], total: f64) -> f64 {
    let errors = rates.iter().zip(SHARES).map(|(rate, share)| (rate / share / total - 1.0).abs());
    errors.fold(0.0, f64::max)
}

/// HTB is given the fair rates, on the link or at the hosts, whichever carries more.
fn at_ten_gigabits() -> Result<Row> {
    let mut peer = 0.0_f64;
    for at_hosts in [false, true] {
        let (core, pairs) = bridged(2, 3)?;
        for (number, (pair, share)) in (1..).zip(pairs.iter().zip(SHARES)) {
            let (place, interface) = if at_hosts { (&pair.from, "eth0") } else { (&core, "trunk") };
            let (rate, burst, to) = (share * 1e10, share * 1e10 / 800.0, pair.address);
            place.shell(&format!(
                "tc qdisc add dev {interface} root handle 1: htb || true
                 tc class add dev {interface} parent 1: classid 1:{number} htb rate {rate} burst {burst} cburst {burst} quantum 65536
                 tc filter add dev {interface} parent 1: protocol ip u32 match ip dst {to} flowid 1:{number}"
            ));
        }
        peer = peer.max(frame_rates(&pairs)?.iter().sum());
    }
    let rates = shared(1e10)?;
    let total: f64 = rates.iter().sum();
    let worst = worst_error(&rates, total);
    let measured = format!(
        "{:.0}% ({:.2} and {:.2} Gbit/s); proportions off by {:.1}%",
        total / peer * 100.0,
        total / 1e9,
        peer / 1e9,
        worst * 100.0
    );
    let what = "Kernel switch: the same at 10 Gbit/s, beside static HTB classes on bridges";
    Ok(Row::judged(what, measured, "90%; 3%", total >= 0.9 * peer && worst < 0.03))
}

/// The last flow's host keeps lifting its own shaper's rate, and sends UDP at the link's.
fn cheat() -> Result<Row> {
    let (_net, pairs) = three_flows(1e9, "udp")?;
    let done = AtomicBool::new(false);
    let (honest, cheat) = thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Ordering::Relaxed) {
                pairs[2].from.shell("tc class change dev eth0 classid 7470:1 htb rate 10Gbit burst 10m cburst 10m quantum 65536 || true");
                sleep(0.1);
            }
        });
        let honest = scope.spawn(|| frame_rates(&pairs[..2]));
        let cheat = udp(&pairs[2], 1e9, 1.5..4.5);
        done.store(true, Ordering::Relaxed);
        (honest.join().expect("it does not panic"), cheat)
    });
    let (honest, cheat) = (honest?, cheat?);
    let (share, least) =
        (cheat.bps / (SHARES[2] * 1e9), (honest[0] / SHARES[0]).min(honest[1] / SHARES[1]) / 1e9);
    let measured = format!(
        "{:.1}% of its share, and {:.0}% of what it sends is dropped; the others get {:.1}% or more",
        share * 100.0,
        cheat.lost as f64 / cheat.sent as f64 * 100.0,
        least * 100.0
    );
    Ok(Row::judged(
        "Kernel switch: a host that ignores its rate at 1 Gbit/s",
        measured,
        "110%",
        share <= 1.1,
    ))
}

/// The third flow's datagrams are counted, while the others fill the link.
fn restarts() -> Result<Row> {
    let (net, pairs) = three_flows(1e9, "udp")?;
    net.ok("flow set f2 --min 250Mbps");
    let (kills, counted) = thread::scope(|scope| {
        scope.spawn(|| tcp(&pairs[..2], 0.0..8.0));
        let counting = scope.spawn(|| udp(&pairs[2], 2e8, 0.0..8.0));
        let mut kills = 0;
        while !counting.is_finished() {
            sleep(0.5);
            net.kill(["sw1", "sw2"][kills % 2]);
            kills += 1;
            eventually(|| {
                let warnings = &net.json("status")["warnings"];
                (*warnings == serde_json::json!([])).then_some(()).ok_or(warnings.to_string())
            });
        }
        (kills, counting.join().expect("it does not panic"))
    });
    let counted = counted?;
    let what = format!("Kernel switch: {kills} kills and restarts of its process at 1 Gbit/s");
    Ok(Row::judged(
        what,
        format!("{} of {} packets lost", counted.lost, counted.sent),
        "none",
        counted.lost == 0,
    ))
}
