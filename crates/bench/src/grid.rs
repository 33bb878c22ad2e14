//! What `tidemark solve` does, on a grid whose flows find their own routes. Times are CPU times.

use std::fmt::Write;
use std::time::Duration;

use anyhow::Result;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64;
use tidemark_model::Scenario;

use crate::Row;
use crate::clock::{THIS_THREAD, cpu_seconds};

const SIDE: u32 = 15;
const GROUPS: u32 = 1000;

/// The text of a scenario in the making.
struct Grid {
    random: Pcg64,
    links: Vec<[u32; 2]>,
    text: String,
}

impl Grid {
    fn new() -> Result<Self> {
        let (mut random, mut text) = (Pcg64::seed_from_u64(7), String::new());
        let neighbours = |n: u32| [(!n.is_multiple_of(SIDE)).then(|| n - 1), n.checked_sub(SIDE)];
        let ends = |n| neighbours(n).into_iter().flatten().map(move |other| [other, n]);
        let links: Vec<[u32; 2]> = (0..SIDE * SIDE).flat_map(ends).collect();
        for ends in &links {
            let gbps = random.random_range(10..40);
            writeln!(text, "[[link]]\nbetween = {ends:?}\ncapacity = '{gbps}Gbps'")?;
        }
        Ok(Self { random, links, text })
    }

    /// Begins the table of a flow between two random switches.
    fn flow(&mut self, number: u32) -> Result<()> {
        let from = self.random.random_range(0..SIDE * SIDE);
        let to = (from + self.random.random_range(1..SIDE * SIDE)) % (SIDE * SIDE);
        Ok(writeln!(self.text, "[[flow]]\nname = 'f{number}'\nfrom = {from}\nto = {to}")?)
    }

    /// A weight, and half the time a minimum and a peak that matter to a share of `kbps`.
    fn contract(&mut self, kbps: u32) -> Result<()> {
        writeln!(self.text, "weight = {}", self.random.random_range(1..8))?;
        if self.random.random() {
            let (min, peak) =
                (self.random.random_range(0..kbps / 10), self.random.random_range(kbps..kbps * 4));
            writeln!(self.text, "min = '{min}kbps'\npeak = '{peak}kbps'")?;
        }
        Ok(())
    }

    /// The seconds that it takes to read the scenario and replay it, and then to solve it.
    fn solve(&self) -> Result<[f64; 2]> {
        let start = cpu_seconds(THIS_THREAD)?;
        let network = Scenario::parse(&self.text)?.network_at(Duration::MAX)?;
        let read = cpu_seconds(THIS_THREAD)?;
        std::hint::black_box(tidemark_solver::solve(&network, Duration::MAX));
        Ok([read - start, cpu_seconds(THIS_THREAD)? - read])
    }
}

pub fn measure_groups() -> Result<Vec<Row>> {
    let row = |(shape, fan_out): (&str, Option<u32>)| {
        let mut grid = Grid::new()?;
        let parent = |group: u32| (group / fan_out?).checked_sub(1);
        let is_leaf = |group: &u32| (0..GROUPS).all(|other| parent(other) != Some(*group));
        let leaves: Vec<u32> = (0..GROUPS).filter(is_leaf).collect();
        for group in 0..GROUPS {
            writeln!(grid.text, "[[group]]\nname = 'g{group}'")?;
            if let Some(parent) = parent(group) {
                writeln!(grid.text, "group = 'g{parent}'")?;
            }
            if leaves.contains(&group) {
                grid.contract(300_000)?;
            }
        }
        for flow in 0..100_000 {
            grid.flow(flow)?;
            grid.contract(3_000)?;
            writeln!(grid.text, "group = 'g{}'", leaves[flow as usize % leaves.len()])?;
        }
        let [read, solve] = grid.solve()?;
        let what = format!("Solver: 100,000 flows in 1,000 groups, {shape}, on a 15 by 15 grid");
        let measured = format!("{solve:.2} s, after {read:.2} s to read, route and admit them");
        Ok(Row::judged(what, measured, "1 s", solve <= 1.0))
    };
    [("side by side", None), ("four deep under six", Some(6))].into_iter().map(row).collect()
}

pub fn measure_detours() -> Result<Vec<Row>> {
    let mut grid = Grid::new()?;
    (0..10_000).try_for_each(|flow| grid.flow(flow))?;
    for failure in 0..500 {
        let ends = grid.links[grid.random.random_range(0..grid.links.len())];
        // About five links are down at a time.
        for (ms, state) in [(failure * 2 + 1, "down"), (failure * 2 + 10, "up")] {
            writeln!(grid.text, "[[event]]\nat = '{ms}ms'\nlink = {ends:?}\nstate = '{state}'")?;
        }
    }
    let seconds: f64 = grid.solve()?.iter().sum();
    let what = "`solve`: 1,000 link events with 10,000 routed flows on a 15 by 15 grid";
    let (scenario, start) = (Scenario::parse(&grid.text)?, cpu_seconds(THIS_THREAD)?);
    let mut network = scenario.empty_network();
    for step in &scenario.steps {
        network.apply(step.at, &step.change)?;
    }
    let in_turn = cpu_seconds(THIS_THREAD)? - start;
    Ok(vec![
        Row::judged(what, format!("{seconds:.2} s"), "1 s", seconds <= 1.0),
        Row::noted(
            "The same, with new routes after each event, as in a run",
            format!("{in_turn:.2} s"),
        ),
    ])
}
