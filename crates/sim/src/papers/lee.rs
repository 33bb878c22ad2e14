//! Lee and de Veciana: Sections 5 and 3.2.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tidemark_model::{Pattern, Rate, Scenario};

use super::{Lab, add_background, all_near, bundled, ms, show_list};

/// The explicit rate in each second, in Mbit/s.
const RATES: [f64; 5] = [17.5, 11.7, 8.8, 10.0, 11.7];

/// Two flows whose bottleneck is a round trip of 10 ms away from their sources.
const DISTANT_LINK: &str = r#"
    protocol = "aggregate"
    duration = "2s"
    tuning = { packet_size = 53 }
    link = [
        { between = ["hosts", "sw1"], capacity = "1Gbps", delay = "5ms" },
        { between = ["sw1", "sw2"], capacity = "20Mbps", delay = "10us" },
    ]
    flow = [
        { name = "a1", path = ["hosts", "sw1", "sw2"] },
        { name = "a2", path = ["hosts", "sw1", "sw2"] },
    ]
"#;

/// Links of 155 Mbit/s, and noise with the mean of the paper's ten videos, which we do not have.
/// It changes as often as they begin a frame between them.
fn beside_video() -> Result<Scenario> {
    let mut scenario = bundled("five-switch")?;
    let topology = Arc::make_mut(&mut scenario.topology);
    for link in topology.link_ids() {
        topology.link_mut(link).capacity = Rate::from_bps(155_000_000);
    }
    let path = topology.switches().iter().map(|switch| switch.name.clone()).collect();
    let [mean, spread] = [85_000_000, 20_000_000].map(Rate::from_bps);
    let pattern = Pattern::Noise { mean, spread, step: ms(4), seed: 0 };
    add_background(&mut scenario, Duration::ZERO, path, pattern);
    Ok(scenario)
}

pub fn run(lab: &Lab) -> Result<()> {
    let mut printed = beside_video()?;
    printed.tuning.update_interval = Some(ms(12));
    printed.tuning.measure_interval = Some(Duration::from_micros(600));
    printed.tuning.damping = Some(0.8);
    printed.tuning.packet_size = Some(53);
    for (name, settings, scenario) in
        [("five-switch", "the paper's", printed), ("five-switch-defaults", "our", beside_video()?)]
    {
        let run = lab.run(name, scenario)?;
        let second_half = |n: u64| run.mean_rate("a1", ms(1000 * n + 500)..ms(1000 * n + 1000));
        let rates = (0..5).map(second_half).collect::<Result<Vec<_>>>()?;
        let agree = all_near(&rates, &RATES, 0.03);
        let what = format!("Mbit/s in each second, {settings} settings");
        lab.note(what, &show_list(RATES), show_list(rates), Some(agree));
    }

    for (interval, paper, swings) in [(5, "oscillates", true), (25, "converges", false)] {
        let mut scenario = Scenario::parse(DISTANT_LINK)?;
        scenario.tuning.update_interval = Some(ms(interval));
        let run = lab.run(&format!("updates-every-{interval}ms"), scenario)?;
        let error = run.worst_error(ms(1500)..ms(2000))?;
        let holds = if swings { error > 0.25 } else { error < 0.01 };
        let what = format!("updates every {interval} ms, round trip 10 ms");
        lab.note(what, paper, format!("up to {:.1}% off", error * 100.0), Some(holds));
    }
    Ok(())
}
