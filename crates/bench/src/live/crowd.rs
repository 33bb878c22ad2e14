//! Thousands of flows on one link.

use std::fmt::Write;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde_json::Value;
use tidemark_proto::control::v1::change::Kind;
use tidemark_proto::control::v1::control_client::ControlClient;
use tidemark_proto::control::v1::{AddFlow, FlowStatus, ListFlowsRequest};
use tidemark_testbed::{Place, Testbed, memory};

use super::{endpoint, median, on_bmv2, plain_flow, request_each, sleep, testbed};
use crate::Row;

const LINK: &str = "link = [{between = ['sw1', 'sw2'], capacity = '100Mbps', delay = '5ms'}]";
const CLIENTS: usize = 16;
const RUNS: usize = 3;

pub fn measure() -> Result<Vec<Row>> {
    on_bmv2("Crowds on BMv2", &[], || {
        Ok([halved()?, joining(5000)?].into_iter().flatten().collect())
    })
}

pub fn measure_churn() -> Result<Vec<Row>> {
    on_bmv2("Adds and removes on BMv2", &[], churn)
}

/// A third of the flows cross each of two links, and a third cross both. Halving the second link
/// lowers two thirds of the rates, and raises the rest.
fn halved() -> Result<Vec<Row>> {
    let mut scenario = String::from(
        "duration = '14s'
         defaults = {capacity = '10Mbps', delay = '1ms'}
         link = [{between = ['a', 'b']}, {between = ['b', 'c'], capacity = '4Mbps'}]
         event = [{at = '7s', link = ['b', 'c'], capacity = '2Mbps'}]\n",
    );
    for n in 0..1000 {
        let (path, weight) = (["'a', 'b'", "'b', 'c'", "'a', 'b', 'c'"][n % 3], 1 + n % 4);
        writeln!(scenario, "[[flow]]\nname = 'f{n}'\npath = [{path}]\nweight = {weight}")?;
    }
    let net = testbed()?;
    net.write("crowd.toml", &scenario);
    let run = |on: &str| {
        let output = net.output(&format!("run crowd.toml --on {on} --json"));
        let result: Value = serde_json::from_slice(&output.stdout)?;
        ensure!(result["shortfall"].is_null(), "--on {on}: {}", result["warnings"]);
        Ok(result["sending_convergence_s"].as_f64().unwrap_or(f64::INFINITY))
    };
    let times = (0..RUNS).map(|_| run("mininet")).collect::<Result<Vec<f64>>>()?;
    let (slowest, time) = (times.iter().copied().fold(0.0, f64::max), median(times));
    let (embedded, simulated) = (run("embedded")?, run("sim")?);
    Ok(vec![
        Row::judged(
            format!(
                "1,000 flows on three BMv2 switches, after a capacity is halved: median of {RUNS}"
            ),
            format!("{time:.2} s (slowest {slowest:.2})"),
            "2 s",
            time <= 2.0,
        ),
        Row::judged(
            "The same embedded, and simulated",
            format!("{embedded:.3} s and {simulated:.3} s"),
            "within a factor of 2",
            (0.5..=2.0).contains(&(embedded / simulated)),
        ),
    ])
}

/// Flows that share a link of `bps`. A fifth have a minimum, another fifth a peak, and the weights
/// go from 1 to 3. The minimums take a fifth of the link.
fn adds(flows: u64, bps: u64) -> Vec<Kind> {
    let even_share = bps / flows;
    let flow = |n: u64| AddFlow {
        min_bps: if n.is_multiple_of(5) { even_share * (5 + n % 11) / 10 } else { 0 },
        peak_bps: (n % 5 == 1).then_some(even_share * (1 + n % 13) / 10),
        weight: Some((1 + n % 3) as f64),
        ..plain_flow(format!("f{n}"))
    };
    (0..flows).map(flow).map(Kind::AddFlow).collect()
}

/// Returns how many were added in a second.
fn add_each(net: &Testbed, adds: &[Kind]) -> Result<f64> {
    let started = Instant::now();
    ensure!(!request_each(net, CLIENTS, adds)?.contains(&false), "a flow was refused");
    Ok(adds.len() as f64 / started.elapsed().as_secs_f64())
}

/// The seconds from `since` until a listing has come back in which the flows share `bps` and each is
/// within 1% of its fair rate. Listings are spaced so that they take little of the machine.
fn seconds_to_fair(net: &Testbed, since: Instant, bps: u64) -> Result<f64> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let client = ControlClient::new(runtime.block_on(endpoint(net)?.connect())?);
    let mut client = client.max_decoding_message_size(usize::MAX);
    let is_near = |rate: u64, fair: u64| rate.abs_diff(fair) * 100 <= fair;
    while since.elapsed() < Duration::from_secs(60) {
        sleep(0.25);
        let flows = runtime.block_on(client.list_flows(ListFlowsRequest {}))?.into_inner().flows;
        let is_fair = |flow: &FlowStatus| is_near(flow.rate_bps, flow.fair_bps);
        if flows.iter().all(is_fair) && is_near(flows.iter().map(|flow| flow.rate_bps).sum(), bps) {
            return Ok(since.elapsed().as_secs_f64());
        }
    }
    Ok(f64::INFINITY)
}

fn joining(flows: u64) -> Result<Vec<Row>> {
    let mut net = testbed()?;
    net.write("link.toml", LINK);
    net.up(Place::Bmv2, "link.toml --scale 0.5");
    let per_second = add_each(&net, &adds(flows, 50_000_000))?;
    let time = seconds_to_fair(&net, Instant::now(), 50_000_000)?;
    let peak = memory(net.pid("controller"), "VmHWM");
    let what = |what: &str| format!("{flows} flows on a BMv2 switch: {what}");
    Ok(vec![
        Row::judged(
            what("convergence after the last add"),
            format!("{time:.1} s"),
            "5 s",
            time <= 5.0,
        ),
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

/// The bundled program has too few slots, so this raises them as a user would.
pub fn measure_on_kernel() -> Result<Vec<Row>> {
    const FLOWS: u64 = 50_000;
    let what = |what: &str| format!("{FLOWS} flows on kernel switches: {what}");
    if let Some(lack) = Place::Kernel.lack(&["p4c-bm2-ss"]) {
        return Ok(vec![Row::skipped(what("all figures"), &lack)]);
    }
    let mut net = testbed()?;
    net.write("link.toml", LINK).ok("p4 mine");
    let headers = std::fs::read_to_string(net.path("mine/include/headers.p4"))?;
    net.write("mine/include/headers.p4", &headers.replace("= 8192;", "= 65536;"));
    net.up(Place::Kernel, "link.toml --scale 2 --p4 mine/gmm.p4");
    let per_second = add_each(&net, &adds(FLOWS, 200_000_000))?;
    let joined = seconds_to_fair(&net, Instant::now(), 200_000_000)?;
    // Meters close in on their flows after two RM intervals, and must follow every change from then.
    sleep(30.0);
    let since = Instant::now();
    net.ok("link set sw1 sw2 --capacity 100Mbps");
    let time = seconds_to_fair(&net, since, 100_000_000)?;
    let peak = memory(net.pid("controller"), "VmHWM");
    Ok(vec![
        Row::noted(
            what("adds a second; convergence after the last"),
            format!("{per_second:.0}; {joined:.1} s"),
        ),
        Row::judged(
            what("after the capacity is halved"),
            format!("{time:.1} s"),
            "3 s",
            time <= 3.0,
        ),
        Row::judged(
            what("the controller's peak memory"),
            format!("{peak:.0} MB"),
            "300 MB",
            peak < 300.0,
        ),
    ])
}

/// More flows come and go than there are slots, so a leak of slots or entries would refuse some.
fn churn() -> Result<Vec<Row>> {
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
