//! Hou, Panwar and Tzeng: Section 5 and Example 3.

use anyhow::Result;
use tidemark_model::Scenario;

use super::{Lab, bundled, ms, show_time};

/// Each network, and the paper's bound on its convergence time in milliseconds.
const NETWORKS: [(&str, u64); 4] =
    [("peer-to-peer", 15), ("three-node", 30), ("chain", 60), ("mesh", 60)];

/// 142.5 of 150 Mbit/s in ATM cells, with an RM packet after every 32 and at no other time.
fn with_papers_settings(name: &str, protocol: &str) -> Result<Scenario> {
    let mut scenario = bundled(name)?.scaled(14.25);
    scenario.protocol = protocol.into();
    scenario.duration = ms(150);
    scenario.headroom = 150.0 / 142.5 - 1.0;
    scenario.tuning.packet_size = Some(53);
    scenario.tuning.rm_every = Some(32);
    scenario.tuning.eager = Some(false);
    Ok(scenario)
}

pub fn run(lab: &Lab) -> Result<()> {
    for (name, bound) in NETWORKS {
        for (protocol, how) in [("gmm", ""), ("gmm-printed", " as printed")] {
            let run =
                lab.run(&format!("{name}-{protocol}"), with_papers_settings(name, protocol)?)?;
            let time = run.verdict.convergence;
            let holds = (protocol == "gmm").then(|| time.is_some_and(|time| time < ms(bound)));
            let paper = format!("under {bound} ms");
            lab.note(format!("{name} converges{how}"), &paper, show_time(time), holds);
        }
    }
    let run = lab.run("example-3-charny", with_papers_settings("peer-to-peer", "charny")?)?;
    let error = run.worst_error(ms(120)..ms(150))?;
    let ours = format!("still {:.0}% off after 120 ms", error * 100.0);
    lab.note("Example 3 under charny", "oscillates", ours, Some(error > 0.05));
    Ok(())
}
