//! Runs one exact protocol on many random networks, and lists the seeds that fail.
//!
//! `cargo run --release -p tidemark-conformance --example sweep -- PROTOCOL KIND COUNT LOSS`
//!
//! KIND is plain, groups, dissolved (the same without the groups), crowded or crowded-groups.

use std::process::ExitCode;

use tidemark_conformance::crowded;
use tidemark_protocols::Protocol;
use tidemark_sim::sweep::{Summary, Sweep, Tenancy};

fn run(args: &[String]) -> Option<Summary> {
    let [protocol, kind, count, loss] = args else { return None };
    let (protocol, seeds) = (Protocol::named(protocol)?, 0..count.parse().ok()?);
    let loss = loss.parse().ok()?;
    let tenancy = match kind.as_str() {
        "plain" => Tenancy::None,
        "groups" => Tenancy::Groups,
        "dissolved" => Tenancy::Dissolved,
        "crowded" => return Some(crowded::sweep(protocol.name, seeds, loss)),
        "crowded-groups" => return Some(crowded::sweep_with_groups(seeds, loss)),
        _ => return None,
    };
    let sweep = Sweep { tenancy, ..Sweep::exact(protocol) };
    Some(if loss > 0.0 { sweep.losing(loss) } else { sweep }.run(seeds))
}

fn main() -> ExitCode {
    let Some(summary) = run(&std::env::args().skip(1).collect::<Vec<_>>()) else {
        eprintln!("usage: sweep PROTOCOL KIND COUNT LOSS");
        return ExitCode::from(2);
    };
    for (seed, how) in &summary.failures {
        println!("seed {seed}: {how}");
    }
    let [median, high, most] = [0.5, 0.99, 1.0].map(|at| summary.quantile(at).unwrap_or_default());
    let (passed, failed) = (summary.times.len(), summary.failures.len());
    println!(
        "{passed} passed, {failed} failed; median {median:.1?}, 99% {high:.1?}, most {most:.1?}"
    );
    ExitCode::from(u8::from(failed > 0))
}
