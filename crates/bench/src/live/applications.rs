//! What real applications get on BMv2, beside honest and dishonest neighbours.

use std::net::UdpSocket;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use tidemark_model::Rate;
use tidemark_protocols::wire::{DATA_PORT, DataHeader, Flags, RM_PORT};
use tidemark_testbed::{Iperf, Place, Testbed, in_network_of, rm_packets, signal};

use super::{on_bmv2, sleep, testbed};
use crate::Row;

/// The fair rates of peer-to-peer, in bit/s.
const FAIR: [f64; 3] = [4e6, 2.5e6, 3.5e6];
/// A full TCP segment with timestamps has 1,448 bytes of payload in a frame of 1,514.
pub const FRAME_PER_PAYLOAD: f64 = 1514.0 / 1448.0;

pub fn measure() -> anyhow::Result<Vec<Row>> {
    on_bmv2("Applications on BMv2", &["iperf3"], || {
        Ok([tcp()?, neighbours()?].into_iter().flatten().collect())
    })
}

/// Three TCP flows. The controller is dead from 3 s to 6 s, and at 8 s one gets a lower peak.
fn tcp() -> anyhow::Result<Vec<Row>> {
    let mut net = testbed()?;
    let scenario = tidemark_topologies::named("peer-to-peer")
        .unwrap_or_default()
        .replace("[[flow]]", "[[flow]]\nmatch = 'tcp:5201'");
    net.write("tcp.toml", &scenario);
    net.up(Place::Bmv2, "tcp.toml");
    let controller = net.pid("controller");
    let iperfs = ["s1", "s2", "s3"].map(|flow| {
        Iperf::start(&net, [&format!("{flow}-src"), &format!("{flow}-dst")], 5201, "-t 12")
    });
    let started = Instant::now();
    let until = |seconds: u64| {
        std::thread::sleep(Duration::from_secs(seconds).saturating_sub(started.elapsed()))
    };
    until(3);
    // A killed controller would be back at once. A stopped one stays out of action.
    signal(controller, Signal::SIGSTOP);
    until(6);
    signal(controller, Signal::SIGKILL);
    until(8);
    net.ok("flow set s3 --peak 1.5Mbps");
    let received = iperfs.map(Iperf::received);
    let row = |what: &str, tenths: std::ops::Range<usize>, fair: [f64; 3]| {
        let mean = |rates: &Vec<f64>| {
            rates
                .get(tenths.clone())
                .map_or(0.0, |rates| rates.iter().sum::<f64>() / rates.len() as f64)
        };
        let worst = received
            .iter()
            .zip(fair)
            .map(|(rates, fair)| (mean(rates) * FRAME_PER_PAYLOAD / fair - 1.0).abs())
            .fold(0.0, f64::max);
        Row::judged(
            format!("Three iperf3 TCP flows on BMv2, worst error {what}"),
            format!("{:.1}%", worst * 100.0),
            "7%",
            worst < 0.07,
        )
    };
    Ok(vec![
        row("from their fair rates", 15..30, FAIR),
        row("while no controller works", 32..60, FAIR),
        row("from 0.5 s to 1 s after a `flow set`", 85..90, [6e6, 2.5e6, 1.5e6]),
    ])
}

#[derive(Clone, Copy)]
enum Abuse {
    /// Data at five times the flow's rate.
    Speed,
    /// That, and RM packets that claim no rate, a huge minimum and no peak.
    Lies,
    /// The same, with RM packets that each say that the flow has ended.
    Ends,
    /// Packets that belong to no flow, at twice the link's capacity.
    Unmatched,
}

fn neighbours() -> anyhow::Result<Vec<Row>> {
    let abuses = [
        (Abuse::Speed, "sends at 5 times its rate"),
        (Abuse::Lies, "also lies in its RM packets"),
        (Abuse::Ends, "also sets END in its RM packets"),
        (Abuse::Unmatched, "floods unmatched traffic"),
    ];
    let mut rows = Vec::new();
    for (abuse, what) in abuses {
        let mut net = testbed()?;
        net.up(Place::Bmv2, "peer-to-peer --out out");
        sleep(1.5);
        let shares = while_s3_misbehaves(&net, abuse)?;
        let (own, others) = (shares[2], shares[0].min(shares[1]));
        let measured =
            format!("it gets {:.1}%, the others {:.1}% or more", own * 100.0, others * 100.0);
        rows.push(Row::judged(
            format!("A host on BMv2 {what}"),
            measured,
            "110%, 95%",
            own <= 1.1 && others >= 0.95,
        ));
    }
    Ok(rows)
}

/// Each flow's delivered rate over its fair rate, in the last 2 s of 4.
fn while_s3_misbehaves(net: &Testbed, abuse: Abuse) -> anyhow::Result<Vec<f64>> {
    let (_, mut rm, _) = rm_packets(&net.path("out/s3-src.pcap")).swap_remove(0);
    (rm.cr, rm.mr, rm.er) = (Rate::ZERO, Rate::from_bps(9_000_000), Rate::MAX);
    if let Abuse::Ends = abuse {
        rm.flags |= Flags::END;
    }
    let mut data = DataHeader { flow: rm.flow }.emit().to_vec();
    data.resize(1472, 0);
    let (port, bps) =
        if let Abuse::Unmatched = abuse { (9, 20e6) } else { (DATA_PORT, 4.0 * FAIR[2]) };
    let (socket, peer) =
        (in_network_of(net.pid("s3-src"), || UdpSocket::bind("0.0.0.0:0"))?, net.ip("s3-dst"));
    let started = Instant::now();
    for sent in 0..(4.0 * bps / 8.0 / 1514.0) as u32 {
        std::thread::sleep(
            Duration::from_secs_f64(f64::from(sent) * 1514.0 * 8.0 / bps)
                .saturating_sub(started.elapsed()),
        );
        socket.send_to(&data, (&*peer, port))?;
        if let Abuse::Lies | Abuse::Ends = abuse {
            socket.send_to(&rm.emit(b"s3"), (&*peer, RM_PORT))?;
        }
    }
    Ok(net
        .flows()
        .iter()
        .zip(FAIR)
        .map(|(flow, fair)| flow["delivered_bps"].as_f64().unwrap_or(0.0) / fair)
        .collect())
}
