//! The simulator beside ns-3, and at ten times the size.

use std::fmt::Write as _;
use std::path::Path;
use std::process::Command;
use std::time::Duration;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use tidemark_model::Scenario;
use tidemark_sim::generate::{Recipe, Shape};
use tidemark_sim::{Options, observe};
use tidemark_solver::{judge, solve};

use crate::Row;
use crate::clock::{THIS_THREAD, cpu_seconds};

const DRIVER: &str = include_str!("simulator/ns3.cc");
const NS3_MODULES: [&str; 4] = ["internet", "point-to-point", "network", "core"];
/// Set to a number of flows, it makes this benchmark do one run of that size and nothing else.
/// Peak memory can only be measured in a process of its own.
const ONE_SIZE: &str = "TIDEMARK_BENCH_FLOWS";

pub fn measure() -> Result<Vec<Row>> {
    if let Ok(flows) = env::var(ONE_SIZE) {
        return one_size(flows.parse()?).map(|()| Vec::new());
    }
    let mut rows = beside_ns3()?;
    rows.push(growth()?);
    Ok(rows)
}

/// The packet hops of a run, and its CPU seconds. It must converge.
fn timed(scenario: &Scenario) -> Result<(f64, f64)> {
    let start = cpu_seconds(THIS_THREAD)?;
    let outcome = observe(scenario, &Options::default())?;
    let seconds = cpu_seconds(THIS_THREAD)? - start;
    ensure!(judge(scenario, &outcome.trace, 0.01).converged, "the run did not converge");
    Ok((outcome.packet_hops as f64, seconds))
}

/// We run gmm and its data packets. ns-3 is given the fair rates, and only carries the data.
fn beside_ns3() -> Result<Vec<Row>> {
    let what = "Simulator beside ns-3: 8 links of 100 Mbit/s, 32 flows, 1514-byte frames";
    let mut scenario = Recipe::new(Shape::ParkingLot { links: 8 }, 32).scenario()?.scaled(10.0);
    (scenario.duration, scenario.tuning.data_packets) = (Duration::from_secs(20), Some(true));
    let (hops, seconds) = timed(&scenario)?;
    let ours = hops / seconds / 1e6;

    let folder = tempfile::tempdir()?;
    let [source, driver, input] = ["ns3.cc", "ns3", "input"].map(|name| folder.path().join(name));
    fs::write(&source, DRIVER)?;
    fs::write(&input, describe(&scenario)?)?;
    let compiles = |arguments: &[&str]| {
        let libraries = NS3_MODULES.map(|module| format!("-lns3-{module}"));
        let mut compiler = Command::new("g++");
        compiler.args(arguments).arg("-o").args([&driver, &source]).args(libraries);
        compiler.output().is_ok_and(|output| output.status.success())
    };
    // Listing the headers needs only that they exist.
    if !compiles(&["-std=c++20", "-M"]) {
        let why = format!("it needs g++ and libns3-dev; ours does {ours:.1} million hops a second");
        return Ok(vec![Row::skipped(what, &why)]);
    }
    // Each release of ns-3 accepts only one of these.
    let is_built =
        ["-std=c++17", "-std=c++20"].iter().any(|&standard| compiles(&["-O2", standard]));
    ensure!(is_built, "g++ cannot compile simulator/ns3.cc with this ns-3");
    let compare = |stack| -> Result<_> {
        let (their_hops, seconds) = run_driver(&driver, stack, &input)?;
        ensure!(
            (their_hops / hops - 1.0).abs() < 0.1,
            "ns-3 made {their_hops} hops, and we {hops}"
        );
        let theirs = their_hops / seconds / 1e6;
        let ratio = ours / theirs;
        Ok((
            ratio,
            format!("{ratio:.0} times ({ours:.1} and {theirs:.2} million hops a CPU second)"),
        ))
    };
    let (ratio, with_ip) = compare("udp")?;
    Ok(vec![
        Row::judged(what, with_ip, "5 times", ratio >= 5.0),
        Row::noted("The same, with ns-3's devices alone and no IP stack", compare("bare")?.1),
    ])
}

/// The driver's input, which `ns3.cc` describes.
fn describe(scenario: &Scenario) -> Result<String> {
    let (network, links) = (scenario.network_at(Duration::ZERO)?, scenario.topology.links());
    let wire = links[0].capacity.scaled(1.0 + scenario.headroom).bps();
    let (delay, seconds) = (links[0].delay.as_nanos(), scenario.duration.as_secs_f64());
    let mut text = format!("{} {wire} {delay} {seconds}\n", links.len() / 2);
    for (flow, fair) in network.flows().zip(solve(&network, Duration::ZERO).flows()) {
        writeln!(text, "{} {} {}", flow.route.first.0, flow.route.last.0, fair.rate.bps())?;
    }
    Ok(text)
}

fn run_driver(driver: &Path, stack: &str, input: &Path) -> Result<(f64, f64)> {
    let [hops, seconds] = figures(Command::new(driver).arg(stack).stdin(fs::File::open(input)?))?;
    Ok((hops, seconds))
}

/// The numbers on the last line that `command` prints.
fn figures<const N: usize>(command: &mut Command) -> Result<[f64; N]> {
    let output = command.output()?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let text = String::from_utf8(output.stdout)?;
    let words = text.lines().last().unwrap_or_default().split_whitespace();
    let numbers: Vec<f64> = words.map(str::parse).collect::<Result<_, _>>()?;
    numbers.try_into().ok().with_context(|| format!("{command:?} printed {text:?}"))
}

/// Prints the packet hops, the CPU seconds and the peak megabytes of one run of gmm.
fn one_size(flows: usize) -> Result<()> {
    let mut scenario = Recipe::new(Shape::TransitStub { routers: flows / 10 }, flows).scenario()?;
    (scenario.duration, scenario.tuning.data_packets) = (Duration::from_secs(5), Some(false));
    let (hops, seconds) = timed(&scenario)?;
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
    let kilobytes = peak.and_then(|peak| peak.trim().parse().ok()).unwrap_or(f64::NAN);
    println!("{hops} {seconds} {}", kilobytes / 1e3);
    Ok(())
}

fn growth() -> Result<Row> {
    let run = |flows: &str| {
        figures::<3>(Command::new(env::current_exe()?).arg("simulator").env(ONE_SIZE, flows))
    };
    let (small, large) = (run("1000")?, run("10000")?);
    let [hops, time, memory] = std::array::from_fn(|n| large[n] / small[n]);
    let per_hop = time / hops;
    Ok(Row::judged(
        "Simulator, gmm on transit-stub, from 1,000 flows on 100 routers to ten times both",
        format!(
            "{per_hop:.1} times the CPU for each hop: {hops:.1} times the packet hops, {time:.1} times the CPU ({:.1} s), {memory:.1} times the memory ({:.0} MB)",
            large[1], large[2]
        ),
        "at most 2",
        per_hop <= 2.0,
    ))
}
