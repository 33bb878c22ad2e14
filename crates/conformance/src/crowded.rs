//! Random networks that are harder than the simulator's sweep: dozens of flows on a line of a few
//! links, with minimums and peaks close to the fair share, and weights far apart.

use std::fmt::Write;
use std::ops::Range;

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;
use tidemark_model::Scenario;
use tidemark_sim::sweep::Summary;
use tidemark_sim::{Options, simulate, tenants};

/// A network passes if its flows are at their fair rates for the last third of the run.
pub fn sweep(protocol: &str, seeds: Range<u64>, loss: f64) -> Summary {
    run(seeds, loss, |seed| network(seed, protocol))
}

/// The same for `gmm`, with most flows in groups.
pub fn sweep_with_groups(seeds: Range<u64>, loss: f64) -> Summary {
    run(seeds, loss, |seed| tenants::with_groups(&network(seed, "gmm"), seed))
}

fn run(seeds: Range<u64>, loss: f64, network: impl Fn(u64) -> Scenario) -> Summary {
    let mut summary = Summary::default();
    for seed in seeds {
        let mut scenario = network(seed);
        scenario.tuning.control_loss = loss;
        let trace = simulate(&scenario, &Options { seed, ..Options::default() });
        match crate::convergence(&scenario, &trace.expect("the protocol runs the scenario")) {
            Some(time) if scenario.last_change() + time < scenario.duration * 2 / 3 => {
                summary.times.push(time);
            }
            time => summary.failures.push((seed, format!("convergence took {time:.2?}"))),
        }
    }
    summary.times.sort();
    summary
}

/// Every change is made within the first 0.3 s of 12.
pub fn network(seed: u64, protocol: &str) -> Scenario {
    let mut text = String::new();
    write_network(&mut text, &mut Pcg64Mcg::seed_from_u64(seed)).expect("a string takes any text");
    crate::parse(&text, protocol)
}

fn write_network(text: &mut String, rng: &mut Pcg64Mcg) -> std::fmt::Result {
    let policy = if rng.random_bool(0.8) { "gmm" } else { "min-plus-share" };
    writeln!(text, "policy = '{policy}'\nduration = '12s'\n[tuning]\ndata_packets = false")?;
    let (links, flows) = (rng.random_range(1..=6), rng.random_range(4..=40));
    // In kbit/s.
    let mut rooms = Vec::new();
    for link in 0..links {
        let (capacity, delay) = (rng.random_range(2..=5) * 50_000, rng.random_range(50..=3000));
        writeln!(text, "[[link]]\nbetween = ['s{link}', 's{}']", link + 1)?;
        writeln!(text, "capacity = '{capacity}kbps'\ndelay = '{delay}us'")?;
        rooms.push(capacity - 500);
    }
    let spread = [0.0, 1.0, 5.0][rng.random_range(0..3)];
    for flow in 0..flows {
        let first = rng.random_range(0..links);
        let last = rng.random_range(first + 1..=links);
        let path: Vec<_> = (first..=last).map(|switch| format!("s{switch}")).collect();
        let weight = 2f64.powf(rng.random_range(-1.0..1.0) * spread);
        writeln!(text, "[[flow]]\nname = 'f{flow}'\npath = {path:?}\nweight = {weight:.3}")?;
        let room = rooms[first..last].iter().min().map_or(0, |room| room / 2);
        let min =
            if rng.random_bool(0.8) { room.min(rng.random_range(0..400_000 / flows)) } else { 0 };
        rooms[first..last].iter_mut().for_each(|room| *room -= min);
        writeln!(text, "min = '{min}kbps'")?;
        if rng.random() {
            writeln!(text, "peak = '{}kbps'", min + rng.random_range(1..100_000 / flows))?;
        }
        match rng.random_range(0..8) {
            0 => writeln!(text, "start = '{}ms'", rng.random_range(1..300))?,
            1 if flow > 0 => writeln!(text, "stop = '{}ms'", rng.random_range(1..300))?,
            _ => {}
        }
    }
    Ok(())
}
