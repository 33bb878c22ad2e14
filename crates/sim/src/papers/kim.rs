//! Kim, Tsai, Iyer and Ros: Tables 3 to 9.

use std::time::Duration;

use anyhow::Result;
use tidemark_model::{Change, Pattern, Rate, Scenario};
use tidemark_solver::phases;

use super::{Lab, add_background, all_near, bundled, ms, show_list, show_time};

const BOUND: Duration = Duration::from_micros(1700);
const TOLERANCE: f64 = 0.01;

/// The rates of the active flows in each phase, in Mbit/s.
type Table = &'static [&'static [f64]];

const IDLE: &[f64] = &[30.0, 55.0, 70.0, 100.0];
const ACTIVE: &[f64] = &[30.0, 20.0, 105.0, 80.0];
const TABLES: [(&str, &str, Table); 5] = [
    ("Table 3", "asap-example-1", &[&[15.0, 25.0, 50.0, 60.0]]),
    ("Table 4", "asap-example-2", &[&[15.0, 25.0, 50.0, 60.0]]),
    ("Table 5", "asap-example-3", &[&[15.0, 25.0, 40.0, 70.0]]),
    ("Tables 6 and 7", "asap-capacity-change", &[IDLE, ACTIVE, IDLE, ACTIVE]),
    (
        "Tables 8 and 9",
        "asap-arrivals",
        &[&[155.0, 155.0], &[75.0, 80.0, 80.0], IDLE, &[75.0, 80.0, 80.0], &[155.0, 155.0]],
    ),
];

/// An RM packet every 100 µs, and switches that measure the background every 500 µs. The paper's
/// switches need no controller for that, so ours is at no distance.
fn with_papers_settings(name: &str) -> Result<Scenario> {
    let mut scenario = bundled(name)?;
    let tuning = &mut scenario.tuning;
    tuning.rm_interval = Some(Duration::from_micros(100));
    tuning.eager = Some(false);
    tuning.measure_interval = Some(Duration::from_micros(500));
    tuning.controller_latency = Some(Duration::ZERO);
    tuning.packet_size = Some(53);
    tuning.data_packets = Some(false);
    // The bundled file has capacity events where the paper has on-off traffic.
    let steps = scenario.steps.len();
    scenario.steps.retain(|step| !matches!(step.change, Change::Capacity { .. }));
    if scenario.steps.len() < steps {
        let pattern = Pattern::OnOff { rate: Rate::from_bps(55_000_000), on: ms(5), off: ms(5) };
        add_background(&mut scenario, ms(5), vec!["sw2".into(), "sw3".into()], pattern);
        scenario.duration -= Duration::from_micros(1);
    }
    Ok(scenario)
}

pub fn run(lab: &Lab) -> Result<()> {
    for (title, name, table) in TABLES {
        let run = lab.run(name, with_papers_settings(name)?)?;
        let phases = phases(&run.scenario, &run.outcome.trace, TOLERANCE, usize::MAX);
        let mut ours = Vec::new();
        for phase in &phases {
            let last_moment = phase.end - Duration::from_micros(1)..phase.end;
            let active = run.scenario.flow_order.iter().filter(|f| phase.fair.flow(f).is_some());
            let rates = active.map(|flow| run.mean_rate(flow, last_moment.clone()));
            ours.push(rates.collect::<Result<Vec<_>>>()?);
        }
        let agree = ours.len() == table.len()
            && ours.iter().zip(table).all(|(ours, paper)| all_near(ours, paper, TOLERANCE));
        let paper = show_phases(table.iter().copied());
        let shown = show_phases(ours.iter().map(Vec::as_slice));
        lab.note(format!("{title}, Mbit/s"), &paper, shown, Some(agree));

        let times: Option<Vec<_>> = phases.iter().map(|phase| phase.convergence).collect();
        let slowest = times.and_then(|times| times.into_iter().max());
        let holds = slowest.is_some_and(|time| time <= BOUND);
        lab.note(
            format!("{title}, slowest change"),
            "within 1.7 ms",
            show_time(slowest),
            Some(holds),
        );
    }
    Ok(())
}

/// Each different set of rates, once.
fn show_phases<'a>(phases: impl Iterator<Item = &'a [f64]>) -> String {
    let mut shown = Vec::new();
    for rates in phases.map(|rates| show_list(rates.iter().copied())) {
        if !shown.contains(&rates) {
            shown.push(rates);
        }
    }
    shown.join("; ")
}
