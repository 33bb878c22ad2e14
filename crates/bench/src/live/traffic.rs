//! What ordinary traffic gets, and what it leaves to others, on BMv2 and on the embedded switch.

use std::time::Duration;

use tidemark_testbed::{Arrivals, Place, Testbed, Way, eventually};

use super::{median, sleep, testbed};
use crate::Row;

/// What is measured, the figure, the target, and whether it is met.
type Figure = (String, String, &'static str, bool);
type Case = fn(Place) -> anyhow::Result<Vec<Figure>>;

const CASES: [Case; 8] =
    [download, fragments, lending, idle_crowd, long_path, pause, fast_link, fast_download];
const ENDLESS: usize = 1 << 40;
const VERSIONS: [(&str, &str); 2] = [("IPv4", "ip"), ("IPv6", "ip6")];
/// Test traffic that takes all that it may, in the direction of the flow under test.
const BUSY: &str = "[[flow]]\nname = 'busy'\npath = ['a', 'b']\n";

pub fn measure_bmv2() -> anyhow::Result<Vec<Row>> {
    measure(Place::Bmv2, "BMv2")
}

pub fn measure_embedded() -> anyhow::Result<Vec<Row>> {
    measure(Place::Mininet, "Embedded switch")
}

fn measure(place: Place, switch: &str) -> anyhow::Result<Vec<Row>> {
    if let Some(lack) = place.lack(&[]) {
        return Ok(vec![Row::skipped(format!("{switch}: ordinary traffic"), &lack)]);
    }
    let figures = CASES.iter().map(|case| case(place)).collect::<anyhow::Result<Vec<_>>>()?;
    let row = |(what, measured, target, met)| {
        Row::judged(format!("{switch}: {what}"), measured, target, met)
    };
    Ok(figures.into_iter().flatten().map(row).collect())
}

/// One link from switch a, which has the host `here`, to switch b, which has the host `there`.
fn scenario(mbps: u32, round_trip_ms: u32, flows: &str) -> String {
    format!(
        "link = [{{ between = ['a', 'b'], capacity = '{mbps}Mbps', delay = '{}us' }}]
         host = [{{ name = 'here', switch = 'a' }}, {{ name = 'there', switch = 'b' }}]
         {flows}",
        round_trip_ms * 500
    )
}

fn application(name: &str, filter: &str, more: &str) -> String {
    format!("[[flow]]\nname = '{name}'\nfrom = 'here'\nto = 'there'\nmatch = '{filter}'\n{more}\n")
}

fn network(place: Place, mbps: u32, round_trip_ms: u32, flows: &str) -> anyhow::Result<Testbed> {
    let mut net = testbed()?;
    net.write("net.toml", &scenario(mbps, round_trip_ms, flows));
    net.up(place, "net.toml");
    Ok(net)
}

/// Waits until every application has given its share away, and its meter has followed.
fn rest(net: &Testbed) {
    eventually(|| {
        let is_busy = |flow: &&serde_json::Value| {
            flow["match"].is_string() && flow["demand_bps"].as_u64().is_none_or(|bps| bps > 50_000)
        };
        net.flows().iter().find(is_busy).map_or(Ok(()), |flow| Err(flow.to_string()))
    });
    sleep(1.0);
}

/// The rate of the frames that carried a download, over its last seconds.
fn frame_rate(way: &Way, port: u16) -> f64 {
    way.download(port, ENDLESS, Duration::from_secs(4)).rate(1.5..4.0) * 1514.0 / way.tcp_payload()
}

fn download(place: Place) -> anyhow::Result<Vec<Figure>> {
    let net = network(place, 10, 10, &(application("web", "tcp src port 80", "") + BUSY))?;
    let figure = |(version, key)| {
        rest(&net);
        let share = frame_rate(&net.way(["there", "here"], key), 80) / 5e6;
        let what = format!("a download over {version} beside a busy flow, of its share");
        (what, format!("{:.1}%", share * 100.0), "within 5%", (share - 1.0).abs() <= 0.05)
    };
    Ok(VERSIONS.map(figure).into())
}

fn fragments(place: Place) -> anyhow::Result<Vec<Figure>> {
    let net = network(place, 20, 10, &(application("video", "udp:6000", "") + BUSY))?;
    let figure = |(version, key)| {
        rest(&net);
        let Arrivals(arrived) = net.way(["here", "there"], key).datagrams(6000, 8000, 400, 6e6);
        let what = format!("UDP datagrams of 8 kB over {version}, at 6 Mbit/s with a share of 10");
        (what, format!("{} of 400 arrive", arrived.len()), "99%", arrived.len() >= 396)
    };
    Ok(VERSIONS.map(figure).into())
}

fn lending(place: Place) -> anyhow::Result<Vec<Figure>> {
    const ROUND_TRIP_MS: u32 = 20;
    const FRAME_BPS: f64 = 15e6;
    let owner = application("owner", "udp:6000", "min = '15Mbps'\nlend = true");
    let net = network(place, 20, ROUND_TRIP_MS, &(owner + BUSY))?;
    rest(&net);
    sleep(1.0);
    let busy = net.flow("busy")["delivered_bps"].as_f64().unwrap_or(0.0);

    // The owner has its minimum from the first moment after which 95% of it arrives in each of the
    // next three round trips. The way there takes half a round trip in any case.
    let (bps, round_trip) = (FRAME_BPS * 1472.0 / 1514.0, f64::from(ROUND_TRIP_MS) / 1e3);
    let wait = |_| {
        rest(&net);
        let arrivals = net.way(["here", "there"], "ip").datagrams(6000, 1472, 600, bps);
        let is_served = |from: f64| arrivals.rate(from..from + round_trip) >= 0.95 * bps;
        let starts = (0..400).map(|ms| f64::from(ms) / 1e3);
        let is_back = |at: &f64| [0.5, 1.5, 2.5].iter().all(|n| is_served(at + n * round_trip));
        { starts }.find(is_back).map_or(f64::INFINITY, |at| at / round_trip)
    };
    let wait = median((0..3).map(wait).collect());
    Ok(vec![
        most_of_the_link("a busy flow beside an idle one that lends 15 of 20 Mbit/s", busy),
        (
            "its owner has the minimum back after".into(),
            format!("{wait:.1} round trips"),
            "2",
            wait <= 2.0,
        ),
    ])
}

fn most_of_the_link(what: &str, bps: f64) -> Figure {
    (what.into(), format!("{:.2} Mbit/s", bps / 1e6), "19", bps >= 19e6)
}

fn idle_crowd(place: Place) -> anyhow::Result<Vec<Figure>> {
    let idle = (1..=300).map(|n| application(&format!("idle{n}"), &format!("udp:{n}"), ""));
    let flows = application("web", "tcp src port 80", "") + &idle.collect::<String>();
    let net = network(place, 20, 10, &flows)?;
    rest(&net);
    // Meters fall more slowly in a crowd.
    sleep(3.0);
    let bps = frame_rate(&net.way(["there", "here"], "ip"), 80);
    Ok(vec![most_of_the_link("a download beside 300 idle flows, on 20 Mbit/s", bps)])
}

fn long_path(place: Place) -> anyhow::Result<Vec<Figure>> {
    let net = network(place, 50, 200, &application("web", "tcp src port 80", ""))?;
    rest(&net);
    // Neither may inherit what the kernel has learnt of the path.
    let [matched, unmatched] = [80, 81].map(|port| {
        net.ok("exec here -- ip tcp_metrics flush");
        net.way(["there", "here"], "ip").download(port, ENDLESS, Duration::from_secs(8)).bytes()
    });
    let share = matched as f64 / unmatched as f64;
    Ok(vec![(
        "8 s of TCP from idle, on 50 Mbit/s and 200 ms, of what it gets unmatched".into(),
        format!("{:.1}% of {:.1} MB", share * 100.0, unmatched as f64 / 1e6),
        "90%",
        share >= 0.9,
    )])
}

fn pause(place: Place) -> anyhow::Result<Vec<Figure>> {
    let net = network(place, 20, 10, &application("web", "tcp src port 80", ""))?;
    let way = net.way(["there", "here"], "ip");
    let pair = |_| {
        rest(&net);
        [80, 81].map(|port| way.download(port, 20_000, Duration::from_secs(5)).end() * 1e3)
    };
    let times: Vec<_> = (0..5).map(pair).collect();
    let [matched, unmatched] = [0, 1].map(|n| median(times.iter().map(|pair| pair[n]).collect()));
    Ok(vec![(
        "20 kB after a pause, on an empty link with a round trip of 10 ms".into(),
        format!("{matched:.1} ms; unmatched {unmatched:.1} ms"),
        "10 ms longer",
        matched <= unmatched + 10.0,
    )])
}

fn fast_link(place: Place) -> anyhow::Result<Vec<Figure>> {
    let net = testbed()?;
    net.write("net.toml", &scenario(2000, 2, BUSY));
    let output = net.command("run net.toml --duration 3s --json").args(place.args()).output()?;
    let run: serde_json::Value = serde_json::from_slice(&output.stdout)?;
    let delivered = run["flows"][0]["delivered_bps"].as_f64().unwrap_or(0.0);
    Ok(vec![fast_figure("test traffic", delivered, &run["warnings"])])
}

fn fast_download(place: Place) -> anyhow::Result<Vec<Figure>> {
    let net = network(place, 2000, 2, &application("web", "tcp src port 80", ""))?;
    let delivered = frame_rate(&net.way(["there", "here"], "ip"), 80);
    Ok(vec![fast_figure("a download", delivered, &net.json("status")["warnings"])])
}

fn fast_figure(what: &str, bps: f64, warnings: &serde_json::Value) -> Figure {
    let is_clear = |text: &str| text.starts_with("switch ") && text.contains("--scale");
    let warned =
        warnings.as_array().into_iter().flatten().filter_map(|it| it.as_str()).any(is_clear);
    (
        format!("{what} on a link of 2,000 Mbit/s"),
        format!("{:.0} arrive, {}", bps / 1e6, if warned { "with a warning" } else { "silently" }),
        "95%, or a warning with the switch and the cure",
        warned || bps >= 1.9e9,
    )
}
