//! Runs one exact protocol on many random networks, and lists the seeds that fail.
//!
//! `cargo run --release -p tidemark-conformance --example sweep -- PROTOCOL plain|crowded COUNT LOSS`

use std::process::ExitCode;

use tidemark_conformance::crowded;
use tidemark_protocols::Protocol;
use tidemark_sim::sweep::{Summary, Sweep};

fn run(args: &[String]) -> Option<Summary> {
    let [protocol, kind, count, loss] = args else { return None };
    let (protocol, seeds) = (Protocol::named(protocol)?, 0..count.parse().ok()?);
    match (kind.as_str(), loss.parse().ok()?) {
        ("plain", 0.0) => Some(Sweep::exact(protocol).run(seeds)),
        ("plain", loss) => Some(Sweep::exact(protocol).losing(loss).run(seeds)),
        ("crowded", loss) => Some(crowded::sweep(protocol.name, seeds, loss)),
        _ => None,
    }
}

fn main() -> ExitCode {
    let Some(summary) = run(&std::env::args().skip(1).collect::<Vec<_>>()) else {
        eprintln!("usage: sweep PROTOCOL plain|crowded COUNT LOSS");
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
