//! The five protocols on random networks, which no paper tried.

use anyhow::Result;
use tidemark_protocols::PROTOCOLS;

use super::{Lab, show_time};
use crate::sweep::Sweep;

const APPROXIMATE: [&str; 2] = ["stochastic", "aggregate"];

pub fn run(lab: &Lab) -> Result<()> {
    let thousand = if lab.full { 1000 } else { 10 };
    for &protocol in PROTOCOLS.iter().filter(|protocol| protocol.has_p4) {
        if APPROXIMATE.contains(&protocol.name) {
            report(lab, Sweep::approximate(protocol), thousand, thousand / 100);
        } else {
            report(lab, Sweep::exact(protocol), 10 * thousand, 0);
            report(lab, Sweep::exact(protocol).losing(0.05), thousand, 0);
        }
    }
    Ok(())
}

fn report(lab: &Lab, sweep: Sweep, networks: u64, may_fail: u64) {
    let summary = sweep.run(0..networks);
    let mut what = format!("{} within {}%", sweep.protocol.name, sweep.tolerance * 100.0);
    if sweep.loss > 0.0 {
        what += &format!(", {}% of control packets lost", sweep.loss * 100.0);
    }
    let [median, slowest] = [0.5, 1.0].map(|share| show_time(summary.quantile(share)));
    let mut ours =
        format!("{} of {networks}; median {median}, slowest {slowest}", summary.times.len());
    if let Some((seed, how)) = summary.failures.first() {
        ours += &format!("; on network {seed}, {how}");
    }
    lab.note(what, "", ours, Some(summary.failures.len() as u64 <= may_fail));
}
