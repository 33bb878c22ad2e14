//! The solver beside SimGrid's, and at ten times the size. Times are CPU times.

use std::fmt::Write;
use std::fs::{self, File};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, ensure};
use nix::time::ClockId;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64;
use tidemark_model::{Contract, LinkId, Policy, Rate, Terms};
use tidemark_solver::{Problem, Solution};

use crate::Row;

const HOPS: usize = 5;
const RUNS: usize = 5;

/// Random links, and flows over five of them each.
struct Workload {
    capacities: Vec<Rate>,
    flows: Vec<(Terms, [LinkId; HOPS])>,
}

impl Workload {
    /// With `contracts`, every flow has a minimum, a peak and a weight, near enough to its share
    /// that each of them decides many rates.
    fn new(flows: usize, links: u32, contracts: bool) -> Self {
        let mut random = Pcg64::seed_from_u64(7);
        let capacity = |_| Rate::from_bps(random.random_range(10_000_000_000..40_000_000_000));
        let capacities = (0..links).map(capacity).collect();
        let share = 10_000_000_000 * u64::from(links) / (flows * HOPS) as u64;
        let flow = |_| {
            let mut route = [LinkId(u32::MAX); HOPS];
            for hop in 0..HOPS {
                let mut draws = std::iter::repeat_with(|| LinkId(random.random_range(0..links)));
                route[hop] = draws.find(|link| !route.contains(link)).expect("draws never end");
            }
            let min = random.random_range(1..share * 3 / 2);
            let contract = Contract {
                min: Rate::from_bps(min),
                peak: Some(Rate::from_bps(min + random.random_range(0..share * 4))),
                weight: random.random_range(0.5..4.0).try_into().expect("a weight in range"),
            };
            (Terms::new(if contracts { contract } else { Contract::default() }, Policy::Gmm), route)
        };
        Self { capacities, flows: (0..flows).map(flow).collect() }
    }

    /// The median time to state the problem and solve it. A slow one is solved once.
    fn solve(&self) -> anyhow::Result<(Duration, Solution)> {
        let now = || ClockId::CLOCK_THREAD_CPUTIME_ID.now().map(Duration::from);
        let mut times = Vec::new();
        loop {
            let start = now()?;
            let mut problem = Problem::new(self.capacities.clone());
            for (terms, route) in &self.flows {
                problem.add_flow(*terms, route);
            }
            let solution = problem.solve();
            times.push(now()? - start);
            if times.len() == RUNS || times[0] > Duration::from_secs(2) {
                times.sort();
                return Ok((times[times.len() / 2], solution));
            }
        }
    }
}

pub fn measure() -> anyhow::Result<Vec<Row>> {
    let peer = beside_simgrid()?;
    let (small_time, small_mb) = time_and_memory(100_000, 1_000)?;
    let (time, mb) = time_and_memory(1_000_000, 1_000)?;
    let (wide_time, wide_mb) = time_and_memory(1_000_000, 10_000)?;
    let (large_time, large_mb) = time_and_memory(10_000_000, 10_000)?;
    let figures = |time: Duration, mb: f64| format!("{:.0} ms, {mb:.0} MB", millis(time));
    let growth = |(time, mb): (Duration, f64), (base_time, base_mb): (Duration, f64)| {
        let (slower, larger) = (time.div_duration_f64(base_time), mb / base_mb);
        format!("{}: {slower:.1} times the time, {larger:.1} times the memory", figures(time, mb))
    };
    Ok(vec![
        peer,
        Row::judged(
            "Solver: 1,000,000 flows with minimums, peaks and weights, 1,000 links",
            figures(time, mb),
            "1 s, 500 MB",
            time <= Duration::from_secs(1) && mb <= 500.0,
        ),
        Row::noted(
            "Solver: from 100,000 such flows on 1,000 links to 1,000,000 on 10,000",
            growth((wide_time, wide_mb), (small_time, small_mb)),
        ),
        Row::noted(
            "Solver: from 1,000,000 such flows on 1,000 links to 10,000,000 on 10,000",
            growth((large_time, large_mb), (time, mb)),
        ),
    ])
}

/// The memory is the whole process's peak in MB, with the workload in it.
fn time_and_memory(flows: usize, links: u32) -> anyhow::Result<(Duration, f64)> {
    fs::write("/proc/self/clear_refs", "5").context("resetting the peak of resident memory")?;
    let (time, _) = Workload::new(flows, links, true).solve()?;
    let status = fs::read_to_string("/proc/self/status")?;
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
    let kibibytes: f64 = peak.context("the kernel reports no VmHWM")?.trim().parse()?;
    Ok((time, kibibytes * 1024.0 / 1e6))
}

fn beside_simgrid() -> anyhow::Result<Row> {
    let what = "Solver: 100,000 flows, 1,000 links, 5 hops each, beside SimGrid's max-min solver";
    let workload = Workload::new(100_000, 1_000, false);
    let (ours, solution) = workload.solve()?;
    let Some((theirs, rates)) = simgrid(&workload)? else {
        let why = format!("needs g++ and libsimgrid-dev; ours took {:.1} ms", millis(ours));
        return Ok(Row::skipped(what, &why));
    };
    let apart = solution.flows.iter().zip(rates).map(|(a, b)| (a.rate.bps() as f64 - b).abs());
    let apart = apart.fold(0.0, f64::max);
    ensure!(apart <= 1.0, "SimGrid's rates differ from ours by up to {apart} bit/s");
    let ratio = theirs.div_duration_f64(ours);
    let measured = format!(
        "{:.1} ms against {:.1} ms: {ratio:.1} times, and the same rates",
        millis(ours),
        millis(theirs)
    );
    Ok(Row::judged(what, measured, "5 times", ratio >= 5.0))
}

/// SimGrid's median time and its rates, or `None` if it is not installed. Its time leaves out
/// stating the problem, which ours includes.
fn simgrid(workload: &Workload) -> anyhow::Result<Option<(Duration, Vec<f64>)>> {
    let folder = tempfile::tempdir()?;
    let compile = |source: &str| {
        fs::write(folder.path().join("driver.cpp"), source)?;
        let arguments = ["-std=c++17", "-O2", "driver.cpp", "-o", "driver", "-lsimgrid"];
        Command::new("g++").args(arguments).current_dir(&folder).output()
    };
    if !compile("int main() {}").is_ok_and(|probe| probe.status.success()) {
        return Ok(None);
    }
    let built = compile(include_str!("simgrid.cpp"))?;
    ensure!(built.status.success(), "g++: {}", String::from_utf8_lossy(&built.stderr));

    let Workload { capacities, flows } = workload;
    let mut input = format!("{} {} {HOPS} {RUNS}\n", capacities.len(), flows.len());
    let hops = flows.iter().flat_map(|(_, route)| route).map(|link| u64::from(link.0));
    for number in capacities.iter().map(|capacity| capacity.bps()).chain(hops) {
        writeln!(input, "{number}")?;
    }
    let problem = folder.path().join("problem");
    fs::write(&problem, input)?;
    let ran = Command::new(folder.path().join("driver")).stdin(File::open(problem)?).output()?;
    ensure!(ran.status.success(), "SimGrid: {}", String::from_utf8_lossy(&ran.stderr));
    let output = String::from_utf8(ran.stdout)?;
    let mut times: Vec<f64> = output.lines().map(str::parse).collect::<Result<_, _>>()?;
    ensure!(times.len() == RUNS + flows.len(), "SimGrid did not start every flow");
    let rates = times.split_off(RUNS);
    times.sort_by(f64::total_cmp);
    Ok(Some((Duration::try_from_secs_f64(times[RUNS / 2])?, rates)))
}

fn millis(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}
