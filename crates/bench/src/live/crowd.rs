//! Thousands of flows on one BMv2 switch.

use std::time::Instant;

use tidemark_proto::control::v1::AddFlow;
use tidemark_proto::control::v1::change::Kind;
use tidemark_testbed::{Place, memory};

use super::{on_bmv2, plain_flow, request_each, sleep, testbed};
use crate::Row;

const LINK: &str = "link = [{between = ['sw1', 'sw2'], capacity = '100Mbps', delay = '5ms'}]";
const CLIENTS: usize = 16;

pub fn measure() -> anyhow::Result<Vec<Row>> {
    on_bmv2("Flows on one BMv2 switch", &[], || {
        Ok([crowd(500)?, crowd(5000)?, churn()?].into_iter().flatten().collect())
    })
}

/// A fifth of the flows have a minimum, another fifth a peak, and the weights go from 1 to 3.
fn crowd(flows: u64) -> anyhow::Result<Vec<Row>> {
    let mut net = testbed()?;
    net.write("link.toml", LINK);
    net.up(Place::Bmv2, "link.toml --scale 0.5");
    let even_share = 50_000_000 / flows;
    let flow = |n: u64| AddFlow {
        min_bps: if n.is_multiple_of(5) { even_share * (5 + n % 11) / 10 } else { 0 },
        peak_bps: (n % 5 == 1).then_some(even_share * (1 + n % 13) / 10),
        weight: Some((1 + n % 3) as f64),
        ..plain_flow(format!("f{n}"))
    };
    let adds: Vec<Kind> = (0..flows).map(flow).map(Kind::AddFlow).collect();
    let started = Instant::now();
    anyhow::ensure!(!request_each(&net, CLIENTS, &adds)?.contains(&false), "a flow was refused");
    let per_second = flows as f64 / started.elapsed().as_secs_f64();
    let settled = net.settles(0.01);
    let exact = settled + net.settles(0.001);
    let peak = memory(net.pid("controller"), "VmHWM");
    let converged =
        format!("{:.1} s to 1%, {:.1} s to 0.1%", settled.as_secs_f64(), exact.as_secs_f64());
    let what = |what: &str| format!("{flows} flows on a BMv2 switch: {what}");
    Ok(vec![
        Row::judged(what("convergence after the last add"), converged, "converge", true),
        Row::judged(
            what(&format!("adds a second, one a request, {CLIENTS} clients")),
            format!("{per_second:.0}"),
            "1,000",
            per_second >= 1000.0,
        ),
        Row::judged(
            what("the controller's peak memory"),
            format!("{peak:.0} MB"),
            "100 MB",
            peak < 100.0,
        ),
    ])
}

/// More flows come and go than there are slots, so a leak of slots or entries would refuse some.
fn churn() -> anyhow::Result<Vec<Row>> {
    let mut net = testbed()?;
    net.up(Place::Bmv2, "peer-to-peer");
    let controller = net.pid("controller");
    let (mut sizes, mut refused) = (Vec::new(), 0);
    for _ in 0..3 {
        let pair = |n: u32| {
            [Kind::AddFlow(plain_flow(format!("f{n}"))), Kind::RemoveFlow(format!("f{n}"))]
        };
        let changes: Vec<Kind> = (0..10_000).flat_map(pair).collect();
        refused +=
            request_each(&net, 4, &changes)?.iter().filter(|&&acknowledged| !acknowledged).count();
        sleep(1.0);
        sizes.push(memory(controller, "VmRSS"));
    }
    net.reaches(&[4.0, 2.5, 3.5]);
    let measured = format!(
        "{refused} refused; {:.1}, {:.1} and {:.1} MB after each",
        sizes[0], sizes[1], sizes[2]
    );
    Ok(vec![Row::judged(
        "Three rounds of 10,000 adds and removes on BMv2",
        measured,
        "no leak",
        refused == 0 && sizes[2] < sizes[1] + 0.5,
    )])
}
