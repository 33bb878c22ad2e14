//! Groups on BMv2, with test traffic and with iperf3.

use std::fmt::Write;
use std::ops::Range;

use tidemark_model::Scenario;
use tidemark_testbed::{Iperf, Place, error, items};

use super::applications::FRAME_PER_PAYLOAD;
use super::{on_bmv2, testbed};
use crate::Row;

pub fn measure() -> anyhow::Result<Vec<Row>> {
    on_bmv2("Groups on BMv2", &["iperf3"], || {
        Ok([cases()?, tenants()?].into_iter().chain(one_peak()?).collect())
    })
}

fn cases() -> anyhow::Result<Row> {
    let (net, mut worst, mut times) = (testbed()?, 0.0, Vec::new());
    for (name, text) in tidemark_topologies::BUNDLED {
        if Scenario::parse(text)?.has_groups() {
            let run = net.json(&format!("run {name} --on mininet --duration 1s"));
            let off = |flow| error(flow, "rate_bps", flow["fair_bps"].as_f64().unwrap_or(0.0));
            worst = items(&run, "flows").iter().map(off).fold(worst, f64::max);
            times.push(run["sending_convergence_s"].as_f64().unwrap_or(f64::NAN) * 1e3);
        }
    }
    times.sort_by(f64::total_cmp);
    let (first, last) = (times[0], times[times.len() - 1]);
    let what =
        format!("The {} bundled scenarios with groups on BMv2: worst allowed rate", times.len());
    let measured = format!("off by {:.4}%, after {first:.0} to {last:.0} ms", worst * 100.0);
    Ok(Row::judged(what, measured, "0.1%", worst <= 0.001))
}

/// What a receiver got during these tenths of a second, with headers, in Mbit/s.
fn mean(received: &[f64], tenths: Range<usize>) -> f64 {
    let sum: f64 = received.iter().take(tenths.end).skip(tenths.start).sum();
    sum / tenths.len() as f64 * FRAME_PER_PAYLOAD / 1e6
}

/// A tenant with 16 flows beside a tenant with one.
fn tenants() -> anyhow::Result<Row> {
    let mut text = "link = [{ between = ['a', 'b'], capacity = '20Mbps' }]
        group = [{ name = 'one' }, { name = 'many' }]
        host = [{ name = 'from', switch = 'a' }, { name = 'to', switch = 'b' }]\n"
        .to_owned();
    let ports = 5201..5218;
    for port in ports.clone() {
        let group = if port == ports.start { "one" } else { "many" };
        writeln!(text, "[[flow]]\nname = 'f{port}'\nfrom = 'from'\nto = 'to'")?;
        writeln!(text, "group = '{group}'\nmatch = 'tcp:{port}'")?;
    }
    let mut net = testbed()?;
    net.write("tenants.toml", &text);
    net.up(Place::Bmv2, "tenants.toml");
    let iperfs =
        Vec::from_iter(ports.map(|port| Iperf::start(&net, ["from", "to"], port, "-t 12")));
    // They start a moment apart, and all of them run during the middle of each.
    let rates = Vec::from_iter(iperfs.into_iter().map(|iperf| mean(&iperf.received(), 40..80)));
    let (one, many) = (rates[0], rates[1..].iter().sum::<f64>());
    let what = "iperf3 on 20 Mbit/s: the totals of a tenant with one flow and a tenant with 16";
    let measured = format!("{one:.2} and {many:.2} Mbit/s");
    Ok(Row::judged(what, measured, "equal within 5%", (many / one - 1.0).abs() <= 0.05))
}

/// A peak of 9 Mbit/s over three links that have nothing in common. One sender stops after 4 s.
fn one_peak() -> anyhow::Result<[Row; 2]> {
    let mut text = "group = [{ name = 'tenant', peak = '9Mbps' }]\n".to_owned();
    for n in 0..3 {
        writeln!(text, "[[link]]\nbetween = ['a{n}', 'b{n}']\ncapacity = '10Mbps'")?;
        writeln!(text, "[[flow]]\nname = 'f{n}'\npath = ['a{n}', 'b{n}']")?;
        writeln!(text, "group = 'tenant'\nmatch = 'tcp:5201'")?;
    }
    let mut net = testbed()?;
    net.write("peak.toml", &text);
    net.up(Place::Bmv2, "peak.toml");
    let start = |(n, seconds)| {
        Iperf::start(
            &net,
            [&format!("f{n}-src"), &format!("f{n}-dst")],
            5201,
            &format!("-t {seconds}"),
        )
    };
    // The one that stops starts first, so the others' clocks are never behind its own by much.
    let received = [(0, 4), (1, 9), (2, 9)].map(start).map(Iperf::received);
    let total =
        |tenths: Range<usize>| received.iter().map(|it| mean(it, tenths.clone())).sum::<f64>();
    let (before, after, stop) = (total(15..35), total(65..85), received[0].len());
    let moved = (stop..80).find(|&tenth| {
        total(tenth..tenth + 5) >= 9.0 * 0.95 && total(tenth..tenth + 1) >= 9.0 * 0.9
    });
    let took = moved.map_or(f64::INFINITY, |tenth| (tenth - stop) as f64 / 10.0);
    Ok([
        Row::judged(
            "iperf3 under one peak of 9 Mbit/s, on three separate links and then on two",
            format!("{before:.2} and {after:.2} Mbit/s"),
            "within 5%",
            [before, after].iter().all(|total| (total / 9.0 - 1.0).abs() <= 0.05),
        ),
        Row::judged(
            "From one sender's last byte until the other two fill the peak",
            format!("{took:.1} s"),
            "1 s",
            took <= 1.0,
        ),
    ])
}
