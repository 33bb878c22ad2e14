//! How soon `gmm` converges on real switches, and how quick its control loop is.

use std::time::Duration;

use serde_json::Value;
use tidemark_protocols::wire::Flags;
use tidemark_testbed::{Agreement, Place, Testbed, error, items, rm_packets};

use super::{median, on_bmv2, sleep, testbed};
use crate::Row;

const RUNS: usize = 9;
/// The paper's simulated times, in ms.
const CASES: [(&str, Option<f64>); 6] = [
    ("peer-to-peer", Some(15.0)),
    ("three-node", Some(30.0)),
    ("chain", Some(60.0)),
    ("mesh", Some(60.0)),
    ("unmarking-cycle", None),
    ("weights", None),
];

pub fn measure() -> anyhow::Result<Vec<Row>> {
    on_bmv2("`gmm` on BMv2", &[], || {
        let net = testbed()?;
        let (mut rows, mut worst) = (Vec::new(), [0.0_f64; 3]);
        for (scenario, target) in CASES {
            let (mut runs, mut allowed, mut delivery) = (Vec::new(), Vec::new(), 0.0_f64);
            for _ in 0..RUNS {
                let result: Value = serde_json::from_slice(
                    &net.output(&format!("run {scenario} --on mininet --out {scenario} --json"))
                        .stdout,
                )?;
                let analysis = net.output(&format!("analyze {scenario} --json")).stdout;
                runs.push(Agreement::new(&result, &serde_json::from_slice(&analysis)?));
                allowed.push(
                    result["convergence_s"].as_f64().map_or(f64::INFINITY, |seconds| seconds * 1e3),
                );
                for flow in items(&result, "flows") {
                    let off =
                        |key: &str| error(flow, key, flow["fair_bps"].as_f64().unwrap_or(0.0));
                    worst[0] = worst[0].max(off("rate_bps"));
                    delivery = delivery.max(off("delivered_bps"));
                }
            }
            worst[1] = worst[1].max(delivery);
            worst[2] = worst[2].max(rm_share(&net, scenario));
            rows.extend(sending_rows(scenario, target, &runs, median(allowed), delivery));
        }
        let whats = [
            "Worst allowed rate in those runs, off by",
            "Worst delivered rate in those runs, off by",
            "RM traffic on the busiest link, once stable",
        ];
        for ((what, share), percent) in whats.into_iter().zip(worst).zip([0.1, 5.0, 3.0]) {
            rows.push(Row::judged(
                what,
                format!("{:.4}%", share * 100.0),
                &format!("{percent}%"),
                share * 100.0 < percent,
            ));
        }
        Ok(rows)
    })
}

/// The clock starts when the sources do. `allowed` is the median convergence of the allowed rates.
fn sending_rows(
    scenario: &str,
    target: Option<f64>,
    runs: &[Agreement],
    allowed: f64,
    delivery: f64,
) -> [Row; 2] {
    let middle = |figure: fn(&Agreement) -> f64| median(runs.iter().map(figure).collect());
    let (time, captured) = (middle(|run| run.reported), middle(|run| run.captured));
    let slowest = runs.iter().map(|run| run.reported).fold(0.0, f64::max);
    let what = format!(
        "`gmm` on BMv2, {scenario}: from the start until all send at their fair rates, median of {RUNS}"
    );
    let measured = format!(
        "{time:.1} ms (slowest {slowest:.1}); allowed rates {allowed:.1} ms; delivered within {:.1}%",
        delivery * 100.0
    );
    let agreeing = runs.iter().filter(|run| run.holds()).count();
    [
        match target {
            Some(target) => Row::judged(what, measured, &format!("{target} ms"), time <= target),
            None => Row::noted(what, measured),
        },
        Row::judged(
            "The same from the captured data packets",
            format!(
                "{captured:.1} ms; {agreeing} of {RUNS} runs agree to a packet's spacing and 2 ms"
            ),
            "most",
            agreeing > RUNS / 2,
        ),
    ]
}

/// The largest share of a link that RM packets took, both directions together, from 0.5 s to 1 s.
fn rm_share(net: &Testbed, scenario: &str) -> f64 {
    let text = tidemark_topologies::named(scenario).unwrap_or_default();
    let Ok(Ok(network)) =
        tidemark_model::Scenario::parse(text).map(|scenario| scenario.network_at(Duration::ZERO))
    else {
        return f64::NAN;
    };
    let mut shares = vec![0.0; network.topology().links().len()];
    for flow in network.flows() {
        let packets = rm_packets(&net.path(format!("{scenario}/{}-src.pcap", flow.name())));
        let is_late =
            |at: Duration| (0.5..1.0).contains(&at.saturating_sub(packets[0].0).as_secs_f64());
        let bytes: usize =
            packets.iter().filter(|(at, ..)| is_late(*at)).map(|(.., len)| len).sum();
        flow.route.links.iter().for_each(|&link| {
            shares[link.index()] += bytes as f64 * 16.0 / network.capacity(link).bps() as f64
        });
    }
    shares.into_iter().fold(0.0, f64::max)
}

/// In the source's capture: from a new flow's first RM packet to the notice with the new φ.
pub fn measure_loop() -> anyhow::Result<Vec<Row>> {
    on_bmv2("Control loop", &[], || {
        let [bmv2, embedded] = [loop_times(Place::Bmv2)?, loop_times(Place::Mininet)?];
        let measured =
            format!("{:.2} ms (embedded switch: {:.2} ms)", median(bmv2.clone()), median(embedded));
        let what = format!(
            "Control loop on BMv2: a changed RM packet in, the new φ out, median of {}",
            bmv2.len()
        );
        Ok(vec![Row::judged(what, measured, "1 ms", median(bmv2) < 1.0)])
    })
}

pub fn loop_times(place: Place) -> anyhow::Result<Vec<f64>> {
    let mut net = testbed()?;
    net.up(place, "peer-to-peer --out out");
    // A flow's entries outlast it for a moment, and a link with more flows would skip the notice.
    for _ in 0..49 {
        for line in ["flow add new --path sw1,sw2", "flow rm new"] {
            net.ok(line);
            sleep(if line.contains("add") { 0.03 } else { 0.25 });
        }
    }
    net.down();
    let packets = rm_packets(&net.path("out/sw1-host.pcap"));
    let starts = packets.iter().filter(|(_, rm, _)| !rm.is_backward() && rm.sequence == 1);
    let times = starts.filter_map(|(sent, start, _)| {
        let (arrived, ..) = packets
            .iter()
            .find(|(_, rm, _)| rm.flow == start.flow && rm.flags.contains(Flags::NOTICE))?;
        Some(arrived.saturating_sub(*sent).as_secs_f64() * 1e3)
    });
    Ok(times.collect())
}
